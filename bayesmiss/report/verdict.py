"""For one term, in a few sentences: does the conclusion hold, and do the estimates agree?"""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass

import pandas as pd

from bayesmiss.errors import listing
from bayesmiss.nuisance.checks import p_text
from bayesmiss.records.fit import FitRecord
from bayesmiss.report.names import in_sentence
from bayesmiss.report.wording import plain, precision_of, rounded, side

CAVEAT = "Agreement does not prove an assumption: methods can agree and all be wrong."
BY_CONSTRUCTION = (
    "The strategies for imputing differ from the other fits by construction, so their differences "
    "are not tested."
)
_KINDS = {
    "assumptions": "The assumptions about the gaps give different answers, so one of them fails.",
    "models": "That points to a working model, not to the assumption about the gaps.",
}


@dataclass(frozen=True)
class Verdict:
    """Its sentences, for the terminal or a report to lay out."""

    opening: list[str]
    by_term: dict[str, list[str]]
    closing: list[str]

    @classmethod
    def of(
        cls,
        fits: Sequence[FitRecord],
        pairs: pd.DataFrame,
        margin: Mapping[str, float] | None,
        ratios: bool,
        *,
        advise: bool = False,
        marks: bool = False,
    ) -> "Verdict":
        """``marks`` are for readers who may meet a sentence far from the table."""
        named, named_pairs = with_marks(fits, pairs) if marks else (fits, pairs)
        by_term = {}
        for term in fits[0].estimate.names:
            own = named_pairs[named_pairs["term"] == term]
            unit = fits[0].setting.display(term, ratios).difference_unit
            gaps = _agreement(named, own, unit, own_margin=term in (margin or {}))
            by_term[term] = [conclusion(named, term, ratios), *gaps]
        return cls(set_aside(named), by_term, _closing(named, named_pairs, ratios, advise=advise))


def counted(fits: Sequence[FitRecord]) -> list[FitRecord]:
    """The fits that a verdict rests on. Those set aside count only if there is nothing else."""
    fits = [fit for fit in fits if fit.converged]
    return [fit for fit in fits if not fit.set_aside] or fits


def set_aside(fits: Sequence[FitRecord]) -> list[str]:
    names = [fit.method for fit in fits if fit.converged and fit.set_aside]
    if not names:
        return []
    if counted(fits)[0].set_aside:
        return ["The data reject what every fit assumes, so trust none of what follows."]
    return [
        f"Set aside, because the data reject an assumption or a working model: {listing(names)}."
    ]


def standing(fits: Sequence[FitRecord]) -> list[FitRecord]:
    # A shortcut that is known to be biased stands for no assumption, unless it is all there is.
    return [fit for fit in counted(fits) if fit.assumption != "naive"] or counted(fits)


def conclusions(fits: Sequence[FitRecord], term: str, ratios: bool) -> dict[str, list[str]]:
    """The labels of the fits, by what their intervals say."""
    kinds: dict[str, list[str]] = {}
    for fit in fits:
        shown = fit.setting.display(term, ratios)
        if shown.null is not None:
            low, high = shown(fit.conf_int().loc[term])
            kinds.setdefault(side(low, high, shown.null), []).append(fit.method)
    return kinds


def conclusion(fits: Sequence[FitRecord], term: str, ratios: bool) -> str:
    """Whether the sign, and whether the 95% CI holds 0, are the same in every fit."""
    has_aside = any(fit.converged and fit.set_aside for fit in fits)
    fits = standing(fits)
    if not fits:
        return "No conclusion: no method converged."
    shown, kinds = fits[0].setting.display(term, ratios), conclusions(fits, term, ratios)
    if shown.null is None:
        values, precision = [shown(fit.params[term]) for fit in fits], precision_of(fits, shown)
        low, high = (rounded(end(values), precision, shown.unit) for end in (min, max))
        return f"The estimate is {low}." if low == high else f"Estimates run from {low} to {high}."
    if len(kinds) > 1:
        each = "; ".join(f"{kind} by {listing(labels)}" for kind, labels in kinds.items())
        return f"The conclusion depends on the method: {each}."
    (kind,) = kinds
    if len({fit.params[term] > 0 for fit in fits}) > 1:
        kind += (
            ", with estimates on either side"
            if shown.is_ratio
            else ", with estimates of either sign"
        )
    if len(fits) == 1:
        return f"Conclusion, by the one method {'left' if has_aside else 'fitted'}: {kind}."
    return f"Same conclusion by each method {'left' if has_aside else 'fitted'}: {kind}."


