"""Where the searches for a joint model's maxima start."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from bayesmiss.bayes.likelihood import Likelihood
from bayesmiss.bayes.search import Mode, distinct_modes, maximise
from bayesmiss.families.binomial import BINOMIAL
from bayesmiss.nuisance.joint import JointModel
from bayesmiss.numerics.glm import evaluate_glm, fit_glm
from bayesmiss.numerics.linalg import Array
from bayesmiss.numerics.survival.pieces import Pieces
from bayesmiss.problem.problem import Problem

_TILTS = (0.0, -2.0, 2.0)
_RIDGE = 0.16  # that of the default prior


@dataclass(frozen=True, eq=False)
class Start:
    """Complete-case estimates, and axes along which one unit is about a standard error."""

    theta: Array
    basis: Array

    @classmethod
    def of(cls, joint: JointModel) -> "Start":
        observed, weights = joint.problem.complete, joint.problem.weights
        thetas, roots = [], []
        for part in joint.parts:
            regression = part.regression
            if part is joint.mechanism:
                known = ~regression.model_matrix.reads(joint.problem.columns_with_missing)
                theta = np.zeros(part.size)
                if known.any():
                    x = regression.x[:, known]
                    theta[known] = fit_glm(
                        BINOMIAL.distribution, x, regression.v, weights, ridge=_RIDGE
                    ).theta
                at = evaluate_glm(
                    BINOMIAL.distribution,
                    regression.x[observed],
                    regression.v[observed],
                    weights[observed],
                    theta,
                )
                if not part.distribution.is_canonical:
                    theta = theta / 1.6  # from logits to probits
            else:
                at = regression.fit(
                    observed, weights, ridge=0 if part is joint.parts[0] else _RIDGE
                )
                theta = at.theta[: part.size]
            information = -at.hessian[: part.size, : part.size]
            if part.pieces:
                baseline, events = _baseline(
                    part.pieces, regression.x[observed] @ theta, joint.problem
                )
                theta = np.append(theta, baseline)
                information = block_diag(information, np.diag(events))
            thetas.append(theta)
            roots.append(np.linalg.inv(np.linalg.cholesky(information)).T)
        return cls(np.concatenate(thetas), block_diag(*roots))


def _baseline(pieces: Pieces, eta: Array, problem: Problem) -> tuple[Array, Array]:
    """Roughly each piece's log hazard, from the complete rows; and its events in all the rows."""
    observed, weights = problem.complete, problem.weights
    expected = (weights[observed] * np.exp(eta)) @ pieces.exposure[observed]
    logs = np.log((pieces.events(observed, weights[observed]) + 0.5) / (expected + 0.5))
    return logs, pieces.events(slice(None), weights)


def find_modes(likelihood: Likelihood, start: Start) -> list[Mode[Likelihood]]:
    """Search from several starts, and return the distinct ends, highest first."""
    joint = likelihood.joint
    likelihood = likelihood.centred(start.theta).refined(start.theta, start.basis, 0.05)[0]
    ends = []
    if len(joint.missing_value_terms):
        for tilt in _TILTS:
            theta = start.theta.copy()
            theta[joint.missing_value_terms[0]] = tilt
            # The other parameters adapt first; otherwise the search slides straight back.
            held = np.delete(
                _without(start.basis, joint.missing_value_terms[0]),
                joint.missing_value_terms[0],
                axis=1,
            )
            ends.append(_unloaded(*maximise(*maximise(likelihood, theta, held, 0.05), start.basis)))
    else:
        ends.append(maximise(likelihood, start.theta, start.basis))
        if not joint.problem.outcome_is_missing:
            theta = start.theta.copy()
            theta[
                np.flatnonzero(joint.problem.outcome.model_matrix.reads([joint.missing.column]))
            ] *= -1
            ends.append(maximise(likelihood, theta, start.basis))
    return distinct_modes(ends, start.basis)


def _unloaded(likelihood: Likelihood, theta: Array) -> tuple[Likelihood, Array]:
    """Without its long arrays, which take less to build again than to keep for every search."""
    return replace(likelihood), theta


def _without(basis: Array, entry: int) -> Array:
    basis = basis.copy()
    basis[entry] = 0
    return basis
