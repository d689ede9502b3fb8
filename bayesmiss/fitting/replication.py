"""Refitting with each of a survey's replicate weights."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from bayesmiss.errors import BayesmissError, ConvergenceError, SpecificationError
from bayesmiss.estimators.imputation.replicates import CompletedData
from bayesmiss.fitting.reported import marginal_means, mean_values
from bayesmiss.fitting.running import run_estimator
from bayesmiss.fitting.task import Task
from bayesmiss.numerics.linalg import Array
from bayesmiss.problem.estimate import Estimate
from bayesmiss.problem.findings import Findings
from bayesmiss.problem.problem import Problem
from bayesmiss.problem.replicates import Replicates
from bayesmiss.problem.sampling import Sampling
from bayesmiss.progress import silent

_FAINT = 1e-8


def with_replicates(task: Task, raw: Estimate) -> Estimate:
    """The estimate, and any marginal means, with their deviations over the replicates."""
    problem = task.problem
    replicates = problem.sampling.replicates
    if replicates is None or not raw.converged:
        return raw
    parts = [raw] if problem.targets.means is None else [raw, marginal_means(problem, raw)]
    try:
        if raw.imputed:
            moves = _imputed_moves(task, replicates, parts)
        else:
            moves = _refits(task, replicates) - np.concatenate([each.params for each in parts])
    except ConvergenceError as error:
        return Estimate.failed(raw.names, str(error), raw.findings)
    of_coefficients, of_means = np.hsplit(replicates.deviations(moves), [len(raw.params)])
    means = None if len(parts) == 1 else replace(parts[1], deviations=of_means)
    return replace(raw, deviations=of_coefficients, means=means)


def _refits(task: Task, replicates: Replicates) -> Array:
    """The whole method, its weighting included, is run again with each replicate's weights."""
    # The log weight, as a predictor of being missing, stays that of the full sample.
    problem = task.problem
    is_weighting = task.method.reads_incomplete_rows and not problem.seen.all()
    if is_weighting:
        problem = task.method.prepared(problem, task.options, Findings())
    quiet = replace(
        task,
        method=replace(task.method, uses_design=False),
        options=replace(task.options, notify=silent),
    )
    found: list[Array] = []
    for name, factors in zip(replicates.columns, replicates.factors.T, strict=True):
        task.options.notify("refitting with each replicate", len(found) / len(replicates.columns))
        with _naming(name):
            rows = np.flatnonzero(factors)
            own = problem.take(rows, _weighted((problem.weights * factors)[rows]))
            if is_weighting:
                # Default models grow with the number of rows, and must be the same in every
                # replicate. So a row that is left out stays, with next to no weight.
                own = replace(problem, sampling=_weighted(problem.weights * factors.clip(_FAINT)))
            found.append(_values(own, run_estimator(replace(quiet, problem=own))))
    return np.array(found)


def _values(problem: Problem, refit: Estimate) -> Array:
    if not refit.converged:
        raise ConvergenceError(refit.findings.warnings[0])
    if problem.targets.means is None:
        return refit.params
    return np.append(refit.params, mean_values(problem, refit))


def _imputed_moves(task: Task, replicates: Replicates, parts: list[Estimate]) -> Array:
    """Each completed data set is refitted, and the imputation model follows to the first order.

    Imputed values share nothing with the rest of their PSU. If they were held fixed, as in Rubin's
    rules over the replicate variances, a clustered survey's standard errors would be too small.
    """
    if any(each.influence is None for each in parts):
        raise SpecificationError("Replicate weights need more imputations=.")
    problem, imputed = task.problem, parts[0].imputed
    count = len(next(iter(imputed.values())).values)
    through_model = np.hstack([np.asarray(each.influence) for each in parts])
    moves = np.zeros((len(replicates.columns), through_model.shape[1]))
    for k in range(count):
        task.options.notify("refitting with each replicate", k / count)
        completed = CompletedData(problem, imputed, k)
        through_model = through_model - completed.influence / count
        for r, name in enumerate(replicates.columns):
            with _naming(name):
                refit = completed.refit(problem.weights * replicates.factors[:, r])
            moves[r] += (refit - completed.params) / count
    return moves + replicates.linear_moves(through_model)


def _weighted(weights: Array) -> Sampling:
    return Sampling(weights / weights.mean(), is_weighted=True)


@contextmanager
def _naming(replicate: str) -> Iterator[None]:
    """To leave out a replicate that fails, as R does, would make the variance too small."""
    try:
        yield
    except (BayesmissError, np.linalg.LinAlgError) as error:
        raise ConvergenceError(
            f"There are no standard errors, because the fit with the replicate weight "
            f"'{replicate}' fails. Merge any level that only a few PSUs have. In that replicate: "
            f"{error}"
        ) from None
