"""The estimating equations that the six estimators are built from, with their derivatives."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayesmiss.estimators.augmented.working_distribution import WorkingDistribution
from bayesmiss.nuisance.models import WorkingModels
from bayesmiss.numerics.empirical_likelihood import MomentFunction
from bayesmiss.numerics.glm import evaluate_glm
from bayesmiss.numerics.linalg import Array, consecutive_slices
from bayesmiss.numerics.special import expit
from bayesmiss.problem.findings import Findings
from bayesmiss.problem.problem import Problem
from bayesmiss.problem.regression import Regression
from bayesmiss.request.options import Options

_BLOCK = 500_000  # pairs of row and node held at once


@dataclass(frozen=True, eq=False)
class EquationRows:
    """Some equations at one point. ``slopes(p)`` maps "b", "a", "c" to the Jacobians of p'rows."""

    rows: Array
    slopes: Callable[[Array], dict[str, Array]]


Parameters = dict[
    str, Array
]  # b: the formula's coefficients; a: the propensity's; c: the working model's
Equations = Callable[[Parameters], EquationRows]


def as_moments(blocks: list[Equations], start: Parameters, free: str) -> MomentFunction:
    """The blocks side by side, as a function of the parameters named in ``free``."""
    places = dict(zip(free, consecutive_slices([len(start[k]) for k in free]), strict=True))

    def moments(theta: Array) -> tuple[Array, Callable[[Array], Array]]:
        found = [
            block(start | {k: theta[place] for k, place in places.items()}) for block in blocks
        ]

        def jacobian(weights: Array) -> Array:
            parts = [np.zeros((block.rows.shape[1], len(theta))) for block in found]
            for part, block in zip(parts, found, strict=True):
                for name, slope in block.slopes(weights).items():
                    if name in places:
                        part[:, places[name]] = slope
            return np.vstack(parts)

        return np.hstack([block.rows for block in found]), jacobian

    return moments


def complete_case_score(problem: Problem, point: Parameters) -> EquationRows:
    """R U(b)."""
    outcome = problem.outcome
    x = np.where(problem.complete[:, None], outcome.x, 0)
    mean = outcome.distribution.mean(x @ point["b"] + outcome.offset)
    return EquationRows(
        x * np.where(problem.complete, outcome.v - mean, 0)[:, None],
        lambda p: {"b": -(x.T * (p * outcome.distribution.mean_slope(mean))) @ x},
    )


