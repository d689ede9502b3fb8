"""A time to an event as a factor of a joint model."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from bayesmiss.data.limits import require_few_cells
from bayesmiss.designs.survival.regression import follow_up_of
from bayesmiss.errors import SpecificationError
from bayesmiss.numerics.linalg import Array
from bayesmiss.numerics.survival.pieces import Pieces
from bayesmiss.problem.part import Part, Vector
from bayesmiss.problem.problem import Problem


@dataclass(frozen=True, eq=False, kw_only=True)
class HazardPart(Part):
    """Its last parameters are the logarithms of a baseline hazard that is constant in pieces."""

    pieces: Pieces

    @classmethod
    def of(cls, problem: Problem, count: int | None) -> "HazardPart":
        pieces = Pieces.of(follow_up_of(problem), count)
        # The search keeps several arrays of this size, and one of pieces by pieces.
        require_few_cells(
            4 * pieces.count * max(problem.n, 20 * pieces.count),
            f"The {pieces.count:,} pieces of the baseline hazard would take",
            "Use fewer baseline_pieces= or strata, or mi with its chained engine.",
        )
        return cls("outcome", problem.outcome, problem.distribution, pieces=pieces)

    @property
    def vectors(self) -> tuple[Vector, ...]:
        return (Vector("baseline", "piece", slice(self.n_shown, None), self.pieces.count),)

    def further_data(self, members: Array, rows: Array) -> dict[str, Array]:
        return {
            "exposure": self.pieces.exposure[members],
            "member": np.searchsorted(members, rows),
            "event_piece": self.pieces.of_row[rows],
        }

    def whole_start(
        self, theta: Array, information: Array, complete: Array, weights: Array
    ) -> tuple[Array, Array]:
        """Roughly each piece's log hazard in the complete rows. Its information is its events."""
        pieces = self.pieces
        relative = np.exp(self.regression.x[complete] @ theta)
        expected = (weights[complete] * relative) @ pieces.exposure[complete]
        logs = np.log((pieces.events(complete, weights[complete]) + 0.5) / (expected + 0.5))
        events = pieces.events(slice(None), weights)
        return np.append(theta, logs), block_diag(information, np.diag(events))

    def draw(self, x: Array, own: Array, rng: np.random.Generator) -> Array:
        raise SpecificationError(
            "A Cox model says nothing of calendar time or of censoring, so no data can be drawn "
            "from it. Its parameters can be."
        )
