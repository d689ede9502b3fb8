"""One coefficient as a function of delta, and the deltas at which its interval meets the null."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.optimize import brentq

from bayesmiss.comparison.subgroups import Subgroup
from bayesmiss.errors import ConvergenceError
from bayesmiss.methods.fit import with_requested_errors
from bayesmiss.methods.request import Task
from bayesmiss.methods.running import guarded
from bayesmiss.model.estimate import Estimate, Implied
from bayesmiss.model.joint import JointModel
from bayesmiss.numerics.linalg import Array

Deltas = tuple[float, ...]  # one for each group
Refit = Callable[[Array], tuple[Estimate, Implied]]  # from each row's delta


@dataclass(frozen=True, eq=False)
class Point:
    estimate: Estimate
    implied: tuple[float, ...]  # by group, the mean of the missing values
    impossible: float = np.nan  # the share of them that is beyond the limits


class Curve:
    """Each point is fitted once. One that fails is kept, as a fit that did not converge."""

    def __init__(
        self,
        task: Task,
        joint: JointModel,
        refit: Refit,
        groups: Sequence[Subgroup],
        limits: tuple[float, float],
    ) -> None:
        self._task, self._joint, self._refit = task, joint, refit
        self._groups, self._limits = groups, limits
        self._points: dict[Deltas, Point] = {}

    def __call__(self, deltas: Deltas) -> Point:
        if deltas not in self._points:
            self._points[deltas] = self._fit(deltas)
        return self._points[deltas]

    def crossings(self, path: Sequence[Deltas], term: int, null: float) -> list[Deltas]:
        """Where either end of the interval is on the null, between neighbours on a path."""
        found: list[Deltas] = []
        for here, there in pairwise(map(np.array, path)):

            def between(share: float, here: Array = here, there: Array = there) -> Deltas:
                return tuple(((1 - share) * here + share * there).tolist())

            for end in (0, 1):

                def gap(share: float, end: int = end) -> float:
                    return float(self(between(share)).estimate.interval(0.05)[end, term] - null)

                if gap(0) * gap(1) <= 0:
                    # A fit that fails on the way leaves NaN, and this crossing unknown.
                    with suppress(ValueError):
                        found.append(between(brentq(gap, 0, 1, xtol=1e-5)))
        return sorted(set(found))

    def _fit(self, deltas: Deltas) -> Point:
        by_row = sum(delta * group.mask for delta, group in zip(deltas, self._groups, strict=True))
        laws = []

        def run() -> Estimate:
            estimate, law = self._refit(np.asarray(by_row, dtype=float))
            laws.append(law)
            if estimate.influence is None and self._task.problem.cluster is not None:
                raise ConvergenceError("Cluster errors need more imputations=.")
            return estimate

        estimate = guarded(run, self._task.problem.outcome.width)
        if not estimate.converged:
            return Point(estimate, (np.nan,) * len(deltas))
        (law,), joint = laws, self._joint
        values, moved = (
            joint.missing.column_values(law.values),
            np.any([g.mask for g in self._groups], 0),
        )
        outside = (values < self._limits[0]) | (values > self._limits[1])
        return Point(
            with_requested_errors(self._task, estimate),
            tuple(joint.implied_mean(law, group.mask) for group in self._groups),
            float(np.average(outside, weights=law.mass * moved[law.rows])),
        )


def default_grid(reach: float, count: int) -> Array:
    """Round numbers, evenly spaced from about ``-reach`` to ``reach``."""
    half = count // 2
    power = 10 ** np.floor(np.log10(reach / half))
    step = min(
        np.array([1, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10]), key=lambda s: abs(s * power * half - reach)
    )
    return np.array([float(f"{k * step * power:.6g}") for k in range(-half, half + 1)])
