"""What a result knows of single rows. A saved result holds none of it, unless asked to."""

from dataclasses import dataclass

import pandas as pd

from bayesmiss.numerics.linalg import Array
from bayesmiss.problem.problem import Problem
from bayesmiss.problem.sampling import Sampling


@dataclass(frozen=True, eq=False)
class RowIndex:
    index: pd.Index  # their labels in the user's data
    positions: Array  # and their positions there
    sampling: Sampling
    subjects: pd.Index | None = None  # in a trial

    @classmethod
    def of(cls, problem: Problem) -> "RowIndex":
        subjects = None if problem.trial is None else problem.trial.grid.subjects
        return cls(problem.index, problem.positions, problem.sampling, subjects)

    @property
    def units(self) -> pd.Index:
        """The labels by which influence values go."""
        return self.index if self.subjects is None else self.subjects
