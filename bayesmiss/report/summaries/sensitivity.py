"""A sensitivity analysis in words and tables."""

import re
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayesmiss.errors import listing, significant
from bayesmiss.records.sensitivity import SensitivityRecord
from bayesmiss.report import curve_words
from bayesmiss.report.document import TextTable
from bayesmiss.report.formats.terminal import aligned, join, section, wrapped
from bayesmiss.report.summaries.estimates import heading
from bayesmiss.report.wording import plain, rounded, shown_numbers, side


def sensitivity_summary(result: SensitivityRecord) -> str:
    own = [sentence for sentence in result.warnings if sentence not in result.setting.warnings]
    table = curve_table(result)
    return join(
        wrapped(answer(result), "", ""),
        [*heading(result.setting, [], result.ratios), *wrapped(definition(result))],
        [*wrapped(table.caption), *aligned(table.rows)],
        section("Models used", result.notes),
        section("Warnings", own),
        ["Verdict", *(line for said in findings(result) for line in wrapped(said, "  ", "    "))],
    )


def answer(result: SensitivityRecord) -> str:
    """In one sentence."""
    return f"{at_zero(result)}; {headline(result)}."


def at_zero(result: SensitivityRecord) -> str:
    """Without a full stop."""
    (origin,) = result.origin.itertuples()
    found = _concluded(origin, result, ", which is").replace("(", "(95% CI ", 1)
    return (
        f"{curve_words.at_zero(result)}, the {result.display.subject} by "
        f"{curve_words.method(result)} is {found}"
    )


def definition(result: SensitivityRecord) -> str:
    first, *second = curve_words.groups(result)
    scope = f", where {first}" if first else ""
    if second:
        scope += f"; the second delta is the same where {second[0]}"
    said = f"Delta is {curve_words.meaning(result)}{scope}. Zero is {curve_words.zero(result)}."
    if curve_words.singled_out(result):
        said += " The other variables are taken to be missing at random throughout."
    return said


def curve_table(result: SensitivityRecord) -> TextTable:
    if len(result.question.groups) == 2:
        return TextTable(f"{grid_caption(result)}.", grid_rows(result))
    caption = "The curve, with what each delta implies."
    return TextTable(caption, curve_rows(result))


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
            "SE of log" if result.display.is_transformed else "std. error",
            "95% CI",
            curve_words.implied_heading(result),
            "observed",
        ]
    ]
    for row in table.itertuples():
        numbers = [
            rounded(row.estimate, precision, unit),
            rounded(
                row.std_error, table["std_error"].min(), result.display.difference_unit and unit
            ),
        ]
        numbers += [_interval(row, result), curve_words.implied_number(result, row.implied_mean)]
        failed = ["did not converge", "-", "-", "-"]
        mark = " (extreme weights)" if is_extreme(row) else ""
        rows.append(
            [
                f"{row.delta:g}{mark}",
                *(numbers if row.converged else failed),
                curve_words.implied_number(result, row.observed_mean),
            ]
        )
    return [row[:-1] for row in rows] if result.kind == "censoring" else rows


def grid_caption(result: SensitivityRecord) -> str:
    key = "? extreme weights; x did not converge"
    if result.null is not None:
        key = f"* the 95% CI excludes {plain(result.null, result.display.unit)}; {key}"
    return f"Estimates, with delta down and the second delta across ({key})"


def grid_rows(result: SensitivityRecord) -> list[list[str]]:
    table, precision = result.tidy(), _precision(result)
    across = np.unique(table["delta_2"])
    if len(across) > 7:
        across = across[
            np.array([0, 0.2, 0.4, 0.5, 0.6, 0.8, 1]).dot(len(across) - 1).round().astype(int)
        ]
    table = table[table["delta_2"].isin(across)]
    heading, number = (
        curve_words.implied_heading(result),
        partial(curve_words.implied_number, result),
    )
    rows = [["", *(f"{delta:g} " for delta in np.unique(across)), heading]]
    for delta, own in table.groupby("delta"):
        cells = [
            ("?" if is_extreme(row) else "")
            + rounded(row.estimate, precision, result.display.unit)
            + (" " if result.null is None or row.conf_low <= result.null <= row.conf_high else "*")
            if row.converged
            else "x "
            for row in own.itertuples()
        ]
        rows.append([f"{delta:g}", *cells, number(own["implied_mean"].median())])
    means = table.groupby("delta_2")["implied_mean_2"].median()
    return [*rows, [heading, *(f"{number(mean)} " for mean in means), ""]]


