"""One term as a function of delta, and the deltas at which its interval meets the null."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.optimize import brentq

from bayesmiss.analysis.sensitivity.model import CurveModel
from bayesmiss.errors import ConvergenceError
from bayesmiss.fitting.checks.information import count_information
from bayesmiss.fitting.estimating import check_working_models
from bayesmiss.fitting.registry import BUILT_IN
from bayesmiss.fitting.reported import reported
from bayesmiss.fitting.running import guarded
from bayesmiss.fitting.standard_errors import chosen_errors, with_errors
from bayesmiss.numerics.linalg import Array
from bayesmiss.problem.estimate import Estimate, Implied

Deltas = tuple[float, ...]  # one for each group


@dataclass(frozen=True, eq=False)
class Point:
    estimate: Estimate
    implied: tuple[float, ...]  # by group, the mean of the missing values
    impossible: float = np.nan  # the share of them that is beyond the limits

    @property
    def has_extreme_weights(self) -> bool:
        return bool(self.estimate.findings.extreme_weights)


class Curve:
    """Each point is fitted once. One that fails is kept, as a fit that did not converge."""

    def __init__(self, model: CurveModel, limits: tuple[float, float]) -> None:
        self._model = model
        self._limits = limits
        self._points: dict[Deltas, Point] = {}
        self.findings = findings = model.refitter.findings
        task = model.task
        if model.method == "selection_mle" and task.problem.trial is None:
            task = replace(task, method=BUILT_IN["mar_mle"])
        # The fit at 0 settles the kind of errors for every point, or the intervals would jump.
        at_zero = replace(
            self._refit(np.zeros(task.problem.n), influence=True)[0], findings=findings
        )
        self.names = task.problem.names
        self._errors = chosen_errors(task, at_zero)
        at_zero = with_errors(task.problem, self._errors, at_zero)
        count_information(task, at_zero)
        check_working_models(task, at_zero, findings)

    def __call__(self, deltas: Deltas) -> Point:
        if deltas not in self._points:
            self._points[deltas] = self._fit(deltas)
        return self._points[deltas]

    @property
    def has_model_errors(self) -> bool:
        """Whether the standard errors are the model's own, and not a sandwich."""
        return self._errors == "model" and not self._model.task.problem.sampling.needs_sandwich

    def crossings(self, path: Sequence[Deltas], term: int, null: float) -> list[Deltas]:
        """Where either end of the interval is on the null, between neighbours on a path."""
        found: list[Deltas] = []
        tolerance = 0.02 if self._model.is_rough else 1e-5
        for here, there in pairwise(map(np.array, path)):

            def between(share: float, here: Array = here, there: Array = there) -> Deltas:
                return tuple(((1 - share) * here + share * there).tolist())

            for end in (0, 1):

                def gap(share: float, end: int = end) -> float:
                    return float(self(between(share)).estimate.interval(0.05)[end, term] - null)

                if gap(0) * gap(1) <= 0:
                    # A fit that fails on the way leaves NaN, and this crossing unknown.
                    with suppress(ValueError):
                        found.append(between(brentq(gap, 0, 1, xtol=tolerance)))
        return sorted(set(found))

    def _fit(self, deltas: Deltas) -> Point:
        model = self._model
        problem = self._model.task.problem
        groups = self._model.groups
        by_row = np.array(deltas) @ np.array([group.mask for group in groups])
        raw, distribution = self._refit(
            by_row, influence=not self.has_model_errors or not problem.estimand.is_linear
        )
        estimate = reported(problem, raw, with_errors(problem, self._errors, raw), self._errors)
        if distribution is None or not estimate.converged:
            return Point(estimate, (np.nan,) * len(deltas))
        moved = np.any([group.mask for group in groups], axis=0)
        outside = (distribution.values < self._limits[0]) | (distribution.values > self._limits[1])
        return Point(
            estimate,
            tuple(model.variable.mean(distribution, group.mask) for group in groups),
            float(np.average(outside, weights=distribution.mass * moved[distribution.rows])),
        )

    def _refit(self, by_row: Array, *, influence: bool) -> tuple[Estimate, Implied | None]:
        problem = self._model.task.problem
        distribution = None
        sampling = problem.sampling

        def run() -> Estimate:
            nonlocal distribution
            estimate, distribution = self._model.refitter.at(by_row, influence=influence)
            if estimate.influence is None and (sampling.is_clustered or sampling.strata):
                raise ConvergenceError("Cluster errors need more imputations=.")
            return estimate

        return guarded(run, problem.terms), distribution


def default_grid(reach: float, count: int) -> Array:
    """Round numbers, evenly spaced from about ``-reach`` to ``reach``."""
    half = count // 2
    power = 10 ** np.floor(np.log10(reach / half))
    step = min(
        np.array([1, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10]), key=lambda s: abs(s * power * half - reach)
    )
    return np.array([float(f"{k * step * power:.6g}") for k in range(-half, half + 1)])
