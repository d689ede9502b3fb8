"""Refitting with each of a survey's replicate weights."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from bayesmiss.errors import BayesmissError, ConvergenceError, SpecificationError
from bayesmiss.estimators.imputation.pool import refits, with_estimand
from bayesmiss.estimators.weighting.at_random import Calibration
from bayesmiss.fitting.reported import basis_estimate, basis_values
from bayesmiss.fitting.running import run_estimator
from bayesmiss.fitting.task import Task
from bayesmiss.numerics.linalg import Array
from bayesmiss.problem.analysis import CompleteFit
from bayesmiss.problem.estimate import Estimate, Implied
from bayesmiss.problem.filled import FilledData
from bayesmiss.problem.findings import Findings
from bayesmiss.problem.problem import Problem
from bayesmiss.problem.replicates import Replicates
from bayesmiss.problem.sampling import Sampling
from bayesmiss.progress import silent

_FAINT = 1e-8


def with_replicates(task: Task, raw: Estimate) -> Estimate:
    """The estimate, and any of the estimand's basis, with their deviations over the replicates."""
    problem = task.problem
    replicates = problem.sampling.replicates
    if replicates is None or not raw.converged:
        return raw
    try:
        if raw.imputed:
            return _with_moves(problem, raw, _imputed_moves(task, replicates, raw))
        return _with_moves(problem, raw, _refits(task, replicates) - _values(problem, raw))
    except ConvergenceError as error:
        return Estimate.failed(raw.names, str(error), raw.findings)


class ReplicatedCalibration:
    """The calibrated selection curve, with each point refitted to each replicate."""

    def __init__(self, problem: Problem, groups: Sequence[Array]) -> None:
        self._whole = Calibration(problem, groups)
        self.findings = self._whole.findings
        self._problem = problem
        self._groups = groups

    def at(self, deltas: Array, *, influence: bool = True) -> tuple[Estimate, Implied]:
        problem = self._problem
        replicates = problem.sampling.replicates
        assert replicates is not None
        raw, implied = self._whole.at(deltas)
        found = []
        # Each is built anew at each delta, as together their bases might not fit in memory.
        for name, factors in zip(replicates.columns, replicates.factors.T, strict=True):
            with _naming(name):
                own = _reweighted(problem, factors, keeps_rows=True)
                found.append(_values(own, Calibration(own, self._groups).at(deltas)[0]))
        return _with_moves(problem, raw, np.array(found) - _values(problem, raw)), implied


def _with_moves(problem: Problem, raw: Estimate, moves: Array) -> Estimate:
    """``moves`` has a row for each replicate, and the columns of :func:`_values`."""
    assert problem.sampling.replicates is not None
    deviations = problem.sampling.replicates.deviations(moves)
    of_coefficients, of_basis = np.hsplit(deviations, [len(raw.params)])
    if not problem.estimand.is_linear:
        raw = replace(raw, basis=replace(basis_estimate(problem, raw), deviations=of_basis))
    return replace(raw, deviations=of_coefficients)


def _refits(task: Task, replicates: Replicates) -> Array:
    """The whole method, its weighting included, is run again with each replicate's weights."""
    problem = task.problem
    is_weighting = task.method.reads_incomplete_rows and not problem.complete.all()
    if is_weighting:
        # The log weight, as a predictor of being missing, stays that of the full sample.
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
            own = _reweighted(problem, factors, keeps_rows=is_weighting)
            found.append(_values(own, run_estimator(replace(quiet, problem=own))))
    return np.array(found)


def _reweighted(problem: Problem, factors: Array, *, keeps_rows: bool) -> Problem:
    """The problem in one replicate.

    Default weighting models grow with the number of rows, and must be the same in every replicate.
    So for them a row that is left out stays, with next to no weight.
    """
    rows = np.flatnonzero(factors)
    # This refuses a replicate in which the terms cannot be told apart.
    taken = problem.take(rows, _weighted((problem.weights * factors)[rows]))
    if not keeps_rows:
        return taken
    return replace(problem, sampling=_weighted(problem.weights * factors.clip(_FAINT)))


def _values(problem: Problem, refit: Estimate) -> Array:
    """The coefficients, and then the estimand's basis unless it is linear in them."""
    if not refit.converged:
        raise ConvergenceError(refit.findings.warnings[0])
    if problem.estimand.is_linear:
        return refit.params
    return np.append(refit.params, basis_values(problem, refit))


def _imputed_moves(task: Task, replicates: Replicates, raw: Estimate) -> Array:
    """Each completed data set is refitted, and the imputation model follows to the first order.

    Imputed values share nothing with the rest of their PSU. If they were held fixed, as in Rubin's
    rules over the replicate variances, a clustered survey's standard errors would be too small.
    """
    problem = task.problem
    if raw.influence is None:
        raise SpecificationError("Replicate weights need more imputations=.")
    count = len(next(iter(raw.imputed.values())).values)
    through_model = raw.influence
    if raw.basis is not None:
        through_model = np.hstack([raw.influence, np.asarray(raw.basis.influence)])
    analysis = problem.analysis()
    blank = FilledData.of(problem)
    # A fit's parameters beyond the coefficients are not reported.
    reported = np.r_[: len(raw.params), len(raw.params) - through_model.shape[1] : 0]

    def analysed(filled: FilledData, weights: Array, start: Array | None) -> CompleteFit:
        fit = analysis.fit(filled, weights, start)
        return with_estimand(analysis, problem.estimand, fit, filled, weights)

    moves = np.zeros((len(replicates.columns), len(reported)))
    for k in range(count):
        task.options.notify("refitting with each replicate", k / count)
        filled = blank.with_imputation(raw.imputed, k)
        # The influence to take out is that of the quick fit, which is the one in ``raw``.
        (quick,) = refits(analysis, problem.estimand, [filled])
        through_model = through_model - quick.influence[:, reported] / count
        whole = analysed(filled, problem.weights, None)
        for r, name in enumerate(replicates.columns):
            with _naming(name):
                refit = analysed(filled, problem.weights * replicates.factors[:, r], whole.theta)
            moves[r] += (refit.parameters - whole.parameters)[reported] / count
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
