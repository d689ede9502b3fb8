"""A joint model's likelihood at fixed nodes, computed by the compiled PyMC function."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bayesmiss.bayes.graph import Laws, compiled
from bayesmiss.bayes.integration.long_data import LongData
from bayesmiss.bayes.integration.nodes import Nodes
from bayesmiss.bayes.integration.pattern_nodes import PatternNodes
from bayesmiss.numerics.laws import inverse_link
from bayesmiss.numerics.linalg import Array
from bayesmiss.problem.estimate import Implied
from bayesmiss.progress import Notify
from bayesmiss.working.joint import JointModel

_STEP = 0.01  # of central differences, in units of about one standard error


class Value(NamedTuple):
    total: float
    gradient: Array
    rows: Array  # each row's log-likelihood, in the data's order and the user's units
    at_nodes: Array


@dataclass(frozen=True, eq=False)
class Likelihood:
    """Call it with parameters. ``with_prior`` makes it the log posterior."""

    joint: JointModel
    nodes: Nodes | PatternNodes
    priors: Mapping[str, Array]
    notify: Notify
    with_prior: bool = False
    slopes: Array | None = None  # by row, a fixed dependence of the mechanism on the missing value
    ridge: float = 0.0  # on the mechanism's coefficients

    def __call__(self, theta: Array) -> Value:
        values = []
        for part, place in self.joint.places.items():
            own = np.array(theta[place], dtype=float)
            values += [own[:-1], np.array(own[-1])] if part.law == "gaussian" else [own]
        function = compiled(self.laws, self.blocks[0].arrays, self.notify)
        found = [
            function(values, self.with_prior and k == 0, block.weights, block.arrays)
            for k, block in enumerate(self.blocks)
        ]
        total, *rest = found[0] if len(found) == 1 else self._joined(found)
        if self.ridge:
            own = theta[-self.joint.parts[-1].size :]
            total = total - 0.5 * self.ridge * own @ own
            rest[0] = rest[0] - self.ridge * np.pad(own, (len(theta) - len(own), 0))
        return Value(float(total), *rest)

    @cached_property
    def laws(self) -> Laws:
        return tuple((part.name, part.law) for part in self.joint.parts)

    @cached_property
    def whole(self) -> LongData:
        complete = np.flatnonzero(self.joint.problem.seen)
        return LongData(
            self.joint, self.nodes, dict(self.priors), self.slopes, complete, slice(None)
        )

    @cached_property
    def blocks(self) -> list[LongData]:
        return self.whole.split()

    def centred(self, theta: Array) -> "Likelihood":
        """With the nodes where they belong at ``theta``; itself if they already are."""
        current = self
        for _ in range(40):
            nodes: Any = current.nodes
            if nodes.kind in ("levels", "grid"):
                moved: Any = Nodes.from_law(self.joint, theta, nodes.level)
            elif nodes.kind == "patterns":
                moved = nodes.recentred(current(theta).at_nodes)
            else:
                moved = nodes.recentred(current.probabilities(theta))
            lost = nodes.kind != "patterns" and not np.isfinite([moved.centre, moved.scale]).all()
            if lost or nodes.is_near(moved):
                break
            current = replace(self, nodes=moved)
        return current

    def finer(self) -> "Likelihood":
        return replace(self, nodes=self.nodes.finer())

    def probabilities(self, theta: Array) -> Array:
        """The law of each row's missing values over its nodes, given all that was seen in it."""
        return self.nodes.probabilities(self(theta).at_nodes)

    def implied(self, theta: Array) -> Implied:
        """The same law for the column that may be missing not at random."""
        missing, (rows, values) = self.joint.missing, self.whole.points
        gaps, mass = np.isnan(missing.v[rows]), self.probabilities(theta).ravel()
        if self.joint.missing_part is not self.joint.leaf:
            return Implied(
                rows[gaps], missing.column_values(values[missing.column][gaps]), mass[gaps]
            )
        # It has no nodes, so its mean at those of the other columns stands for it.
        x = self.whole.design_at_nodes(self.joint.leaf)
        eta = x @ theta[: missing.width] + missing.offset_in(rows)
        rows, mean, mass = rows[gaps], inverse_link(missing.law, eta)[gaps], mass[gaps]
        if missing.law != "binomial":
            return Implied(rows, missing.column_values(mean), mass)
        both = np.append(mass * (1 - mean), mass * mean)
        return Implied(np.tile(rows, 2), np.repeat(missing.levels, len(rows)), both)

    def _joined(self, found: list[list[Array]]) -> list[Array]:
        totals, gradients, by_block, at_nodes = zip(*found, strict=True)
        rows = np.empty(self.joint.problem.n)
        for block, values in zip(self.blocks, by_block, strict=True):
            rows[block.members] = values
        return [np.sum(totals), np.sum(gradients, axis=0), rows, np.hstack(at_nodes)]

    def differences(self, theta: Array, basis: Array) -> tuple[Array, Array]:
        return differences(self, theta, basis, self.joint.problem.weights)


def differences(
    likelihood: Callable[[Array], Value], theta: Array, basis: Array, weights: Array
) -> tuple[Array, Array]:
    """The Hessian and the rows' scores, along the columns of ``basis``.

    Differences of the compiled gradient: compiling second derivatives would take minutes.
    """
    hessian, scores = [], []
    for axis in _STEP * basis.T:
        up, down = likelihood(theta + axis), likelihood(theta - axis)
        hessian.append((up.gradient - down.gradient) @ basis / (4 * _STEP))
        scores.append((up.rows - down.rows) * weights / (2 * _STEP))
    return np.add(hessian, np.transpose(hessian)), np.transpose(scores)
