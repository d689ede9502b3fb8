"""One factor of a joint model's density."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayesmiss.families.binomial import BINOMIAL
from bayesmiss.families.probit import PROBIT
from bayesmiss.numerics.distribution import Distribution, Extra
from bayesmiss.numerics.linalg import Array
from bayesmiss.problem.regression import Regression
from bayesmiss.request.options import Options

_LINKS = {"logit": BINOMIAL, "probit": PROBIT}


class Vector(NamedTuple):
    """Parameters of a part beyond its coefficients and extras, with normal priors about 0."""

    name: str
    dimension: str
    place: slice  # among the part's parameters
    size: int


@dataclass(frozen=True, eq=False)
class Part:
    """A regression. A design whose outcome needs more than that subclasses it."""

    name: str
    regression: Regression
    distribution: Distribution  # the regression's own, but for a probit mechanism
    log_sd: float | None = None  # where it is known

    @classmethod
    def of_mechanism(cls, regression: Regression, options: Options) -> "Part":
        return cls("mechanism", regression, _LINKS[options.mechanism_link].distribution)

    @property
    def extras(self) -> tuple[Extra, ...]:
        """Those of its distribution that are estimated."""
        return self.distribution.extras if self.log_sd is None else ()

    @property
    def estimates_sd(self) -> bool:
        return self.distribution.is_normal and self.log_sd is None

    @property
    def kind(self) -> str:
        """Its name, without the number that tells it from others of a chain."""
        return self.name.split("_")[0]

    @property
    def n_shown(self) -> int:
        """Of its parameters, those that a result shows."""
        return self.regression.n_coefficients + len(self.extras)

    @property
    def vectors(self) -> tuple[Vector, ...]:
        return ()

    @property
    def size(self) -> int:
        return self.n_shown + sum(vector.size for vector in self.vectors)

    @property
    def parameter_names(self) -> list[str]:
        names = self.regression.parameter_names[: self.n_shown]
        for vector in self.vectors:
            names += [f"{vector.name} {vector.dimension} {k + 1}" for k in range(vector.size)]
        return names

    def further_data(self, members: Array, rows: Array) -> dict[str, Array]:
        """What else the graph reads of a block's ``members``, which are laid out as ``rows``."""
        return {}

    def whole_start(
        self, theta: Array, information: Array, complete: Array, weights: Array
    ) -> tuple[Array, Array]:
        """Starting values and their information, from those of the complete rows' regression."""
        return theta, information

    def draw(self, x: Array, own: Array, rng: np.random.Generator) -> Array:
        """A response for each row. ``own`` ends in the extras as PyMC holds them, not in logs."""
        coefficients, extras = np.split(own, [self.regression.n_coefficients])
        eta = coefficients.reshape(-1, x.shape[1]) @ x.T + self.regression.offset
        logs = np.log(extras) if self.log_sd is None else np.array([self.log_sd])
        return self.distribution.draw([*eta, *logs], rng)
