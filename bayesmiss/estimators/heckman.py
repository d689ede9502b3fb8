"""Heckman's (1979) two-step estimator."""

import numpy as np

from bayesmiss.errors import NotIdentifiedError
from bayesmiss.nuisance.heckman import EXCLUSION, Selection, error_row
from bayesmiss.numerics.linalg import dependent_columns
from bayesmiss.problem.estimate import Estimate, nuisance_rows
from bayesmiss.problem.findings import Findings
from bayesmiss.problem.problem import Problem
from bayesmiss.request.options import Options


def heckman_two_step(problem: Problem, options: Options) -> Estimate:
    """A probit for being observed, then least squares with its inverse Mills ratio as a term.

    Right if the selection error is normal and the outcome's error has a mean that is linear in
    it. The standard errors are Heckman's, which allow for the first step and for unequal spread.
    """
    findings, outcome, observed = Findings(), problem.outcome, problem.complete
    selection = Selection.build(problem, options, findings)
    probit, w, width = selection.probit, selection.regression.x[observed], outcome.width
    ratio, slope = (values[observed] for values in selection.error_means(probit.theta))
    x, v, weights = (
        np.column_stack([outcome.x[observed], ratio]),
        outcome.v[observed],
        problem.weights[observed],
    )
    if dependent_columns(x):
        raise NotIdentifiedError(
            "The model is not identified: the inverse Mills ratio is a combination of the "
            f"formula's terms. Name in exclusion= {EXCLUSION}."
        )
    bread = np.linalg.inv((x.T * weights) @ x)
    theta = bread @ (x.T @ (weights * v))
    residual, covariance = v - x @ theta, theta[-1]
    variance = np.average(residual**2 - covariance**2 * slope, weights=weights)
    rho = covariance / np.sqrt(variance)

    by_probit = -covariance * (x.T * (weights * slope)) @ w
    exact = by_probit + np.outer(np.eye(width + 1)[-1], (weights * residual * slope) @ w)
    influence = probit.influence @ exact.T
    influence[observed] += x * (weights * residual)[:, None]
    influence = influence @ bread
    probit_cov = np.linalg.inv(-probit.hessian)
    meat = (x.T * (weights * (variance + covariance**2 * slope))) @ x
    cov = bread @ (meat + by_probit @ probit_cov @ by_probit.T) @ bread
    if robust := options.cov_type == "robust" or problem.sampling.needs_sandwich:
        probit_cov = problem.sampling.sandwich(probit.influence)
    if robust or abs(rho) > 1:
        cov = problem.sampling.sandwich(influence)
    if abs(rho) > 1:
        findings.warn(
            "misfit",
            f"The errors' correlation comes out as {rho:.2f}, which is impossible: the model is "
            "wrong or barely identified. The standard errors are the sandwich.",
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
