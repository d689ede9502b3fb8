"""Where to place the nodes over which each incomplete row's missing value is summed."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import softmax

from bayesmiss.bayes.integration.nodes import Nodes
from bayesmiss.data.limits import require_few_cells
from bayesmiss.nuisance.joint import JointModel
from bayesmiss.numerics.linalg import Array
from bayesmiss.numerics.quadrature import normal_rule, stretched_counts
from bayesmiss.problem.findings import Findings

_SIZES = {
    "hermite": (5, 8, 16, 32, 64, 128),
    "grid": (32, 64, 128, 256, 512, 1024),
    "counts": (24, 48, 96, 192, 384),
    "long tail": (48, 96, 192, 384, 768),
}


@dataclass(frozen=True, eq=False)
class ColumnNodes(Nodes):
    """A rule for each incomplete row, on the missing variable's working scale.

    ``levels`` sums over a binary or categorical variable, and ``counts`` over a run of whole
    numbers. Counts with a ``long tail`` get every small one, and then ever longer steps. If every
    term is linear in a continuous variable, each row's integrand is log-concave
    and ``hermite`` nodes are centred on it. Otherwise it may have several modes, which only an
    even ``grid`` over the variable's whole distribution is sure to find.
    """

    kind: str
    level: int  # higher is finer and wider; for "levels", their number
    centre: Array
    scale: Array

    @classmethod
    def initial(cls, joint: JointModel, theta: Array, level: int = 0) -> "ColumnNodes":
        """Nodes for the missing variable's own model, without regard to the rest of its row."""
        missing = joint.missing
        own = joint.own_parameters(joint.missing_part, theta)
        rows = joint.incomplete_rows
        eta = missing.x[rows] @ own[: missing.width] + missing.offset_in(rows)
        if len(missing.levels):
            widths = len(missing.levels) + sum(part.regression.width for part in joint.parts)
            require_few_cells(
                len(eta) * len(missing.levels) * widths,
                f"Summing over the levels of '{missing.label}' would take",
                "Merge its levels, or use mi.",
            )
            return cls("levels", len(missing.levels), np.zeros_like(eta), np.ones_like(eta))
        if missing.distribution.is_count and missing.distribution.extras:
            predictors = [eta.max(), *own[missing.width :]]
            last = missing.distribution.quantile(np.array(1 - 1e-9), predictors)
            return cls("long tail", level, np.zeros_like(eta), np.full(len(eta), last + 10))
        if missing.distribution.is_count:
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

    def finer(self) -> "ColumnNodes":
        return self if self.is_finest else replace(self, level=self.level + 1)

    def for_drawing(self) -> "ColumnNodes":
        """Evenly spaced nodes, so that a draw can be spread over its node's cell."""
        if self.kind == "hermite":
            return replace(self, kind="grid", level=2)
        return self.finer().finer() if self.kind == "grid" else self.finer()

    def layout(self) -> tuple[Array, Array]:
        """The nodes and the logarithms of their weights, each as (nodes, incomplete rows)."""
        steps = np.arange(self.size, dtype=float)[:, None]
        half_width = (6 + 0.5 * self.level) * self.scale
        if self.kind == "hermite":
            x, weights = normal_rule(self.size)
            log_weights = np.log(weights * np.sqrt(2 * np.pi)) + x**2 / 2
            return self.centre + np.outer(x, self.scale), log_weights[:, None] + np.log(self.scale)
        if self.kind == "long tail":
            counts, spacing = stretched_counts(self.size, float(self.scale[0]))
            return counts[:, None] + self.centre, np.log(spacing)[:, None] + self.centre
        if self.kind == "levels":
            first = self.centre
            spacing = self.scale
        elif self.kind == "grid":
            first = self.centre - half_width
            spacing = 2 * half_width / (self.size - 1)
        else:
            # Large counts vary so smoothly that every few of them can stand for those between.
            first = np.floor(np.maximum(self.centre - half_width, 0))
            spacing = np.ceil((self.centre + half_width - first) / self.size)
        return first + steps * spacing, np.zeros_like(steps) + np.log(spacing)

    def _recentred(self, probabilities: Array) -> "ColumnNodes":
        """Nodes at each row's mean and SD under the given probabilities of these nodes."""
        values = self.layout()[0]
        mean = (probabilities * values).sum(axis=0)
        sd = np.sqrt((probabilities * (values - mean) ** 2).sum(axis=0))
        if self.kind == "counts":
            sd = sd + 0.5
        # All the mass on one node says where to look next, but not how wide the mode is.
        least = np.where(np.abs(mean - self.centre) > 2.5 * self.scale, 1.0, 0.5) * self.scale
        return replace(self, centre=mean, scale=np.maximum(sd, least))

    def probabilities(self, at_nodes: Array) -> Array:
        return softmax(at_nodes, axis=0)

    def adapted(
        self, joint: JointModel, theta: Array, at_nodes: Callable[[], Array]
    ) -> "ColumnNodes":
        if self.kind in ("hermite", "counts"):
            moved = self._recentred(self.probabilities(at_nodes()))
        else:
            moved = ColumnNodes.initial(joint, theta, self.level)
        moves = np.abs([moved.centre - self.centre, moved.scale - self.scale])
        is_lost = not np.isfinite(moves).all()
        return self if is_lost or (moves < 0.1 * self.scale).all() else moved

    def points(self, joint: JointModel, run: slice) -> tuple[Array, dict[str, Array]]:
        values = self.layout()[0]
        rows = np.tile(joint.incomplete_rows[run], len(values))
        return rows, {joint.missing.column: values.ravel()}

    def arrays(self) -> dict[str, Array]:
        return {"log_weights": self.layout()[1]}

    def split(self, count: int) -> list[tuple[slice, "ColumnNodes"]]:
        n = len(self.centre)
        runs = [slice(k * n // count, (k + 1) * n // count) for k in range(count)]
        return [(r, replace(self, centre=self.centre[r], scale=self.scale[r])) for r in runs]

    def for_posterior(self) -> "ColumnNodes":
        return replace(self, level=0) if self.kind == "hermite" else self

    def warn_unsettled(self, joint: JointModel, findings: Findings) -> None:
        findings.warn(
            "convergence",
            f"The integral over '{joint.missing.label}' had not settled with {self.size} nodes, so "
            "the numbers may be inexact.",
            remedy="A smoother formula or mechanism would help.",
            columns=[joint.missing.column],
        )
