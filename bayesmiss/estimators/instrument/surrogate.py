"""Fang's estimators for a missing covariate with a surrogate, and his two naive comparators."""

from dataclasses import replace

import numpy as np

from bayesmiss.errors import SpecificationError, listing, quoted, significant
from bayesmiss.estimators.complete_case import complete_case
from bayesmiss.estimators.instrument import diagnostics
from bayesmiss.estimators.instrument.estimators import estimate
from bayesmiss.estimators.instrument.kernel import KernelPseudoLikelihood, choose_half_widths
from bayesmiss.estimators.instrument.model import InstrumentModel
from bayesmiss.estimators.instrument.pseudo import PseudoLikelihood
from bayesmiss.estimators.instrument.score import AdjustedScore
from bayesmiss.estimators.instrument.stack import Stack
from bayesmiss.numerics.linalg import Array
from bayesmiss.numerics.solvers import complex_step
from bayesmiss.problem.estimate import Estimate
from bayesmiss.problem.findings import Findings
from bayesmiss.problem.problem import Problem
from bayesmiss.request.options import Options


def surrogate(problem: Problem, options: Options) -> Estimate:
    """Right if, given the true value, the surrogate bears on neither the outcome nor being seen."""
    findings = _with_caveat(problem)
    return estimate(_first_step(problem, options, findings), findings)


def _first_step(problem: Problem, options: Options, findings: Findings) -> PseudoLikelihood:
    def prepare(found: Findings) -> PseudoLikelihood:
        return PseudoLikelihood(
            InstrumentModel.build(problem, options, found, "surrogate", step_zero=True)
        )

    key = "surrogate", options.key("covariate_model", "covariate_family", "dispersion")
    return problem.shared(key, findings, prepare)


def surrogate_kernel(problem: Problem, options: Options) -> Estimate:
    """The same, with no model for the complete covariates given the surrogate."""
    findings = _with_caveat(problem)
    model = InstrumentModel.build(problem, options, findings, "surrogate", step_zero=False)
    widths = findings.diagnostics["bandwidth"] = choose_half_widths(model, options)
    used = (f"{name} {significant(h, 3) if h else 'matched exactly'}" for name, h in widths.items())
    findings.note("setup", f"Kernel half-widths: {listing(used)}.")
    if sum(h > 0 for h in widths.values()) > 2:
        findings.warn(
            "errors",
            "The kernel smooths over more than two columns, so it rests on few neighbours and its "
            "bias can outweigh the standard errors.",
            remedy="Compare it with the method 'surrogate'.",
        )
    return estimate(KernelPseudoLikelihood(model, widths), findings)


def surrogate_substitution(problem: Problem, options: Options) -> Estimate:
    """Biased: the ordinary GLM with the surrogate's own value in each gap."""
    missing, surrogates = problem.missing_covariates, problem.roles.surrogate
    if len(missing) != len(surrogates):
        raise SpecificationError(
            f"Substitution needs one surrogate for each of {quoted(missing)}, in that order, and "
            f"surrogate= has {len(surrogates)}."
        )
    filled = {}
    for name, stand_in in zip(missing, surrogates, strict=True):
        column, other = problem.table[name], problem.table[stand_in]
        strange = problem.is_category(name)
        if column.levels != other.levels or (
            strange and not np.isin(other.values, column.values).all()
        ):
            raise SpecificationError(
                f"'{stand_in}' cannot be put in the gaps of '{name}', because it is coded "
                "differently. Recode it to the same values."
            )
        filled[name] = np.where(np.isnan(column.values), other.values, column.values)
    findings = Findings()
    findings.warn(
        "assumption",
        f"Known to be biased: it treats {quoted(surrogates)} as if it were {quoted(missing)}, in "
        "the same units and without error.",
        remedy="Use it only as a comparator.",
    )
    x = problem.outcome.x_at(np.arange(problem.n), filled)
    return _as_comparator(complete_case(_filled(problem, x), options), findings)


def single_imputation(problem: Problem, options: Options) -> Estimate:
    """Biased: the ordinary GLM with step 1's E(U | w, s) in each gap."""
    findings, outcome = Findings(), problem.outcome
    findings.warn(
        "assumption",
        "Known to be biased: it fills each gap with one prediction, made without the outcome, and "
        "treats it as seen.",
        remedy="Use it only as a comparator.",
    )
    pseudo = _first_step(problem, options, findings)
    model, score = pseudo.model, AdjustedScore(pseudo.model)
    first = Stack(pseudo, None, True, findings).solve()
    diagnostics.check_strength(model, first, findings)
    observed = np.array([link.v for link in model.missing])

    def x_given(theta: Array) -> Array:
        return score.design_at(np.where(np.isnan(observed), score.expected(theta), observed))

    filled = _filled(problem, x_given(first.first))
    naive, beta = complete_case(filled, options), filled.complete_case_fit.theta[: outcome.width]

    def equations(theta: Array) -> Array:
        x = x_given(theta)
        residual = outcome.v - outcome.distribution.mean(x @ theta[: outcome.width])
        return x.T @ (problem.weights * residual)

    # The reported errors are the paper's naive ones, but a difference from another fit is judged
    # by influence values, which must allow for the estimated predictions.
    theta = np.concatenate([beta, first.first[outcome.width :]])
    by_beta = complex_step(equations, theta, np.arange(outcome.width))
    moved = -np.linalg.solve(by_beta, complex_step(equations, theta, model.gamma))
    through = first.first_influence[:, model.gamma] @ (outcome.coefficient_map()[0] @ moved).T
    assert naive.influence is not None
    return _as_comparator(replace(naive, influence=naive.influence + through), findings)


def _as_comparator(naive: Estimate, findings: Findings) -> Estimate:
    """A shortcut keeps the errors that those who take it report, whatever the data say of them."""
    return replace(naive, findings=findings, llf=None, model_based=False)


def _with_caveat(problem: Problem) -> Findings:
    findings, names = Findings(), problem.roles.surrogate
    said = f"No check can show that {quoted(names)} is unrelated to being seen."
    findings.note("assumption", said, columns=names)
    return findings


def _filled(problem: Problem, x: Array) -> Problem:
    """The problem with no gaps and the standardised design ``x``."""
    outcome = problem.outcome
    model_matrix = replace(outcome.model_matrix, values=x * outcome.x_scale + outcome.x_centre)
    return replace(problem, outcome=replace(outcome, model_matrix=model_matrix), incomplete=())
