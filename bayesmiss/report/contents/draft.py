"""A draft of a paper's methods paragraph, with its references."""

from collections.abc import Sequence

from bayesmiss.errors import listing
from bayesmiss.records.fit import FitRecord
from bayesmiss.records.sensitivity import SensitivityRecord
from bayesmiss.report.contents.explanations import cited, in_prose, references
from bayesmiss.report.document import Block, Bullets, Heading, Paragraph


def draft_section(
    fits: Sequence[FitRecord], main: FitRecord, curve: SensitivityRecord | None
) -> list[Block]:
    setting, n = main.setting, main.nobs
    gaps = listing(f"{name} for {k:,} ({k / n:.0%})" for name, k in setting.missing.items())
    said = [f"We fitted the {setting.model_name} {setting.formula} to {n:,} observations."]
    if setting.n_dropped:
        said.append(f"A further {setting.n_dropped:,} were excluded.")
    if gaps:
        said.append(f"Values were missing in {gaps}.")
    count = main.diagnostics.get("imputations")
    detail = f", with {count} imputations pooled by Rubin's rules" if count else ""
    said.append(f"The main analysis used {cited(main)}{detail}, {_assuming(main)}.")
    if setting.roles.auxiliary and main.assumption in ("mar", "selection", "reference"):
        said.append(f"It used {listing(setting.roles.auxiliary)} as auxiliary information.")
    groups: dict[str, list[str]] = {}
    for fit in fits:
        if fit is not main:
            groups.setdefault(_assuming(fit), []).append(cited(fit))
    if groups:
        parts = (
            f"{listing(dict.fromkeys(names))}, {assuming}" for assuming, names in groups.items()
        )
        said.append(f"In sensitivity analyses of the same observations we used {'; '.join(parts)}.")
        said.append(
            "Differences between methods were tested from their joint sampling distribution, with "
            "adjustment for the number of comparisons."
        )
    for trouble, own in [
        ("did not converge", [fit for fit in fits if not fit.converged]),
        (
            "failed a check of its assumption, and was set aside",
            [fit for fit in fits if fit.converged and fit.set_aside],
        ),
        (
            "was only weakly identified",
            [fit for fit in fits if fit.converged and fit.weakly_identified],
        ),
    ]:
        said += [f"The analysis by {in_prose(fit)} ({fit.method}) {trouble}." for fit in own]
    if curve is not None:
        model = "a pattern-mixture model" if curve.kind == "shift" else "a selection model"
        if curve.method == "calibrated_ipw":
            model += " fitted by calibrated weights"
        elif curve.kind == "selection" and curve.method == "mi":
            model += " fitted by tilting the imputations"
        deltas = curve.tidy()["delta"]
        sought = (
            f"searched for the values at which the 95% interval for {curve.term} reached the null"
            if curve.null is not None
            else f"estimated {curve.term} at each"
        )
        said.append(
            f"We also varied the departure from missing at random in {model}, from "
            f"{deltas.min():g} to "
            f"{deltas.max():g} ({curve.question.meaning}), and {sought}."
        )
    said.append(
        f"Analyses used bayesmiss {setting.versions['bayesmiss']}, and are reported as recommended "
        "for missing data (Sterne and others, 2009)."
    )
    return [
        Heading("A draft for the methods section"),
        Paragraph(" ".join(said)),
        Heading("References", 2),
        Bullets(references(said)),
    ]


def _assuming(fit: FitRecord) -> str:
    roles = fit.setting.roles
    return {
        "outcome_independent": (
            "assuming that, given the covariates, missingness did not depend on the outcome"
        ),
        "mar": "assuming that data were missing at random",
        "selection": (
            "allowing missingness to depend on the missing value through a parametric model"
        ),
        "instrument": (
            f"assuming that {listing(roles.instrument or roles.surrogate)} had no direct effect on "
            "missingness"
        ),
        "surrogate": f"taking {listing(roles.surrogate)} as a surrogate for the missing value",
        "reference": "imputing every value from the reference group's model",
        "naive": "as a comparator that is known to be biased",
    }[fit.assumption]
