"""For one term, in a few sentences: does the conclusion hold, and do the estimates agree?"""

from collections.abc import Sequence

import pandas as pd

from bayesmiss.errors import listing
from bayesmiss.methods.result import Fit
from bayesmiss.model.checks import p_text
from bayesmiss.report.wording import by_assumption, side

CAVEAT = (
    "Agreement does not prove an assumption: methods can agree and all be wrong. Disagreement "
    "shows that some assumption or working model fails, but not which."
)


def conclusion(fits: Sequence[Fit], term: str, ratios: bool) -> str:
    """Whether the sign, and whether the 95% interval holds 0, are the same in every fit."""
    fits = [fit for fit in fits if fit.converged]
    # A shortcut that is known to be biased stands for no assumption, unless it is all there is.
    fits = [fit for fit in fits if fit.assumption != "naive"] or fits
    if not fits:
        return "No conclusion: no method converged."
    kinds: dict[str, list[str]] = {}
    for fit in fits:
        low, high = fit._setting.scale(ratios)(fit.conf_int().loc[term])
        kinds.setdefault(side(low, high, float(ratios)), []).append(fit.method)
    if len(kinds) > 1:
        sides = "; ".join(f"{kind} by {listing(labels)}" for kind, labels in kinds.items())
        return f"The conclusion depends on the method: {sides}."
    (kind,) = kinds
    if len({fit.params[term] > 0 for fit in fits}) > 1:
        kind += ", with estimates on either side" if ratios else ", with estimates of either sign"
    if len(by_assumption(fits)) == 1:
        return f"Conclusion, under the one assumption fitted: {kind}."
    return f"Same conclusion under every assumption fitted: {kind}."


def agreement(pairs: pd.DataFrame, *, own_margin: bool) -> list[str]:
    """Summarise one term's rows of :func:`bayesmiss.comparison.agreement.contrasts`."""
    pairs = pairs[pairs["verdict"] != "untested"]
    apart, unsure, close = (
        pairs[pairs["verdict"] == verdict] for verdict in ("disagree", "inconclusive", "agree")
    )
    margin = "two standard errors"
    if own_margin and len(pairs):
        margin = f"your margin of {pairs['margin'].iloc[0]:g}"
    said = []
    if len(apart):
        worst = apart.loc[apart["difference"].abs().idxmax()]
        inside = bool((apart["bound"] < apart["margin"]).all())
        said.append(
            f"DISAGREE: {_sides(apart)}, by up to {abs(worst['difference']):.2g} "
            f"({p_text(worst['p_adjusted'])}){f', though inside {margin}' * inside}. "
            f"The true gap may reach {apart['bound'].max():.2g}."
        )
    if len(unsure):
        said.append(
            f"Inconclusive: {_sides(unsure)}. No difference is shown, but it may reach "
            f"{unsure['bound'].max():.2g}, which is beyond {margin}."
        )
    if len(close):
        who = "The other pairs agree" if said else "The estimates agree"
        said.append(f"{who} to within {margin} (true gap likely under {close['bound'].max():.2g}).")
    return said


def in_one_sentence(pairs: pd.DataFrame) -> str:
    """The same, without its full stop."""
    verdicts = set(pairs["verdict"]) - {"untested"}
    if "disagree" in verdicts:
        return (
            "Some estimates differ by more than chance "
            f"({_sides(pairs[pairs['verdict'] == 'disagree'])})"
        )
    if not verdicts:
        return "No two estimates could be compared"
    unsure = ", though some are too imprecise to be shown to agree" * ("inconclusive" in verdicts)
    return f"No two estimates differ by more than chance{unsure}"


def closing(fits: Sequence[Fit], pairs: pd.DataFrame, ratios: bool, *, advise: bool) -> list[str]:
    """What the verdicts leave out, and what they cannot show."""
    said = []
    if failed := [fit.method for fit in fits if not fit.converged]:
        said.append(f"Left out for not converging: {listing(failed)}.")
    tested = pairs.loc[pairs["verdict"] != "untested", ["method_a", "method_b"]].to_numpy()
    untested = [fit.method for fit in fits if fit.converged and fit.method not in tested]
    if untested and len(fits) - len(failed) > 1:
        advice = " summary(bootstrap=200) can test it." * advise
        said.append(f"Agreement is untested for {listing(untested)}.{advice}")
    if "warning" in pairs.attrs:
        said.append(pairs.attrs["warning"])
    if weak := [fit.method for fit in fits if fit.converged and fit.weakly_identified]:
        said.append(f"Give little weight to the weakly identified {listing(weak)}.")
    if len(pairs):
        said += [*["Gaps and margins are on the log scale."] * ratios, CAVEAT]
    return said


def _sides(pairs: pd.DataFrame) -> str:
    """Name the pairs briefly, as methods that stand against the same others."""
    left = list(zip(pairs["method_a"], pairs["method_b"], strict=True))
    groups: dict[tuple[str, ...], list[str]] = {}
    while left:
        labels = [label for pair in left for label in pair]
        centre = max(labels, key=labels.count)
        others = tuple(b if a == centre else a for a, b in left if centre in (a, b))
        groups.setdefault(others, []).append(centre)
        left = [pair for pair in left if centre not in pair]
    return "; ".join(
        f"{listing(ones)} against {listing(others)}" for others, ones in groups.items()
    )
