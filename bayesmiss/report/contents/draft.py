"""A paper's methods paragraph, with its references."""

from collections.abc import Sequence

from bayesmiss.errors import listing
from bayesmiss.records.fit import FitRecord
from bayesmiss.records.sensitivity import SensitivityRecord
from bayesmiss.report import curve_words, prose
from bayesmiss.report.contents.sources import references
from bayesmiss.report.document import Block, Bullets, Heading, Paragraph
from bayesmiss.report.explanations import assumed, cited
from bayesmiss.report.names import keywords_of, strategy_words

_VARIANCES = {
    "frequentist": "frequentist, giving the estimate's spread over repeated trials",
    "anchored": "information-anchored, so that the gaps cost as much precision as at random",
}


def methods_section(
    fits: Sequence[FitRecord], main: FitRecord, curve: SensitivityRecord | None
) -> list[Block]:
    setting = main.setting
    said = [f"{prose.fitted(setting)[:-1]}, using {prose.sample(setting)}."]
    said += [*prose.model_matrix(setting), *prose.estimand(setting)]
    said.append(
        f"The main analysis used {cited(main)}{_details(main)}, assuming that {_briefly(main)}."
    )
    if setting.roles.auxiliary and main.assumption in ("mar", "selection", "reference"):
        names = listing(map(setting.naming.column, setting.roles.auxiliary))
        said.append(f"It used {names} as auxiliary information.")
    said += _other_analyses([fit for fit in fits if fit is not main], main)
    if kinds := [
        _VARIANCES[k] for k in _VARIANCES if any(f.diagnostics.get("variance") == k for f in fits)
    ]:
        said.append(f"The variances under the strategies were {'; or '.join(kinds)}.")
    if sum(fit.converged and not fit.is_strategy for fit in fits) > 1:
        said.append(
            "Differences between methods were tested from their joint sampling distribution, with "
            "adjustment for the number of comparisons."
        )
    if curve is not None:
        said.append(curve_sentence(curve))
    guide = "ICH, 2019" if setting.visits else "Sterne and others, 2009"
    said.append(
        f"Analyses used bayesmiss {setting.versions['bayesmiss']}, and are reported as recommended "
        f"({guide})."
    )
    return [
        Heading("Methods"),
        Paragraph(" ".join(said)),
        Heading("References", 2),
        Bullets(references(said)),
    ]


def curve_sentence(curve: SensitivityRecord) -> str:
    model = "a pattern-mixture model" if curve.kind == "shift" else "a selection model"
    if curve.kind == "censoring":
        model = "imputations of the censored times (Jackson and others, 2014)"
    elif curve.method == "calibrated_ipw":
        model += " fitted by calibrated weights"
    elif curve.kind == "selection" and curve.method == "mi":
        model += " fitted by tilting the imputations"
    deltas = curve.tidy()["delta"]
    sought = "" if curve.null is None else ", to see whether the conclusion changed"
    whose = f" for {column}" if (column := curve_words.singled_out(curve)) else ""
    return (
        f"We varied the departure from {curve_words.zero(curve)}{whose} in {model}, from "
        f"{deltas.min():g} to {deltas.max():g}{sought}."
    )


def _details(fit: FitRecord) -> str:
    options, details = keywords_of(fit.setting, fit.method), []
    if "covariance" in fit.diagnostics:
        structure = str(options.get("covariance", "unstructured"))
        structure = structure.replace("ar1", "autoregressive").replace("toeplitz", "Toeplitz")
        kind, _, heterogeneous = structure.partition("_het")
        words = f"{'heterogeneous ' if heterogeneous else ''}{kind.replace('_', ' ')}"
        by = options.get("covariance_by")
        each = f" for each level of {fit.setting.naming.column(str(by))}" if by else ""
        details.append(f"{'an' if words[0] in 'au' else 'a'} {words} covariance{each}")
    if fit.estimate.satterthwaite is not None:
        is_adjusted = options.get("df") == "kenward_roger"
        details.append(
            "small-sample errors (Kenward and Roger, 1997)"
            if is_adjusted
            else "Satterthwaite's degrees of freedom"
        )
    if count := fit.diagnostics.get("imputations"):
        is_replicated = fit.setting.call.keywords.get("replicate_weights") is not None
        pooling = (
            "refitted with each replicate's weights" if is_replicated else "pooled by Rubin's rules"
        )
        details.append(f"{count} imputations {pooling}")
    return f", with {listing(details)}" if details else ""


def _briefly(fit: FitRecord) -> str:
    return "the data were missing at random" if fit.assumption == "mar" else assumed(fit)


def _other_analyses(fits: Sequence[FitRecord], main: FitRecord) -> list[str]:
    groups: dict[str, list[str]] = {}
    strategies: dict[str, list[str]] = {}
    for fit in fits:
        if fit.is_strategy:
            strategy = keywords_of(fit.setting, fit.method)["strategy"]
            strategies.setdefault(cited(fit), []).append(strategy_words(strategy))
        else:
            groups.setdefault("" if fit.assumption == "naive" else _briefly(fit), []).append(
                cited(fit)
            )
    said = []
    for assumption, names in sorted(groups.items(), key=lambda pair: pair[0] != _briefly(main)):
        openings = {"": "As a biased comparator", _briefly(main): "Under the same assumption"}
        opening = openings.get(assumption, f"Assuming that {assumption}")
        said.append(f"{opening}, we also used {listing(dict.fromkeys(names))}.")
    return said + [f"We applied {listing(own)} by {name}." for name, own in strategies.items()]
