"""The chains of data augmentation for one group of rows."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import logit, softmax

from bayesmiss.designs.survival.part import HazardPart
from bayesmiss.estimators.imputation.compatible.draws import UNLIMITED, Child, Conditional, Limits
from bayesmiss.estimators.imputation.compatible.factor import ChainRegression, Filled, marked
from bayesmiss.estimators.survival.hazard_factor import ChainHazard
from bayesmiss.nuisance.joint import JointModel
from bayesmiss.numerics.batched import Fits, RowBlock
from bayesmiss.numerics.linalg import Array

MOST_SWEEPS = 300
_BATCH = 1_000_000  # entries of a model matrix that are held at once
_RIDGE = 0.05  # keeps a separated imputation model finite, and is otherwise imperceptible


def batches(count: int, size: int) -> Iterator[slice]:
    """Runs of chains, as many at a time as memory allows if each takes ``size`` numbers."""
    step = max(_BATCH // max(size, 1), 1)
    return (slice(first, min(first + step, count)) for first in range(0, count, step))


def cut(filled: Filled, chains: slice, among: Array | slice = slice(None)) -> dict[str, Array]:
    return {name: np.ascontiguousarray(values[chains, among]) for name, values in filled.items()}


@dataclass(frozen=True, eq=False)
class Group:
    """Whose missing values are filled, and from which complete rows."""

    complete: Array
    rows: Array
    held: Mapping[str, float]


class Chains:
    """A column that no factor reads is a *leaf*. It says nothing, so it is drawn last, once."""

    def __init__(
        self, joint: JointModel, group: Group, count: int, rng: np.random.Generator
    ) -> None:
        self.rows = group.rows
        self.complete = group.complete
        self.count = count
        self._rng = rng
        self.factors = [
            (ChainHazard if isinstance(part, HazardPart) else ChainRegression)(
                joint, part, group.complete, group.rows, group.held
            )
            for part in joint.parts
        ]
        owners = [f for f in self.factors if f.part in joint.incomplete_parts]
        # The column that a sensitivity analysis shifts comes last among its kind.
        owners.sort(key=lambda factor: factor.part is joint.missing_part)
        self._missing = {f.column: np.isnan(f.regression.v[self.rows]) for f in owners}
        self._inner = [f for f in owners if any(f.column in each.reads for each in self.factors)]
        self._leaves = [f for f in owners if f not in self._inner]
        self._counts = {
            f: ~self._missing[f.column]
            if f in self._leaves
            else np.ones(len(self.rows), dtype=bool)
            for f in self.factors
        }
        self.filled = {
            f.column: np.where(
                self._missing[f.column],
                rng.choice(f.complete.v, (count, len(self.rows))),
                f.regression.v[self.rows],
            )
            for f in owners
        }
        for factor in self.factors:
            factor.require_no_new_terms(self.filled)
        self.theta = {f: np.zeros((count, f.size)) for f in self.factors}
        # What a shift needs of the last draws: a binary column's margin; a count's log mean.
        self.latent = {f.column: np.full((count, len(self.rows)), np.nan) for f in owners}
        self.cuts = {
            (f.column, k): np.full((count, len(self.rows)), np.nan)
            for f in owners
            if f.distribution.is_ordinal
            for k in range(len(f.regression.levels) - 1)
        }
        self.log_shapes = {
            f.column: np.full((count, len(self.rows)), np.nan)
            for f in self._leaves
            if f.distribution.is_count
        }
        self.uniforms = {f.column: rng.random((count, len(self.rows))) for f in self._leaves}
        self._centres = {f: np.zeros((count, f.n_fitted)) for f in self.factors}
        self._size = (len(self.rows) + len(group.complete)) * max(f.size for f in self.factors)

    def settle(self, *, pooled: bool) -> int:
        """Sweep until the start is forgotten; return how often, or more than the limit if not.

        ``pooled`` gives every chain the mean of their estimates instead of a draw, which is EM.
        """
        first = {}
        for factor in self.factors:
            block = factor.complete
            start = np.zeros((1, factor.n_fitted))
            if factor.distribution.is_count:
                start[:, : len(block.x)] += (
                    block.x @ (np.log(block.v + 0.5) - block.offset) / len(block.v)
                )
            first[factor] = fit = factor.fit([block], start, _RIDGE)
            self._centres[factor][:] = fit.theta
            self._update(factor, slice(None), fit, len(block.v), pooled)
        if not self._inner and len(self._leaves) == 1:
            return 0
        for sweep in range(1, MOST_SWEEPS + 1):
            self.impute(0.8)
            needs = [self._refit(f, first[f].theta[0], pooled) for f in self.factors]
            if sweep >= max(needs):
                return sweep
        return MOST_SWEEPS + 1

    def impute(self, share: float, limits: Mapping[str, Limits] | None = None) -> None:
        """Draw the columns that other factors read."""
        for factor in self._inner:
            self._draw(factor, share, (limits or {}).get(factor.column, UNLIMITED))

    def finish(self, limits: Mapping[str, Limits]) -> None:
        self.impute(0.98, limits)
        for factor in self._leaves:
            self._draw(factor, 0.98, limits.get(factor.column, UNLIMITED))

    def batches(self) -> Iterator[slice]:
        return batches(self.count, self._size)

    def _draw(self, own: ChainRegression, share: float, limits: Limits) -> None:
        name = own.column
        among = marked(self._missing[own.column])
        for chains in self.batches() if self._missing[name].any() else ():
            children = [
                Child(f, self.theta[f][chains], self._counts[f][among])
                for f in self.factors
                if name in f.reads
            ]
            filled = cut(self.filled, chains, among)
            distribution = Conditional(own, self.theta[own][chains], children, filled, among)
            if own.distribution.is_ordinal:
                at_most = np.cumsum(softmax(distribution.log_probabilities(), axis=0), axis=0)[:-1]
                margins = self._rng.logistic(size=at_most.shape[1:]) - logit(np.minimum(at_most, 1))
                for k, margin in enumerate(margins):
                    self.cuts[name, k][chains, among] = margin
                values = (margins > 0).sum(axis=0)
            elif own.distribution.has_levels:
                margins = distribution.log_probabilities()
                # With Gumbel noise added, the largest is a draw.
                margins = margins + self._rng.gumbel(size=margins.shape)
                self.latent[name][chains, among] = margins[1] - margins[0]
                values = margins.argmax(axis=0)
            elif own.distribution.is_count and not children and limits == UNLIMITED:
                predictors = distribution.own_predictors()
                self.latent[name][chains, among] = predictors[0]
                if own.distribution.extras:
                    self.log_shapes[name][chains, among] = predictors[1]
                values = own.distribution.quantile(self.uniforms[name][chains, among], predictors)
            else:
                values = distribution.draw(self._rng, limits, share)
            self.filled[name][chains, among] = values

    def _refit(self, factor: ChainRegression, first: Array, pooled: bool) -> float:
        """New parameters for one factor. Returns the sweeps that its slowest coefficient needs."""
        among = marked(self._counts[factor])
        centres = self._centres[factor]
        n = len(self.complete) + int(self._counts[factor].sum())
        within = np.zeros(factor.n_fitted)
        for chains in self.batches():
            blocks: list[RowBlock] = [factor.complete]
            blocks.append(factor.block(cut(self.filled, chains, among), among))
            fits = factor.fit(blocks, centres[chains], _RIDGE, slack=0.5)
            centres[chains] = fits.theta
            cov = self._update(factor, chains, fits, n, pooled)
            within += np.diagonal(cov, axis1=1, axis2=2).sum(axis=0) / self.count
        ratio = centres.var(axis=0, ddof=1) / within
        if pooled:
            self.theta[factor][:] = self.theta[factor].mean(axis=0)
            weights = np.append(factor.complete.weights, factor.weights[among])
            ratio = np.minimum(ratio * weights.sum() / (weights @ weights), 0.95)
            ratio = ratio / (1 - ratio)
        # Each sweep leaves the share ratio / (1 + ratio) of the way still to go.
        distance = np.abs(centres.mean(axis=0) - first) / np.sqrt(within * (1 + ratio))
        return float(((1 + ratio) * (3.5 + np.log1p(distance))).max())

    def _update(
        self, factor: ChainRegression, chains: slice, fits: Fits, n: int, pooled: bool
    ) -> Array:
        """Draw from the posterior given the filled data; return the coefficients' covariance."""
        theta = self.theta[factor][chains]
        size = factor.n_fitted
        cov = np.linalg.inv(fits.information)
        if factor.part.estimates_sd:
            total = factor.complete.weights.sum()
            if n > len(self.complete):
                total += factor.weights[self._counts[factor]].sum()
            divisor = total if pooled else self._rng.chisquare(n - size, len(theta))
            theta[:, -1] = 0.5 * np.log(np.maximum(fits.squares, 1e-18) / divisor)
            cov = cov * np.exp(2 * theta[:, -1, None, None])
        elif factor.part.log_sd is not None:
            cov = cov * np.exp(2 * factor.part.log_sd)
        noise = np.linalg.cholesky(cov) @ self._rng.standard_normal((len(theta), size, 1))
        theta[:, :size] = fits.theta if pooled else fits.theta + noise[..., 0]
        return cov