class AugmentedModel:
    """The formula, the propensity and the working model, on their working scales."""

    def __init__(
        self, problem: Problem, options: Options, findings: Findings, *, outside: bool = False
    ) -> None:
        models = WorkingModels(problem, options, findings, outside=outside)
        self.problem, self.propensity = problem, models.propensity()
        self.working: Regression = models.among_complete_rows()
        self._linear = problem.outcome.linear_in([self.working], np.arange(problem.n))

    @cached_property
    def start(self) -> Parameters:
        """The complete-case fit, and the two working models by maximum likelihood."""
        problem = self.problem
        return {
            "b": problem.complete_case_fit.theta[: problem.outcome.width],
            "a": self.propensity.fit(np.ones(problem.n, dtype=bool), problem.weights).theta,
            "c": self.working.fit(problem.complete, problem.weights).theta,
        }

    @cached_property
    def phi(self) -> Array:
        """-m at the starting values.

        The sources let it move with b. That is the same to first order, but its nearly collinear
        columns then rotate with b, and intervals for a binary outcome cover as little as 74%.
        """
        return -self.expected_score(self.start).rows

    @cached_property
    def probability_plot(self) -> dict[str, object]:
        working, observed, grid = self.working, self.problem.complete, np.linspace(0, 1, 101)
        distribution = WorkingDistribution(working, working.x[observed], self.start["c"])
        return {
            "label": f"{working} ({working.family})",
            "expected": grid.tolist(),
            "observed": distribution.probability_plot(working.v[observed], grid).tolist(),
        }

    def chance(self, point: Parameters) -> Array:
        return expit(self.propensity.x @ point["a"])

    def score(self, point: Parameters) -> EquationRows:
        return complete_case_score(self.problem, point)

    def propensity_score(self, point: Parameters) -> EquationRows:
        """s(a) = (R - pi) A."""
        return self._times_surprise(self.propensity.x, point)

    def augmentation(self, point: Parameters) -> EquationRows:
        """V(a) = (R - pi) phi."""
        return self._times_surprise(self.phi, point)

    def adjusted_augmentation(self, phi: Array) -> Array:
        """V~: V less its regression on the propensity's score, which allows for estimating a."""
        chance, x = self.chance(self.start), self.propensity.x
        root = np.sqrt(self.problem.weights * chance * (1 - chance))[:, None]
        residual = phi - x @ np.linalg.lstsq(root * x, root * phi, rcond=None)[0]
        return (self.problem.complete - chance)[:, None] * residual

    def working_score(self, point: Parameters) -> EquationRows:
        """R S(c)."""
        observed, working = self.problem.complete, self.working
        arguments = working.distribution, working.x[observed], working.v[observed]
        rows = np.zeros((len(observed), working.size))
        rows[observed] = evaluate_glm(*arguments, np.ones(observed.sum()), point["c"]).scores
        return EquationRows(
            rows, lambda p: {"c": evaluate_glm(*arguments, p[observed], point["c"]).hessian}
        )

    def expected_score(self, point: Parameters) -> EquationRows:
        """m(b, c), for every row."""
        outcome, n = self.problem.outcome, self.problem.n
        # U times a score is then a quartic, which three nodes integrate exactly.
        size = 3 if outcome.distribution.is_normal and self._linear is not None else 40
        step = max(_BLOCK // size // (1 if self._linear is not None else outcome.width), 1)
        pieces = [
            self._expected(point, slice(first, first + step), size) for first in range(0, n, step)
        ]
        rows, by_c = (
            np.concatenate(each) for each in zip(*(piece[:2] for piece in pieces), strict=True)
        )
        designs = WorkingDistribution(self.working, self.working.x, point["c"]).designs()

        def slopes(p: Array) -> dict[str, Any]:
            own = [(by_c[:, k].T * p) @ model_matrix for k, model_matrix in enumerate(designs)]
            parts = np.split(p, range(step, n, step))
            return {
                "b": sum(piece[2](part) for piece, part in zip(pieces, parts, strict=True)),
                "c": np.hstack(own),
            }

        return EquationRows(rows, slopes)

    def _expected(
        self, point: Parameters, rows: slice, size: int
    ) -> tuple[Array, Array, Callable[[Array], Any]]:
        """For some rows: m, its slopes in the working model's predictors, and those of p'm in b."""
        outcome, b = self.problem.outcome, point["b"]
        distribution = WorkingDistribution(self.working, self.working.x[rows], point["c"])
        offset = np.reshape(outcome.offset_in(rows), (-1, 1))
        nodes, probabilities, scores = distribution.quadrature(size, few=size == 3)
        if self._linear is None:
            positions = np.arange(self.problem.n)[rows]
            values = {self.working.column: self.working.column_values(nodes).T}
            x = outcome.x_at(positions, values).transpose(1, 0, 2)
            mean = outcome.distribution.mean(x @ b + offset)
        else:
            base, slope = self._linear[:, rows]
            mean = outcome.distribution.mean(
                (base @ b)[:, None] + (slope @ b)[:, None] * nodes + offset
            )
        residual = probabilities * (outcome.v[rows, None] - mean)
        mass = probabilities * outcome.distribution.mean_slope(mean)
        weighted = [residual, *(residual * score for score in scores)]
        if self._linear is None:
            sums, curvature = np.stack(weighted, axis=1) @ x, (x.mT * mass[:, None]) @ x
            return sums[:, 0], sums[:, 1:], lambda p: -np.tensordot(p, curvature, 1)
        sums = np.stack(
            [w.sum(axis=1) * base.T + (w * nodes).sum(axis=1) * slope.T for w in weighted]
        )
        sums = sums.transpose(2, 0, 1)
        m0, m1, m2 = (each.sum(axis=1) for each in (mass, mass * nodes, mass * nodes**2))

        def by_b(p: Array) -> Array:
            return (
                -(base.T * (p * m0) + slope.T * (p * m1)) @ base
                - (base.T * (p * m1) + slope.T * (p * m2)) @ slope
            )

        return sums[:, 0], sums[:, 1:], by_b

    def weighted_expected_score(self, point: Parameters) -> EquationRows:
        """pi(a) m(b, c), the paper's h_use."""
        m, chance = self.expected_score(point), self.chance(point)

        def slopes(p: Array) -> dict[str, Array]:
            by_a = (m.rows.T * (p * chance * (1 - chance))) @ self.propensity.x
            return m.slopes(p * chance) | {"a": by_a}

        return EquationRows(chance[:, None] * m.rows, slopes)

    def _times_surprise(self, columns: Array, point: Parameters) -> EquationRows:
        chance = self.chance(point)
        return EquationRows(
            (self.problem.complete - chance)[:, None] * columns,
            lambda p: {"a": -(columns.T * (p * chance * (1 - chance))) @ self.propensity.x},
        )
