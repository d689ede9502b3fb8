"""What a curve needs to know of the model that is refitted at each delta."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Protocol

from bayesmiss.analysis.sensitivity.subgroups import DeltaGroup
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

    @property
    def quantity(self) -> str:
        """What its means are of."""

    def mean(self, distribution: Implied, mask: Array | bool = True) -> float: ...

    def observed_mean(self, mask: Array | bool = True) -> float: ...


@dataclass(frozen=True, eq=False)
class CurveModel(ABC):
    method: str
    kind: str
    task: Task
    refitter: Refitter
    groups: list[DeltaGroup]

    @property
    @abstractmethod
    def variable(self) -> Varied: ...

    @property
    @abstractmethod
    def reach(self) -> float:
        """Half the default range."""

    @property
    @abstractmethod
    def meaning(self) -> str:
        """Of delta."""

    @property
    def is_rough(self) -> bool:
        """Whether each point is slow, and imputed anew to within a few hundredths of an error."""
        return False

    @property
    def moves_in_steps(self) -> bool:
        """Whether the estimate changes only when delta changes some imputed value."""
        return self.is_rough
