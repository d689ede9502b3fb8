"""A sensitivity analysis in words and tables."""

from typing import Any

import numpy as np

from bayesmiss.errors import listing
from bayesmiss.records.sensitivity import SensitivityRecord
from bayesmiss.report.formats.terminal import aligned, join, section, wrapped
from bayesmiss.report.summaries.estimates import heading
from bayesmiss.report.wording import plain, rounded, side


def sensitivity_summary(result: SensitivityRecord) -> str:
    own = [sentence for sentence in result.warnings if sentence not in result.setting.warnings]
    grid = len(result.question.groups) == 2
    return join(
        [*heading(result.setting, [], result.ratios), *wrapped(definition(result))],
        [*wrapped(grid_caption(result)), *aligned(grid_rows(result))]
        if grid
        else aligned(curve_rows(result)),
        section("Models used", result.notes),
        section("Warnings", own),
        ["Verdict", *(line for said in findings(result) for line in wrapped(said, "  ", "    "))],
    )


def definition(result: SensitivityRecord) -> str:
    question = result.question
    scope = f", in the rows with {question.groups[0]}" if question.groups[0] else ""
    if len(question.groups) == 2:
        scope += f"; delta_2 is the same for {question.groups[1]}"
    zero = "imputation from the reference group" if _from_reference(result) else "missing at random"
    return (
        f"Sensitivity of '{result.display.label}', by {question.method}. Delta is "
        f"{question.meaning}{scope}. Zero is {zero}."
    )


def _from_reference(result: SensitivityRecord) -> bool:
    given = {**result.setting.call.keywords, **result.question.keywords}
    return result.kind == "shift" and given.get("reference") is not None


def is_extreme(row: Any) -> bool:
    """Whether a point's weights are. Only a curve by weights has that column."""
    return bool(getattr(row, "extreme_weights", False))


def curve_rows(result: SensitivityRecord) -> list[list[str]]:
    table = result.tidy()
    precision, unit = _precision(result), result.display.unit
    rows = [
        [
            "delta",
            "estimate",
            "SE of log" if result.ratios else "std. error",
            "95% interval",
            "implied mean",
            "observed mean",
        ]
    ]
    for row in table.itertuples():
        numbers = [
            rounded(row.estimate, precision, unit),
            rounded(row.std_error, table["std_error"].min(), unit),
        ]
        numbers += [_interval(row, result), f"{row.implied_mean:.4g}"]
        failed = ["did not converge", "-", "-", "-"]
        mark = " (extreme weights)" if is_extreme(row) else ""
        rows.append(
            [
                f"{row.delta:g}{mark}",
                *(numbers if row.converged else failed),
                f"{row.observed_mean:.4g}",
            ]
        )
    return rows


def grid_caption(result: SensitivityRecord) -> str:
    key = "? extreme weights; x did not converge"
    if result.null is not None:
        key = f"* the 95% interval excludes {plain(result.null, result.display.unit)}; {key}"
    return f"Estimates, with delta down and delta_2 across ({key})"


def grid_rows(result: SensitivityRecord) -> list[list[str]]:
    table, precision = result.tidy(), _precision(result)
    across = np.unique(table["delta_2"])
    if len(across) > 7:
        across = across[
            np.array([0, 0.2, 0.4, 0.5, 0.6, 0.8, 1]).dot(len(across) - 1).round().astype(int)
        ]
    table = table[table["delta_2"].isin(across)]
    rows = [["", *(f"{delta:g} " for delta in np.unique(across)), "implied mean"]]
    for delta, own in table.groupby("delta"):
        cells = [
            ("?" if is_extreme(row) else "")
            + rounded(row.estimate, precision, result.display.unit)
            + (" " if result.null is None or row.conf_low <= result.null <= row.conf_high else "*")
            if row.converged
            else "x "
            for row in own.itertuples()
        ]
        rows.append([f"{delta:g}", *cells, f"{own['implied_mean'].median():.4g}"])
    means = table.groupby("delta_2")["implied_mean_2"].median()
    return [*rows, ["implied mean", *(f"{mean:.4g} " for mean in means), ""]]


def findings(result: SensitivityRecord) -> list[str]:
    """The conclusion at random, and what it takes to change it."""
    (origin,), shown = result.origin.itertuples(), result.display
    start = "Imputed from the reference group" if _from_reference(result) else "At random"
    said = [f"{start}, '{shown.label}' is {_concluded(origin, result, ':')}."]
    if result.null is None:
        said.append(f"Over the deltas tried it {_span(result)}. For tipping points, give null=.")
    elif len(result.question.groups) == 2:
        said.append(_on_grid(result))
    elif len(result.table) > 1:
        said += _along_curve(result, result.null)
    slopes = listing(plain(slope, " pp" if shown.unit else "", 3) for slope in result.slopes)
    said.append(
        f"Near 0, the {'log ratio' if result.ratios else 'estimate'} moves by {slopes} for each "
        "unit of delta."
    )
    if len(result.implied) and len(result.slopes) == 1:
        implied, unplaced = result.implied.dropna(), result.implied[result.implied["delta"].isna()]
        places = (
            f"{result.marked(r.method)} at {_delta(r.delta, result)}" for r in implied.itertuples()
        )
        if len(implied):
            said.append(f"The curve passes through the estimate of {listing(places, most=30)}.")
        if len(unplaced):
            names = listing(map(result.marked, unplaced["method"]), most=30)
            said.append(f"No delta in this range gives the estimate of {names}.")
    if (fit := result.posterior) is not None and result.question.prior:
        (row,), (mean, sd) = (
            fit.tidy(result.ratios).query("term == @result.term").itertuples(),
            result.question.prior,
        )
        found = _concluded(row, result, ",") if fit.converged else "the fit did not converge"
        said.append(
            f"Averaged over the prior on delta (mean {round(mean, 12):z.2g}, SD {sd:.2g}): {found}."
        )
    return said


