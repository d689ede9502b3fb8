"""Each assumption in words that a clinician follows, and each method as a paper cites it."""

from bayesmiss.errors import listing
from bayesmiss.records.fit import FitRecord
from bayesmiss.report.names import entry_of, keywords_of, method_name, whole_assumption

# Each follows "assumes that".
_PLAIN = {
    "outcome_independent": "being missing does not depend on {outcome}{alike}",
    "mar": "the data are missing at random (MAR): being missing may depend on observed values, "
    "but not on the missing values themselves",
    "selection": "being missing {depends} on the missing value itself, in the way that a stated "
    "model describes",
    "instrument": "being missing {depends} on the missing value itself, but not directly on "
    "{instrument}",
    "instrument_logistic": "being missing follows a logistic model that {includes} the missing "
    "value itself, but not {instrument}",
    "instrument_outside": "being missing {depends} on the missing value itself, but neither it "
    "nor {outcome} depends directly on {instrument}",
    "surrogate": "once the true value is known, {surrogate} cannot help to predict {outcome} or "
    "being missing",
    "reference": "those with a missing outcome are like the reference group",
    "naive": "a common shortcut is harmless, which it is not: it is shown for comparison only",
}
_STRATEGIES = {
    "mar": "subjects who left would have gone on like those who stayed and had the same arm, "
    "covariates and earlier outcomes (missing at random, MAR)",
    "jump_to_reference": "subjects lose all the effect of treatment as soon as they leave",
    "copy_reference": "subjects who leave are like reference subjects with the same earlier "
    "outcomes",
    "copy_increments": "subjects keep what they had gained when they left, and then change as the "
    "reference arm does",
    "last_mean_carried_forward": "the expected outcome of subjects who leave stays where it was",
}


def assumed(fit: FitRecord, *, after_if: bool = False) -> str:
    """What follows "assumes that". After "if", its verbs lose their "may"."""
    setting = fit.setting
    roles = fit.setting.roles
    if setting.visits and fit.assumption in ("mar", "reference", "last_mean"):
        strategy = keywords_of(setting, fit.method)["strategy"] if fit.is_strategy else "mar"
        own = "each subject who leaves goes on as that subject's stated strategy says"
        return _STRATEGIES.get(str(strategy), own)
    column = setting.naming.column
    return _PLAIN[whole_assumption(fit)].format(
        depends="depends" if after_if else "may depend",
        includes="includes" if after_if else "may include",
        alike=" once the covariates are known" if setting.parsed.predictors.columns else "",
        outcome=setting.outcome_label,
        instrument=listing(map(column, roles.instrument or roles.surrogate)) or "an instrument",
        surrogate=listing(map(column, roles.surrogate)) or "a surrogate",
    )


def condition(fit: FitRecord) -> str:
    """What follows "if" in a first sentence; empty where nothing is known to be assumed."""
    if not fit.n_missing and not fit.is_strategy:
        return ""
    if fit.assumption == "mar":
        return "the data are missing at random"
    if fit.assumption == "naive":
        return "this shortcut were harmless"
    return assumed(fit, after_if=True)


def in_prose(fit: FitRecord) -> str:
    return _prose_and_source(fit)[0]


def cited(fit: FitRecord) -> str:
    prose, source = _prose_and_source(fit)
    return f"{prose} ({source})" if source else prose


def _prose_and_source(fit: FitRecord) -> tuple[str, str]:
    if fit.estimate.findings.engine == "chained":
        return "multiple imputation by chained equations", "van Buuren, 2007"
    if (entry := entry_of(fit.setting, fit.method)) is None:
        return f"the method {method_name(fit.setting, fit.method)}", ""
    return entry.prose, entry.source
