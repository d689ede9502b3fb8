"""Heckman's (1979) two-step estimator."""

import numpy as np

from bayesmiss.errors import NotIdentifiedError
from bayesmiss.nuisance.heckman import EXCLUSION, SelectionEquation, error_row
from bayesmiss.numerics.linalg import dependent_columns
from bayesmiss.problem.estimate import Estimate, nuisance_rows
from bayesmiss.problem.findings import Findings
from bayesmiss.problem.problem import Problem
from bayesmiss.request.options import Options


def heckman_two_step(problem: Problem, options: Options) -> Estimate:
    """Heckman's (1979) two-step estimator.

    The selection error must be normal, and the outcome's error must have a mean that is linear in
    it. A probit for being observed gives each row's inverse Mills ratio r. Least squares then
    solves, over the complete rows, sum (x, r) (y - x'b - c r) = 0, where c is the covariance of the
    two errors. Heckman's standard errors allow for the first step and for unequal variances.
    """
    findings = Findings()
    outcome = problem.outcome
    observed = problem.complete
    selection = SelectionEquation.build(problem, options, findings)
    probit = selection.probit
    ratio, slope = (values[observed] for values in selection.error_means(probit.theta))
    x = np.column_stack([outcome.x[observed], ratio])
    weights = problem.weights[observed]
    if dependent_columns(x):
        raise NotIdentifiedError(
            "The model is not identified: the inverse Mills ratio is a combination of the "
            f"formula's terms. Name in exclusion= {EXCLUSION}."
        )
    bread = np.linalg.inv((x.T * weights) @ x)
    theta = bread @ (x.T @ (weights * outcome.v[observed]))
    residual = outcome.v[observed] - x @ theta
    covariance = theta[-1]
    variance = np.average(residual**2 - covariance**2 * slope, weights=weights)
    rho = covariance / np.sqrt(variance)

    # The second step's derivative in the probit's coefficients: its expectation, and as observed.
    w = selection.regression.x[observed]
    by_probit = -covariance * (x.T * (weights * slope)) @ w
    exact = by_probit + np.outer(np.eye(len(theta))[-1], (weights * residual * slope) @ w)
    influence = probit.influence @ exact.T
    influence[observed] += x * (weights * residual)[:, None]
    influence = influence @ bread
    probit_cov = np.linalg.inv(-probit.hessian)
    meat = (x.T * (weights * (variance + covariance**2 * slope))) @ x
    cov = bread @ (meat + by_probit @ probit_cov @ by_probit.T) @ bread
    robust = options.cov_type == "robust" or problem.sampling.needs_sandwich
    if robust:
        probit_cov = problem.sampling.sandwich(probit.influence)
    if robust or abs(rho) > 1:
        cov = problem.sampling.sandwich(influence)
    if abs(rho) > 1:
        findings.warn(
            "misfit",
            f"The errors' correlation comes out as {rho:.2f}, which is impossible: the model is "
            "wrong or barely identified. Robust standard errors are used.",
        )

    selection.report_implied_mean(problem, theta[:-1], probit.theta, covariance, findings)
    unit = outcome.v_scale
    return Estimate.from_working_scale(
        outcome,
        theta,
        influence,
        cov,
        scale=float(variance * unit**2),
        model_based=True,
        nuisance=(
            error_row(problem, "sigma", unit * np.sqrt(variance)),
            error_row(problem, "rho", rho),
            error_row(problem, "inverse_mills", unit * covariance, unit * np.sqrt(cov[-1, -1])),
            *nuisance_rows("mechanism", selection.regression, probit.theta, probit_cov),
        ),
        findings=findings,
    )