def findings(result: SensitivityRecord, *, brief: bool = False) -> list[str]:
    """The conclusion at random, and what it takes to change it; if ``brief``, only that."""
    (origin,), shown = result.origin.itertuples(), result.display
    start = curve_words.at_zero(result)
    said = [] if brief else [f"{start}, the {shown.subject} is {_concluded(origin, result, ':')}."]
    if result.null is None:
        said.append(f"Over the deltas tried the estimate {_span(result)}.")
    elif len(result.question.groups) == 2:
        said.append(_on_grid(result))
    elif len(result.table) > 1:
        said += _along_curve(result, result.null)
    if not brief:
        slopes = listing(plain(slope, shown.difference_unit, 3) for slope in result.slopes)
        what = "log odds" if shown.is_log_odds else "log ratio" if shown.is_ratio else "estimate"
        said.append(f"Near 0, the {what} moves by {slopes} for each unit of delta.")
    if len(result.implied) and len(result.slopes) == 1 and not brief:
        implied, unplaced = result.implied.dropna(), result.implied[result.implied["delta"].isna()]
        places = (
            f"{curve_words.beside(result, r.method)} at {_delta(r.delta, result)}"
            for r in implied.itertuples()
        )
        if len(implied):
            said.append(f"The curve passes through the estimate of {listing(places, most=30)}.")
        if len(unplaced):
            names = listing(
                (curve_words.beside(result, label) for label in unplaced["method"]), most=30
            )
            said.append(f"No delta in this range gives the estimate of {names}.")
    if (fit := result.posterior) is not None and result.question.prior:
        mean, sd = result.question.prior
        row = pd.Series(shown_numbers(fit, shown), ["estimate", "conf_low", "conf_high"])
        found = _concluded(row, result, ",") if fit.converged else "the fit did not converge"
        mean = round(mean, 12) or 0.0  # never "-0"
        prior = f"mean {significant(mean, 2)}, SD {significant(sd, 2)}"
        said.append(f"Averaged over the prior on delta ({prior}): {found}.")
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
    table = result.tidy()
    zero = curve_words.zero(result).removeprefix("imputation from ")
    departures = f"the departures from {zero} that "
    departures += "were tried" if table["converged"].all() else "could be fitted"
    if column := curve_words.singled_out(result):
        departures += f" for {column} alone"
    if not table["converged"].any():
        return "the sensitivity curve could not be fitted"
    if result.null is None:
        return f"the estimate {_span(result)} under {departures}"
    if not result.tipping_points:
        (origin,), null = result.origin.itertuples(), result.null
        sides = {
            side(r.conf_low, r.conf_high, null) for r in table[table["converged"]].itertuples()
        }
        same = sides == {side(origin.conf_low, origin.conf_high, null)}
        return f"the conclusion is {'the same' if same else 'different'} under {departures}"
    if len(result.slopes) == 2:
        row = min(result.tipping.itertuples(), key=lambda row: np.hypot(row.delta, row.delta_2))
        pairs = zip((row.delta, row.delta_2), curve_words.groups(result), strict=True)
        deltas = listing(f"{significant(delta, 3)} where {group}" for delta, group in pairs)
        return f"{_change(result, row)} if delta, {_delta_in_words(result)}, were {deltas}"
    row = min(result.tipping.itertuples(), key=lambda row: abs(row.delta))
    scope = f", where {group}," if (group := curve_words.groups(result)[0]) else ""
    return (
        f"{_change(result, row)} if the {curve_words.quantity(result)}{scope} were "
        f"{curve_words.implication(result, row)}"
    )


def _change(result: SensitivityRecord, tip: Any) -> str:
    """What the conclusion becomes beyond a tipping point."""
    (origin,), null = result.origin.itertuples(), result.null
    assert null is not None
    becomes = "not distinguishable from"
    if origin.conf_low <= null <= origin.conf_high:
        becomes = "above" if tip.estimate > null else "below"
    return f'the conclusion would change to "{becomes} {plain(null, result.display.unit)}"'


def _delta_in_words(result: SensitivityRecord) -> str:
    return re.sub(r"^added", "the amount added", curve_words.meaning(result))


def _along_curve(result: SensitivityRecord, null: float) -> list[str]:
    table, said = result.tidy(), []
    for row in result.tipping.itertuples():
        lower = abs(row.conf_low - null) < abs(row.conf_high - null)
        said.append(
            f"There is a tipping point at delta = {significant(row.delta, 3)}, where the "
            f"interval's {'lower' if lower else 'upper'} end is "
            f"{plain(null, result.display.unit)}. The {curve_words.quantity(result)} would be "
            f"{curve_words.implication(result, row)}."
        )
        if is_extreme(row):
            said[-1] += " The weights are extreme there, so its place is uncertain."
    fitted = table.loc[table["converged"], "delta"]
    tips, low, high = result.tipping_points, fitted.min(), fitted.max()
    if tips and low < 0 < high:
        low, high = (low, 0) if min(tips) > 0 else (0, high) if max(tips) < 0 else (0, 0)
    if low < high and not any(low <= delta <= high for delta in tips):
        said.append(f"No tipping point lies between delta = {low:g} and {high:g}.")
    if not table["converged"].all():
        said.append("Nothing is known beside the deltas at which the fit did not converge.")
    return said


def _on_grid(result: SensitivityRecord) -> str:
    if not result.tipping_points:
        return "No tipping point lies in this range of the two deltas."
    row = min(result.tipping.itertuples(), key=lambda row: np.hypot(row.delta, row.delta_2))
    return (
        f"The nearest tipping point that was found is at delta = {significant(row.delta, 3)} and "
        f"a second delta of {significant(row.delta_2, 3)}. In the two groups, the "
        f"{curve_words.quantity(result)} would be {curve_words.implication(result, row)}."
    )


def _precision(result: SensitivityRecord) -> float:
    (origin,) = result.origin.itertuples()
    spread = float(origin.conf_high - origin.conf_low) / 4
    return min(2 * spread, 0.5) if result.display.is_ratio else spread


def _delta(value: float, result: SensitivityRecord) -> str:
    return rounded(value, np.ptp(result.tidy()["delta"]) / 20)


def _interval(row: Any, result: SensitivityRecord) -> str:
    ends = row.conf_low, row.conf_high
    return " to ".join(rounded(end, _precision(result), result.display.unit) for end in ends)