def _concluded(row: Any, result: SensitivityRecord, mark: str) -> str:
    """An estimate and its interval, and after the mark what that says of any null."""
    unit = result.display.unit
    said = f"{rounded(row.estimate, _precision(result), unit)} ({_interval(row, result)})"
    if result.null is None:
        return said
    return f"{said}{mark} {side(row.conf_low, row.conf_high, result.null, unit)}"


def _span(result: SensitivityRecord) -> str:
    ends = result.table["estimate"].agg(["min", "max"])
    low, high = (rounded(end, _precision(result), result.display.unit) for end in ends)
    return f"runs from {low} to {high}"


def headline(result: SensitivityRecord) -> str:
    """A clause on the nearest tipping point."""
    subject, table = f"the conclusion about {result.term}", result.tidy()
    zero = "the reference group" if _from_reference(result) else "missing at random"
    if not table["converged"].any():
        return "the sensitivity curve could not be fitted"
    if result.null is None:
        return f"{result.term} {_span(result)} under the departures from {zero} tried"
    if not result.tipping_points:
        tried = "tried" if table["converged"].all() else "that could be fitted"
        (origin,), null = result.origin.itertuples(), result.null
        sides = {
            side(r.conf_low, r.conf_high, null) for r in table[table["converged"]].itertuples()
        }
        same = sides == {side(origin.conf_low, origin.conf_high, null)}
        return (
            f"{subject} is {'the same' if same else 'different'} under the departures from "
            f"{zero} {tried}"
        )
    if len(result.slopes) == 2:
        return f"{subject} changes under some of the departures from {zero} tried"
    row = min(result.tipping.itertuples(), key=lambda row: abs(row.delta))
    scope = f" ({result.question.groups[0]})" if result.question.groups[0] else ""
    return (
        f"{subject} would change if the {result.question.quantity}{scope} were "
        f"{row.implied_mean:.3g} where it is "
        f"missing, against {row.observed_mean:.3g} where it is observed"
    )


def _along_curve(result: SensitivityRecord, null: float) -> list[str]:
    table, said = result.tidy(), []
    for row in result.tipping.itertuples():
        lower = abs(row.conf_low - null) < abs(row.conf_high - null)
        said.append(
            f"Tipping point at delta = {row.delta:.3g}, where the interval's "
            f"{'lower' if lower else 'upper'} end is {plain(null, result.display.unit)}. The "
            f"{result.question.quantity} would be {row.implied_mean:.4g} where it is missing, "
            f"against {row.observed_mean:.4g} where it is observed."
        )
        if is_extreme(row):
            said[-1] += " The weights are extreme there, so its place is uncertain."
    fitted = table.loc[table["converged"], "delta"]
    tips, low, high = result.tipping_points, fitted.min(), fitted.max()
    if tips and low < 0 < high:
        low, high = (low, 0) if min(tips) > 0 else (0, high) if max(tips) < 0 else (0, 0)
    if low < high and not any(low <= delta <= high for delta in tips):
        said.append(f"No tipping point in this range of delta, from {low:g} to {high:g}.")
    if not table["converged"].all():
        said.append("Nothing is known beside the deltas at which the fit did not converge.")
    return said


def _on_grid(result: SensitivityRecord) -> str:
    if not result.tipping_points:
        return "No tipping point in this range of the two deltas."
    row = min(result.tipping.itertuples(), key=lambda row: np.hypot(row.delta, row.delta_2))
    return (
        f"The nearest tipping point on the grid's lines is at delta = {row.delta:.3g} and delta_2 "
        "= "
        f"{row.delta_2:.3g}. The {result.question.quantity} would be {row.implied_mean:.4g} and "
        f"{row.implied_mean_2:.4g} where it is missing, against {row.observed_mean:.4g} and "
        f"{row.observed_mean_2:.4g} where it is observed."
    )


def _precision(result: SensitivityRecord) -> float:
    (origin,) = result.origin.itertuples()
    return float(origin.conf_high - origin.conf_low) / 4


def _delta(value: float, result: SensitivityRecord) -> str:
    return rounded(value, np.ptp(result.tidy()["delta"]) / 20)


def _interval(row: Any, result: SensitivityRecord) -> str:
    ends = row.conf_low, row.conf_high
    return " to ".join(rounded(end, _precision(result), result.display.unit) for end in ends)
