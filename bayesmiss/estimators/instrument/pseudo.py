r"""Step 1: the pseudo-likelihood, equation (1.3) of the paper with the factor p(w | z) added.

With :math:`f_i(z) = p(y_i | u_i, w_i, z) p(u_i | w_i, z) p(w_i | z)`, it is

.. math:: \sum_{i\ complete} \{\log f_i(z_i) - \log \sum_{j=1}^N f_i(z_j)\}.

The inner sum runs over the nodes of a short rule for the empirical law of z.
"""

from collections.abc import Iterable, Iterator
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import add

import numpy as np

from bayesmiss.estimators.instrument.model import InstrumentModel
from bayesmiss.estimators.instrument.separated import SeparatedDesign
from bayesmiss.numerics.distribution import Density
from bayesmiss.numerics.glm import evaluate_glm
from bayesmiss.numerics.linalg import Array
from bayesmiss.numerics.quadrature import EmpiricalRule, empirical_rule
from bayesmiss.problem.regression import Regression

_SCOUTS = 500  # rows
_BLOCK = 32_000  # pairs of row and node held at once: small enough for the processor's cache
_KEPT = 5_000_000  # the most pairs for which the density of W is kept between evaluations


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The pseudo-likelihood, and its derivatives in the parameters of the outcome and of U."""

    value: float
    gradient: Array
    hessian: Array  # for the variance, with further columns for the parameters of W
    information: Array  # the sum over rows of the score's covariance given (y, u, w)
    rows: Array | None  # each row's entry in the estimating equations


@dataclass(frozen=True, eq=False)
class Predictor:
    """One linear predictor of one regression, over a block of rows and all the nodes."""

    place: slice
    loadings: Array
    basis: Array
    density: Density
    index: int  # among the predictors of its regression

    def over_nodes(self, mass: Array) -> Array:
        """For each row, the sum over nodes of mass times score."""
        moments = self.basis.T @ (mass * self.density.first[self.index]).T
        return (moments[:, :, None] * self.loadings).sum(axis=0)

    def score(self, term: int) -> Array:
        """One coefficient's score at every row and node."""
        return self.density.first[self.index] * (self.loadings[:, :, term].T @ self.basis.T)

    def over_rows(self, mass: Array) -> Array:
        """For each node, the sum over rows of mass times score."""
        weighted = (mass * self.density.first[self.index]).T
        return np.einsum("km,mkp->kp", self.basis, weighted @ self.loadings)

    def cross(self, other: "Predictor", mass: Array) -> Array:
        """The sum over rows and nodes of mass times the outer product of two designs."""
        products = (self.basis[:, :, None] * other.basis[:, None, :]).reshape(len(self.basis), -1)
        moments = (products.T @ mass.T).reshape(len(self.loadings), len(other.loadings), 1, -1)
        return ((self.loadings.mT[:, None] * moments) @ other.loadings).sum(axis=(0, 1))


