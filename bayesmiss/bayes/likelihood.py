"""A joint model's likelihood at fixed nodes, computed by the compiled PyMC function."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from bayesmiss.bayes.graph import Laws, compiled
from bayesmiss.model.estimate import Implied
from bayesmiss.model.joint import JointModel
from bayesmiss.model.nodes import Nodes
from bayesmiss.numerics.linalg import Array
from bayesmiss.progress import Notify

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
    nodes: Nodes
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
    def data(self) -> dict[str, Array]:
        """Every array that the graph reads."""
        joint, seen = self.joint, self.joint.problem.seen
        values, log_weights = self.nodes.layout()
        rows = np.append(np.flatnonzero(seen), np.tile(joint.incomplete_rows, len(values)))
        data = {"log_weights": log_weights, "log_units": np.zeros(len(seen)), **self.priors}
        for part in joint.parts:
            regression = part.regression
            at_nodes = joint.x_incomplete(part, values).reshape(values.size, -1)
            data[f"{part.name}_x"] = np.vstack([regression.x[seen], at_nodes]).T
            filled = np.tile(regression.v[~seen], len(values))
            v = np.append(regression.v[seen], values if part is joint.missing_part else filled)
            if part.law == "categorical":
                v = v == np.arange(1, len(regression.levels))[:, None]
            data[f"{part.name}_v"] = v
            if part is joint.mechanism:
                data["mechanism_offset"] = self._tilt(
                    np.append(joint.missing.v[seen], values), rows
                )
            elif part.law == "poisson":
                data[f"{part.name}_offset"] = regression.offset_in(rows) + np.zeros(len(rows))
            if part.log_sd is not None:
                data[f"{part.name}_known_sigma"] = np.exp(part.log_sd)
            # Standardising a response changed its density by a known factor.
            log_unit = np.log(regression.v_scale) + 0 * regression.v
            if regression.family == "lognormal":
                log_unit += np.log(regression.column_values(regression.v))
            data["log_units"] -= np.nan_to_num(log_unit)
        data = {name: np.array(array, dtype=float, order="C") for name, array in data.items()}
        # PyMC stores integers in 32 bits, and the compiled function takes its input on trust.
        return data | {"order": np.argsort(np.argsort(~seen, kind="stable")).astype("int32")}

    def _tilt(self, v: Array, rows: Array) -> Array:
        if self.slopes is None:
            return np.zeros(len(rows))
        centre = self.joint.observed_values().mean()
        return self.slopes[rows] * (self.joint.missing.column_values(v) - centre)

    def centred(self, theta: Array) -> "Likelihood":
        """With the nodes where they belong at ``theta``; itself if they already are."""
        current = self
        for _ in range(40):
            nodes = current.nodes
            if nodes.kind in ("levels", "grid"):
                moved = Nodes.from_law(self.joint, theta, nodes.level)
            else:
                moved = nodes.recentred(current.probabilities(theta))
            if nodes.is_near(moved) or not np.isfinite([moved.centre, moved.scale]).all():
                break
            current = replace(self, nodes=moved)
        return current

    def finer(self) -> "Likelihood":
        return replace(self, nodes=self.nodes.finer())

    def probabilities(self, theta: Array) -> Array:
        """The law of each missing value over its nodes, given all that was seen in its row."""
        return softmax(self(theta).at_nodes, axis=0)

    def implied(self, theta: Array) -> Implied:
        """The same law, as a list of points."""
        values = self.nodes.layout()[0]
        rows = np.tile(self.joint.incomplete_rows, len(values))
        return Implied(rows, values.ravel(), self.probabilities(theta).ravel())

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
