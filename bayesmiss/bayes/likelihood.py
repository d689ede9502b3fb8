"""A joint model's likelihood at fixed nodes, computed by the compiled PyMC function."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bayesmiss.bayes.graph import Laws, compiled
from bayesmiss.model.estimate import Implied
from bayesmiss.model.joint import JointModel, Part
from bayesmiss.model.nodes import Nodes
from bayesmiss.model.pattern_nodes import PatternNodes
from bayesmiss.model.regression import Regression
from bayesmiss.numerics.laws import inverse_link
from bayesmiss.numerics.linalg import Array
from bayesmiss.progress import Notify

_INDICES = ("order", "owners", "anchors")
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
        function = compiled(self.laws, self.data, self.notify)
        total, *rest = function(values, self.with_prior, self.joint.problem.weights, self.data)
        if self.ridge:
            own = theta[-self.joint.parts[-1].size :]
            total = total - 0.5 * self.ridge * own @ own
            rest[0] = rest[0] - self.ridge * np.pad(own, (len(theta) - len(own), 0))
        return Value(float(total), *rest)

    @cached_property
    def laws(self) -> Laws:
        return tuple((part.name, part.law) for part in self.joint.parts)

    @cached_property
    def points(self) -> tuple[Array, dict[str, Array]]:
        """Each node's row, and each incomplete column's value there."""
        if isinstance(self.nodes, PatternNodes):
            return self.nodes.rows, self.nodes.values
        values = self.nodes.layout()[0]
        rows = np.tile(self.joint.incomplete_rows, len(values))
        return rows, {self.joint.missing.column: values.ravel()}

    @cached_property
    def data(self) -> dict[str, Array]:
        """Every array that the graph reads."""
        joint, seen, nodes = self.joint, self.joint.problem.seen, self.nodes
        rows = np.append(np.flatnonzero(seen), self.points[0])
        data = {
            "order": np.where(seen, seen.cumsum(), seen.sum() + (~seen).cumsum()) - 1,
            **self.priors,
        }
        data["log_units"] = np.zeros(len(seen))
        if isinstance(nodes, PatternNodes):
            data |= nodes.arrays()
            dropped = np.isnan(joint.parts[0].regression.v[rows]) & (joint.leaf is not None)
            data["outcome_counts"] = ~dropped
        else:
            data["log_weights"] = nodes.layout()[1]
        for part in joint.parts:
            regression = part.regression
            data[f"{part.name}_x"] = self._long_design(part)
            v = self._long(regression, rows)
            if part.law == "categorical":
                v = v == np.arange(1, len(regression.levels))[:, None]
            data[f"{part.name}_v"] = v
            if part is joint.mechanism:
                data["mechanism_offset"] = self._tilt(rows)
            elif part.law == "poisson":
                data[f"{part.name}_offset"] = regression.offset_in(rows) + np.zeros(len(rows))
            if part.log_sd is not None:
                data[f"{part.name}_known_sigma"] = np.exp(part.log_sd)
            # Standardising a response changed its density by a known factor.
            log_unit = np.log(regression.v_scale) + 0 * regression.v
            if regression.family == "lognormal":
                log_unit += np.log(regression.column_values(regression.v))
            data["log_units"] -= np.where(np.isnan(log_unit), 0, log_unit)
        # PyMC stores integers in 32 bits, and the compiled function takes its input on trust.
        return {
            name: np.asarray(array, dtype="int32" if name in _INDICES else float, order="C")
            for name, array in data.items()
        }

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
        missing, (rows, values) = self.joint.missing, self.points
        gaps, mass = np.isnan(missing.v[rows]), self.probabilities(theta).ravel()
        if self.joint.missing_part is not self.joint.leaf:
            return Implied(rows[gaps], values[missing.column][gaps], mass[gaps])
        # It has no nodes, so its mean at those of the other columns stands for it.
        eta = self._design(self.joint.leaf) @ theta[: missing.width] + missing.offset_in(rows)
        rows, mean, mass = rows[gaps], inverse_link(missing.law, eta)[gaps], mass[gaps]
        if missing.law != "binomial":
            return Implied(rows, mean, mass)
        both = np.append(mass * (1 - mean), mass * mean)
        return Implied(np.tile(rows, 2), np.repeat([0, 1], len(rows)), both)

    def _long_design(self, part: Part) -> Array:
        """(terms, long rows), written in place where it is linear in the missing value."""
        joint, complete = self.joint, part.regression.x[self.joint.problem.seen]
        x = np.empty((complete.shape[1], len(complete) + len(self.points[0])))
        x[:, : len(complete)] = complete.T
        linear = joint.linear_forms[part] if isinstance(self.nodes, Nodes) else None
        if linear is None:
            x[:, len(complete) :] = self._design(part).T
            return x
        v = self.points[1][joint.missing.column].reshape(-1, linear.shape[1])
        for term, base, slope in zip(x, *linear.mT.copy(), strict=True):
            at_nodes = term[len(complete) :].reshape(v.shape)
            np.add(np.multiply(v, slope, out=at_nodes), base, out=at_nodes)
        return x

    def _design(self, part: Part) -> Array:
        """A part's design at the nodes."""
        joint, (rows, values) = self.joint, self.points
        if isinstance(self.nodes, Nodes):
            v = values[joint.missing.column].reshape(self.nodes.size, -1)
            return joint.x_incomplete(part, v).reshape(len(rows), -1)
        links = [each.regression for each in joint.incomplete_parts]
        return part.regression.x_at(
            rows, {k.column: k.column_values(values[k.column]) for k in links}
        )

    def _long(self, regression: Regression, rows: Array) -> Array:
        v = regression.v[rows]
        if any(regression is part.regression for part in self.joint.incomplete_parts):
            v[len(rows) - len(self.points[0]) :] = self.points[1][regression.column]
        return v

    def _tilt(self, rows: Array) -> Array:
        if self.slopes is None:
            return np.zeros(len(rows))
        missing, centre = self.joint.missing, self.joint.observed_values().mean()
        return self.slopes[rows] * (missing.column_values(self._long(missing, rows)) - centre)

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