class PseudoLikelihood:
    """Step 1 at one ``level`` of compression."""

    least_block = 16  # rows
    coarser: "PseudoLikelihood | None" = None

    def __init__(
        self,
        model: InstrumentModel,
        level: int = 0,
        designs: dict[Regression, SeparatedDesign] | None = None,
    ) -> None:
        problem, names = model.problem, model.instruments
        z = np.column_stack([problem.table[name].values for name in names])
        self.model, self.level = model, level
        self.rule = self._rule(z)
        self._rows = np.flatnonzero(problem.complete)
        # A factor that is free of z cancels between the two terms.
        self._designs = designs or {
            regression: SeparatedDesign.find(regression, names, self._rows, z)
            for regression in model.regressions
            if regression.model_matrix.reads(names).any()
        }
        self._bases = {
            r: model_matrix.basis(self.rule.nodes) for r, model_matrix in self._designs.items()
        }
        self._kept: dict[int, Array | float] = {}

    def _rule(self, z: Array) -> EmpiricalRule:
        problem = self.model.problem
        discrete = np.array([problem.is_discrete(name) for name in self.model.instruments])
        return empirical_rule(z, problem.weights, discrete, self.level)

    def _log_f(self, predictors: list[Predictor], block: slice) -> Array:
        """log f_i(z) for a block of complete rows, at every node."""
        own = [p for p in predictors if p.place.start < self.model.n_searched]
        return np.asarray(_log_density(own) + self._log_density_of_w(block))

    def _log_density_of_w(self, block: slice) -> Array | float:
        """Step 0 has settled it, so it is the same at every evaluation."""
        if block.start in self._kept:
            return self._kept[block.start]
        model = self.model
        log = _log_density(self._predictors(model.complete, model.start, block))
        if len(self._rows) * len(self.rule.weights) <= _KEPT:
            self._kept[block.start] = log
        return log

    def _other_influence(
        self, predictors: list[Predictor], block: slice, mass: Array, means: Array
    ) -> Array | float:
        """How each row moves a block's scores by any route but its own term and its z."""
        return 0.0

    @cached_property
    def starting_value(self) -> float:
        return self.evaluate(self.model.start, value_only=True).value

    @cached_property
    def finer(self) -> "PseudoLikelihood":
        finer = PseudoLikelihood(self.model, self.level + 1, self._designs)
        finer.coarser = self
        return finer

    def thinned(self) -> "PseudoLikelihood | None":
        """A quick likeness from fewer nodes and some of the complete rows, where there are many."""
        if len(self._rows) < 3 * _SCOUTS or self.rule.exact:
            return None
        other = copy(self.coarser or self)
        other._kept = {}
        kept = np.sort(np.random.default_rng(0).choice(len(self._rows), _SCOUTS, replace=False))
        other._rows = self._rows[kept]
        other._designs = {
            regression: replace(model_matrix, loadings=model_matrix.loadings[:, kept])
            for regression, model_matrix in self._designs.items()
        }
        return other

    def evaluate(
        self, theta: Array, *, for_variance: bool = False, value_only: bool = False
    ) -> Evaluation:
        """The value, up to a constant, and the derivatives at ``theta``.

        Only ``for_variance`` gives the rows, and the derivatives in the parameters of W's chain.
        """
        model, rule, searched = self.model, self.rule, self.model.n_searched
        regressions = model.regressions if for_variance else [model.outcome, *model.missing]
        size = model.size if for_variance else searched
        weights = model.problem.weights[self._rows]
        value, scores = 0.0, np.zeros((len(weights), searched))
        hessian, information = np.zeros((2, searched, size))
        at_nodes = np.zeros((len(rule.weights), searched))
        other: Array | float = 0.0
        for regression in (r for r in self._designs if r not in model.complete):
            place = model.places[regression]
            x, v = regression.x[self._rows], regression.v[self._rows]
            own = evaluate_glm(regression.distribution, x, v, weights, theta[place])
            value += own.loglik
            scores[:, place], hessian[place, place] = own.scores, own.hessian

        step = max(_BLOCK // len(rule.weights), self.least_block)
        for first in range(0, len(weights), step):
            block = slice(first, first + step)
            predictors = list(self._predictors(regressions, theta, block))
            log_f = self._log_f(predictors, block)
            top = log_f.max(axis=1, keepdims=True)
            kernel = np.exp(log_f - top)
            total = kernel @ rule.weights
            value -= float(weights[block] @ (np.log(total) + top[:, 0]))
            if value_only:
                continue
            kernel *= (weights[block] / total)[:, None]
            mass = kernel * rule.weights
            means = np.zeros((len(mass), size))
            for k, one in enumerate(predictors):
                means[:, one.place] = one.over_nodes(mass)
                if one.place.start < searched:
                    _add_curvature(one, predictors[k:], mass, hessian, information)
                    if for_variance:
                        at_nodes[:, one.place] += one.over_rows(kernel)
            scores[block] -= means[:, :searched]
            unweighted = means[:, :searched] / weights[block, None]
            information -= unweighted.T @ means
            if for_variance:
                at_nodes -= kernel.T @ unweighted
                other += self._other_influence(predictors, block, mass, unweighted)

        rows = None
        if for_variance:
            # Every row, complete or not, also moves the answer through the empirical law of z.
            rows = model.problem.weights[:, None] * (other - rule.at_rows(at_nodes))
            rows[self._rows] += scores
        return Evaluation(value, scores.sum(axis=0), hessian - information, information, rows)

    def _predictors(
        self, regressions: list[Regression], theta: Array, block: slice
    ) -> Iterator[Predictor]:
        for regression in regressions:
            if (model_matrix := self._designs.get(regression)) is None:
                continue
            start, width = self.model.places[regression].start, regression.width
            loadings, basis = model_matrix.loadings[:, block], self._bases[regression]
            stop = start + regression.n_coefficients
            pieces = [(slice(a, a + width), loadings, basis) for a in range(start, stop, width)]
            values = [(loadings @ theta[place]).T @ basis.T for place, _, _ in pieces]
            if regression.distribution.is_normal:
                ones = np.ones((1, loadings.shape[1], 1)), np.ones((len(basis), 1))
                pieces.append((slice(stop, stop + 1), *ones))
                values.append(theta[stop])
            at = regression.distribution.density(regression.v[self._rows[block], None], values)
            for index, piece in enumerate(pieces):
                yield Predictor(*piece, at, index)


def _log_density(predictors: Iterable[Predictor]) -> Array | float:
    logs = [p.density.log for p in predictors if p.index == 0]
    return reduce(add, logs) if logs else 0.0


def _add_curvature(
    one: Predictor, others: list[Predictor], mass: Array, hessian: Array, information: Array
) -> None:
    """Add one predictor's share of the denominator's second derivatives, symmetrically."""
    scored = mass * one.density.first[one.index]
    for other in others:
        blocks = [(information, one.cross(other, scored * other.density.first[other.index]))]
        if other.density is one.density:
            second = one.density.second[one.index][other.index]
            blocks.append((hessian, -one.cross(other, mass * second)))
        for matrix, block in blocks:
            matrix[one.place, other.place] += block
            if other is not one and other.place.start < len(matrix):
                matrix[other.place, one.place] += block.T
