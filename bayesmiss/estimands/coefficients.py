"""The formula's coefficients."""

from dataclasses import dataclass

import numpy as np

from bayesmiss.numerics.linalg import Array
from bayesmiss.problem.analysis import Analysis
from bayesmiss.problem.average import Average
from bayesmiss.problem.estimand import Estimand, Values
from bayesmiss.problem.quantities import Quantities
from bayesmiss.problem.regression import Regression


@dataclass(frozen=True, eq=False)
class Coefficients(Estimand):
    @classmethod
    def of(cls, outcome: Regression) -> "Coefficients":
        model_matrix = outcome.model_matrix
        return cls(Quantities.of_coefficients(model_matrix.names, model_matrix.sources))

    @property
    def are_coefficients(self) -> bool:
        return True

    def evaluate(self, analysis: Analysis, parameters: Array, population: Average) -> Values:
        width = len(self.quantities.names)
        return Values(parameters[:width], np.eye(width, len(parameters)), 0.0)
