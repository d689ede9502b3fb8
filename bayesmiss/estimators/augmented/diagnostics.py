"""Checks of the propensity, of the working model, and of what they did to the estimate."""

import numpy as np

from bayesmiss.errors import p_text, quoted
from bayesmiss.estimators.augmented.equations import AugmentedModel
from bayesmiss.formulas.terms import unique
from bayesmiss.nuisance.checks import check_against_products, too_few_for_propensity
from bayesmiss.numerics.empirical_likelihood import ElFit
from bayesmiss.numerics.inference import ChiSquare
from bayesmiss.problem.estimate import Estimate
from bayesmiss.problem.findings import Findings
from bayesmiss.problem.problem import Problem

_ADVICE = "Rely on complete_case, which needs no such model."
_LARGEST_WEIGHT = 5.0  # times the mean


def check_models(model: AugmentedModel, findings: Findings, *, needs_working_model: bool) -> None:
    """Test both models against ones with squares and products, and keep the P-P plot."""
    problem = model.problem
    working = model.working
    if reason := too_few_for_propensity(problem):
        findings.warn("errors", reason, severity="weak")
    sources = [each for each in problem.outcome.model_matrix.sources if working.column in each]
    is_linear = sources == [{working.column}] * max(len(working.levels) - 1, 1)
    if needs_working_model and not is_linear:
        findings.warn(
            "misfit",
            f"The formula has products or curves in '{working.column}', under which its "
            f"{working.family} working model is seldom right. That biases this fit, and its tests "
            "often miss it.",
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
        failed = check_against_products(problem, regression, names, rows, key, findings, 0.05)
        if failed and matters:
            findings.failed_checks.append(failed)
        elif failed:
            findings.note("misfit", f"{failed.sentence}; that costs precision only.")
    findings.diagnostics["pp_plot"] = dict(model.probability_plot)


def check_weights(problem: Problem, fit: ElFit, findings: Findings) -> None:
    """Warn of uneven empirical-likelihood weights: under right models they are nearly equal."""
    largest = float((fit.probabilities * problem.weights.sum() / problem.weights).max())
    findings.diagnostics |= {"largest_weight": largest, "constraints_kept": len(fit.kept)}
    findings.diagnostics["constraints_dropped"] = fit.rows.shape[1] - len(fit.kept)
    if largest > _LARGEST_WEIGHT or fit.began_outside_hull:
        cause = f"one row counts {largest:.1f} times"
        if fit.began_outside_hull:
            cause = "no weighting of the rows could satisfy the equations at the starting values"
        findings.warn(
            "misfit", f"The fit is strained: {cause}, which suggests a wrong model. {_ADVICE}"
        )


def check_ratio(problem: Problem, fit: ElFit, findings: Findings, suspect: str) -> None:
    """The empirical-likelihood ratio test of the over-identifying equations."""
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


def check_against_complete_cases(
    problem: Problem, estimate: Estimate, plain: Estimate, *, may_lose: bool
) -> None:
    """A Hausman-type test against ``plain``, the complete-case fit, with Bonferroni's correction.

    ``may_lose`` says that the estimator can be less precise than that fit.
    """
    findings = estimate.findings
    plain = plain.by_unit(problem.sampling)
    estimate = estimate.by_unit(problem.sampling)
    assert plain.influence is not None and estimate.influence is not None
    terms = np.array(problem.terms)
    std_errors = np.linalg.norm(plain.influence, axis=0)
    ratios = np.linalg.norm(estimate.influence, axis=0) / std_errors
    by_term = dict(zip(problem.terms, ratios.tolist(), strict=True))
    findings.diagnostics["relative_std_error"] = by_term
    if np.allclose((estimate.params - plain.params) / std_errors, 0, atol=1e-6):
        findings.warn(
            "setup",
            "There is nothing to gain: the added equations say nothing new about the coefficients, "
            "so these are the complete-case estimates.",
        )
        return
    z = np.abs(estimate.params - plain.params) / estimate.difference_error(plain)
    p = min(len(terms) * ChiSquare(float(z.max() ** 2), 1).p_value, 1.0)
    findings.diagnostics["differs_from_complete_case"] = p
    if p < 0.05:
        findings.warn(
            "assumption",
            f"'{terms[z.argmax()]}' differs significantly from its complete-case estimate "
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
