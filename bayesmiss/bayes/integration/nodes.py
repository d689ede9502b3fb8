"""What the likelihood asks of a rule that sums the missing values out."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, Self

from bayesmiss.nuisance.joint import JointModel
from bayesmiss.numerics.linalg import Array
from bayesmiss.problem.findings import Findings


class Nodes(ABC):
    """Points at which each row's missing values are filled in, on the working scale."""

    level: int  # higher is finer
    least_tolerance: ClassVar[float] = 0.0  # in log density, that more nodes are worth

    @property
    @abstractmethod
    def size(self) -> int:
        """The most nodes that any row has."""

    @property
    @abstractmethod
    def is_exact(self) -> bool: ...

    @property
    @abstractmethod
    def is_finest(self) -> bool: ...

    @abstractmethod
    def finer(self) -> Self: ...

    @abstractmethod
    def adapted(self, joint: JointModel, theta: Array, at_nodes: Callable[[], Array]) -> Self:
        """Moved towards where they belong at ``theta``; themselves if they are there.

        ``at_nodes`` computes the log density at each node.
        """

    @abstractmethod
    def probabilities(self, at_nodes: Array) -> Array:
        """The distribution of each row's missing values over its nodes."""

    @abstractmethod
    def points(self, joint: JointModel, run: slice) -> tuple[Array, dict[str, Array]]:
        """Each node's row, and each incomplete column's value there.

        ``run`` says which of the joint model's incomplete rows these nodes are for.
        """

    @abstractmethod
    def arrays(self) -> dict[str, Array]:
        """What the graph needs to sum the nodes within rows."""

    @abstractmethod
    def warn_unsettled(self, joint: JointModel, findings: Findings) -> None:
        """Say that the finest of them were not shown to be enough."""

    def split(self, count: int) -> list[tuple[slice, Self]]:
        """Up to ``count`` runs of the incomplete rows, each with its own nodes."""
        return [(slice(None), self)]

    def for_posterior(self) -> Self:
        """The fewest that may serve for draws, which need less accuracy than a maximum does."""
        return self
