"""Zhao and Ma's estimator, and the pseudo-likelihood of Tang, Little and Raghunathan."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.optimize import root as powell

from bayesmiss.errors import ConvergenceError, NotIdentifiedError, SpecificationError, quoted
from bayesmiss.estimators.shadow import diagnostics
from bayesmiss.estimators.shadow.equations import CellEquations, EquationValues
from bayesmiss.estimators.shadow.working import lay_out, working_mechanism
from bayesmiss.numerics.linalg import Array
from bayesmiss.numerics.solvers import ascend, find_root
from bayesmiss.problem.estimate import Estimate, nuisance_rows
from bayesmiss.problem.findings import Findings
from bayesmiss.problem.problem import Problem
from bayesmiss.request.options import Options

_STRIDE = 3.0  # the searches' unit, in complete-case standard errors
_WORK = 1.5e8  # the densities that a search may evaluate: some seconds' work
_WORK_PER_ATOM = 3000  # or so many for each atom, if that is more


def shadow(problem: Problem, options: Options) -> Estimate:
    """The shadow-variable estimator of Zhao and Ma (2022).

    The outcome's distribution must be right, and being observed (R) independent of Z given (Y, U).
    With the outcome's score s, it solves sum R (s(y, u, z) - b(y, u)) - (1 - R) m(u, z) = 0. The
    functions b and m are those of :mod:`.equations`. Their working mechanism need not be right.
    """
    return _estimate(problem, options, with_mechanism=True)


def pseudo_likelihood(problem: Problem, options: Options) -> Estimate:
    """The pseudo-likelihood of Tang, Little and Raghunathan (2003), for a missing outcome.

    It assumes what :func:`shadow` does, and maximises sum R {log f(y | u, z) - log f(y | u)}. Its
    score is that estimator's equation with a working probability of 0 for being observed.
    """
    return _estimate(problem, options, with_mechanism=False)


def _estimate(problem: Problem, options: Options, *, with_mechanism: bool) -> Estimate:
    outcome = problem.outcome
    findings = Findings()
    log_sd = None if options.dispersion is None else outcome.log_sd(options.dispersion)
    unknown = outcome.distribution.is_normal and log_sd is None
    diagnostics.require_a_shadow(problem, variance_unknown=unknown)
    start, cov = _complete_cases(problem, log_sd)
    cov_root = np.linalg.cholesky(cov)
    diagnostics.check_strength(problem, findings, variance_unknown=unknown)
    key = "shadow", options.key("strata", "bandwidth", "covariate_law", "dispersion")
    maximise = partial(_maximise_pseudo_likelihood, problem, options, log_sd, start, cov_root)
    equations, optimum = problem.shared(key, findings, maximise)
    if with_mechanism:
        cells = equations.layout.cells
        mechanism = working_mechanism(problem, cells, options.working_mechanism, findings)
        equations = replace(equations, mechanism=mechanism)

    options.notify("solving the equations")
    trouble = "the equations have no root that could be found"
    for value, rows in _roots(equations, optimum, start, _STRIDE * cov_root):
        objection = diagnostics.false_root(problem, value.theta, rows, cov_root)
        if objection is None:
            break
        trouble = objection
    else:
        remedy = "a known dispersion=, or " if unknown else ""
        reason = f"No estimate: {trouble}. Try {remedy}a stronger instrument."
        return Estimate.failed(problem.terms, reason, findings)

    influence = -np.linalg.solve(value.jacobian, rows.T).T
    diagnostics.check_moments(equations, value, influence, findings)
    nuisance = []
    scale = options.dispersion or 1.0
    if unknown:
        cov = problem.sampling.sandwich(influence)
        nuisance = nuisance_rows("outcome", outcome, value.theta, cov)[-1:]
        scale = nuisance[0].estimate ** 2
    estimate = Estimate.from_working_scale(
        outcome, value.theta, influence, scale=scale, nuisance=tuple(nuisance), findings=findings
    )
    assert estimate.influence is not None
    of_complete_cases = outcome.coefficient_map()[0] @ cov_root[: outcome.width]
    ratios = np.linalg.norm(estimate.influence, axis=0) / np.linalg.norm(of_complete_cases, axis=1)
    findings.diagnostics["error_ratio"] = dict(zip(problem.terms, ratios.tolist(), strict=True))
    findings.note("errors", f"Standard errors are up to {ratios.max():.1f} times complete cases'.")
    return estimate


class _WorkLimit:
    """The equations, with a limit on a search's work that is the same on every computer."""

    def __init__(self, equations: CellEquations) -> None:
        self._equations = equations
        self._left = max(_WORK, _WORK_PER_ATOM * len(equations.layout.mass))

    def __call__(self, theta: Array) -> EquationValues:
        if self._left < 0:
            raise ConvergenceError(
                "The search reached its limit of work without settling. That happens when the "
                "instrument predicts the outcome almost exactly, or the cells are many. Use "
                "instrumented_ipw, which needs neither a grid nor cells."
            )
        value = self._equations(theta)
        nodes = 0 if value.grid is None else len(value.grid.nodes)
        layout = self._equations.layout
        # Each cell also solves a system with a row for each node.
        self._left -= nodes * len(layout.mass) + len(layout.cells.values) * nodes**3 / 300
        return value


