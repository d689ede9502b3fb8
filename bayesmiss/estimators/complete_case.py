"""The ordinary GLM on the complete rows."""

import numpy as np

from bayesmiss.numerics.glm import evaluate_glm
from bayesmiss.problem.estimate import Estimate
from bayesmiss.problem.options import Options
from bayesmiss.problem.problem import Problem


def complete_case(problem: Problem, options: Options) -> Estimate:
    """Fit the formula to the rows that have no gap.

    Consistent if, given the covariates (seen or not), being complete does not depend on the
    outcome. A Gaussian variance has the divisor n - p, and its intervals then use Student's t.
    """
    outcome, seen, fit = problem.outcome, problem.seen, problem.complete_case_fit
    width, scale, df, llf = outcome.width, 1.0, np.inf, fit.loglik
    if problem.family == "gaussian":
        weights, count = problem.weights[seen], int(seen.sum())
        sigma = outcome.in_user_units(fit.theta)[0][-1]
        scale = options.dispersion or float(sigma**2 * count / (count - width))
        theta = np.append(fit.theta[:width], outcome.log_sd(scale))
        fit = evaluate_glm("gaussian", outcome.x[seen], outcome.v[seen], weights, theta)
        llf = (fit.loglik if options.dispersion else llf) - weights.sum() * np.log(outcome.v_scale)
        if options.dispersion is None:
            df = count - width

    matrix, shift = outcome.coefficient_map()
    bread = matrix @ np.linalg.inv(-fit.hessian[:width, :width])
    influence = np.zeros((problem.n, width))
    influence[seen] = fit.scores[:, :width] @ bread.T
    return Estimate(
        params=matrix @ fit.theta[:width] + shift,
        cov=bread @ matrix.T,
        influence=influence,
        model_based=True,
        scale=scale,
        df=df,
        llf=float(llf),
    )
