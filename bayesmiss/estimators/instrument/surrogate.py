"""Fang's estimators for a missing covariate with a surrogate, and his two naive comparators."""

from dataclasses import replace

import numpy as np

from bayesmiss.errors import SpecificationError, listing, quoted, significant
from bayesmiss.estimators.complete_case import complete_case
from bayesmiss.estimators.instrument import diagnostics
from bayesmiss.estimators.instrument.estimators import estimate, shared_pseudo_likelihood
from bayesmiss.estimators.instrument.kernel import KernelPseudoLikelihood, choose_half_widths
from bayesmiss.estimators.instrument.model import InstrumentModel
from bayesmiss.estimators.instrument.score import AdjustedScore
from bayesmiss.estimators.instrument.stack import Stack
from bayesmiss.numerics.linalg import Array
from bayesmiss.numerics.solvers import complex_step
from bayesmiss.problem.estimate import Estimate
from bayesmiss.problem.findings import Findings
from bayesmiss.problem.problem import Problem
from bayesmiss.request.options import Options


def surrogate(problem: Problem, options: Options) -> Estimate:
    """Fang's (2016) estimating equations with a surrogate S.

    Y must be independent of S given (U, W), and being complete independent of S given (Y, U, W).
    Y's mean and the models of U and W must be right. U's model maximises sum log p(s | u, w) over
    the complete rows. With x at E(U | w, s), it then solves sum x (y - E(Y | w, s)) = 0 over all.
    """
    findings = _with_caveat(problem)
    return estimate(shared_pseudo_likelihood(problem, options, findings, "surrogate"), findings)


def surrogate_kernel(problem: Problem, options: Options) -> Estimate:
    """Fang's (2016) kernel variant of :func:`surrogate`.

    The equations and assumptions are the same, but a kernel estimate replaces the model p(w | s).
    """
    findings = _with_caveat(problem)
    model = InstrumentModel.build(problem, options, findings, "surrogate", step_zero=False)
    widths = choose_half_widths(model, options)
    findings.diagnostics["bandwidth"] = widths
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
    """Surrogate substitution, Fang's (2016) SURRO: biased unless the surrogate is exact.

    Solves sum x (y - mean(x'b)) = 0, with the surrogate in the place of each missing value.
    """
    missing = problem.missing_covariates
    surrogates = problem.roles.surrogate
    if len(missing) != len(surrogates):
        raise SpecificationError(
            f"Substitution needs one surrogate for each of {quoted(missing)}, in that order, and "
            f"surrogate= has {len(surrogates)}."
        )
    filled = {}
    for name, stand_in in zip(missing, surrogates, strict=True):
        column = problem.table[name]
        other = problem.table[stand_in]
        has_new_level = problem.is_category(name) and not np.isin(other.values, column.values).all()
        if column.levels != other.levels or has_new_level:
            raise SpecificationError(
                f"'{stand_in}' cannot replace the missing values of '{name}', because it is coded "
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
    """Single imputation of the conditional mean, Fang's (2016) SIMP: biased in general.

    Solves sum x (y - mean(x'b)) = 0, with step 1's E(U | w, s) in the place of each missing value.
    """
    outcome = problem.outcome
    findings = Findings()
    findings.warn(
        "assumption",
        "Known to be biased: it replaces each missing value with one prediction, made without the "
        "outcome, and treats it as observed.",
        remedy="Use it only as a comparator.",
    )
    pseudo = shared_pseudo_likelihood(problem, options, findings, "surrogate")
    model = pseudo.model
    score = AdjustedScore(pseudo.model)
    first = Stack(pseudo, None, True, findings).solve()
    diagnostics.check_strength(model, first, findings)
    observed = np.array([link.v for link in model.missing])

    def x_given(theta: Array) -> Array:
        return score.x_at(np.where(np.isnan(observed), score.expected(theta), observed))

    filled = _filled(problem, x_given(first.first))
    naive = complete_case(filled, options)
    beta = filled.complete_case_fit.theta[: outcome.width]

    def equations(theta: Array) -> Array:
        x = x_given(theta)
        residual = outcome.v - outcome.distribution.mean(x @ theta[: outcome.width])
        return x.T @ (problem.weights * residual)

    # The reported standard errors are the paper's naive ones, but a difference from another fit is
    # judged by influence values, which must allow for the estimated predictions.
    theta = np.concatenate([beta, first.first[outcome.width :]])
    by_beta = complex_step(equations, theta, np.arange(outcome.width))
    moved = -np.linalg.solve(by_beta, complex_step(equations, theta, model.gamma))
    through = first.first_influence[:, model.gamma] @ (outcome.coefficient_map()[0] @ moved).T
    assert naive.influence is not None
    return _as_comparator(replace(naive, influence=naive.influence + through), findings)


def _as_comparator(naive: Estimate, findings: Findings) -> Estimate:
    """A naive method keeps the standard errors that its users report, and never robust ones."""
    return replace(naive, findings=findings, llf=None, model_based=False)


def _with_caveat(problem: Problem) -> Findings:
    findings = Findings()
    names = problem.roles.surrogate
    sentence = f"No check can show that {quoted(names)} is unrelated to being observed."
    findings.note("assumption", sentence, columns=names)
    return findings


def _filled(problem: Problem, x: Array) -> Problem:
    """The problem with no missing values, and the standardised model matrix ``x``."""
    outcome = problem.outcome
    model_matrix = replace(outcome.model_matrix, values=x * outcome.x_scale + outcome.x_centre)
    return replace(problem, outcome=replace(outcome, model_matrix=model_matrix), incomplete=())
