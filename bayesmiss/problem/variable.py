"""The incomplete column that mechanisms and deltas are about, and what fits imply of it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesmiss.errors import ConvergenceError, significant
from bayesmiss.numerics.linalg import Array
from bayesmiss.problem.estimate import Implied
from bayesmiss.problem.findings import Findings
from bayesmiss.problem.problem import Problem

_STEEPEST = 25.0  # log odds for one SD


@dataclass(frozen=True, eq=False)
class MissingVariable:
    """Values are those of the problem's table: numbers, or the codes of a category."""

    problem: Problem

    @property
    def name(self) -> str:
        return self.problem.not_at_random

    @property
    def values(self) -> Array:
        return self.problem.table[self.name].values

    @cached_property
    def observed(self) -> Array:
        return self.values[~np.isnan(self.values)]

    @cached_property
    def levels(self) -> Array:
        """The values of a category or of a column with two; empty for any other."""
        distinct = np.unique(self.observed)
        has_levels = len(distinct) == 2 or self.problem.is_category(self.name)
        return distinct if has_levels else distinct[:0]

    @property
    def is_ordered(self) -> bool:
        """Whether it is an ordered category of more than two levels."""
        return len(self.levels) > 2 and self.problem.table[self.name].ranks is not None

    def in_steps(self, values: Array) -> Array:
        """The values in the units of delta, which for an ordered category are its steps."""
        if not self.is_ordered:
            return values
        return np.array(self.problem.table[self.name].ranks, dtype=float)[values.astype(int)]

    def require_overlap(self, deltas: Array) -> None:
        spread = float(self.in_steps(self.observed).std())
        if np.abs(deltas).max() * spread > _STEEPEST:
            raise ConvergenceError(
                f"Beyond {significant(_STEEPEST / spread, 3)}, delta makes being observed a step "
                f"in '{self.name}', which the overlap of the data rules out."
            )

    @property
    def upper_level(self) -> str:
        """The level of a binary variable whose odds are modelled, as the user wrote it."""
        if self._is_event:
            assert self.problem.event is not None
            return self.problem.event.label(1)
        return self.problem.table[self.name].label(self.levels[-1])

    @property
    def is_indicator(self) -> bool:
        """Whether the user has it as 0 and 1, with 1 for yes."""
        event = self.problem.event if self._is_event else None
        is_recoded = self._is_labelled or (event is not None and event.levels != (0, 1))
        return self.levels.tolist() == [0, 1] and not is_recoded

    @property
    def is_share(self) -> bool:
        """Whether :meth:`mean` is one."""
        return self._is_labelled or self.levels.tolist() == [0, 1]

    @property
    def quantity(self) -> str:
        """What :meth:`mean` measures."""
        column = self.problem.table[self.name]
        event = self.problem.event
        if self._is_event and event is not None and event.levels != (0, 1):
            return f"share with '{self.name}' = {self.upper_level}"
        if self.is_ordered:
            ends = self.levels[[0, -1]]
            first, last = (
                f"{step:g} is '{column.label(level)}'"
                for step, level in zip(self.in_steps(ends), ends, strict=True)
            )
            return f"mean level of '{self.name}' ({first}, {last})"
        if self._is_labelled:
            return f"share of '{self.name}' other than '{column.label(self.levels[0])}'"
        return f"mean of '{self.name}'"

    def mean(self, distribution: Implied, mask: Array | bool = True) -> float:
        weights = (self.problem.weights * mask)[distribution.rows] * distribution.mass
        values = self.in_steps(distribution.values)
        if self._is_labelled:
            values = distribution.values != self.levels[0]
        return float(weights @ values / weights.sum()) if weights.any() else np.nan

    def observed_mean(self, mask: Array | bool = True) -> float:
        rows = np.flatnonzero(~np.isnan(self.values))
        return self.mean(Implied(rows, self.observed, np.ones(len(rows))), mask)

    def report(self, distribution: Implied, findings: Findings) -> None:
        findings.note_implied(self.quantity, self.mean(distribution), self.observed_mean())

    @property
    def _is_event(self) -> bool:
        return self.problem.event is not None and self.name == self.problem.outcome.column

    @property
    def _is_labelled(self) -> bool:
        has_labels = len(self.levels) > 2 or self.problem.table[self.name].levels is not None
        return has_labels and not self.is_ordered
