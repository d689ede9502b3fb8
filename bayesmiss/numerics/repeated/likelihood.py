"""The mixed model for repeated measures, by maximum likelihood or REML.

Subject i has y ~ N(X b, S). W is the inverse of the observed block of S, e = y - X b, and
F = (sum X'WX)^-1. With k = 1 for REML and 0 otherwise, the log-likelihood's derivative in the
entries of S is the sum of (W K W - W) / 2, where K = e e' + k X F X'. E_r is dS / d theta_r.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from bayesmiss.errors import ConvergenceError
from bayesmiss.numerics.linalg import Array, inverse_condition
from bayesmiss.numerics.repeated.covariances import Structure, inverse_of_observed, observed_block
from bayesmiss.numerics.repeated.records import Records, cross_products

_ITERATIONS = 100
_HALVINGS = 30
_CONVERGED = 1e-13  # twice the gain in log-likelihood that one more step promises
_NEAR = 1.0  # the same, from which Newton's steps take over


@dataclass(frozen=True, eq=False)
class Mixed:
    """The model at some covariance parameters, with the coefficients that are best for those."""

    records: Records
    structure: Structure
    reml: bool
    theta: Array  # (groups, parameters)

    @cached_property
    def covariances(self) -> Array:
        return self.structure.matrix(self.theta)

    @property
    def coefficients(self) -> Array:
        return self.records.origin - self._to_residual[:-1]

    @cached_property
    def cov(self) -> Array:
        """F, that of the coefficients if S were known."""
        return np.linalg.inv(self._normal_equations[:-1, :-1])

    @cached_property
    def loglik(self) -> float:
        if not np.isfinite(self.covariances).all():
            return -np.inf
        if np.linalg.eigvalsh(self.covariances).min() <= 0:
            return -np.inf
        records = self.records
        count = records.counts @ records.observed.sum(axis=1)
        blocks = observed_block(self.covariances[records.group], records.observed)
        deviance = records.counts @ np.linalg.slogdet(blocks)[1] + count * np.log(2 * np.pi)
        deviance += self._to_residual @ self._normal_equations @ self._to_residual
        if self.reml:
            deviance -= np.linalg.slogdet(2 * np.pi * self.cov)[1]
        return float(-deviance / 2)

    @cached_property
    def score(self) -> Array:
        return self.structure.gradient(self.theta, self._by_entry).ravel()

    @cached_property
    def scoring_matrix(self) -> Array:
        """The expected information of plain maximum likelihood, which is never indefinite."""
        return self._traces(self.records.counts[:, None, None] * self._w / 2)

    @cached_property
    def information(self) -> Array:
        """The observed information about the covariance parameters."""
        found = self._traces(self._wkw) - self.scoring_matrix
        found -= block_diag(*map(self.structure.curvature, self.theta, self._by_entry))
        found -= self._u @ self.cov @ self._u.T
        if self.reml:
            products = self.cov @ self._p
            found -= np.tensordot(products, products, ((1, 2), (2, 1))) / 2
        return found

    @cached_property
    def theta_cov(self) -> Array:
        return np.linalg.inv(self.information)

    @property
    def cov_slopes(self) -> Array:
        """The derivatives of F, along axes on which the parameters have independent unit errors."""
        return np.tensordot(np.linalg.cholesky(self.theta_cov).T, self.cov @ self._p @ self.cov, 1)

    @property
    def kenward_roger_cov(self) -> Array:
        """Kenward-Roger, less the second derivatives of S, so that no parametrisation matters."""
        middle = np.zeros_like(self._w)
        for group, slopes in enumerate(self._slopes):
            place = slice(group * self.structure.size, (group + 1) * self.structure.size)
            own = self.records.group == group
            weighted = np.tensordot(self.theta_cov[place, place], slopes, 1)
            pairs = np.tensordot(slopes, weighted, (0, 0))
            middle[own] = np.tensordot(self._w[own], pairs, ((1, 2), (1, 2)))
        wx = self._wz[..., :-1]
        patterns = self.records.stacked[1]
        inner = np.tensordot(wx, middle[patterns] @ wx, ((0, 1), (0, 1)))
        inner -= np.sum(self._p @ self.cov @ np.tensordot(self.theta_cov, self._p, 1), axis=0)
        return self.cov + 2 * self.cov @ inner @ self.cov

    @cached_property
    def influence(self) -> tuple[Array, Array, Array]:
        """Each subject's on the coefficients if S were known; on them as it is; and on theta."""
        records = self.records
        w = self._w[records.pattern_of]
        groups = records.group[records.pattern_of]
        wz = w @ records.z
        known = np.einsum("ijp,ij->ip", records.z[..., :-1], wz @ self._to_residual) @ self.cov
        by_entry = (wz @ self._to_k @ wz.mT - w) / 2
        scores = np.zeros((len(w), *self.theta.shape))
        for group, slopes in enumerate(self._slopes):
            own = groups == group
            scores[own, group] = np.tensordot(by_entry[own], slopes, ((1, 2), (1, 2)))
        on_theta = (scores.reshape(len(w), -1) - known @ self._u.T) @ self.theta_cov
        return known, known - on_theta @ self._u @ self.cov, on_theta

    def moved(self, step: Array) -> "Mixed":
        theta = self.theta + step.reshape(self.theta.shape)
        return Mixed(self.records, self.structure, self.reml, theta)

    @cached_property
    def _w(self) -> Array:
        return inverse_of_observed(self.covariances[self.records.group], self.records.observed)

    @cached_property
    def _wz(self) -> Array:
        z, patterns, _ = self.records.stacked
        return self._w[patterns] @ z

    @cached_property
    def _normal_equations(self) -> Array:
        return np.tensordot(self.records.stacked[0], self._wz, ((0, 1), (0, 1)))

    @cached_property
    def _to_residual(self) -> Array:
        """z times this is e."""
        return np.append(-self.cov @ self._normal_equations[:-1, -1], 1)

    @cached_property
    def _to_k(self) -> Array:
        """z times this times z' is K."""
        found = np.outer(self._to_residual, self._to_residual)
        if self.reml:
            found[:-1, :-1] += self.cov
        return found

    @cached_property
    def _wkw(self) -> Array:
        """Summed over each pattern's subjects."""
        return np.add.reduceat(self._wz @ self._to_k @ self._wz.mT, self.records.stacked[2])

    @cached_property
    def _by_entry(self) -> Array:
        own = (self._wkw - self.records.counts[:, None, None] * self._w) / 2
        return np.array([own[self.records.group == g].sum(axis=0) for g in range(len(self.theta))])

    @cached_property
    def _slopes(self) -> list[Array]:
        return [self.structure.slopes(own) for own in self.theta]

    @cached_property
    def _through_slopes(self) -> Array:
        """For each parameter, the sum of z' W E_r W z."""
        groups = self.records.group[self.records.stacked[1]]
        width = self._wz.shape[2]
        parts = []
        for group, slopes in enumerate(self._slopes):
            wz = self._wz[groups == group]
            parts.append(slopes.reshape(len(slopes), -1) @ cross_products(wz, wz))
        return np.concatenate(parts).reshape(-1, width, width)

    @property
    def _p(self) -> Array:
        """P_r, the sum of X' W E_r W X."""
        return self._through_slopes[:, :-1, :-1]

    @cached_property
    def _u(self) -> Array:
        """U_r, the sum of X' W E_r W e."""
        return self._through_slopes[:, :-1] @ self._to_residual

    def _traces(self, by_pattern: Array) -> Array:
        """The sum over patterns of tr(E_r W E_s M), where M is ``by_pattern``."""
        blocks = []
        for group, slopes in enumerate(self._slopes):
            own = self.records.group == group
            flat = slopes.reshape(len(slopes), -1)
            blocks.append(flat @ cross_products(self._w[own], by_pattern[own]) @ flat.T)
        return block_diag(*blocks)


def fit_mixed(
    records: Records, structure: Structure, *, reml: bool, start: Array | None = None
) -> Mixed:
    """Fisher scoring from independent visits, and then Newton's method."""
    if start is None:
        start = np.array([structure.start(records.variances(g)) for g in range(records.n_groups)])
    at = Mixed(records, structure, reml, start)
    for _ in range(_ITERATIONS):
        if inverse_condition(at.scoring_matrix) < 1e-13:
            break
        step = np.linalg.solve(at.scoring_matrix, at.score)
        if step @ at.score < _NEAR and np.linalg.eigvalsh(at.information)[0] > 0:
            step = at.theta_cov @ at.score
            if step @ at.score < _CONVERGED:
                return at
        rounding = 1e-12 * (1 + abs(at.loglik))
        trials = (at.moved(step / 2**k) for k in range(_HALVINGS))
        better = next((each for each in trials if each.loglik > at.loglik - rounding), None)
        if better is None:
            break
        at = better
    raise ConvergenceError(
        "The likelihood has no maximum, as the visits' covariance becomes singular. Too few "
        "subjects may be observed at some visits, or one visit may repeat another. Try a simpler "
        "covariance=, such as 'toeplitz' or 'ar1'."
    )
