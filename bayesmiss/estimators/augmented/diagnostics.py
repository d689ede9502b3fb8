"""Checks of the propensity, of the working model, and of what they did to the estimate."""

import numpy as np

from bayesmiss.errors import quoted
from bayesmiss.estimators.augmented.equations import AugmentedModel
from bayesmiss.estimators.complete_case import complete_case
from bayesmiss.formulas.terms import unique
from bayesmiss.nuisance.checks import check_against_products, p_text, too_few_for_propensity
from bayesmiss.numerics.empirical_likelihood import ElFit
from bayesmiss.numerics.inference import ChiSquare
from bayesmiss.problem.estimate import Estimate
from bayesmiss.problem.findings import Findings
from bayesmiss.problem.problem import Problem
from bayesmiss.request.options import Options

_ADVICE = "Rely on complete_case, which needs no such model."
_STRAINED = 5.0


def check_models(model: AugmentedModel, findings: Findings, *, needs_working_model: bool) -> None:
    """Test both models against ones with squares and products, and keep the P-P plot."""
    problem, working = model.problem, model.working
    if reason := too_few_for_propensity(problem):
        findings.warn("errors", reason, severity="weak")
    own = [source for source in problem.outcome.model_matrix.sources if working.column in source]
    simple = own == [{working.column}] * max(len(working.levels) - 1, 1)
    if needs_working_model and not simple:
        findings.warn(
            "misfit",
            f"The formula has products or curves in '{working.column}', under which its "
            f"{working.family} working model is seldom right. That biases this fit, often unseen "
            "by its tests.",
            remedy="Use xz2 or acc2, which do not need that model to be right.",
            columns=[working.column],
            severity="weak",
        )
    names = [problem.outcome.column, *problem.covariates, *working.model_matrix.terms.columns]
    names += model.propensity.model_matrix.terms.columns
    names = [name for name in unique(names) if name != working.column]
    for key, regression, rows, matters in [
        ("propensity_model", model.propensity, np.ones(problem.n, dtype=bool), True),
        ("working_model", working, problem.complete, needs_working_model),
    ]:
        found = check_against_products(problem, regression, names, rows, key, findings, 0.05)
        if found and matters:
            findings.failed_checks.append(found)
        elif found:
            findings.note("misfit", f"{found.sentence}; that costs precision only.")
    findings.diagnostics["pp_plot"] = dict(model.probability_plot)


def check_strain(problem: Problem, fit: ElFit, findings: Findings) -> None:
    """Right models leave the rows nearly equal weights."""
    weights = problem.weights
    largest = float((fit.probabilities * weights.sum() / weights).max())
    findings.diagnostics |= {"largest_weight": largest, "constraints_kept": len(fit.kept)}
    findings.diagnostics["constraints_dropped"] = fit.rows.shape[1] - len(fit.kept)
    if largest > _STRAINED or fit.began_outside_hull:
        cause = f"one row counts {largest:.1f} times"
        if fit.began_outside_hull:
            cause = "no weighting of the rows could satisfy the equations at the starting values"
        findings.warn(
            "misfit", f"The fit is strained: {cause}, which suggests a wrong model. {_ADVICE}"
        )


def check_ratio(problem: Problem, fit: ElFit, findings: Findings, suspect: str) -> None:
    """The test of the equations that the parameters leave over."""
    if problem.sampling.needs_sandwich:
        findings.note(
            "setup", "With weights or clusters the ratio is not chi-square, so it is not tested."
        )
        return
    test = ChiSquare(fit.ratio, fit.df)
    findings.diagnostics["el_ratio"] = test.as_dict()
    if test.p_value < 0.05:
        findings.warn(
            "misfit",
            f"The empirical-likelihood ratio test rejects ({p_text(test.p_value)}): {suspect} is "
            f"probably wrong, and the estimates biased. {_ADVICE}",
        )


def check_against_complete_cases(problem: Problem, estimate: Estimate, *, may_lose: bool) -> None:
    """Complete cases need no working model, so the estimate should stay near them."""
    plain, findings = complete_case(problem, Options()), estimate.findings
    plain, estimate = (each.by_unit(problem.sampling) for each in (plain, estimate))
    assert plain.influence is not None and estimate.influence is not None
    terms, errors = np.array(problem.terms), np.linalg.norm(plain.influence, axis=0)
    ratios = np.linalg.norm(estimate.influence, axis=0) / errors
    findings.diagnostics["relative_std_error"] = dict(
        zip(terms.tolist(), ratios.tolist(), strict=True)
    )
    if np.allclose((estimate.params - plain.params) / errors, 0, atol=1e-6):
        findings.warn(
            "setup",
            "There is nothing to gain: the added equations say nothing new about the coefficients, "
            "so these are the complete-case estimates.",
        )
        return
    size = np.abs(estimate.params - plain.params) / estimate.difference_error(plain)
    p = min(len(terms) * ChiSquare(float(size.max() ** 2), 1).p_value, 1.0)
    findings.diagnostics["differs_from_complete_case"] = p
    if p < 0.05:
        findings.warn(
            "assumption",
            f"'{terms[size.argmax()]}' differs from its complete-case estimate by more than chance "
            f"({p_text(p)}). Either a working model is wrong, and complete_case is the one to "
            "trust, or being missing depends on the outcome, and neither is.",
        )
    if may_lose and (ratios > 1.01).any():
        findings.warn(
            "errors",
            f"This fit is less precise than complete cases for {quoted(terms[ratios > 1.01])}.",
            remedy="Use acc2 or xz2, which guard against that.",
        )
    findings.note("misfit", "Its tests often miss a wrong model, so read it beside complete_case.")
