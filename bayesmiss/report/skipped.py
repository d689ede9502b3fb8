"""What a comparison says of the methods that it did not fit."""

from collections.abc import Mapping

from bayesmiss.records.setting import Setting
from bayesmiss.report.names import entry_of


def expected(setting: Setting, skipped: Mapping[str, str]) -> dict[str, str]:
    """Those that a reader would miss: asked for by name, or ruled out by these data alone."""
    if not setting.request.by_default:
        return dict(skipped)
    if not setting.missing:
        return {}
    return {label: reason for label, reason in skipped.items() if _suits_call(setting, label)}


def _suits_call(setting: Setting, label: str) -> bool:
    """Whether it is for this family and this kind of missing column, and has its role."""
    entry = entry_of(setting, label)
    if entry is None:
        return True
    if entry.complete_roles and not any(getattr(setting.roles, r) for r in entry.complete_roles):
        return False
    in_covariates = [name in setting.parsed.predictors.columns for name in setting.missing]
    takes_covariate = entry.missing_covariate and any(in_covariates)
    takes_outcome = entry.missing_outcome and not all(in_covariates)
    return setting.family in entry.families and (takes_covariate or takes_outcome)
