"""Each kind of result as plain content. A change to these keys needs a new format."""

from collections.abc import Sequence
from dataclasses import asdict, astuple
from pathlib import Path
from typing import Any

from bayesmiss.data.profile import Profile
from bayesmiss.errors import DataError, file_name
from bayesmiss.fitting.call import without_masks
from bayesmiss.problem.estimate import Estimate
from bayesmiss.problem.findings import Findings
from bayesmiss.records.comparison import ComparisonRecord
from bayesmiss.records.description import DescriptionRecord
from bayesmiss.records.fit import FitRecord
from bayesmiss.records.rows import Rows
from bayesmiss.records.sensitivity import SensitivityRecord
from bayesmiss.records.setting import Setting
from bayesmiss.records.study import StudyRecord
from bayesmiss.storage import archive, without_rows

# The fields that are saved as they are.
SETTING = (
    "formula",
    "family",
    "n",
    "n_complete",
    "missing",
    "n_dropped",
    "facts",
    "cautions",
    "versions",
    "typical",
    "event",
    "non_event",
)
ESTIMATE = (
    *("params", "cov", "influence", "deviations", "extra_cov"),
    *("converged", "scale", "df", "draws", "llf"),
)
CURVE = ("table", "origin", "tipping", "slopes", "beside")


def save(result: Any, path: Any, *, rows: bool) -> Path:
    archive.write(file_name(path), result.record_name, _Saver(rows).content(result))
    return Path(path)


class _Saver:
    def __init__(self, keeps_rows: bool) -> None:
        self._keeps_rows = keeps_rows
        self._summaries: dict[int, dict[str, Any]] = {}

    def content(self, result: Any) -> dict[str, Any]:
        match result:
            case FitRecord():
                return self._fits([result])[0]
            case ComparisonRecord():
                fits = self._fits(list(result.fits.values()))
                return {"fits": fits, "skipped": result.skipped, "resamples": result.resamples}
            case SensitivityRecord():
                question = asdict(result.question)
                if not self._keeps_rows:
                    question["keywords"] = without_masks(result.question.keywords)
                return {
                    "question": question,
                    "setting": self._setting(result.setting),
                    **{name: getattr(result, name) for name in CURVE},
                    "findings": _findings(result.findings),
                    "posterior": result.posterior and self._fits([result.posterior])[0],
                }
            case StudyRecord():
                return {
                    "plan": {k: v for k, v in vars(result.plan).items() if k != "is_built_in"},
                    "estimates": result.estimates,
                    "messages": result.messages,
                }
            case DescriptionRecord():
                return {
                    "profile": self._profile(result.profile, result.setting),
                    "setting": result.setting and self._setting(result.setting),
                    **{
                        name: getattr(result, name)
                        for name in ("warnings", "methods", "instruments", "labels")
                    },
                }
        raise TypeError(type(result))

    def _fits(self, fits: Sequence[FitRecord]) -> list[dict[str, Any]]:
        kept = fits if self._keeps_rows else without_rows.fits_without_rows(fits)
        return list(map(self._fit, kept))

    def _fit(self, fit: FitRecord) -> dict[str, Any]:
        estimate = fit.estimate
        differences = fit.arm_differences
        findings = _findings(estimate.findings)
        if not self._keeps_rows:
            findings["diagnostics"] = without_rows.diagnostics_without_rows(fit)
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
            "findings": findings,
            "has_model": estimate.build_model is not None,
            "idata": None if fit.idata is None else self._draws(fit.idata),
        }

    def _draws(self, idata: Any) -> dict[str, Any]:
        from bayesmiss.bayes.posterior.containers import to_arrays

        groups = to_arrays(idata)
        return groups if self._keeps_rows else without_rows.draws_without_rows(groups)

    def _setting(self, setting: Setting) -> dict[str, Any]:
        call = setting.call.detached()
        # The fits of a comparison share their columns, which are slow to summarise if many.
        if id(setting.columns) not in self._summaries:
            self._summaries[id(setting.columns)] = {
                "profile": self._profile(setting.profile, setting),
                "digest": setting.digest,
            }
        visits = setting.visits and dict(vars(setting.visits))
        if visits and not self._keeps_rows:
            visits["baseline"] = without_rows.shown_levels(visits["baseline"], ())
        return {
            **{name: getattr(setting, name) for name in SETTING},
            **self._summaries[id(setting.columns)],
            "rows": _rows(setting.rows) if self._keeps_rows else None,
            "quantities": vars(setting.quantities),
            "visits": visits,
            "words": vars(setting.words),
            "roles": vars(setting.roles),
            "methods": [[spec.name, spec.label, spec.keywords] for spec in call.specs],
            "keywords": call.keywords,
            "by_default": call.by_default,
            "primary": call.primary,
            "notes": call.notes,
            "defaults": asdict(call.defaults),
        }

    def _profile(self, profile: Profile, setting: Setting | None) -> dict[str, Any]:
        if not self._keeps_rows:
            profile = without_rows.profile_without_rows(profile, setting)
        return vars(profile)


def _rows(rows: Rows | None) -> dict[str, Any]:
    if rows is None:
        raise DataError(
            "This result was saved without its rows, so rows=True has nothing to keep. Open it "
            "with bm.load(path, data=df) first."
        )
    strata = rows.sampling.strata
    return {
        "index": rows.index,
        "positions": rows.positions,
        "subjects": rows.subjects,
        "cluster": rows.sampling.clusters,
        "strata": strata
        and {"psu": strata.psu, "stratum": strata.stratum, "lonely": strata.lonely},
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
