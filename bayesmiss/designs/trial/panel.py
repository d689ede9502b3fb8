"""A trial's data as arrays of subjects by visits."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayesmiss.designs.trial.trial import Trial
from bayesmiss.numerics.linalg import Array, triangular_factor
from bayesmiss.problem.estimate import Estimate
from bayesmiss.problem.findings import Findings
from bayesmiss.problem.problem import Problem


@dataclass(frozen=True, eq=False)
class Panel:
    """``x`` has orthogonal columns and ``y`` is standardised, so units play no part."""

    problem: Problem
    trial: Trial
    whitening: Array  # the outcome's working model matrix times this is ``x``
    x: Array  # (subjects, visits, coefficients)
    y: Array  # (subjects, visits), with NaN where missing

    @classmethod
    def of(cls, problem: Problem) -> "Panel":
        def build(_: Findings) -> Panel:
            trial = Trial.of(problem)
            whitening = np.linalg.inv(triangular_factor(problem.outcome.x)) * np.sqrt(problem.n)
            x = trial.by_subject(problem.outcome.x @ whitening)
            return cls(problem, trial, whitening, x, trial.by_subject(problem.outcome.v))

        return problem.shared("panel", Findings(), build)

    @cached_property
    def observed(self) -> Array:
        return ~np.isnan(self.y)

    @property
    def unit(self) -> float:
        """One of ``y``, in the user's units."""
        return self.problem.outcome.v_scale

    @cached_property
    def to_user(self) -> Array:
        """The matrix that takes a change in the coefficients of ``x`` to the user's units."""
        return self.problem.outcome.coefficient_map()[0] @ self.whitening

    def in_user_units(self, coefficients: Array) -> Array:
        return coefficients @ self.to_user.T + self.problem.outcome.coefficient_map()[1]

    def column(self, name: str) -> Array:
        return self.trial.by_subject(self.problem.table[name].values)

    def x_with(self, name: str, value: float) -> Array:
        """The model matrix, had every subject this value of a column."""
        rows = np.arange(self.problem.n)
        x = self.problem.outcome.x_at(rows, {name: np.full(len(rows), value)})
        return self.trial.by_subject(x @ self.whitening)

    def estimate(
        self, coefficients: Array, cov: Array, influence: Array, findings: Findings, **others: Any
    ) -> Estimate:
        """From the scale of ``x``. It records each arm's fitted mean at each visit."""
        self.record_profiles(self.x @ coefficients, findings)
        return Estimate(
            self.in_user_units(coefficients),
            self.to_user @ cov @ self.to_user.T,
            influence @ self.to_user.T,
            names=self.problem.terms,
            findings=findings,
            **others,
        )

    def record_profiles(self, predictors: Array, findings: Findings) -> None:
        outcome = self.problem.outcome
        means = outcome.v_centre + outcome.v_scale * outcome.distribution.mean(predictors)
        findings.diagnostics["profiles"] = {
            label: means[own].mean(axis=0).tolist()
            for label, own in self.trial.arms(self.problem.table).items()
        }
