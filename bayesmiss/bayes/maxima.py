"""Finding the maxima of a likelihood or posterior, with enough nodes to trust them."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import minimize

from bayesmiss.bayes.likelihood import Likelihood
from bayesmiss.numerics.glm import evaluate_glm, fit_glm
from bayesmiss.numerics.linalg import Array
from bayesmiss.numerics.solvers import ascend
from bayesmiss.working.joint import JointModel

_TILTS = (0.0, -2.0, 2.0)
_RIDGE = 0.16  # that of the default prior
# A mechanism with a slope beyond this, per standard deviation, is a step: the search ran away.
_STEEP = 25.0


@dataclass(frozen=True, eq=False)
class Start:
    """Complete-case estimates, and axes along which one unit is about a standard error."""

    theta: Array
    basis: Array

    @classmethod
    def of(cls, joint: JointModel) -> "Start":
        seen, weights = joint.problem.seen, joint.problem.weights
        thetas, roots = [], []
        for part in joint.parts:
            regression = part.regression
            if part is joint.mechanism:
                known = ~regression.design.reads(joint.problem.columns_with_gaps)
                theta = np.zeros(part.size)
                if known.any():
                    x = regression.x[:, known]
                    theta[known] = fit_glm("binomial", x, regression.v, weights, ridge=_RIDGE).theta
                at = evaluate_glm(
                    "binomial", regression.x[seen], regression.v[seen], weights[seen], theta
                )
                theta = theta / (1.6 if part.law == "probit" else 1)
            else:
                at = regression.fit(seen, weights, ridge=0 if part is joint.parts[0] else _RIDGE)
                theta = at.theta[: part.size]
            information = -at.hessian[: part.size, : part.size]
            thetas.append(theta)
            roots.append(np.linalg.inv(np.linalg.cholesky(information)).T)
        return cls(np.concatenate(thetas), block_diag(*roots))


@dataclass(frozen=True, eq=False)
class Peak:
    """Where one search ended."""

    likelihood: Likelihood  # with the nodes that suit this point
    theta: Array
    value: float
    cov: Array | None  # None if this is no maximum
    runaway: Array | None = None  # then, the direction of escape
    accurate: bool = True  # whether finer nodes would leave it where it is
    scores: Array = field(default_factory=lambda: np.empty(0))  # each row's, at a maximum

    @cached_property
    def root(self) -> Array:
        """At a maximum, axes along which one unit is a standard error."""
        assert self.cov is not None
        return np.linalg.cholesky(self.cov)


def find_peaks(likelihood: Likelihood, start: Start) -> list[Peak]:
    """Search from several starts, and return the distinct ends, highest first."""
    joint = likelihood.joint
    likelihood = _refined(likelihood.centred(start.theta), start.theta, start.basis, 0.05)[0]
    ends = []
    if len(joint.tilt):
        for tilt in _TILTS:
            theta = start.theta.copy()
            theta[joint.tilt[0]] = tilt
            # The other parameters adapt first; otherwise the search slides straight back.
            held = np.delete(_without(start.basis, joint.tilt[0]), joint.tilt[0], axis=1)
            ends.append(_unloaded(*_climb(*_climb(likelihood, theta, held, 0.05), start.basis)))
    else:
        ends.append(_climb(likelihood, start.theta, start.basis))
        if not joint.problem.outcome_is_missing:
            theta = start.theta.copy()
            theta[np.flatnonzero(joint.problem.outcome.design.reads([joint.missing.column]))] *= -1
            ends.append(_climb(likelihood, theta, start.basis))
    return distinct_peaks(ends, start.basis)


def distinct_peaks(ends: list[tuple[Likelihood, Array]], basis: Array) -> list[Peak]:
    """Finish the searches that have not merely found the same point, highest first."""
    peaks: list[Peak] = []
    for likelihood, theta in ends:
        if not any(_same(theta, peak) for peak in peaks):
            new = _finish(likelihood, theta, basis)
            if not any(_same(new.theta, peak) for peak in peaks):
                peaks.append(new)
    return sorted(peaks, key=lambda peak: -np.nan_to_num(peak.value, nan=-np.inf))


def _unloaded(likelihood: Likelihood, theta: Array) -> tuple[Likelihood, Array]:
    """Without its long arrays, which take less to build again than to keep for every search."""
    return replace(likelihood), theta


def _same(theta: Array, peak: Peak) -> bool:
    gap = theta - peak.theta
    return peak.cov is not None and bool(gap @ np.linalg.solve(peak.cov, gap) < 0.01)


def _without(basis: Array, entry: int) -> Array:
    basis = basis.copy()
    basis[entry] = 0
    return basis


def _climb(
    likelihood: Likelihood, theta: Array, basis: Array, tolerance: float = 1e-3
) -> tuple[Likelihood, Array]:
    """Alternate between a quasi-Newton search and recentring the nodes."""

    def downhill(step: Array) -> tuple[float, Array]:
        at = likelihood(theta + basis @ step)
        if not (np.isfinite(at.total) and np.isfinite(at.gradient).all()):
            return 1e30, np.zeros_like(step)
        return -at.total, -at.gradient @ basis

    likelihood = likelihood.centred(theta)
    options = {"gtol": tolerance, "ftol": 1e-14, "maxiter": 60, "maxcor": 30}
    for _ in range(10):
        origin = np.zeros(basis.shape[1])
        result = minimize(downhill, origin, jac=True, method="L-BFGS-B", options=options)
        theta = theta + basis @ result.x
        previous, likelihood = likelihood, likelihood.centred(theta)
        if (likelihood is previous and result.nit < 60) or _is_steep(likelihood, theta):
            break
    return likelihood, theta


def _is_steep(likelihood: Likelihood, theta: Array) -> bool:
    return not likelihood.with_prior and bool((np.abs(theta[likelihood.joint.tilt]) > _STEEP).any())


def _refined(
    likelihood: Likelihood, theta: Array, basis: Array, tolerance: float
) -> tuple[Likelihood, bool]:
    """Add nodes until more of them change neither the value nor the slope."""
    if likelihood.nodes.is_exact:
        return likelihood, True
    if likelihood.nodes.kind == "patterns":
        # Each level multiplies the cost several times over, and a fiftieth of an error is enough.
        tolerance = max(tolerance, 0.02)
    coarse = likelihood(theta)
    while not likelihood.nodes.is_finest:
        finer = likelihood.finer()
        fine = finer(theta)
        slope = np.linalg.norm((fine.gradient - coarse.gradient) @ basis)
        if max(abs(fine.total - coarse.total), float(slope)) < tolerance:
            return likelihood, True
        likelihood, coarse = finer, fine
    return likelihood, False


def _finish(likelihood: Likelihood, theta: Array, basis: Array) -> Peak:
    """Reach the maximum by Newton's method, then check it against finer nodes."""

    last: list[Any] = []

    def objective(step: Array) -> tuple[float, Array, Array]:
        at = likelihood(theta + basis @ step)
        # A step of a few thousandths of a standard error changes no second derivative.
        if not step.any() or np.abs(step - last[0]).max() > 2e-3:
            last[:] = step, *likelihood.differences(theta + basis @ step, basis)
        return at.total, at.gradient @ basis, last[1]

    likelihood, theta = _climb(likelihood, theta, basis)
    while not _is_steep(likelihood, theta):
        enough = _refined(likelihood, theta, basis, 2e-4)[0]
        if enough is not likelihood:
            likelihood, theta = _climb(enough, theta, basis)
            continue
        summit = ascend(objective, np.zeros(len(theta)), iterations=15, flat=1e-7)
        theta = theta + basis @ summit.x
        if not summit.converged:
            return Peak(likelihood, theta, summit.value, None, basis @ summit.flattest)
        root = basis @ np.linalg.inv(np.linalg.cholesky(-summit.hessian)).T
        enough, accurate = _refined(likelihood.centred(theta), theta, root, 5e-4)
        if enough.nodes.level == likelihood.nodes.level:
            return Peak(
                likelihood,
                theta,
                summit.value,
                root @ root.T,
                None,
                accurate,
                last[2] @ np.linalg.inv(basis),
            )
        likelihood, theta = _climb(enough, theta, basis)
    runaway = np.isin(np.arange(len(theta)), likelihood.joint.tilt) * theta
    return Peak(likelihood, theta, likelihood(theta).total, None, runaway)
