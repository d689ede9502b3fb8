"""What the data can say about an instrument fit's identification and assumptions."""

import numpy as np

from bayesmiss.errors import p_text, quoted
from bayesmiss.estimators.instrument.model import InstrumentModel
from bayesmiss.estimators.instrument.score import AdjustedScore
from bayesmiss.estimators.instrument.stack import Solution
from bayesmiss.formulas.names import as_expression
from bayesmiss.nuisance.checks import (
    WEAK_INSTRUMENT,
    as_regressors,
    check_direct_effect,
    richer_model_test,
    wanted_terms,
)
from bayesmiss.numerics.inference import association_test, wald_test, with_squares
from bayesmiss.numerics.linalg import Array
from bayesmiss.problem.findings import FailedCheck, Findings
from bayesmiss.problem.regression import Regression

_WEAK_OUTCOME_EFFECT = 4.0  # standard errors
_SATURATING_SPREAD = 2.0


def check_specification(model: InstrumentModel, findings: Findings) -> None:
    """The checks that need no estimate."""
    problem = model.problem
    predictors = {name for link in model.missing for name in link.model_matrix.terms.columns}
    if outside := sorted(predictors - set(problem.covariates)):
        check_direct_effect(problem, outside, model.missing, findings)
    if absent := [name for name in model.observed if name not in predictors]:
        findings.warn(
            "misfit",
            f"covariate_model leaves {quoted(absent)} out of the model for "
            f"{quoted(problem.incomplete)}. Unless they are truly unrelated given the "
            f"{model.role}, the estimates can be badly biased.",
            columns=absent,
        )
    for link in model.independent:
        _check_independence(model, link, findings)
    _check_complete_covariates(model, findings)


def _check_complete_covariates(model: InstrumentModel, findings: Findings) -> None:
    """W and Z are fully observed, so W's model can be tested directly: is it curved in Z?"""
    problem = model.problem
    all_rows = np.ones(problem.n, dtype=bool)
    for link in model.complete:
        squares = with_squares(link.x[:, link.model_matrix.reads(model.instruments)])
        test = richer_model_test(link, squares, all_rows, problem)
        findings.diagnostics.setdefault("covariate_model_fit", {})[link.column] = test.as_dict()
        if test.p_value < 0.01:
            sentence = (
                f"The data reject '{link}' in favour of a curve in the {model.role} "
                f"({p_text(test.p_value)})"
            )
            terms = wanted_terms(problem, link, model.instruments, all_rows, products=False)
            findings.failed_checks.append(FailedCheck(sentence, "covariate_model", link, terms))


def _check_independence(model: InstrumentModel, link: Regression, findings: Findings) -> None:
    problem = model.problem
    name = link.column
    instruments = as_regressors(problem, model.instruments)
    test = association_test(as_regressors(problem, [name]), instruments, link.x, problem.sampling)
    findings.diagnostics.setdefault("independence", {})[name] = test.as_dict()
    if test.p_value < 0.01:
        sentence = (
            f"covariate_model takes '{name}' to be independent of {quoted(model.instruments)}, "
            f"but they are related ({p_text(test.p_value)})"
        )
        terms = tuple(map(as_expression, model.instruments))
        findings.failed_checks.append(FailedCheck(sentence, "covariate_model", link, terms))


def check_strength(model: InstrumentModel, solution: Solution, findings: Findings) -> None:
    """Does the instrument predict each missing covariate well enough?"""
    strengths = findings.diagnostics.setdefault(f"{model.role}_strength", {})
    for link in model.missing:
        terms = np.flatnonzero(link.model_matrix.reads(model.instruments))
        strength = _wald_per_term(model, solution, model.places[link].start + terms)
        strengths[link.column] = strength
        if strength < WEAK_INSTRUMENT:
            findings.warn(
                "identification",
                f"{quoted(model.instruments)} is a weak {model.role} for '{link.column}' (Wald "
                f"statistic {strength:.1f} per term; {WEAK_INSTRUMENT:.0f} is needed). The "
                "estimates may be far off and the confidence intervals too short.",
                columns=model.instruments,
                severity="weak",
            )


def check_outcome_effect(
    model: InstrumentModel, solution: Solution, findings: Findings, *, matters: bool
) -> None:
    """Does the instrument predict the outcome well enough for step 1 to pin alpha down?"""
    size = _outcome_effect(model, solution, findings)
    if matters and size < _WEAK_OUTCOME_EFFECT:
        findings.record(first_step_unstable=True)
        findings.warn(
            "identification",
            f"{quoted(model.instruments)} is a weak predictor of the outcome ({size:.1f} standard "
            f"errors from 0; {_WEAK_OUTCOME_EFFECT:.0f} are needed), so the first step is "
            "unstable and the confidence intervals may be too short. adjusted_score_tied does not "
            "need it.",
            columns=model.instruments,
            severity="weak",
        )


def check_tie(model: InstrumentModel, solution: Solution, findings: Findings) -> None:
    """With a binary U and a large beta, the tied equations are nearly flat, with several roots."""
    strong = _outcome_effect(model, solution, findings) >= _WEAK_OUTCOME_EFFECT
    if strong and any(link.distribution.is_binary for link in model.missing):
        findings.warn(
            "identification",
            f"{quoted(model.instruments)} clearly predicts the outcome and a missing covariate is "
            "binary. The tied equations can then settle on a false solution; use adjusted_score.",
            columns=model.instruments,
            severity="weak",
        )


def _outcome_effect(model: InstrumentModel, solution: Solution, findings: Findings) -> float:
    """How many standard errors beta is from 0."""
    size = float(np.sqrt(_wald_per_term(model, solution, model.beta)))
    findings.diagnostics["outcome_effect"] = size
    return size


def _wald_per_term(model: InstrumentModel, solution: Solution, terms: Array) -> float:
    """Step 1's Wald statistic that some parameters are 0, over their number."""
    influence = model.problem.sampling.units(solution.first_influence[:, terms])
    return wald_test(solution.first[terms], influence).per_df


def check_steps_agree(model: InstrumentModel, solution: Solution, findings: Findings) -> None:
    """A Hausman-type test: both steps estimate alpha, and agree if the assumptions hold."""
    influence = model.problem.sampling.units(solution.second_influence - solution.first_influence)
    test = wald_test((solution.second - solution.first)[model.alpha], influence[:, model.alpha])
    findings.diagnostics["steps_agree"] = test.as_dict()
    if test.p_value < 0.05:
        findings.warn(
            "assumption",
            f"The method's two steps give different coefficients ({p_text(test.p_value)}). Either "
            f"{quoted(model.instruments)} affects which rows are complete, or a model is wrong.",
            severity="rejected",
        )


def check_saturation(score: AdjustedScore, theta: Array, findings: Findings) -> None:
    """A logistic mean flattens as the missing covariate's effect grows, and step 2 with it."""
    model = score.model
    spread = float(np.sqrt(score.integrate(theta).variance.mean()))
    findings.diagnostics["unexplained_effect"] = spread
    if spread > _SATURATING_SPREAD:
        findings.warn(
            "identification",
            f"The part of {quoted(model.problem.incomplete)} that the {model.role} does not "
            f"predict has a large effect (sd {spread:.1f} in log odds; above "
            f"{_SATURATING_SPREAD:.0f}, estimates are erratic and confidence intervals too short).",
            severity="weak",
        )
