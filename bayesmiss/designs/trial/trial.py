"""A trial's subjects, visits and arms."""

from dataclasses import dataclass

import numpy as np

from bayesmiss.data.table import Table
from bayesmiss.designs.trial.grid import Grid
from bayesmiss.numerics.linalg import Array
from bayesmiss.problem.problem import Problem

PREVIOUS = "previous"  # in a model of dropout, the outcome at the visit before


@dataclass(frozen=True, eq=False)
class Trial:
    """The problem's rows are the cells of the grid, and its influence values go by subject."""

    grid: Grid
    baseline: tuple[str, ...]  # the formula's columns that are constant within subjects
    arm: str | None  # the one of them that results are shown by
    arm_candidates: tuple[str, ...] = ()  # if several could be, and ``arm`` is therefore None
    comparator: float | None = None  # the arm that the others are set against, as the table has it

    @staticmethod
    def of(problem: Problem) -> "Trial":
        """For code that the registry gives only trials."""
        assert isinstance(problem.design, Trial)
        return problem.design

    @property
    def n_visits(self) -> int:
        return len(self.grid.visits)

    def by_subject(self, values: Array) -> Array:
        """From (rows, ...) to (subjects, visits, ...)."""
        return values.reshape(-1, self.n_visits, *values.shape[1:])

    def arms(self, table: Table) -> dict[str, Array]:
        """By its label, the mask of each arm's subjects."""
        if self.arm is None:
            count = len(table[self.grid.visit].values) // self.n_visits
            return {"all": np.ones(count, dtype=bool)}
        column = table[self.arm]
        own = self.by_subject(column.values)[:, 0]
        return {column.label(value): own == value for value in np.unique(own)}
