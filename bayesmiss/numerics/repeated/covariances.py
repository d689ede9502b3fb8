"""The covariance of a subject's visits, as a function of its parameters."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesmiss.numerics.linalg import Array

_COMPLEX_STEP = 1e-30
_STEP = 1e-5


@dataclass(frozen=True)
class Structure:
    """Unstructured, the parameters are the entries; otherwise log SDs, and then correlations.

    Functions of ``theta`` take any number of leading axes.
    """

    name: str
    visits: int
    places: tuple[int, ...] = ()  # of the visits among those planned, if some are passed over

    @property
    def is_unstructured(self) -> bool:
        return self.name == "unstructured"

    @property
    def size(self) -> int:
        if self.is_unstructured:
            return len(self._unit_matrices)
        return self._n_sds + (int(self._lags.max()) if self.name.startswith("toeplitz") else 1)

    def start(self, variances: Array, correlation: float = 0.0) -> Array:
        """Parameters that give about these variances."""
        if self.is_unstructured:
            return np.diag(variances)[np.tril_indices(self.visits)]
        if self.name.startswith("ar1") and not (self._lags == 1).any():
            # With no two visits adjacent, the likelihood has no slope at a correlation of 0.
            correlation = correlation or 0.5
        own = variances if self._n_sds > 1 else variances.mean(keepdims=True)
        return np.append(0.5 * np.log(own), np.full(self.size - self._n_sds, correlation))

    def matrix(self, theta: Array) -> Array:
        if self.is_unstructured:
            return np.tensordot(theta, self._unit_matrices, 1)
        sds = np.exp(theta[..., : self._n_sds])
        rho = theta[..., self._n_sds :]
        if not self.name.startswith("toeplitz"):
            rho = np.repeat(rho, self._lags.max(), axis=-1)
        if self.name.startswith("ar1"):
            rho = np.cumprod(rho, axis=-1)
        by_lag = np.concatenate([np.ones_like(rho[..., :1]), rho], axis=-1)
        return sds[..., :, None] * sds[..., None, :] * by_lag[..., self._lags]

    def slopes(self, theta: Array) -> Array:
        """The matrix's derivatives, as (..., parameters, J, J)."""
        if self.is_unstructured:
            return self._unit_matrices
        steps = theta[..., None, :] + 1j * _COMPLEX_STEP * np.eye(self.size)
        return self.matrix(steps).imag / _COMPLEX_STEP

    def gradient(self, theta: Array, by_entry: Array) -> Array:
        """From a function's derivatives in the matrix's entries to those in ``theta``."""
        if self.is_unstructured:
            return np.tensordot(by_entry, self._unit_matrices, ((-2, -1), (1, 2)))
        return np.einsum("...rjl,...jl->...r", self.slopes(theta), by_entry)

    def curvature(self, theta: Array, by_entry: Array) -> Array:
        """The part of that function's Hessian that comes from the matrix's second derivatives."""
        if self.is_unstructured:
            return np.zeros((self.size, self.size))
        steps = _STEP * np.eye(self.size)
        change = self.gradient(theta + steps, by_entry) - self.gradient(theta - steps, by_entry)
        return (change + change.T) / (4 * _STEP)

    def is_identified(self, observed_together: Array) -> bool:
        """Whether the entries for the pairs of visits in this mask determine the parameters."""
        theta = self.start(np.ones(self.visits), 0.5)
        return bool(np.linalg.matrix_rank(self.slopes(theta)[:, observed_together]) == self.size)

    @cached_property
    def _lags(self) -> Array:
        places = np.array(self.places or range(self.visits))
        lags = np.abs(places[:, None] - places)
        if self.name.startswith("toeplitz"):
            # A lag that no two visits have needs no correlation.
            return np.searchsorted(np.unique(lags), lags)
        # If every lag were even, the sign of the correlation would not be identified.
        return lags // np.gcd.reduce(lags, axis=None, initial=0).clip(1)

    @property
    def _n_sds(self) -> int:
        return self.visits if self.name.endswith("heterogeneous") else 1

    @cached_property
    def _unit_matrices(self) -> Array:
        rows, columns = np.tril_indices(self.visits)
        found = np.zeros((len(rows), self.visits, self.visits))
        entries = np.arange(len(rows))
        found[entries, rows, columns] = found[entries, columns, rows] = 1
        return found


def inverse_of_observed(cov: Array, observed: Array) -> Array:
    """The inverse of the block of the observed visits, with zeros around it."""
    both = observed[..., :, None] & observed[..., None, :]
    return np.linalg.inv(observed_block(cov, observed)) * both


def observed_block(cov: Array, observed: Array) -> Array:
    """That block, with the identity for the other visits, which changes no determinant."""
    both = observed[..., :, None] & observed[..., None, :]
    return np.where(both, cov, np.eye(observed.shape[-1]))
