"""Contrasts: weighted sums of another estimand's terms."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from bayesmiss.numerics.linalg import Array
from bayesmiss.problem.analysis import Analysis
from bayesmiss.problem.average import Average
from bayesmiss.problem.estimand import Estimand, Values
from bayesmiss.problem.estimate import Estimate
from bayesmiss.problem.problem import Problem


@dataclass(frozen=True, eq=False)
class WeightedSums(Estimand):
    matrix: Array  # (its own terms, those of ``of``)
    of: Estimand

    @property
    def basis(self) -> Estimand:
        return self.of.basis

    def evaluate(self, analysis: Analysis, parameters: Array, population: Average) -> Values:
        values, jacobian, direct = self.of.evaluate(analysis, parameters, population)
        if np.ndim(direct):
            direct = direct @ self.matrix.T
        return Values(self.matrix @ values, self.matrix @ jacobian, direct)

    def values_from_basis(self, values: Array) -> Array:
        return self.matrix @ self.of.values_from_basis(values)

    def estimate_from_basis(self, estimate: Estimate) -> Estimate:
        return self.of.estimate_from_basis(estimate).transformed(self.matrix, self.quantities)

    def averages_over(self, columns: Collection[str]) -> bool:
        return self.of.averages_over(columns)

    def population(self, problem: Problem, weights: Array, filled: Mapping[str, Array]) -> Average:
        return self.of.population(problem, weights, filled)
