"""Zhao and Ma's estimator, and the pseudo-likelihood of Tang, Little and Raghunathan."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.optimize import root as powell

from bayesmiss.errors import ConvergenceError, NotIdentifiedError, SpecificationError, quoted
from bayesmiss.estimators.shadow import diagnostics
from bayesmiss.estimators.shadow.equations import CellEquations, Evaluation
from bayesmiss.estimators.shadow.working import lay_out, working_mechanism
from bayesmiss.families.gaussian import GAUSSIAN
from bayesmiss.numerics.glm import evaluate_glm
from bayesmiss.numerics.linalg import Array
from bayesmiss.numerics.solvers import ascend, find_root
from bayesmiss.problem.estimate import Estimate, nuisance_rows
from bayesmiss.problem.findings import Findings
from bayesmiss.problem.problem import Problem
from bayesmiss.request.options import Options

_STRIDE = 3.0  # the searches' unit, in complete-case standard errors
# A search may evaluate this many densities (some seconds' work), or this many for each atom.
_WORK, _WORK_PER_ATOM = 1.5e8, 3000


def shadow(problem: Problem, options: Options) -> Estimate:
    """Right if the outcome's law is, and being observed is free of the shadow given the rest."""
    return _estimate(problem, options, with_mechanism=True)


def pseudo_likelihood(problem: Problem, options: Options) -> Estimate:
    """The same equations with a working probability of 0 for being observed."""
    return _estimate(problem, options, with_mechanism=False)


def _estimate(problem: Problem, options: Options, *, with_mechanism: bool) -> Estimate:
    outcome, findings, width = problem.outcome, Findings(), problem.outcome.width
    log_sd = None if options.dispersion is None else outcome.log_sd(options.dispersion)
    unknown = outcome.distribution.is_normal and log_sd is None
    diagnostics.require_a_shadow(problem, variance_unknown=unknown)
    start, cov = _complete_cases(problem, log_sd)
    root = np.linalg.cholesky(cov)
    diagnostics.check_strength(problem, findings, variance_unknown=unknown)
    key = "shadow", options.key("strata", "bandwidth", "covariate_law", "dispersion")
    pseudo, optimum = problem.shared(
        key, findings, partial(_pseudo, problem, options, log_sd, start, root)
    )
    equations = pseudo
    if with_mechanism:
        cells, given = pseudo.layout.cells, options.working_mechanism
        equations = replace(pseudo, mechanism=working_mechanism(problem, cells, given, findings))

    options.notify("solving the equations")
    trouble = "the equations have no root that could be found"
    for value, rows in _roots(equations, optimum, start, _STRIDE * root):
        if not (false := diagnostics.false_root(problem, value.theta, rows, root)):
            break
        trouble = false
    else:
        remedy = "a known dispersion=, or " if unknown else ""
        reason = f"No estimate: {trouble}. Try {remedy}a stronger instrument."
        return Estimate.failed(problem.terms, reason, findings)

    influence = -np.linalg.solve(value.jacobian, rows.T).T
    diagnostics.check_moments(equations, value, influence, findings)
    nuisance = []
    if unknown:
        nuisance = nuisance_rows(
            "outcome", outcome, value.theta, problem.sampling.sandwich(influence)
        )[-1:]
    estimate = Estimate.from_working_scale(
        outcome,
        value.theta,
        influence,
        scale=nuisance[0].estimate ** 2 if unknown else options.dispersion or 1.0,
        nuisance=tuple(nuisance),
        findings=findings,
    )
    assert estimate.influence is not None
    of_complete_cases = np.linalg.norm(outcome.coefficient_map()[0] @ root[:width], axis=1)
    ratios = np.linalg.norm(estimate.influence, axis=0) / of_complete_cases
    by_term = dict(zip(outcome.model_matrix.names, ratios.tolist(), strict=True))
    findings.diagnostics["error_ratio"] = by_term
    findings.note("errors", f"Standard errors are up to {ratios.max():.1f} times complete cases'.")
    return estimate


