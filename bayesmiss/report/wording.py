"""Numbers, marks and groupings that text and plots share."""

from collections.abc import Iterable, Sequence

import numpy as np

from bayesmiss.fitting.method import ASSUMPTIONS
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


def estimate_cells(
    fits: Sequence[FitRecord], term: str, ratios: bool, *, intervals: bool
) -> list[str]:
    """Each fit's estimate with its interval or its standard error, all to the same digit."""
    shown = fits[0].setting.display(term, ratios)
    rows = [fit.tidy(ratios).set_index("term").loc[term] for fit in fits]
    spreads = [r.std_error * (r.estimate if shown.is_ratio else 1) for r in rows if r.converged]
    precision, cells = min(spreads, default=np.nan), []
    for row in rows:
        estimate, error, low, high = (
            rounded(row[name], precision, shown.unit)
            for name in ("estimate", "std_error", "conf_low", "conf_high")
        )
        cells.append(
            f"{estimate} ({f'{low} to {high}' if intervals else error})" if row.converged else "-"
        )
    return cells


def p_cell(p: float) -> str:
    return "<0.001" if p < 0.001 else rounded(p, 0.01)


def side(low: float, high: float, null: float, unit: str = "") -> str:
    """What an interval says of the null."""
    where = "above" if low > null else "below" if high < null else "not distinguishable from"
    return f"{where} {plain(null, unit)}"


def plain(value: float, unit: str, figures: int = 6) -> str:
    return f"{100 * value:.{figures}g}{unit}" if unit and value else f"{value:.{figures}g}"


def rounded(value: float, precision: float, unit: str = "") -> str:
    """A number, to the digit that shows ``precision`` (a standard error) to two figures."""
    if not np.isfinite(value) or not precision > 0:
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
    return fit.method + (f" ({status(fit)})" if status(fit) else "")


def flagged(fit: FitRecord) -> str:
    """A label, marked if the fit failed, is weakly identified or is set aside."""
    serious = fit.weakly_identified or fit.set_aside or not fit.converged
    return marked(fit) if serious else fit.method
