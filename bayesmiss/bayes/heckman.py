"""Heckman's selection model by maximum likelihood."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from bayesmiss.bayes.functions import ModelFunction
from bayesmiss.bayes.heckman_graph import arrays, heckman_function, heckman_model
from bayesmiss.bayes.search import LogDensity, Mode, Surface, differences, distinct_modes, maximise
from bayesmiss.errors import significant
from bayesmiss.nuisance.heckman import SelectionEquation, error_row
from bayesmiss.numerics.linalg import Array, inverse_root
from bayesmiss.problem.estimate import Estimate, nuisance_rows
from bayesmiss.problem.findings import Findings
from bayesmiss.problem.problem import Problem
from bayesmiss.request.options import Options

_STARTS = (0.0, -0.5, 0.5, -0.9, 0.9)  # of rho
_EDGE = np.arctanh(0.99995)


@dataclass(frozen=True, eq=False)
class HeckmanLikelihood(Surface):
    """It is exact, so the search has nothing to adapt. The last parameter is atanh(rho)."""

    function: ModelFunction
    data: Mapping[str, Array]
    problem: Problem

    def __call__(self, theta: Array) -> LogDensity:
        width = self.problem.outcome.width
        parts = theta[:width], theta[width], theta[width + 1 : -1], theta[-1]
        values = [np.array(part) for part in parts]
        total, gradient, rows = self.function(values, False, self.weights, self.data)
        is_lost = abs(theta[-1]) > _EDGE + 1
        return LogDensity(-np.inf if is_lost else float(total), gradient, rows, np.empty(0))

    @property
    def weights(self) -> Array:
        return self.problem.weights

    def diverging_direction(self, theta: Array) -> Array | None:
        return np.eye(len(theta))[-1] if abs(theta[-1]) > _EDGE else None

    def axes_at(self, theta: Array, basis: Array) -> Array:
        # As rho nears 1 the surface bends within a small part of the starting standard errors.
        return basis / np.cosh(theta[-1])


def heckman(problem: Problem, options: Options) -> Estimate:
    """Heckman's (1979) sample selection model, by maximum likelihood.

    y = x'b + sigma e is observed if z'g + f > 0, where e and f are standard normal with
    correlation rho. A missing row contributes Phi(-z'g), and an observed one

        phi(e) / sigma * Phi((z'g + rho e) / sqrt(1 - rho**2)).
    """
    findings = Findings()
    outcome = problem.outcome
    width = problem.outcome.width
    selection = SelectionEquation.build(problem, options, findings)
    data = arrays(outcome, selection.regression)
    model = partial(heckman_model, outcome, selection.regression, problem.positions)

    likelihood = HeckmanLikelihood(heckman_function(data), data, problem)
    fits = problem.complete_case_fit, selection.probit
    roots = [inverse_root(-fit.hessian) for fit in fits]
    basis = block_diag(*roots, 2 / np.sqrt(problem.weights.sum()))
    starts = [np.concatenate([fits[0].theta, fits[1].theta, [np.arctanh(rho)]]) for rho in _STARTS]
    # The other parameters adapt first; otherwise the search slides straight back.
    adapted = [maximise(likelihood, theta, basis[:, :-1]) for theta in starts]
    ends = distinct_modes([maximise(*end, basis) for end in adapted], basis)
    maxima = [end for end in ends if end.cov is not None and abs(end.theta[-1]) < _EDGE]
    if not maxima:
        reason = (
            "The likelihood has no maximum: the errors' correlation runs to 1 or -1, or is not "
            "determined. Use heckman_two_step, or a stronger exclusion=."
        )
        return Estimate.failed(problem.terms, reason, findings, build_model=model)
    _report_local_maxima(problem, ends[0], maxima, findings)

    theta = maxima[0].theta
    axes = likelihood.axes_at(theta, basis)
    cov = axes @ np.linalg.inv(-differences(likelihood, theta, axes)[0]) @ axes.T
    root = np.linalg.cholesky(cov)
    influence = differences(likelihood, theta, root)[1] @ root.T
    if options.cov_type == "robust" or problem.sampling.needs_sandwich:
        cov = problem.sampling.sandwich(influence)
    own = slice(width + 1)
    gamma = slice(width + 1, -1)
    rho = np.tanh(theta[-1])
    sigma = nuisance_rows("outcome", outcome, theta[own], cov[own, own])[-1]
    covariance = rho * np.exp(theta[width])
    selection.report_implied_mean(problem, theta[:width], theta[gamma], covariance, findings)
    return Estimate.from_working_scale(
        outcome,
        theta,
        influence,
        cov,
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


def _report_local_maxima(
    problem: Problem, highest: Mode, maxima: list[Mode], findings: Findings
) -> None:
    best = maxima[0]
    rhos = [float(np.tanh(each.theta[-1])) for each in maxima]
    findings.diagnostics["maxima"] = [
        {"value": each.value, "params": problem.outcome.by_term(each.theta), "rho": rho}
        for each, rho in zip(maxima, rhos, strict=True)
    ]
    if highest.value > best.value + 1e-3:
        findings.warn(
            "identification",
            "This maximum is only a local one. The log-likelihood is higher by about "
            f"{significant(highest.value - best.value, 2)} as rho nears "
            f"{np.tanh(highest.theta[-1]):.2f}.",
            severity="weak",
        )
    if len(maxima) > 1:
        difference = best.value - maxima[1].value
        findings.warn_local_maximum(
            difference,
            f"There is another local maximum, lower by {significant(difference)} in "
            f"log-likelihood, with rho {rhos[1]:.3f} instead of {rhos[0]:.3f}. Its coefficients "
            "are in diagnostics['maxima'].",
        )
    if abs(rhos[0]) > 0.95:
        findings.warn(
            "misfit",
            f"The errors' correlation is {rhos[0]:.3f}. So near its limit, it often means that "
            f"'{problem.outcome.label}' is skewed and not that selection is strong.",
            remedy="Compare heckman_two_step, or transform the outcome.",
        )