def _complete_cases(problem: Problem, log_sd: float | None) -> tuple[Array, Array]:
    """The complete-case fit of the parameters that are to be estimated, and its covariance."""
    fit = problem.complete_case_fit
    if log_sd is None:
        return fit.theta, np.linalg.inv(-fit.hessian)
    # A Gaussian fit's covariance is in proportion to its error variance.
    ratio = np.exp(2 * (log_sd - fit.theta[-1]))
    return fit.theta[:-1], ratio * np.linalg.inv(-fit.hessian[:-1, :-1])


def _require_identified(problem: Problem, value: EquationValues, rows: Array, root: Array) -> None:
    if value.grid is None:
        raise SpecificationError(
            f"The fitted values of '{problem.outcome.label}' span over 200 error standard "
            "deviations, more than this method's grid can cover. Check for outliers and any "
            "dispersion=; with so exact a fit, complete_case can hardly be biased."
        )
    if diagnostics.is_degenerate(rows, root):
        variance = ""
        if len(value.theta) > problem.outcome.width:
            variance = " An unknown variance needs three values, or dispersion=."
        raise NotIdentifiedError(
            f"The model is not identified: the instrument {quoted(problem.roles.instrument)} must "
            f"predict '{problem.outcome.label}', and vary among rows that share each value of the "
            f"other covariates.{variance} Use a stronger instrument, or fewer terms."
        )


def _maximise_pseudo_likelihood(
    problem: Problem,
    options: Options,
    log_sd: float | None,
    start: Array,
    root: Array,
    findings: Findings,
) -> tuple[CellEquations, Array]:
    """The pseudo-likelihood, and the step from ``start`` to its maximum."""
    pseudo = CellEquations(lay_out(problem, options, findings), None, log_sd)
    basis = _STRIDE * root
    first, rows = pseudo.with_rows(start)
    _require_identified(problem, first, rows, root)
    limited = _WorkLimit(pseudo)

    def objective(step: Array) -> tuple[float, Array, Array]:
        at = limited(start + basis @ step) if step.any() else first
        return at.loglik, at.total @ basis, basis.T @ at.jacobian @ basis

    return pseudo, ascend(objective, np.zeros(len(start)), iterations=40, slack=1e-5).x


def _roots(
    equations: CellEquations, optimum: Array, start: Array, basis: Array
) -> Iterator[tuple[EquationValues, Array]]:
    """Roots with their rows, the likeliest first. Searches run along ``basis`` from ``start``."""
    limited = _WorkLimit(equations)

    def system(step: Array) -> tuple[Array, Array]:
        at = limited(start + basis @ step)
        return at.total @ basis, basis.T @ at.jacobian @ basis

    # From the complete cases, a root search often ends where the shadow's coefficient is 0.
    for origin, by_newton in [(optimum, True), (optimum, False), (0 * optimum, False)]:
        if by_newton:
            # What this step leaves is of the order of its square, and is checked below.
            found = find_root(system, origin, iterations=25, last_step=2e-4)
        else:
            options = {"factor": 0.1, "maxfev": 60, "xtol": 1e-10}
            found = powell(system, origin, jac=True, options=options).x
        if found is not None:
            value, rows = equations.with_rows(start + basis @ found)
            if np.abs(value.total @ basis).max() < 1e-5:
                yield value, rows
