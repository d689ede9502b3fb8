"""Running one estimator, so that a numerical failure is a result and never a number or a crash."""

import numpy as np
from threadpoolctl import threadpool_limits

from bayesmiss.errors import ConvergenceError
from bayesmiss.estimators.complete_case import complete_case
from bayesmiss.methods.request import Task
from bayesmiss.model.estimate import Estimate, Findings


def run_estimator(task: Task) -> Estimate:
    """The method's estimate with its own covariance; the ordinary GLM if nothing is missing."""
    if task.problem.seen.all():
        return complete_case(task.problem, task.options)
    task.method.require_applicable(task.problem)
    width = task.problem.outcome.width
    task.options.notify("setting up")
    try:
        # One thread, because sums split over several would depend on the number of cores.
        # Searches overflow on their way and recover; what they return is checked below.
        with threadpool_limits(1), np.errstate(all="ignore"):
            estimate = task.method.run(task.problem, task.options)
    except ConvergenceError as error:
        return Estimate.failed(width, str(error), Findings())
    except np.linalg.LinAlgError:
        reason = "The fit met a singular matrix, so the data barely determine this model."
        return Estimate.failed(width, f"{reason} Simplify it.", Findings())
    variances = np.diag(estimate.cov)
    usable = np.isfinite([estimate.params, variances]).all() and (variances > 0).all()
    if estimate.converged and not usable:
        reason = "The fit ended without finite estimates and standard errors. Simplify the model."
        return Estimate.failed(width, reason, estimate.findings)
    return estimate