def _agreement(
    fits: Sequence[FitRecord], pairs: pd.DataFrame, unit: str, *, own_margin: bool
) -> list[str]:
    """Summarise one term's rows of :func:`bayesmiss.Comparison.pairs`."""
    pairs = counted_pairs(fits, pairs)
    unsure, close = (pairs[pairs["verdict"] == verdict] for verdict in ("inconclusive", "agree"))
    margin = "two standard errors"
    if own_margin and len(pairs):
        margin = f"your margin of {plain(pairs['margin'].iloc[0], unit)}"
    said = []
    for kind, apart in disagreements(fits, pairs).items():
        worst = apart.loc[apart["difference"].abs().idxmax()]
        inside = f", though inside {margin}" if (apart["bound"] < apart["margin"]).all() else ""
        said.append(
            f"DISAGREE: {sides(apart)}, by up to {plain(abs(worst['difference']), unit, 2)} "
            f"({p_text(worst['p_adjusted'])}){inside}. The true gap may reach "
            f"{plain(apart['bound'].max(), unit, 2)}. {_KINDS[kind]}"
        )
    if len(unsure):
        said.append(
            f"Inconclusive: {sides(unsure)}. No difference is shown, but it may reach "
            f"{plain(unsure['bound'].max(), unit, 2)}, which is beyond {margin}."
        )
    if len(close):
        who = "The other pairs agree" if said else "The estimates agree"
        bound = plain(close["bound"].max(), unit, 2)
        said.append(f"{who} to within {margin} (true gap likely under {bound}).")
    return said


def counted_pairs(fits: Sequence[FitRecord], pairs: pd.DataFrame) -> pd.DataFrame:
    labels = [fit.method for fit in counted(fits)]
    both = pairs["method_a"].isin(labels) & pairs["method_b"].isin(labels)
    return pairs[both & (pairs["verdict"] != "untested")]


def disagreements(fits: Sequence[FitRecord], pairs: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """The pairs that disagree, by what the disagreement speaks of."""
    by_label, apart = {fit.method: fit for fit in fits}, pairs[pairs["verdict"] == "disagree"]
    kinds = pd.Series(
        [_kind(by_label[row.method_a], by_label[row.method_b]) for row in apart.itertuples()],
        index=apart.index,
    )
    return {kind: apart[kinds == kind] for kind in _KINDS if (kinds == kind).any()}


def _kind(one: FitRecord, other: FitRecord) -> str:
    for fit, rival in [(one, other), (other, one)]:
        check = fit.diagnostics.get("robust_check", {})
        if fit.assumption == "naive" or check.get("differs") or check.get("method") == rival.method:
            return "models"
    same = one.assumption == other.assumption and one.setting.roles == other.setting.roles
    return "models" if same else "assumptions"


def untested(fits: Sequence[FitRecord], pairs: pd.DataFrame) -> list[str]:
    """The labels of fits that have an estimate, which could be set against no other."""
    tested = pairs.loc[pairs["verdict"] != "untested", ["method_a", "method_b"]].to_numpy()
    testable = [fit.method for fit in fits if fit.converged and not fit.is_strategy]
    return [label for label in testable if label not in tested] if len(testable) > 1 else []


def _closing(
    fits: Sequence[FitRecord], pairs: pd.DataFrame, ratios: bool, *, advise: bool
) -> list[str]:
    """What the verdicts leave out, and what they cannot show."""
    said = []
    if failed := [fit.method for fit in fits if not fit.converged]:
        said.append(f"Left out for not converging: {listing(failed)}.")
    if any(fit.is_strategy for fit in fits) and len(fits) > 1:
        said.append(BY_CONSTRUCTION)
    if labels := untested(fits, pairs):
        advice = " summary(bootstrap=200) can test it." if advise else ""
        said.append(f"Agreement is untested for {listing(labels)}.{advice}")
    if "warning" in pairs.attrs:
        said.append(pairs.attrs["warning"])
    if weak := [fit.method for fit in fits if fit.converged and fit.weakly_identified]:
        said.append(f"Give little weight to the weakly identified {listing(weak)}.")
    if len(pairs):
        if ratios:
            whose = "" if fits[0].setting.quantities.are_coefficients else " of ratios"
            said.append(f"Gaps and margins{whose} are on the log scale.")
        if fits[0].setting.words.per:
            said.append("Gaps and margins are for one unit of each column.")
        said.append(CAVEAT)
    return said


def sides(pairs: pd.DataFrame) -> str:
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


def with_marks(
    fits: Sequence[FitRecord], pairs: pd.DataFrame
) -> tuple[list[FitRecord], pd.DataFrame]:
    """Copies whose labels are their names in prose, which carry their marks into any sentence."""
    labels = {fit.method: in_sentence(fit) for fit in fits}
    copies = [copy(fit) for fit in fits]
    for each in copies:
        each.method = labels[each.method]
        if check := each.diagnostics.get("robust_check"):
            each.diagnostics = {"robust_check": check | {"method": labels.get(check["method"])}}
    return copies, pairs.assign(**{key: pairs[key].map(labels) for key in ("method_a", "method_b")})
