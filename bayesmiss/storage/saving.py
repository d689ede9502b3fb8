"""Each kind of result as plain content. A change to these keys needs a new format."""

from dataclasses import asdict, astuple
from pathlib import Path
from typing import Any

from bayesmiss.data.profile import Profile
from bayesmiss.errors import file_name
from bayesmiss.problem.estimate import Estimate
from bayesmiss.problem.findings import Findings
from bayesmiss.records.comparison import ComparisonRecord
from bayesmiss.records.description import DescriptionRecord
from bayesmiss.records.fit import FitRecord
from bayesmiss.records.sensitivity import SensitivityRecord
from bayesmiss.records.setting import Setting
from bayesmiss.records.study import StudyRecord
from bayesmiss.storage import archive

# The fields that are saved as they are.
SETTING = (
    "formula",
    "family",
    "index",
    "positions",
    "n_complete",
    "missing",
    "n_dropped",
    "facts",
    "cautions",
    "versions",
    "typical",
)
ESTIMATE = ("params", "cov", "influence", "extra_cov", "converged", "scale", "df", "draws", "llf")


def save(result: Any, path: Any) -> Path:
    archive.write(file_name(path), result.record_name, _Saver().content(result))
    return Path(path)


class _Saver:
    def __init__(self) -> None:
        self._summaries: dict[int, dict[str, Any]] = {}

    def content(self, result: Any) -> dict[str, Any]:
        match result:
            case FitRecord():
                return self._fit(result)
            case ComparisonRecord():
                fits = [self._fit(fit) for fit in result.fits.values()]
                return {"fits": fits, "skipped": result.skipped, "resamples": result.resamples}
            case SensitivityRecord():
                return {
                    "question": asdict(result.question),
                    "setting": self._setting(result.setting),
                    **{
                        name: getattr(result, name)
                        for name in ("table", "origin", "tipping", "slopes", "beside")
                    },
                    "findings": _findings(result.findings),
                    "posterior": result.posterior and self._fit(result.posterior),
                }
            case StudyRecord():
                return {
                    "plan": {k: v for k, v in vars(result.plan).items() if k != "is_built_in"},
                    "estimates": result.estimates,
                    "messages": result.messages,
                }
            case DescriptionRecord():
                return {
                    "profile": vars(result.profile),
                    "setting": result.setting and self._setting(result.setting),
                    **{
                        name: getattr(result, name)
                        for name in ("warnings", "methods", "instruments", "labels")
                    },
                }
        raise TypeError(type(result))

    def _fit(self, fit: FitRecord) -> dict[str, Any]:
        estimate = fit.estimate
        differences = fit.arm_differences
        groups = None
        if fit.idata is not None:
            from bayesmiss.bayes.posterior.containers import to_arrays

            groups = to_arrays(fit.idata)
        return {
            "method": fit.method,
            "assumption": fit.assumption,
            "setting": self._setting(fit.setting),
            **_numbers(estimate),
            "arm_differences": differences
            and {
                "quantities": vars(differences.quantities),
                "slopes": differences.slopes,
                **_numbers(differences.estimate),
            },
            "nuisance": [list(row) for row in estimate.nuisance],
            "imputed": {name: list(column) for name, column in estimate.imputed.items()},
            "findings": _findings(estimate.findings),
            "has_model": estimate.build_model is not None,
            "idata": groups,
        }

    def _setting(self, setting: Setting) -> dict[str, Any]:
        call, strata = setting.call.detached(), setting.sampling.strata
        # The fits of a comparison share their columns, which are slow to summarise if many.
        if id(setting.columns) not in self._summaries:
            profile: Profile = setting.profile
            self._summaries[id(setting.columns)] = {
                "profile": vars(profile),
                "digest": setting.digest,
            }
        return {
            **{name: getattr(setting, name) for name in SETTING},
            **self._summaries[id(setting.columns)],
            "cluster": setting.sampling.clusters,
            "strata": strata
            and {"psu": strata.psu, "stratum": strata.stratum, "lonely": strata.lonely},
            "quantities": vars(setting.quantities),
            "visits": setting.visits and vars(setting.visits),
            "words": vars(setting.words),
            "roles": vars(setting.roles),
            "methods": [[spec.name, spec.label, spec.keywords] for spec in call.specs],
            "keywords": call.keywords,
            "by_default": call.by_default,
            "primary": call.primary,
            "defaults": asdict(call.defaults),
        }


def _numbers(estimate: Estimate) -> dict[str, Any]:
    return {
        "estimate": {name: getattr(estimate, name) for name in ESTIMATE},
        "pooled": estimate.pooled and vars(estimate.pooled),
        "satterthwaite": estimate.satterthwaite and vars(estimate.satterthwaite),
    }


def _findings(findings: Findings) -> dict[str, Any]:
    items = [list(astuple(item)) for item in findings.items]
    return {"items": items, "diagnostics": findings.diagnostics}
