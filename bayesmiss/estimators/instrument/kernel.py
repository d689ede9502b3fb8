"""Step 1 with a kernel estimate of p(w | z) in place of a model for it."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from bayesmiss.data.table import stacked
from bayesmiss.errors import SpecificationError
from bayesmiss.estimators.instrument.model import InstrumentModel
from bayesmiss.estimators.instrument.pseudo import Predictor, PseudoLikelihood
from bayesmiss.nuisance.windows import matched_exactly
from bayesmiss.numerics.kernels import product_kernel
from bayesmiss.numerics.linalg import Array
from bayesmiss.numerics.quadrature import EmpiricalRule, exact_rule
from bayesmiss.request.options import Options

MAX_ROWS = 5000
_BLOCK = 256


class KernelPseudoLikelihood(PseudoLikelihood):
    """p(w_i | z_j) is ``sum_k K(w_i, w_k) K(z_j, z_k) / sum_k K(z_j, z_k)`` within i's stratum."""

    # The variance takes matrix products by block, which are slow on a few rows at a time.
    least_block = 64

    def __init__(self, model: InstrumentModel, half_widths: dict[str, float]) -> None:
        problem = model.problem
        if problem.n > MAX_ROWS:
            raise SpecificationError(
                f"The kernel variant takes at most {MAX_ROWS:,} rows, because its time grows with "
                f"their cube, and there are {problem.n:,}. Use the method 'surrogate', with a "
                "flexible covariate_model for the complete covariates."
            )
        strata = [name for name in model.observed if half_widths[name] == 0]
        # With no covariate to smooth over, the strata alone are exact.
        smoothed = model.instruments if len(strata) < len(model.observed) else ()
        self._w = stacked(problem.table, model.observed)
        self._z = stacked(problem.table, [*smoothed, *strata])
        self._points = stacked(problem.table, [*model.instruments, *strata])
        self._w_widths = np.array([half_widths[name] for name in model.observed])
        self._z_widths = np.array([half_widths[name] for name in [*smoothed, *strata]])
        super().__init__(model)

    def _rule(self, z: Array) -> EmpiricalRule:
        # The kernel estimate is not smooth in z, so the sum cannot be compressed.
        rule = exact_rule(self._points, self.model.problem.weights)
        return replace(rule, nodes=rule.nodes[:, : z.shape[1]])

    @cached_property
    def _smoother(self) -> Array:
        """(nodes, rows): each row's share, for one unit of its weight, in the average at a node."""
        nodes = self._z[np.unique(self.rule.point_of_row, return_index=True)[1]]
        weights = self.model.problem.weights
        smoother = np.empty((len(nodes), len(weights)))
        for first in range(0, len(nodes), _BLOCK):
            kernel = product_kernel(nodes[first : first + _BLOCK], self._z, self._z_widths)
            total = kernel @ weights
            smoother[first : first + _BLOCK] = kernel / np.where(total > 0, total, np.inf)[:, None]
        return smoother

    @cached_property
    def _density(self) -> Array:
        """(complete rows, nodes): the estimate of p(w_i | z)."""
        density = np.empty((len(self._rows), len(self.rule.weights)))
        for first in range(0, len(density), _BLOCK):
            block = slice(first, first + _BLOCK)
            density[block] = (
                self._kernel_in_w(block) * self.model.problem.weights
            ) @ self._smoother.T
        # The paper keeps negative estimates, but they can take a row's sum through zero, where the
        # objective is unbounded.
        return np.maximum(density, 0, out=density)

    def _kernel_in_w(self, block: slice) -> Array:
        return product_kernel(self._w[self._rows[block]], self._w, self._w_widths)

    def _log_f(self, predictors: list[Predictor], block: slice) -> Array:
        density = self._density[block].copy()
        # A row left with no density anywhere is compared with itself, and so says nothing.
        empty = np.flatnonzero(~density.any(axis=1))
        density[empty, self.rule.point_of_row[self._rows[block][empty]]] = 1
        with np.errstate(divide="ignore"):
            return super()._log_f(predictors, block) + np.log(density)

    def _other_influence(
        self, predictors: list[Predictor], block: slice, mass: Array, means: Array
    ) -> Array:
        """Each row also moves the scores through the kernel estimate."""
        density = self._density[block]
        kernel = self._kernel_in_w(block)
        share = mass / np.where(density > 0, density, np.inf)
        influence = np.zeros((self.model.problem.n, self.model.size))
        for predictor in predictors:
            for term, entry in enumerate(range(predictor.place.start, predictor.place.stop)):
                slope = share * (means[:, entry, None] - predictor.score(term))
                influence[:, entry] = ((slope @ self._smoother) * kernel).sum(axis=0)
                influence[:, entry] -= (slope * density).sum(axis=0) @ self._smoother
        return influence


def choose_half_widths(model: InstrumentModel, options: Options) -> dict[str, float]:
    """Each column's half-width in its own units; 0 for those that are matched exactly."""
    problem = model.problem
    widths = dict.fromkeys((*model.observed, *model.instruments), 0.0)
    strata = matched_exactly(problem, options, list(widths), "a complete covariate or a surrogate")
    for name in widths.keys() - strata:
        default = float(problem.table[name].values.std() * problem.n ** (-1 / 6))
        widths[name] = options.bandwidth.get(name, default)
    return widths
