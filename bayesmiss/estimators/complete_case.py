"""The ordinary regression on the complete rows."""

import numpy as np

from bayesmiss.families.gaussian import GAUSSIAN
from bayesmiss.numerics.glm import evaluate_glm
from bayesmiss.problem.estimate import Estimate, nuisance_rows
from bayesmiss.problem.problem import Problem
from bayesmiss.request.options import Options


def complete_case(problem: Problem, options: Options) -> Estimate:
    """Fit the formula to the rows that have no gap.

    Consistent if, given the covariates (seen or not), being complete does not depend on the
    outcome. A Gaussian variance has the divisor n - p, and its intervals then use Student's t.
    """
    if not problem.distribution.is_canonical:
        return _by_density(problem, options)
    outcome, observed, fit = problem.outcome, problem.complete, problem.complete_case_fit
    width, scale, df, llf = outcome.width, 1.0, np.inf, fit.loglik
    if problem.distribution.is_normal:
        weights, count = problem.weights[observed], int(observed.sum())
        sigma = outcome.in_user_units(fit.theta)[0][-1]
        scale = options.dispersion or float(sigma**2 * count / (count - width))
        theta = np.append(fit.theta[:width], outcome.log_sd(scale))
        fit = evaluate_glm(
            GAUSSIAN.distribution, outcome.x[observed], outcome.v[observed], weights, theta
        )
        llf = (fit.loglik if options.dispersion else llf) - weights.sum() * np.log(outcome.v_scale)
        if options.dispersion is None:
            df = count - width

    matrix, shift = outcome.coefficient_map()
    bread = matrix @ np.linalg.inv(-fit.hessian[:width, :width])
    influence = np.zeros((problem.n, width))
    influence[observed] = fit.scores[:, :width] @ bread.T
    if problem.family.true_family is not None:
        params = matrix @ fit.theta + shift
        return Estimate(params, influence.T @ influence, influence, names=problem.terms)
    return Estimate(
        params=matrix @ fit.theta[:width] + shift,
        cov=bread @ matrix.T,
        influence=influence,
        names=problem.terms,
        model_based=True,
        scale=scale,
        df=df,
        llf=float(llf),
    )


def _by_density(problem: Problem, options: Options) -> Estimate:
    """Influence allows for the law's extras. The model's errors are R's: expected information."""
    outcome, observed, fit = problem.outcome, problem.complete, problem.complete_case_fit
    influence = np.zeros((problem.n, outcome.size))
    influence[observed] = fit.influence
    cov = whole_cov = np.linalg.inv(-fit.hessian)
    # Cut points are far from independent of the coefficients, so both must be inverted together.
    if not (outcome.distribution.is_ordinal or outcome.distribution.is_hazard):
        x, mass = outcome.x[observed], problem.weights[observed] * problem.complete_case_information
        cov = np.linalg.inv((x.T * mass) @ x)
    if options.cov_type == "robust" or problem.sampling.needs_sandwich:
        whole_cov = problem.sampling.sandwich(influence)
    return Estimate.from_working_scale(
        outcome,
        fit.theta,
        influence,
        cov,
        model_based=True,
        nuisance=tuple(nuisance_rows("outcome", outcome, fit.theta, whole_cov)[outcome.width :]),
        llf=fit.loglik,
    )
