"""Where to place the nodes over which each incomplete row's missing value is summed."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import softmax

from bayesmiss.bayes.integration.pattern_nodes import PatternNodes
from bayesmiss.numerics.linalg import Array
from bayesmiss.numerics.quadrature import normal_rule
from bayesmiss.working.joint import JointModel

_SIZES = {
    "hermite": (5, 8, 16, 32, 64, 128),
    "grid": (32, 64, 128, 256, 512, 1024),
    "counts": (24, 48, 96, 192, 384),
}


@dataclass(frozen=True, eq=False)
class Nodes:
    """A rule for each incomplete row, on the missing variable's working scale.

    ``levels`` sums over a binary or categorical variable, and ``counts`` over a run of whole
    numbers. If every term is linear in a continuous variable, each row's integrand is log-concave
    and ``hermite`` nodes are centred on it. Otherwise it may have several peaks, which only an
    even ``grid`` over the variable's whole law is sure to find.
    """

    kind: str
    level: int  # higher is finer and wider; for "levels", their number
    centre: Array
    scale: Array

    @classmethod
    def from_law(cls, joint: JointModel, theta: Array, level: int = 0) -> "Nodes":
        """Nodes for the missing variable's own model, before the rest of its row is heard."""
        missing, own = joint.missing, joint.own_parameters(joint.missing_part, theta)
        eta = missing.x[joint.incomplete_rows] @ own[: missing.width]
        eta = eta + missing.offset_in(joint.incomplete_rows)
        if len(missing.levels):
            return cls("levels", len(missing.levels), np.zeros_like(eta), np.ones_like(eta))
        if missing.law == "poisson":
            mean = np.exp(np.minimum(eta, 30))
            return cls("counts", level, mean, np.sqrt(mean) + 0.5)
        linear = all(form is not None for form in joint.linear_forms.values())
        return cls("hermite" if linear else "grid", level, eta, np.full(len(eta), np.exp(own[-1])))

    @property
    def size(self) -> int:
        return self.level if self.kind == "levels" else _SIZES[self.kind][self.level]

    @property
    def is_exact(self) -> bool:
        return self.kind == "levels"

    @property
    def is_finest(self) -> bool:
        return self.kind == "levels" or self.level + 1 == len(_SIZES[self.kind])

    def finer(self) -> "Nodes":
        return self if self.is_finest else replace(self, level=self.level + 1)

    def for_drawing(self) -> "Nodes":
        """Evenly spaced nodes, so that a draw can be spread over its node's cell."""
        if self.kind == "hermite":
            return replace(self, kind="grid", level=2)
        return self.finer().finer() if self.kind == "grid" else self.finer()

    def layout(self) -> tuple[Array, Array]:
        """The nodes and the logarithms of their weights, each as (nodes, incomplete rows)."""
        steps = np.arange(self.size, dtype=float)[:, None]
        reach = (6 + 0.5 * self.level) * self.scale
        if self.kind == "hermite":
            x, weights = normal_rule(self.size)
            log_weights = np.log(weights * np.sqrt(2 * np.pi)) + x**2 / 2
            return self.centre + np.outer(x, self.scale), log_weights[:, None] + np.log(self.scale)
        if self.kind == "levels":
            first, spacing = self.centre, self.scale
        elif self.kind == "grid":
            first, spacing = self.centre - reach, 2 * reach / (self.size - 1)
        else:
            # Large counts vary so smoothly that every few of them can stand for those between.
            first = np.floor(np.maximum(self.centre - reach, 0))
            spacing = np.ceil((self.centre + reach - first) / self.size)
        return first + steps * spacing, np.zeros_like(steps) + np.log(spacing)

    def recentred(self, probabilities: Array) -> "Nodes":
        """Nodes at each row's mean and deviation under the given probabilities of these nodes."""
        values = self.layout()[0]
        mean = (probabilities * values).sum(axis=0)
        sd = np.sqrt((probabilities * (values - mean) ** 2).sum(axis=0))
        if self.kind == "counts":
            sd = sd + 0.5
        # All the mass on one node says where to look next, but not how wide the peak is.
        least = np.where(np.abs(mean - self.centre) > 2.5 * self.scale, 1.0, 0.5) * self.scale
        return replace(self, centre=mean, scale=np.maximum(sd, least))

    def probabilities(self, at_nodes: Array) -> Array:
        return softmax(at_nodes, axis=0)

    def is_near(self, other: "Nodes") -> bool:
        moves = np.abs([other.centre - self.centre, other.scale - self.scale])
        return bool((moves < 0.1 * self.scale).all())


def first_nodes(joint: JointModel, theta: Array) -> Nodes | PatternNodes:
    return (PatternNodes if joint.problem.has_several_incomplete else Nodes).from_law(joint, theta)
