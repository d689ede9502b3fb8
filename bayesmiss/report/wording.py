"""Numbers, marks and groupings that text and plots share."""

from collections.abc import Iterable, Sequence

import numpy as np

from bayesmiss.errors import significant
from bayesmiss.fitting.method import ASSUMPTIONS
from bayesmiss.numerics.linalg import Array
from bayesmiss.records.display import Display
from bayesmiss.records.fit import FitRecord


def by_assumption(fits: Iterable[FitRecord]) -> dict[str, list[FitRecord]]:
    """The fits under each assumption that has any, in the registry's order."""
    groups: dict[str, list[FitRecord]] = {assumption: [] for assumption in ASSUMPTIONS}
    for fit in fits:
        groups[fit.assumption].append(fit)
    return {assumption: group for assumption, group in groups.items() if group}


def own_warnings(fit: FitRecord) -> list[str]:
    """A fit's warnings, less those about the rows, which hold for every method."""
    return [sentence for sentence in fit.warnings if sentence not in fit.setting.warnings]


def status(fit: FitRecord) -> str:
    """What a table must say beside a fit's numbers; empty if nothing."""
    if not fit.converged:
        return "did not converge"
    if fit.assumption == "naive" and fit.n_missing:
        return "biased"
    if fit.set_aside:
        return "set aside"
    if fit.weakly_identified:
        return "weakly identified"
    return "see warnings" if own_warnings(fit) else ""


def shown_numbers(fit: FitRecord, shown: Display) -> Array:
    """A term's estimate and the ends of its interval."""
    j = fit.estimate.names.index(shown.term)
    return np.asarray(shown(np.append(fit.estimate.params[j], fit.estimate.interval(0.05)[:, j])))


def precision_of(fits: Sequence[FitRecord], shown: Display) -> float:
    """For :func:`rounded`. No interval that excludes the null may seem to end on it."""
    fits = [fit for fit in fits if fit.converged]
    spreads = [shown.spread(fit.params[shown.term], fit.bse[shown.term]) for fit in fits]
    precision = min(spreads, default=np.nan)
    if shown.is_ratio:
        precision = min(2 * precision, 0.5)
    if shown.null is None:
        return precision
    intervals = (shown_numbers(fit, shown)[1:] for fit in fits)
    ends = [end for low, high in intervals if not low <= shown.null <= high for end in (low, high)]
    for _ in range(3):
        texts = {rounded(end, precision, shown.unit) for end in ends}
        if rounded(shown.null, precision, shown.unit) not in texts:
            break
        precision /= 10
    return precision


def cells_by_term(
    fits: Sequence[FitRecord], terms: Sequence[str], ratios: bool
) -> dict[str, list[str]]:
    """Each fit's estimate with its interval. Terms of one kind have the same decimals."""
    displays = [fits[0].setting.display(term, ratios) for term in terms]
    cells = {}
    for shown, precision in zip(displays, common_precisions(fits, displays), strict=True):
        numbers = (
            [rounded(v, precision, shown.unit) for v in shown_numbers(f, shown)] for f in fits
        )
        cells[shown.term] = [
            f"{middle} ({low} to {high})" if fit.converged else "-"
            for fit, (middle, low, high) in zip(fits, numbers, strict=True)
        ]
    return cells


def common_precisions(fits: Sequence[FitRecord], displays: Sequence[Display]) -> list[float]:
    """A term in units far from the others' keeps its own, and so does a baseline's odds."""
    own = [precision_of(fits, shown) for shown in displays]
    kinds = [(d.unit, d.is_ratio, d.is_ratio and d.term == "Intercept") for d in displays]
    return [
        min(
            (p for p, k in zip(own, kinds, strict=True) if k == kind and p > mine / 300),
            default=mine,
        )
        for mine, kind in zip(own, kinds, strict=True)
    ]


def percent(count: int, total: int) -> str:
    """Never 0% or 100% unless that is exact."""
    share = count / total
    if 0 < share < 0.01:
        return "under 1%"
    return "over 99%" if 0.99 < share < 1 else f"{share:.0%}"


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def p_cell(p: float) -> str:
    return "<0.001" if p < 0.001 else rounded(p, 0.01)


def side(low: float, high: float, null: float, unit: str = "") -> str:
    """What an interval says of the null."""
    where = "above" if low > null else "below" if high < null else "not distinguishable from"
    return f"{where} {plain(null, unit)}"


def plain(value: float, unit: str, figures: int = 6) -> str:
    if unit and value:
        return significant(100 * value, figures) + unit
    return significant(value, figures)


def rounded(value: float, precision: float, unit: str = "") -> str:
    """A number, to the digit that shows ``precision`` (a standard error) to two figures."""
    if not np.isfinite(value) or not 0 < precision < np.inf:
        return "-"
    if unit:
        # One decimal is enough for a percentage unless its error is under a third of a point.
        return rounded(100 * value, 300 * precision) + unit
    digits = 1 - int(np.floor(np.log10(precision)))
    if -6 < digits <= 6:
        return f"{value:z.{max(digits, 0)}f}"
    figures = digits + int(np.floor(np.log10(abs(value) or precision)))
    return f"{value:.{min(max(figures, 1), 12)}e}"


def marked(fit: FitRecord) -> str:
    """Its label in code, with any mark."""
    return fit.method + (f" ({status(fit)})" if status(fit) else "")
