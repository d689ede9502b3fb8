"""The model, the design and the gaps, in sentences with no code in them."""

from bayesmiss.errors import listing
from bayesmiss.records.setting import Setting
from bayesmiss.report.wording import capitalised, percent
from bayesmiss.request.keywords import parsed
from bayesmiss.request.parsers import REPLICATE_TYPES as REPLICATE_TYPES


def _is_one_prevalence(setting: Setting) -> bool:
    """As a coefficient or as a marginal mean."""
    has_covariates = bool(setting.parsed.predictors.columns)
    return setting.ratio_name == "odds ratio" and len(setting.terms) == 1 and not has_covariates


def fitted(setting: Setting) -> str:
    if _is_one_prevalence(setting):
        return f"We estimated the prevalence of {setting.outcome_label}."
    return f"We fitted {_model(setting)}."


def _model(setting: Setting) -> str:
    naming, formula = setting.naming, setting.parsed
    article = "an" if setting.model_name[0] in "aeiou" else "a"
    outcome = f"the time to {setting.outcome_label}" if formula.times else setting.outcome_label
    said = f"{article} {setting.model_name} of {outcome}"
    if not (columns := formula.predictors.columns):
        return f"{said} with no covariates"
    said += f" on {listing(map(naming.column, columns), most=30)}"
    if any(len(term.factors) > 1 for term in formula.predictors.terms):
        said += ", with interactions"
    if formula.strata:
        said += f", stratified by {listing(map(naming.column, formula.strata))}"
    return said


def sample(setting: Setting) -> str:
    if visits := setting.visits:
        return f"{visits.n_subjects:,} subjects at {len(visits.labels)} visits"
    return f"{setting.n:,} observations"


def subtitle(setting: Setting) -> str:
    what = "Prevalence" if _is_one_prevalence(setting) else capitalised(setting.model_name)
    return f"{what} of {setting.outcome_label}; {sample(setting)}"


def model_matrix(setting: Setting) -> list[str]:
    keywords, naming, said = setting.call.keywords, setting.naming, []
    if condition := keywords.get("subpopulation"):
        said.append(f"The analysis is of those in whom {naming.condition(condition)}.")
    features = {"weights": "sampling weights", "design_strata": "strata", "cluster": "clusters"}
    if used := [words for key, words in features.items() if keywords.get(key)]:
        whose = "the survey's" if keywords.get("weights") else "the"
        said.append(f"The analysis allows for {whose} {listing(used)}.")
    if kind := parsed("replicate_type", keywords):
        said.append(f"Standard errors come from its replicate weights ({REPLICATE_TYPES[kind]}).")
    if keywords.get("frequency_weights"):
        said.append("Each row of the data is counted as many times as its frequency weight says.")
    if offset := keywords.get("offset"):
        said.append(f"The offset is {naming.column(offset)}.")
    if setting.event_words:
        levels = f"{setting.event}, against {setting.non_event}"
        said.append(f"The outcome counts as having happened if it is {levels}.")
    for fact in setting.facts:
        if fact.startswith("Events: "):
            said.append(f"There were {fact.split()[1].rstrip(',.')} events.")
    return said


def estimand(setting: Setting) -> list[str]:
    """What terms other than coefficients are."""
    asked, naming, said = parsed("estimand", setting.call.keywords), setting.naming, []
    if asked is None or _is_one_prevalence(setting):
        return []
    if (means := asked.marginal) is not None:
        whom = "the complete observations" if means.over == "complete" else "the whole sample"
        within = f", at each level of {naming.column(means.by)}" if means.by else ""
        said.append(f"The fitted values were averaged over {whom}{within}")
        if means.column is None:
            said[-1] += "."
        else:
            said[-1] += f", with {naming.column(means.column)} set to each of its values in turn."
            said.append("Differences and ratios are against the first of those values.")
        if "proportion difference" in setting.quantities.scales:
            said.append("Differences are in percentage points (pp).")
    for name, contrast in zip(setting.terms, asked.contrasts, strict=False):
        said.append(f"{capitalised(naming.term(name))} is {naming.weighted_sum(contrast.weights)}.")
    return said


def gaps(setting: Setting) -> str:
    """Each column's own count, and then that of the incomplete rows."""
    n, counts = setting.n, setting.missing
    if visits := setting.visits:
        missed, count = n - setting.n_complete, visits.n_subjects
        return (
            f"Of {count:,} subjects, {visits.n_dropouts:,} ({percent(visits.n_dropouts, count)}) "
            f"were not seen at the last visit; {missed:,} of {n:,} planned outcomes "
            f"({percent(missed, n)}) were missing."
        )
    if not counts:
        return f"None of the {n:,} observations had a missing value."
    first, *rest = (
        (setting.naming.column(name), f"{count:,} ({percent(count, n)})")
        for name, count in sorted(counts.items(), key=lambda pair: -pair[1])
    )
    # "Lacked diabetes" would read as "did not have diabetes".
    parts = [f"{first[1]} had no value for {first[0]}"]
    parts += [f"{count} for {name}" for name, count in rest]
    said = f"Of {n:,} observations, {listing(parts, most=30)}"
    if not rest:
        return f"{said}."
    return f"{said}; {setting.n_complete:,} ({percent(setting.n_complete, n)}) were complete."


def gaps_in_brief(setting: Setting) -> str:
    """With several incomplete columns, only the count of rows and the column that lacks most."""
    n, counts = setting.n, setting.missing
    if len(counts) < 2:
        return gaps(setting)
    incomplete, worst = n - setting.n_complete, max(counts, key=lambda name: counts[name])
    return (
        f"Of {n:,} observations, {incomplete:,} ({percent(incomplete, n)}) had at least one value "
        f"missing, most often that of {setting.naming.column(worst)}."
    )


def exclusions(setting: Setting) -> list[str]:
    if not setting.n_dropped:
        return []
    return [
        f"A further {setting.n_dropped:,} could not be used, for reasons given in the appendix."
    ]
