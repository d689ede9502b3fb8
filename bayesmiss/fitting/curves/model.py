"""What a method gives a sensitivity curve: a refitter, and the words for its delta."""

from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass
from typing import Protocol

import numpy as np

from bayesmiss.fitting.curves.groups import DeltaGroup
from bayesmiss.fitting.task import Task
from bayesmiss.numerics.linalg import Array
from bayesmiss.problem.estimate import Estimate, Implied
from bayesmiss.problem.findings import Findings


class Refitter(Protocol):
    findings: Findings  # what holds for the whole curve

    def at(self, deltas: Array, /, *, influence: bool) -> tuple[Estimate, Implied]:
        """The fit for each row's delta. It may lack influence values unless they are asked for."""


class Varied(Protocol):
    """What delta acts on."""

    @property
    def name(self) -> str: ...

    def mean(self, distribution: Implied, mask: Array | bool = True) -> float: ...

    def observed_mean(self, mask: Array | bool = True) -> float: ...


@dataclass(frozen=True, eq=False)
class CurveModel:
    task: Task
    refitter: Refitter
    groups: list[DeltaGroup]
    variable: Varied
    _: KW_ONLY
    half_range: float  # of the default deltas
    meaning: str  # follows "Delta is"
    quantity: str  # what the variable's means are of
    is_share: bool = False  # whether they are shown as percentages
    is_rough: bool = False  # whether each point is slow, and has Monte Carlo error of its own
    moves_in_steps: bool = False  # whether the estimate changes only with some imputed value
    is_weighted: bool = False  # whether each point says if its weights are extreme
    limits: tuple[float, float] = (-np.inf, np.inf)  # beyond which a value is impossible
    observed_range: tuple[float, float] = (-np.inf, np.inf)  # beyond which a mean is suspect

    def is_out_of_range(self, means: Iterable[float]) -> bool:
        least, most = self.observed_range
        slack = 1e-9 * (most - least)  # a weighted mean of equal values may round past them
        return any(mean < least - slack or mean > most + slack for mean in means)


def usual_limits(observed: Array) -> tuple[float, float]:
    """A column with no value below 0 is taken to be unable to have one."""
    return (0 if observed.min() >= 0 else -np.inf), np.inf
