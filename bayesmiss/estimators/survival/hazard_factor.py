"""A survival outcome as a factor of the joint model, with its baseline hazard in pieces."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bayesmiss.designs.survival.part import HazardPart
from bayesmiss.errors import SpecificationError
from bayesmiss.estimators.imputation.compatible.factor import (
    EVERY,
    Among,
    ChainRegression,
    Filled,
    Scores,
)
from bayesmiss.nuisance.joint import JointModel
from bayesmiss.numerics.batched import Fits, RowBlock, newton_many
from bayesmiss.numerics.linalg import Array
from bayesmiss.problem.part import Part


@dataclass(frozen=True, eq=False, kw_only=True)
class HazardRows(RowBlock):
    exposure: Array  # (rows, pieces)
    events: Array  # (pieces, rows)


class ChainHazard(ChainRegression):
    """After its coefficients come the pieces' log hazards."""

    def __init__(
        self, joint: JointModel, part: Part, complete: Array, rows: Array, held: Mapping[str, float]
    ) -> None:
        if len(complete) + len(rows) < joint.problem.n:
            raise SpecificationError(
                "The compatible engine cannot impute a Cox model within groups. Leave out by=, or "
                "use engine='chained'."
            )
        super().__init__(joint, part, complete, rows, held)
        assert isinstance(part, HazardPart)
        self._pieces = part.pieces
        self.size = self.n_fitted = self.n_coefficients + part.pieces.count
        self.complete = self._with_times(self.complete, complete)

    def predictors(self, theta: Array, filled: Filled, among: Among) -> list[Array]:
        baseline = np.exp(theta[:, self.n_coefficients :]) @ self._exposure(among).T
        eta = super().predictors(theta, filled, among)[0]
        return [eta + np.log(np.maximum(baseline, 1e-100))]

    def block(self, filled: Filled, among: Among = EVERY) -> RowBlock:
        return self._with_times(super().block(filled, among), self.rows[among])

    def fit(
        self, blocks: Sequence[RowBlock], start: Array, ridge: float, slack: float = 1e-8
    ) -> Fits:
        return newton_many(self._derivatives, blocks, start, ridge=ridge, slack=slack)

    def scores(self, block: RowBlock, theta: Array) -> Scores:
        assert isinstance(block, HazardRows)
        relative, hazards = self._rates(block, theta)
        expected = relative[:, None] * hazards[..., None] * block.exposure.T
        residuals = block.v - expected.sum(axis=1)
        rows = np.concatenate([block.x * residuals[:, None], block.events - expected], axis=1)
        return Scores(rows, -self._derivatives(block, theta)[1].sum(axis=0), residuals)

    def _derivatives(self, block: RowBlock, theta: Array) -> tuple[Array, Array]:
        """Each chain's gradient and information."""
        assert isinstance(block, HazardRows)
        x = block.x
        (relative, hazards) = self._rates(block, theta)
        mass = relative * block.weights
        by_row = mass * (hazards @ block.exposure.T)
        by_piece = hazards * (mass @ block.exposure)
        slopes = (x @ (block.v * block.weights - by_row)[..., None])[..., 0]
        gradient = np.hstack([slopes, block.events @ block.weights - by_piece])
        cross = (x * mass[:, None]) @ block.exposure * hazards[:, None]
        diagonal = by_piece[..., None] * np.eye(by_piece.shape[1])
        return gradient, np.block([[(x * by_row[:, None]) @ x.mT, cross], [cross.mT, diagonal]])

    def _rates(self, block: RowBlock, theta: Array) -> tuple[Array, Array]:
        """By chain: each row's relative hazard, and each piece's baseline."""
        coefficients, logs = np.split(theta, [self.n_coefficients], axis=1)
        return np.exp((coefficients[:, None] @ block.x)[:, 0]), np.exp(logs)

    def _exposure(self, among: Among) -> Array:
        return self._pieces.exposure[self.rows[among]]

    def _with_times(self, block: RowBlock, rows: Array) -> HazardRows:
        pieces = self._pieces
        events = (pieces.of_row[rows] == np.arange(pieces.count)[:, None]) * block.v
        return HazardRows(
            block.x, block.v, block.weights, exposure=pieces.exposure[rows], events=events
        )
