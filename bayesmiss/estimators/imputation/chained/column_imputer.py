"""Imputing one column, in all the rows or in one group of them."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import logit

from bayesmiss.errors import DataError
from bayesmiss.estimators.imputation.chained.bins import Bins
from bayesmiss.estimators.imputation.chained.columns import ChainColumn
from bayesmiss.estimators.imputation.chained.density_ratio import BinDistribution, BinRows
from bayesmiss.estimators.imputation.chained.residual_draws import (
    Reach,
    can_be_anchored,
    is_curved_in,
    linear_slopes,
)
from bayesmiss.estimators.imputation.chained.state import Predictors, State
from bayesmiss.numerics.linalg import Array

# From a column's name, some of its gaps and its value at each bin, to a change in log chance.
Tilt = Callable[[str, Array, Array], Array | float]
_RUN = 3000  # rows
_WHITENING_RIDGE = 1e-3
_MATCHES = 5
_MOST_WITH_CURVES, _MOST_PARAMETERS = 600, 3000  # of an unordered category's law


class ColumnImputer:
    """It holds one column's law, and the sums over imputations that influence values need."""

    def __init__(self, state: State, column: ChainColumn, rows: Array, others: Predictors) -> None:
        self._state, self.column, self.others = state, column, others
        self.observed, self.gaps = rows[~column.gaps[rows]], rows[column.gaps[rows]]
        self._weights = state.weights[self.observed]
        self._bins = Bins.of(
            column.values[self.observed], self._weights, is_category=column.is_category
        )
        self._distribution: BinDistribution | None = None
        self.anchored = False
        # By cut between two levels, how far each gap's log odds is from crossing it.
        self.margins = np.zeros((state.n_cuts(column), len(self.gaps)))
        self._sums: dict[str, Array] = {}

    def match_means(self, names: Sequence[str], rng: np.random.Generator) -> None:
        """A rough fill to start from: a donor whose linear prediction from ``names`` is near."""
        state, column = self._state, self.column
        others = Predictors(names)
        if self.others.loadings is not None:
            others = replace(self.others, names=[n for n in self.others.names if n in names])
        x, values = state.main_effects(others, self.observed), column.values[self.observed]
        slopes = linear_slopes(x, column.on_scale(values), self._weights)
        fitted = slopes @ x
        order = np.lexsort((rng.random(len(fitted)), fitted))
        wanted = slopes @ state.main_effects(others, self.gaps)
        # Equal predictions, as from a few categories, make one pool of donors.
        slack = 1e-9 * np.abs(fitted).max()
        first = np.searchsorted(fitted[order], wanted - slack) - _MATCHES
        last = np.searchsorted(fitted[order], wanted + slack) + _MATCHES
        first, last = np.maximum(first, 0), np.minimum(last, len(order))
        places = first + (rng.random(len(wanted)) * (last - first)).astype(int)
        state.fill(column, self.gaps, values[order[places]])

    def reach(self, others: Predictors | None = None) -> Reach:
        state, rows = self._state, np.concatenate([self.observed, self.gaps])
        linear = state.predictors(self.column.name, others or self.others, rows)["linear"]
        return Reach.of(linear, self.column.on_scale(self.column.values[rows]), state.weights[rows])

    def consider_anchor(self) -> None:
        if not can_be_anchored(self.column):
            return
        reach = self.reach()
        if not reach.extrapolates and reach.is_determined and self._state.formula is not None:
            # Blur matters only between the formula's own columns.
            own = self._state.formula.data.formula_columns
            others = [name for name in self.others.names if name in own]
            if self.column.name not in own or not others:
                return
            reach = self.reach(Predictors(others))
            needed = reach.is_determined
        else:
            needed = reach.extrapolates or reach.is_determined
        self.anchored = needed and (reach.rules_out_donors or not self._is_curved())

    def _is_curved(self) -> bool:
        """Donors follow a curved relation better than a line and its residuals do."""
        blocks = self._state.predictors(self.column.name, self.others, self.observed)
        blocks.pop("shrunk", None)
        target = self.column.on_scale(self.column.values[self.observed])
        return is_curved_in(blocks["linear"], np.concatenate(list(blocks.values())), target)

    def visit(self, rng: np.random.Generator, tilt: Tilt | None, *, kept: bool) -> None:
        """Refit the law and draw the gaps. ``kept`` says that this imputation will be used."""
        state, column = self._state, self.column
        if len(self._bins) == 1:
            return
        if self.anchored:
            self._take_residuals()
        if self._distribution is None:
            self._whiten()
        observed = [
            self._rows(self.observed[run], self._bins.which[run]) for run in _runs(self.observed)
        ]
        if self._distribution is None:
            self._distribution = BinDistribution(
                self._bins, observed, self._groups, unordered=column.is_unordered
            )
        distribution = self._distribution
        fitted, theta = distribution.fit(self._bins, observed), distribution.drawn(rng)
        luck, values, scores = rng.random(len(self.gaps)), np.empty(len(self.gaps)), []
        for run in _runs(self.gaps):
            gaps = self.gaps[run]
            rows = self._rows(gaps, None)
            own = 0.0 if tilt is None else tilt(column.name, gaps, self._nodes(gaps))
            chances = distribution.chances(theta, rows, own)
            bins, drawn = self._bins.draw(chances, luck[run])
            values[run] = column.from_scale(self._anchor(gaps) + drawn) if self.anchored else drawn
            if len(self.margins):
                is_above = self._bins.means > column.support[:-1, None]
                odds = is_above @ chances / (~is_above @ chances)
                self.margins[:, run] = np.log(odds) + logit(luck[run])
            if kept:
                scores.append(distribution.scores(rows, chances, bins))
        state.fill(column, self.gaps, values)
        if kept:
            self._gap_scores = np.concatenate(scores, axis=1)
            self._add_seen(distribution, observed, fitted)

    def add_influence(self, influence: Array) -> None:
        """Accumulate the covariance of the imputation scores with each row's influence."""
        if self._distribution is not None:
            self._add("gaps", self._gap_scores)
            self._add("cross", self._gap_scores @ influence[self.gaps])

    def influence_through_model(self, mean_influence: Array, count: int) -> Array | float:
        """That of the rows where the column was seen, through the fit of its imputation model."""
        if self._distribution is None:
            return 0.0
        sums = self._sums
        covariance = (sums["cross"] - sums["gaps"] @ mean_influence[self.gaps]) / (count - 1)
        per_score = (sums["inverse"] @ covariance / count**2).astype(np.float32)
        found = [sums[f"seen {k}"].T @ per_score for k in range(len(_runs(self.observed)))]
        return self._weights[:, None] * np.concatenate(found)

    def _add_seen(
        self, distribution: BinDistribution, observed: Sequence[BinRows], chances: Sequence[Array]
    ) -> None:
        self._add("inverse", distribution.inverse_information)
        for k, (rows, own) in enumerate(zip(observed, chances, strict=True)):
            assert rows.bins is not None
            self._add(f"seen {k}", distribution.scores(rows, own, rows.bins))

    def _add(self, key: str, values: Array) -> None:
        if key in self._sums:
            self._sums[key] += values
        else:
            self._sums[key] = values.copy()

    def _linear(self, rows: Array) -> Array:
        return self._state.predictors(self.column.name, self.others, rows)["linear"]

    def _take_residuals(self) -> None:
        x = self._linear(self.observed)
        target = self.column.on_scale(self.column.values[self.observed])
        self._slopes = linear_slopes(x, target, self._weights)
        self._bins = Bins.by_rank(target - self._slopes @ x, self._weights)

    def _anchor(self, rows: Array) -> Array:
        return self._slopes @ self._linear(rows)

    def _nodes(self, rows: Array) -> Array:
        """The column's value at each bin, as (bins, rows) or (bins, 1)."""
        means = self._bins.means[:, None]
        return self.column.from_scale(self._anchor(rows) + means) if self.anchored else means

    def _whiten(self) -> None:
        """Fix the map that makes the predictors nearly orthonormal, the linear ones first."""
        rows = np.concatenate([self.observed, self.gaps])
        blocks = self._state.predictors(self.column.name, self.others, rows)
        levels = len(self._bins) - 1 if self.column.is_unordered else 1
        self._kinds = list(blocks)
        if levels > 1 and levels * sum(map(len, blocks.values())) > _MOST_WITH_CURVES:
            self._kinds = [kind for kind in blocks if kind in ("linear", "shrunk")]
            if levels * sum(len(blocks[kind]) for kind in self._kinds) > _MOST_WITH_CURVES:
                self._kinds = ["linear"]
        if levels > 1 and levels * len(blocks["linear"]) > _MOST_PARAMETERS:
            raise DataError(
                f"'{self.column.name}' has {levels + 1} levels, too many to impute from "
                f"{len(blocks['linear'])} predictors. Merge its levels, or leave it out."
            )
        self._groups = ["constant", *[kind for kind in self._kinds for _ in blocks[kind]][1:]]
        h = np.concatenate([blocks[kind] for kind in self._kinds])
        root = np.linalg.cholesky(h @ h.T / len(rows) + _WHITENING_RIDGE * np.eye(len(h)))
        self._whitener = solve_triangular(root, np.eye(len(h)), lower=True)

    def _rows(self, rows: Array, bins: Array | None) -> BinRows:
        state, name = self._state, self.column.name
        blocks = state.predictors(name, self.others, rows)
        h = self._whitener @ np.concatenate([blocks[kind] for kind in self._kinds])
        likelihood = None
        if state.formula is not None and self._uses_likelihood:
            likelihood = state.formula.log_likelihood(name, self._nodes(rows), rows)
        return BinRows(h, likelihood, state.weights[rows], bins)

    @property
    def _uses_likelihood(self) -> bool:
        """An outcome's own log-likelihood would let its few largest values decide its law."""
        assert self._state.formula is not None
        problem, name = self._state.formula.problem, self.column.name
        if name in self._state.formula.data.items:
            return name == problem.outcome.column and problem.distribution.is_binary
        return name in problem.covariates


def _runs(rows: Array) -> list[slice]:
    return [slice(first, first + _RUN) for first in range(0, len(rows), _RUN)]
