"""The three instrument estimators, and the engine that the surrogate ones share."""

from dataclasses import replace
from functools import partial

import numpy as np

from bayesmiss.errors import ConvergenceError, NotIdentifiedError, SpecificationError, quoted
from bayesmiss.estimators.augmented.working_distribution import WorkingDistribution
from bayesmiss.estimators.instrument import diagnostics
from bayesmiss.estimators.instrument.model import InstrumentModel
from bayesmiss.estimators.instrument.pseudo import PseudoLikelihood
from bayesmiss.estimators.instrument.score import AdjustedScore
from bayesmiss.estimators.instrument.stack import Stack
from bayesmiss.numerics.linalg import Array
from bayesmiss.problem.average import Average
from bayesmiss.problem.estimate import Estimate, nuisance_rows
from bayesmiss.problem.findings import Findings
from bayesmiss.problem.problem import Problem
from bayesmiss.request.options import Options

_NEAR_ZERO = 2.5  # standard deviations from the mean


def adjusted_score(problem: Problem, options: Options) -> Estimate:
    """The paper's estimator: beta from the pseudo-likelihood, alpha from the adjusted score."""
    return _estimate(problem, options, tied=False, from_score=True)


def adjusted_score_tied(problem: Problem, options: Options) -> Estimate:
    """Both steps solved together with one alpha, so that beta need not be far from 0.

    Step 1's equation for the intercept is given up, so its equation for beta depends on where the
    instrument's zero lies. Any choice is consistent. The user's own is kept unless it is far from
    the data, where it can multiply the standard errors several times; then the mean is used.
    """
    outcome = problem.outcome
    near = np.abs(outcome.x_centre) <= _NEAR_ZERO * outcome.x_scale
    outcome = outcome.uncentred(near & outcome.model_matrix.reads(problem.roles.instrument))
    return _estimate(replace(problem, outcome=outcome), options, tied=True, from_score=True)


def pseudo_likelihood(problem: Problem, options: Options) -> Estimate:
    """All the coefficients from the pseudo-likelihood."""
    if not problem.outcome.model_matrix.reads(problem.roles.instrument).any():
        raise NotIdentifiedError(
            "The pseudo-likelihood does not identify the coefficients unless the instrument "
            f"{quoted(problem.roles.instrument)} is in the formula. Use adjusted_score, or add "
            "it, which changes what the coefficients mean."
        )
    return _estimate(problem, options, tied=False, from_score=False)


def _estimate(problem: Problem, options: Options, *, tied: bool, from_score: bool) -> Estimate:
    findings = Findings()
    key = "instrument", options.key("covariate_model", "covariate_family", "dispersion")

    def prepare(found: Findings) -> PseudoLikelihood:
        return PseudoLikelihood(
            InstrumentModel.build(problem, options, found, "instrument", step_zero=True)
        )

    return estimate(
        problem.shared(key, findings, prepare), findings, tied=tied, from_score=from_score
    )


def estimate(
    pseudo: PseudoLikelihood, findings: Findings, *, tied: bool = False, from_score: bool = True
) -> Estimate:
    """Run the steps and their checks. ``from_score`` reports step 2's alpha, not step 1's."""
    model, outcome = pseudo.model, pseudo.model.outcome
    model.problem.shared(
        ("checks", model), findings, partial(diagnostics.check_specification, model)
    )
    if tied and not len(model.beta):
        findings.note("setup", "With the instrument outside the formula this is adjusted_score.")
    # With no beta the outcome drops out of step 1, which then has no alpha of its own.
    tied = tied or not len(model.beta)
    score = AdjustedScore(model) if from_score or len(model.log_sd) else None
    try:
        key = "solution", pseudo, score is None, tied
        solution = model.problem.shared(
            key, findings, lambda f: Stack(pseudo, score, tied, f).solve()
        )
    except ConvergenceError as error:
        return Estimate.failed(outcome.model_matrix.names, str(error), findings)

    theta, influence = solution.first, solution.first_influence
    diagnostics.check_strength(model, solution, findings)
    if not tied:
        matters = not from_score or not outcome.distribution.is_normal
        diagnostics.check_outcome_effect(model, solution, findings, matters=matters)
    elif len(model.beta):
        diagnostics.check_tie(model, solution, findings)
    if not tied and score is not None:
        diagnostics.check_steps_agree(model, solution, findings)
    if from_score and score is not None:
        theta, influence = solution.second, solution.second_influence
        if outcome.distribution.is_binary:
            diagnostics.check_saturation(score, theta, findings)

    cov = model.problem.sampling.sandwich(influence)
    nuisance = [
        row
        for link, place in list(model.places.items())[1:]
        for row in nuisance_rows("covariate", link, theta[place], cov[place, place])
    ]
    if len(model.log_sd):
        place = model.places[outcome]
        nuisance.insert(0, nuisance_rows("outcome", outcome, theta[place], cov[place, place])[-1])
    return Estimate.from_working_scale(
        outcome,
        theta,
        influence,
        average=_average(model, theta, influence) if model.problem.needs_average else None,
        scale=_scale(model, score, solution.second, findings),
        nuisance=tuple(nuisance),
        findings=findings,
    )


def _average(model: InstrumentModel, theta: Array, influence: Array) -> Average:
    """Every row under the covariate's model, since the values seen may be a biased sample."""
    if len(model.missing) > 1:
        raise SpecificationError(
            "This method can average over one missing covariate only. Give marginal() "
            "over='complete', or use selection_mle."
        )
    (link,) = model.missing
    place = model.places[link]
    return WorkingDistribution(link, link.x, theta[place]).average(
        model.problem.weights, influence[:, place]
    )


def _scale(
    model: InstrumentModel, score: AdjustedScore | None, theta: Array, findings: Findings
) -> float:
    if not model.outcome.distribution.is_normal or model.dispersion is not None or score is None:
        return model.dispersion or 1.0
    variance = score.error_variance(theta) * model.outcome.v_scale**2
    if variance > 0:
        return variance
    findings.warn(
        "misfit",
        f"The fit leaves a negative error variance for '{model.outcome.label}', so none is "
        "reported. The coefficients do not depend on it, but it suggests a wrong model.",
    )
    return np.nan
