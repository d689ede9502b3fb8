"""Heckman's selection model by maximum likelihood."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import minimize

from bayesmiss.bayes.heckman_graph import arrays, compiled_heckman, heckman_model
from bayesmiss.bayes.likelihood import Value, differences
from bayesmiss.numerics.linalg import Array
from bayesmiss.numerics.solvers import Summit, ascend
from bayesmiss.problem.estimate import Estimate, Findings, nuisance_rows
from bayesmiss.problem.options import Options
from bayesmiss.problem.problem import Problem
from bayesmiss.working.heckman import Selection, error_row

_STARTS = (0.0, -0.5, 0.5, -0.9, 0.9)  # of rho
_EDGE = np.arctanh(0.99995)


def heckman(problem: Problem, options: Options) -> Estimate:
    """Right if the outcome's error and that of a probit for being observed are jointly normal."""
    findings, outcome, width = Findings(), problem.outcome, problem.outcome.width
    selection = Selection.build(problem, options, findings)
    data = arrays(outcome, selection.regression)
    function = compiled_heckman(data, options.notify)
    model = partial(heckman_model, outcome, selection.regression, problem.positions)

    def likelihood(theta: Array) -> Value:
        parts = theta[:width], theta[width], theta[width + 1 : -1], theta[-1]
        total, gradient, rows = function([np.array(p) for p in parts], False, problem.weights, data)
        return Value(float(total), gradient, rows, np.empty(0))

    fits = problem.complete_case_fit, selection.probit
    roots = [np.linalg.inv(np.linalg.cholesky(-fit.hessian)).T for fit in fits]
    basis = block_diag(*roots, 2 / np.sqrt(problem.weights.sum()))
    ends: list[Summit] = []
    for rho in _STARTS:
        theta = np.concatenate([fits[0].theta, fits[1].theta, [np.arctanh(rho)]])
        # The other parameters adapt first; otherwise the search slides straight back.
        theta = _climb(likelihood, _climb(likelihood, theta, basis[:, :-1]), basis)
        if not any(_same(theta, end) for end in ends):
            end = _finish(likelihood, theta, basis, problem.weights)
            ends += [] if any(_same(end.x, other) for other in ends) else [end]
    ends.sort(key=lambda end: -end.value)
    maxima = [end for end in ends if end.converged]
    if not maxima:
        reason = (
            "The likelihood has no maximum: the errors' correlation runs to 1 or -1, or is not "
            "determined. Use heckman_two_step, or a stronger exclusion=."
        )
        return Estimate.failed(width, reason, findings, build_model=model)
    _report_rivals(problem, ends[0], maxima, findings)

    theta, cov = maxima[0].x, np.linalg.inv(-maxima[0].hessian)
    root = np.linalg.cholesky(cov)
    influence = differences(likelihood, theta, root, problem.weights)[1] @ root.T
    if options.cov_type == "robust" or problem.is_survey:
        cov = problem.sandwich(influence)
    own, gamma, rho = slice(width + 1), slice(width + 1, -1), np.tanh(theta[-1])
    sigma = nuisance_rows("outcome", outcome, theta[own], cov[own, own])[-1]
    covariance = rho * np.exp(theta[width])
    selection.report_implied_mean(problem, theta[:width], theta[gamma], covariance, findings)
    matrix, shift = outcome.coefficient_map()
    return Estimate(
        params=matrix @ theta[:width] + shift,
        cov=matrix @ cov[:width, :width] @ matrix.T,
        influence=influence[:, :width] @ matrix.T,
        scale=sigma.estimate**2,
        model_based=True,
        nuisance=(
            sigma,
            error_row(problem, "rho", rho, (1 - rho**2) * np.sqrt(cov[-1, -1])),
            *nuisance_rows("mechanism", selection.regression, theta[gamma], cov[gamma, gamma]),
        ),
        findings=findings,
        llf=maxima[0].value,
        build_model=model,
    )


def _climb(likelihood: Callable[[Array], Value], theta: Array, basis: Array) -> Array:
    def downhill(step: Array) -> tuple[float, Array]:
        point = theta + basis @ step
        at = likelihood(point)
        if not np.isfinite([at.total, *at.gradient]).all() or abs(point[-1]) > _EDGE + 1:
            return 1e30, np.zeros_like(step)
        return -at.total, -at.gradient @ basis

    options = {"gtol": 1e-3, "ftol": 1e-14, "maxiter": 200, "maxcor": 30}
    found = minimize(downhill, 0 * basis[0], jac=True, method="L-BFGS-B", options=options)
    return theta + basis @ found.x


def _finish(
    likelihood: Callable[[Array], Value], theta: Array, basis: Array, weights: Array
) -> Summit:
    """Newton's method, with the result in the parameters' own coordinates."""
    # As rho nears 1 the surface bends within a small part of the starting standard errors.
    basis = basis / np.cosh(theta[-1])

    def objective(step: Array) -> tuple[float, Array, Array]:
        point = theta + basis @ step
        at = likelihood(point)
        return at.total, at.gradient @ basis, differences(likelihood, point, basis, weights)[0]

    if abs(theta[-1]) > _EDGE:
        return Summit(theta, likelihood(theta).total, np.empty(0), False)
    summit, back = ascend(objective, 0 * theta, iterations=20, flat=1e-8), np.linalg.inv(basis)
    end = replace(summit, x=theta + basis @ summit.x, hessian=back.T @ summit.hessian @ back)
    return replace(end, converged=end.converged and abs(end.x[-1]) < _EDGE)


def _same(theta: Array, end: Summit) -> bool:
    return end.converged and bool((theta - end.x) @ end.hessian @ (end.x - theta) < 0.01)


def _report_rivals(
    problem: Problem, highest: Summit, maxima: list[Summit], findings: Findings
) -> None:
    outcome, best = problem.outcome, maxima[0]
    findings.diagnostics["maxima"] = [
        {"value": each.value, "params": outcome.by_term(each.x), "rho": float(np.tanh(each.x[-1]))}
        for each in maxima
    ]
    if highest.value > best.value + 1e-3:
        findings.warn_weak(
            "This maximum is only a local one. The log-likelihood is higher by about "
            f"{highest.value - best.value:.2g} as rho nears {np.tanh(highest.x[-1]):.2f}."
        )
    if len(maxima) > 1:
        gap = best.value - maxima[1].value
        findings.warn_rival(
            gap,
            f"There is a rival maximum, lower by {gap:.4g} in log-likelihood, with rho "
            f"{np.tanh(maxima[1].x[-1]):.3f} instead of {np.tanh(best.x[-1]):.3f}. Its "
            "coefficients are in diagnostics['maxima'].",
        )
    if abs(np.tanh(best.x[-1])) > 0.95:
        findings.warnings.append(
            f"The errors' correlation is {np.tanh(best.x[-1]):.3f}. So near its limit, it often "
            f"means that '{outcome.label}' is skewed and not that selection is strong. Compare "
            "heckman_two_step, or transform the outcome."
        )