class _Rationed:
    """The equations, for a search that must stop. Work is counted, so it stops alike anywhere."""

    def __init__(self, equations: CellEquations) -> None:
        self._equations, self._atoms = equations, len(equations.layout.mass)
        self._left = max(_WORK, _WORK_PER_ATOM * self._atoms)

    def __call__(self, theta: Array) -> Evaluation:
        if self._left < 0:
            raise ConvergenceError(
                "The search reached its limit of work without settling. That happens when the "
                "instrument predicts the outcome almost exactly, or the cells are many. Use "
                "instrumented_ipw, which needs neither a grid nor cells."
            )
        value = self._equations(theta)
        nodes = 0 if value.grid is None else len(value.grid.nodes)
        # Each cell also solves a system with a row for each node.
        cells = len(self._equations.layout.cells.values)
        self._left -= nodes * self._atoms + cells * nodes**3 / 300
        return value


def _complete_cases(problem: Problem, log_sd: float | None) -> tuple[Array, Array]:
    """The parameters that are to be estimated, and their covariance."""
    outcome, fit, observed = problem.outcome, problem.complete_case_fit, problem.complete
    if log_sd is None:
        return fit.theta, np.linalg.inv(-fit.hessian)
    theta = np.append(fit.theta[:-1], log_sd)
    known = evaluate_glm(
        GAUSSIAN.distribution,
        outcome.x[observed],
        outcome.v[observed],
        problem.weights[observed],
        theta,
    )
    return theta[:-1], np.linalg.inv(-known.hessian[:-1, :-1])


def _require_identified(problem: Problem, value: Evaluation, rows: Array, root: Array) -> None:
    if value.grid is None:
        raise SpecificationError(
            f"The fitted values of '{problem.outcome.label}' span over 200 error standard "
            "deviations, more than this method's grid can cover. Check for outliers and any "
            "dispersion=; with so exact a fit, complete_case can hardly be biased."
        )
    if diagnostics.is_degenerate(rows, root):
        variance = " An unknown variance needs three values, or dispersion=."
        raise NotIdentifiedError(
            f"The model is not identified: the instrument {quoted(problem.roles.instrument)} must "
            f"predict '{problem.outcome.label}', and vary among rows that share each value of the "
            f"other covariates.{variance * (len(value.theta) > problem.outcome.width)} Use a "
            "stronger instrument, or fewer terms."
        )


def _pseudo(
    problem: Problem,
    options: Options,
    log_sd: float | None,
    start: Array,
    root: Array,
    findings: Findings,
) -> tuple[CellEquations, Array]:
    """The pseudo-likelihood, and the step from ``start`` to its maximum."""
    pseudo, basis = CellEquations(lay_out(problem, options, findings), None, log_sd), _STRIDE * root
    first, rows = pseudo.with_rows(start)
    _require_identified(problem, first, rows, root)
    rationed = _Rationed(pseudo)

    def objective(step: Array) -> tuple[float, Array, Array]:
        at = rationed(start + basis @ step) if step.any() else first
        return at.loglik, at.total @ basis, basis.T @ at.jacobian @ basis

    return pseudo, ascend(objective, np.zeros(len(start)), iterations=40, slack=1e-5).x


def _roots(
    equations: CellEquations, optimum: Array, start: Array, basis: Array
) -> Iterator[tuple[Evaluation, Array]]:
    """Roots with their rows, the likeliest first. Searches run along ``basis`` from ``start``."""

    rationed = _Rationed(equations)

    def system(step: Array) -> tuple[Array, Array]:
        at = rationed(start + basis @ step)
        return at.total @ basis, basis.T @ at.jacobian @ basis

    # From the complete cases, a root search often ends where the shadow's coefficient is 0.
    for origin, newton in [(optimum, True), (optimum, False), (0 * optimum, False)]:
        if newton:
            # What this step leaves is of the order of its square, and is checked below.
            found = find_root(system, origin, iterations=25, last_step=2e-4)
        else:
            options = {"factor": 0.1, "maxfev": 60, "xtol": 1e-10}
            found = powell(system, origin, jac=True, options=options).x
        if found is not None:
            value, rows = equations.with_rows(start + basis @ found)
            if np.abs(value.total @ basis).max() < 1e-5:
                yield value, rows
