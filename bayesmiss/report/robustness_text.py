"""A search for departures from missing at random, in words. No size of it yields a verdict."""

from typing import Any

import numpy as np

from bayesmiss.designs.registry import DESIGNS
from bayesmiss.errors import listing, significant
from bayesmiss.numerics.linalg import Array
from bayesmiss.records.robustness import ALL, RobustnessRecord
from bayesmiss.report.designs import layout_of
from bayesmiss.report.headline import Headline
from bayesmiss.report.names import built_in
from bayesmiss.report.wording import (
    capitalised,
    joined,
    plain,
    precision_for,
    rounded,
    shown_numbers,
    side,
)

MODERATE = 0.5  # the size at which the interval is given
_NOTABLY_SMALLER = 0.9
_INDICATORS = {"1": "with", "True": "with", "0": "without", "False": "without"}


class RobustnessText:
    def __init__(self, record: RobustnessRecord, exponentiate: bool | None) -> None:
        self.record = record
        self.setting = setting = record.setting
        self.ratios = setting.shows_ratios(exponentiate)
        self.shown = shown = setting.display(record.term, self.ratios)
        self.null = None if record.null is None else float(shown(record.null))
        self.largest = float(record.envelope["size"].iloc[-1])
        self.singles = list(record.directions.iloc[1:].itertuples())
        entry = built_in(setting, record.method)
        self.method = entry.in_sentence if entry else record.method
        self._estimate = record.envelope["estimate_low"].iloc[0]
        low, high = record.interval(0)
        self._at_random = shown(np.array([low, high]))
        spread = shown.spread(self._estimate, (high - low) / 3.92)
        self._precision = precision_for([spread], [self._at_random], shown)

    def at_random(self) -> str:
        """The first sentence of the search's own result."""
        middle = rounded(self.shown(self._estimate), self._precision, self.shown.unit)
        said = (
            f"If the data are missing at random, the {self.shown.subject} is {middle} "
            f"(95% CI {self.interval(0)}) by {self.method}"
        )
        return f"{said}." if self.null is None else f"{said}, which is {self._side()}."

    def after(self, headline: Headline) -> str:
        """What follows a comparison's first sentence, whose interval may be another method's."""
        main = headline.lead.main
        interval = f"the interval{headline.whose}"
        if main.converged and main.assumption == "mar":
            ends = shown_numbers(main, self.shown)[1:]
            if np.abs(ends - self._at_random).max() < 1e-6 * np.ptp(ends):
                return self.finding(interval)
            if self.null is None or self._side(ends) == self._side():
                return self.finding(f"{interval} by {self.method}")
        opening = (
            f"Under missing at random, {self.method} gives a 95% CI{headline.whose} of "
            f"{self.interval(0)}; "
        )
        return self.finding("that interval", opening)

    def finding(self, interval: str = "the interval", opening: str = "") -> str:
        """What would have to be true for the conclusion to change, and the benchmark."""
        said = [capitalised(f"{opening}{self._change(interval)}.")]
        if self.record.size <= _NOTABLY_SMALLER * self.singles[0].size < np.inf:
            said.append(
                f"In several directions at once, {about(self.record.size)} would be enough."
            )
        said.append(self._for_scale())
        if on_trust := DESIGNS[self.setting.design.name].not_varied:
            said.append(f"{capitalised(listing(on_trust))} was not varied.")
        return joined(said)

    def definition(self) -> str:
        return (
            "A departure's size is in residual standard deviations (SD): the spread of a variable "
            "among otherwise similar observations. The recorded differences are only a scale, and "
            "the true departure may well be larger."
        )

    def not_varied(self) -> str:
        names = listing(map(self.setting.naming.in_text, self.record.not_varied))
        return f"Not varied: {names}." if names else ""

    def in_methods(self) -> str:
        """For a paper's methods paragraph."""
        aim = "the least that would change the conclusion"
        if self.null is None:
            aim = "those that would move the estimate most"
        return (
            f"We searched departures from missing at random, of up to {self.largest:g} residual "
            f"standard deviations, for {aim}, {layout_of(self.setting).how_searched}."
        )

    def interval(self, size: float) -> str:
        ends = self.shown(np.array(self.record.interval(size)))
        return " to ".join(rounded(end, self._precision, self.shown.unit) for end in ends)

    def name(self, direction: Any) -> str:
        """A row of the record's directions, for a table or a plot."""
        column = self.setting.naming.column
        if direction.column == ALL:
            return "All directions together"
        said = column(direction.column)
        if direction.level and not self._is_indicator(direction.column, direction.level):
            said += f" ({direction.level})"
        if direction.only:
            return f"{said}, only {self._group(direction.by, 'is', direction.only)}"
        return f"{said}, by {column(direction.by)}" if direction.by else f"{said}, overall"

    def benchmark(self) -> Any:
        """That of the worst direction's column; None if it has none."""
        known = self.record.benchmarks.dropna().itertuples()
        return next((row for row in known if row.column == self.singles[0].column), None)

    def predictor(self, benchmark: Any) -> str:
        if benchmark.predictor == benchmark.column:
            return "its first value"
        return self.setting.naming.column(benchmark.predictor)

    def _side(self, ends: Array | None = None) -> str:
        assert self.null is not None
        low, high = self._at_random if ends is None else ends
        return side(low, high, self.null, self.shown.unit)

    def _change(self, interval: str) -> str:
        span = self.interval(MODERATE)
        if self.null is None:
            return f"under departures of up to {MODERATE:g} SD, {interval} runs from {span}"
        null = plain(self.null, self.shown.unit, 4)
        low, high = self._at_random
        is_inside = low <= self.null <= high
        nothing = f"no departure searched, up to {self.largest:g} SD,"
        if np.isfinite(self.record.size):
            verb = "exclude" if is_inside else "include"
            said = f"{interval} would {verb} {null} if {self._condition(is_inside=is_inside)}"
        elif is_inside:
            said = f"{nothing} makes {interval} exclude {null}"
        else:
            said = f"{nothing} changes this: {interval} would not include {null}"
        if is_inside:
            said += f"; under departures of up to {MODERATE:g} SD it runs from {span}"
        return said

    def _condition(self, *, is_inside: bool) -> str:
        worst = self.singles[0]
        if np.isinf(worst.size):
            columns = listing(map(self.setting.naming.column, self.record.benchmarks["column"]))
            said = (
                f"the missing values of {columns} departed from those imputed in several "
                f"directions at once, each by {about(self.record.size)}"
            )
            if not is_inside and all(np.isinf(each.size) for each in self.singles):
                said += f" (no one direction is enough, up to {self.largest:g} SD)"
            return said
        said = self._departure(worst)
        treated = self._treated_alone()
        if treated is not None and treated is not worst:
            said += f", or if they were {self._moves(treated)} ({about(treated.size)})"
        return said

    def _treated_alone(self) -> Any:
        """The direction in which only the term's treated arm departs, if that tips."""
        difference = self.setting.design.difference(self.record.term, self.setting.terms)
        comparator = layout_of(self.setting).comparator
        for each in self.singles:
            is_treated = each.only == difference.level if difference else each.only != comparator
            if each.only and is_treated and np.isfinite(each.size):
                return each
        return None

    def _departure(self, direction: Any) -> str:
        column = self.setting.naming.column(direction.column)
        subject = f"the missing values of {column} were"
        if direction.unit == "share":
            if not self._is_indicator(direction.column, direction.level):
                column += f" = {direction.level}"
            subject = f"the share with {column}, where it is missing, were"
        return f"{subject} {self._moves(direction)} ({about(direction.size)})"

    def _moves(self, direction: Any) -> str:
        """What happens in each group, in the column's own units."""
        changes = self.record.changes
        changes = changes[changes["direction"] == direction.Index]
        least = (changes["departed"] - changes["at_random"]).abs().min()
        decimals = int(least < 0.02) + int(least < 0.001)
        parts: list[str] = []
        for change in changes.itertuples():
            move = change.departed - change.at_random
            if direction.unit == "share":
                before = f"{'' if parts else 'the imputed '}{change.at_random:.{decimals}%}"
                said = f"{change.departed:.{decimals}%} rather than {before}"
            else:
                said = significant(float(f"{abs(move):.2g}"))
                if direction.unit == "step":
                    said += " step" if said == "1" else " steps"
                said += f" {'higher' if move > 0 else 'lower'}{'' if parts else ' than imputed'}"
            if parts and change.relation != "is":
                said += " in the rest"
            elif change.relation:
                said += f" {self._group(direction.by, change.relation, change.value)}"
            parts.append(said)
        if direction.only:
            parts.append("as imputed in the rest")
        return f"about {', and '.join(parts)}"

    def _group(self, column: str, relation: str, value: str) -> str:
        name = self.setting.naming.column(column)
        if relation == "is" and self._is_indicator(column, value):
            return f"in those {_INDICATORS[value]} {name}"
        verb = relation if relation.startswith("is") else f"is {relation}"
        return f"where {name} {verb} {value}"

    def _is_indicator(self, column: str, level: str) -> bool:
        """Whether it is a level of a column of 0 and 1."""
        groups = self.setting.profile.groups
        own = groups[groups["column"] == column]
        return level in _INDICATORS and own["level"].isin(["", *_INDICATORS]).all()

    def _for_scale(self) -> str:
        if (benchmark := self.benchmark()) is None:
            return ""
        column = self.setting.naming.column(benchmark.column)
        return (
            f"For scale, those with and without a value for {column} differ by up to "
            f"{benchmark.size:.2f} SD in what was recorded ({self.predictor(benchmark)})."
        )


def about(size: float) -> str:
    return "under 0.01 SD" if size < 0.01 else f"about {size:.2f} SD"
