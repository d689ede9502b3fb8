"""A sensitivity curve in words: what delta is, what each point implies, and where it tips."""

from typing import Any

import numpy as np

from bayesmiss.errors import listing, significant
from bayesmiss.records.sensitivity import SensitivityRecord
from bayesmiss.report.names import built_in, strategy_words, title
from bayesmiss.report.wording import joined, plain, rounded, shown_numbers, side


class CurveText:
    """The labels and sentences of a curve whose numbers are as they are shown."""

    def __init__(self, curve: SensitivityRecord) -> None:
        setting = curve.setting
        self.curve = curve
        self.shown = curve.display
        (self.origin,) = curve.origin.itertuples()
        self.is_censoring = curve.kind == "censoring"
        self.is_share = curve.question.is_share
        self.meaning = setting.naming.in_text(curve.question.meaning)  # follows "Delta is"
        self.quantity = setting.naming.in_text(curve.question.quantity)  # of the implied means
        # Each follows "where"; one that is empty stands for all the rows.
        self.groups = [setting.naming.condition(label) for label in curve.question.groups]
        entry = built_in(setting, curve.method)
        spec = entry.curve(curve.kind) if entry else None
        assert entry is not None and spec is not None
        self.spec = spec
        self.method = entry.in_sentence
        self.singled_out = ""  # the column that delta is about, if others are incomplete too
        if len(setting.missing) > 1 and not self.is_censoring:
            self.singled_out = setting.naming.column(curve.question.variable)

        def option(name: str) -> Any:
            if curve.kind != "shift" or not entry.takes(name):
                return None
            return curve.question.keywords.get(name, setting.request.value(name))

        strategy = strategy_words(option("strategy"))
        assumption = entry.assumption_given(option("reference"), option("strategy"))
        self.is_from_reference = not strategy and assumption == "reference"
        self.zero = strategy or spec.zero  # what delta = 0 stands for
        if self.is_from_reference:
            self.zero = "imputation from the reference group"

    def number(self, value: float) -> str:
        """An estimate, or an end of its interval."""
        spread = float(self.origin.conf_high - self.origin.conf_low) / 4
        precision = min(2 * spread, 0.5) if self.shown.is_ratio else spread
        return rounded(value, precision, self.shown.unit)

    def interval(self, row: Any) -> str:
        return f"{self.number(row.conf_low)} to {self.number(row.conf_high)}"

    def implied(self, value: float, figures: int = 4) -> str:
        """An implied or an observed mean."""
        if self.is_censoring:
            return f"{value:.0%}"
        if self.is_share:
            return f"{value:.1%}"
        # Large values keep all their digits, and small ones their trailing zeros.
        return f"{value:,.0f}" if abs(value) >= 10 ** (figures - 1) else f"{value:#.{figures}g}"

    def placed_name(self, label: str) -> str:
        """The name of one of the fits that are placed on the curve."""
        name = title(self.curve.setting, label)
        return f"{name} (weakly identified)" if label in self.curve.question.weak else name

    def definition(self) -> str:
        first, *second = self.groups
        scope = f", where {first}" if first else ""
        if second:
            scope += f"; the second delta is the same where {second[0]}"
        said = f"Delta is {self.meaning}{scope}. Zero is {self.zero}."
        if self.singled_out:
            said += " The other variables are taken to be missing at random throughout."
        return said

    def at_zero(self) -> str:
        """A clause on the estimate at delta = 0."""
        origin = self.origin
        start = f"Under {self.zero}"
        if self.is_from_reference:
            start = "Imputed from the reference group"
        return (
            f"{start}, the {self.shown.subject} by {self.method} is {self.number(origin.estimate)} "
            f"(95% CI {self.interval(origin)}){self._side(origin.conf_low, origin.conf_high)}"
        )

    def nearest_tipping_point(self) -> str:
        """A clause on what it takes to change the conclusion."""
        curve = self.curve
        converged = curve.table["converged"]
        if not converged.any():
            return "the sensitivity curve could not be fitted"
        zero = "the reference group" if self.is_from_reference else self.zero
        departures = f"the departures from {zero} that "
        departures += "were tried" if converged.all() else "could be fitted"
        if self.singled_out:
            departures += f" for {self.singled_out} alone"
        if curve.null is None:
            return f"the estimate {self._span()} under {departures}"
        if not curve.tipping_points:
            rows = [self.origin, *curve.table[converged].itertuples()]
            is_same = len({self._side(row.conf_low, row.conf_high) for row in rows}) == 1
            return f"the conclusion is {'the same' if is_same else 'different'} under {departures}"
        tip = self._nearest()
        becomes = "not distinguishable from"
        if self.origin.conf_low <= curve.null <= self.origin.conf_high:
            becomes = "above" if tip.estimate > curve.null else "below"
        change = f'the conclusion would change to "{becomes} {plain(curve.null, self.shown.unit)}"'
        if len(self.groups) == 2:
            pairs = zip((tip.delta, tip.delta_2), self.groups, strict=True)
            deltas = listing(f"{significant(delta, 3)} where {group}" for delta, group in pairs)
            meaning = f"the amount {self.meaning}" if curve.kind == "shift" else self.meaning
            return f"{change} if delta, {meaning}, were {deltas}"
        scope = f", where {self.groups[0]}," if self.groups[0] else ""
        return f"{change} if the {self.quantity}{scope} were {self._implication(tip)}"

    def verdict(self) -> str:
        """Every tipping point, and the estimate under any prior on delta."""
        curve = self.curve
        said = []
        if curve.null is None:
            said.append(f"Over the deltas tried the estimate {self._span()}.")
        elif len(self.groups) == 2:
            said.append(self._on_grid())
        elif len(curve.table) > 1:
            said += self._along_curve(curve.null)
        if curve.posterior is not None and curve.question.prior:
            mean, sd = curve.question.prior
            mean = round(mean, 12) or 0.0  # never "-0"
            middle, low, high = shown_numbers(curve.posterior, self.shown)
            found = "the fit did not converge"
            if curve.posterior.converged:
                interval = f"95% credible interval {self.number(low)} to {self.number(high)}"
                found = f"{self.number(middle)} ({interval}){self._side(low, high)}"
            prior = f"mean {significant(mean, 2)}, SD {significant(sd, 2)}"
            said.append(f"Averaged over the prior on delta ({prior}): {found}.")
        return joined(said)

    def details(self) -> str:
        """The slope, and the deltas at which the curve gives the other methods' estimates."""
        curve = self.curve
        shown = self.shown
        slopes = listing(plain(slope, shown.difference_unit, 3) for slope in curve.slopes)
        what = "log ratio" if shown.is_ratio else "estimate"
        if shown.is_log_odds:
            what = "log odds"
        said = [f"Near 0, the {what} moves by {slopes} for each unit of delta."]
        if len(self.groups) == 2:
            return said[0]
        deltas = curve.implied.set_index("method")["delta"]
        precision = np.ptp(curve.table["delta"]) / 20
        if places := [
            f"{self.placed_name(label)} at {rounded(delta, precision)}"
            for label, delta in deltas.dropna().items()
        ]:
            said.append(f"The curve passes through the estimate of {listing(places, most=30)}.")
        if unplaced := listing(map(self.placed_name, deltas.index[deltas.isna()]), most=30):
            said.append(f"No delta in this range gives the estimate of {unplaced}.")
        return joined(said)

    def _side(self, low: float, high: float) -> str:
        null = self.curve.null
        return "" if null is None else f", which is {side(low, high, null, self.shown.unit)}"

    def _span(self) -> str:
        estimates = self.curve.table["estimate"]
        return f"runs from {self.number(estimates.min())} to {self.number(estimates.max())}"

    def _nearest(self) -> Any:
        tips = self.curve.tipping.itertuples()
        return min(tips, key=lambda row: np.hypot(row.delta, getattr(row, "delta_2", 0)))

    def _implication(self, row: Any) -> str:
        """The quantity at a point of the curve, against its usual value; it follows "would be"."""
        suffixes = ["", "_2"][: len(self.groups)]

        def means(point: Any, column: str) -> str:
            return listing(self.implied(getattr(point, column + each), 3) for each in suffixes)

        implied = means(row, "implied_mean")
        if self.is_censoring:
            return f"{implied}, against {means(self.origin, 'implied_mean')} under {self.zero}"
        observed = means(row, "observed_mean")
        return f"{implied} where it is missing, against {observed} where it is observed"

    def _along_curve(self, null: float) -> list[str]:
        table = self.curve.table
        said = []
        for row in self.curve.tipping.itertuples():
            end = "lower" if abs(row.conf_low - null) < abs(row.conf_high - null) else "upper"
            said.append(
                f"There is a tipping point at delta = {significant(row.delta, 3)}, where the "
                f"interval's {end} end is {plain(null, self.shown.unit)}. The {self.quantity} "
                f"would be {self._implication(row)}."
            )
            if has_extreme_weights(row):
                said.append("The weights are extreme there, so its place is uncertain.")
        tips = self.curve.tipping_points
        low, high = table.loc[table["converged"], "delta"].agg(["min", "max"])
        if tips and low < 0 < high:
            # Only a side of zero that has no tipping point is worth a sentence.
            low = low if min(tips) > 0 else 0
            high = high if max(tips) < 0 else 0
        if low < high and not any(low <= delta <= high for delta in tips):
            said.append(f"No tipping point lies between delta = {low:g} and {high:g}.")
        if not table["converged"].all():
            said.append("Nothing is known beside the deltas at which the fit did not converge.")
        return said

    def _on_grid(self) -> str:
        if not self.curve.tipping_points:
            return "No tipping point lies in this range of the two deltas."
        tip = self._nearest()
        return (
            f"The nearest tipping point that was found is at delta = {significant(tip.delta, 3)} "
            f"and a second delta of {significant(tip.delta_2, 3)}. In the two groups, the "
            f"{self.quantity} would be {self._implication(tip)}."
        )


def has_extreme_weights(row: Any) -> bool:
    """Only a curve that is fitted by weights has that column."""
    return bool(getattr(row, "extreme_weights", False))
