"""What a result knows of single rows. A saved result holds none of it, unless asked to."""

from dataclasses import dataclass

import pandas as pd

from bayesmiss.numerics.linalg import Array
from bayesmiss.problem.problem import Problem
from bayesmiss.problem.sampling import Sampling


@dataclass(frozen=True, eq=False)
class RowIndex:
    positions: Array  # in the user's data
    sampling: Sampling
    units: pd.Index  # the labels by which influence values go

    @classmethod
    def of(cls, problem: Problem) -> "RowIndex":
        return cls(problem.positions, problem.sampling, problem.design.unit_labels(problem))
