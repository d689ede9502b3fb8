"""One regression of the joint model on some rows, as a function of the values filled in."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayesmiss.errors import DataError
from bayesmiss.nuisance.joint import JointModel
from bayesmiss.numerics.batched import Fits, RowBlock, fit_many
from bayesmiss.numerics.linalg import Array, independent_columns, triangular_factor
from bayesmiss.problem.part import Part

# By incomplete column, its values on the working scale as (chains, incomplete rows).
Filled = Mapping[str, Array]
Among = Array | slice  # some of the incomplete rows
EVERY = slice(None)


def marked(mask: Array) -> Among:
    """The rows that a mask marks. If that is all of them, taking them will copy nothing."""
    return EVERY if mask.all() else np.flatnonzero(mask)


class Scores(NamedTuple):
    rows: Array  # (chains, parameters, rows), without the rows' weights
    hessian: Array  # weighted, and summed over the chains
    residuals: Array  # (chains, rows): the scores of the first linear predictor


class ChainRegression:
    """One factor of the joint density. Its terms are made orthonormal in the complete rows."""

    def __init__(
        self, joint: JointModel, part: Part, complete: Array, rows: Array, held: Mapping[str, float]
    ) -> None:
        """``rows`` are the incomplete ones, in which the columns ``held`` take the given values."""
        self.part = part
        self.rows = rows
        self._held = held
        self.regression = regression = part.regression
        self.column = regression.column
        self.distribution = regression.distribution
        self.weights = joint.problem.weights[rows]
        x = regression.x[complete]
        kept = independent_columns(x)
        if len(complete) <= len(kept) + 1:
            raise DataError(
                f"A group of by= has {len(complete)} complete row(s), too few to fit "
                f"'{regression}'. Merge groups, or leave out by=."
            )
        self._mix = None
        if len(kept) < x.shape[1]:
            self._mix = np.linalg.lstsq(x[:, kept], x, rcond=None)[0]
        root = triangular_factor(x[:, kept] / np.sqrt(len(x)))
        self.unmix = np.eye(x.shape[1])[:, kept] @ np.linalg.inv(root)
        self.kept = kept
        self._root = root
        self.complete = RowBlock(
            (x @ self.unmix).T.copy(),
            regression.v[complete],
            joint.problem.weights[complete],
            regression.offset_in(complete),
        )
        self.reads = {
            each.regression.column: each.regression
            for each in joint.incomplete_parts
            if regression.model_matrix.reads([each.regression.column]).any()
        }
        self.n_coefficients = len(kept) * regression.n_coefficients // regression.width
        self.size = self.n_coefficients + len(part.extras)
        # A normal distribution's SD has a closed form. Any other extra is searched for with the
        # coefficients.
        self.n_fitted = self.n_coefficients if self.distribution.is_normal else self.size

    def is_linear_in(self, column: str) -> bool:
        return self._lines[column] is not None

    def model_matrix(self, filled: Filled, among: Among = EVERY) -> Array:
        """(chains, terms, rows), without the first axis if it is the same in every chain."""
        if not self.reads:
            return np.ascontiguousarray(self._constant[:, among])
        if self._line is not None:
            base, slope = self._line_in(among)
            x = slope * filled[next(iter(self.reads))][:, None]
            return np.add(x, base, out=x)
        values = {name: link.column_values(filled[name]) for name, link in self.reads.items()}
        return (self.regression.x_at(self.rows[among], values | self._fixed(among)) @ self.unmix).mT

    def response(self, filled: Filled, among: Among = EVERY) -> Array:
        return filled.get(self.column, self.regression.v[self.rows[among]])

    def predictors(self, theta: Array, filled: Filled, among: Among) -> list[Array]:
        """As its distribution takes them, each (chains, rows) or (chains, 1)."""
        coefficients = theta[:, : self.n_coefficients].reshape(len(theta), -1, len(self.kept))
        if self._line is not None:
            base, slope = (coefficients @ each for each in self._line_in(among))
            eta = base + slope * filled[next(iter(self.reads))][:, None]
        else:
            eta = coefficients @ self.model_matrix(filled, among)
        return self._with_extras(eta + self.regression.offset_in(self.rows[among]), theta)

    def log_density(self, theta: Array, filled: Filled, among: Among) -> Array:
        predictors = self.predictors(theta, filled, among)
        return self.distribution.log_density(self.response(filled, among), predictors)

    def block(self, filled: Filled, among: Among = EVERY) -> RowBlock:
        """Some incomplete rows, ready to be fitted."""
        x = self.model_matrix(filled, among)
        offset = self.regression.offset_in(self.rows[among])
        return RowBlock(x, self.response(filled, among), self.weights[among], offset)

    def fit(
        self, blocks: Sequence[RowBlock], start: Array, ridge: float, slack: float = 1e-8
    ) -> Fits:
        """Each chain's maximum."""
        return fit_many(self.distribution, blocks, start, ridge=ridge, slack=slack)

    def scores(self, block: RowBlock, theta: Array) -> Scores:
        """The derivatives of a block's likelihood, at parameters (chains, parameters)."""
        coefficients = theta[:, : self.n_coefficients].reshape(len(theta), -1, len(self.kept))
        predictors = self._with_extras(coefficients @ block.x + block.offset, theta)
        at = self.distribution.density(block.v, predictors)
        designs = [block.x] * coefficients.shape[1]
        designs += [np.ones((1, len(block.weights))) for _ in self.part.extras]
        hessian = [
            [
                ((d * (at.second[a][b] * block.weights)[:, None]) @ e.mT).sum(axis=0)
                for b, e in enumerate(designs)
            ]
            for a, d in enumerate(designs)
        ]
        rows = np.concatenate([d * at.first[a][:, None] for a, d in enumerate(designs)], axis=1)
        return Scores(rows, np.block(hessian), at.first[0])

    def standardised(self, x: Array) -> Array:
        """A model matrix, back in the regression's own terms."""
        return self._root.T @ x

    def require_no_new_terms(self, filled: Filled) -> None:
        """A term that never varies in a group's complete rows cannot be used to impute."""
        if self._mix is None or not len(self.rows):
            return
        values = {name: link.column_values(filled[name][0]) for name, link in self.reads.items()}
        x = self.regression.x_at(self.rows, values | self._fixed(EVERY))
        if (new := (np.abs(x[:, self.kept] @ self._mix - x) > 1e-6).any(axis=0)).any():
            raise DataError(
                f"In a group of by=, the term "
                f"'{self.regression.model_matrix.names[int(new.argmax())]}' "
                "takes values in incomplete rows that no complete row tells about. Merge levels "
                "or groups, or leave out by=."
            )

    def _with_extras(self, eta: Array, theta: Array) -> list[Array]:
        linear = list(np.moveaxis(eta, 1, 0))
        if self.part.log_sd is not None:
            return [*linear, np.full((len(theta), 1), self.part.log_sd)]
        extras = range(self.n_coefficients, self.n_coefficients + len(self.part.extras))
        return [*linear, *(theta[:, [k]] for k in extras)]

    def _line_in(self, among: Among) -> Array:
        assert self._line is not None
        # Plain indexing would put the rows first in memory, which slows all that follows.
        return self._line if among is EVERY else self._line.take(np.asarray(among), axis=2)

    def _fixed(self, among: Among) -> dict[str, Array]:
        return {name: np.full(len(self.rows[among]), v) for name, v in self._held.items()}

    @cached_property
    def _constant(self) -> Array:
        return (self.regression.x_at(self.rows, self._fixed(EVERY)) @ self.unmix).T.copy()

    @cached_property
    def _lines(self) -> dict[str, Array | None]:
        rng = np.random.default_rng(0)
        lines = {}
        for name, link in self.reads.items():
            others = {
                other: each.column_values(rng.choice(each.v[~np.isnan(each.v)], len(self.rows)))
                for other, each in self.reads.items()
                if other != name
            }
            lines[name] = self.regression.linear_in([link], self.rows, others | self._fixed(EVERY))
        return lines

    @cached_property
    def _line(self) -> Array | None:
        """The model matrix as a line in the one incomplete column that it reads, if it is."""
        line = next(iter(self._lines.values())) if len(self.reads) == 1 else None
        return None if line is None else (line @ self.unmix).mT.copy()
