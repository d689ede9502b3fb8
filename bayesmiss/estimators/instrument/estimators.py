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
    """The adjusted score equations of Fang, Zhao and Shao (2018).

    Being complete must be independent of Z given (Y, U, W), and the models of Y, U and W right.
    Beta and gamma maximise the pseudo-likelihood. Alpha then solves, over all the rows,

        sum x(u*) (y - mu) = 0,    mu = E(Y | w, z),

    where x has alpha's terms, and u* is the value nearest to E(U | w, z) at which Y's mean is mu.
    """
    findings = Findings()
    return estimate(shared_pseudo_likelihood(problem, options, findings, "instrument"), findings)


def adjusted_score_tied(problem: Problem, options: Options) -> Estimate:
    """A one-step variant of :func:`adjusted_score`, for which beta need not be far from 0.

    It is not in the paper, and makes the same assumptions. With a single alpha, it solves the
    adjusted score equations together with the pseudo-likelihood's scores for beta and gamma.

    Step 1's equation for the intercept is given up, so its equation for beta depends on where the
    instrument's zero lies. Any choice is consistent. The user's own is kept unless it is far from
    the data, where it can multiply the standard errors several times; then the mean is used.
    """
    outcome = problem.outcome
    near = np.abs(outcome.x_centre) <= _NEAR_ZERO * outcome.x_scale
    outcome = outcome.uncentred(near & outcome.model_matrix.reads(problem.roles.instrument))
    problem = replace(problem, outcome=outcome)
    findings = Findings()
    pseudo = shared_pseudo_likelihood(problem, options, findings, "instrument")
    return estimate(pseudo, findings, tied=True)


def pseudo_likelihood(problem: Problem, options: Options) -> Estimate:
    """The pseudo-likelihood of Tang, Little and Raghunathan (2003), for a missing covariate.

    It assumes what :func:`adjusted_score` does, and Z must be in the formula. All the coefficients
    maximise sum log p(z | y, u, w) over the complete rows, under Z's empirical distribution.
    """
    if not problem.outcome.model_matrix.reads(problem.roles.instrument).any():
        raise NotIdentifiedError(
            "The pseudo-likelihood does not identify the coefficients unless the instrument "
            f"{quoted(problem.roles.instrument)} is in the formula. Use adjusted_score, or add "
            "it, which changes what the coefficients mean."
        )
    findings = Findings()
    pseudo = shared_pseudo_likelihood(problem, options, findings, "instrument")
    return estimate(pseudo, findings, from_score=False)


def shared_pseudo_likelihood(
    problem: Problem, options: Options, findings: Findings, role: str
) -> PseudoLikelihood:
    """Step 1's objective, built once for all the methods of a comparison."""

    def build(own: Findings) -> PseudoLikelihood:
        return PseudoLikelihood(InstrumentModel.build(problem, options, own, role, step_zero=True))

    key = role, options.key("covariate_model", "covariate_family", "dispersion")
    return problem.shared(key, findings, build)


def estimate(
    pseudo: PseudoLikelihood, findings: Findings, *, tied: bool = False, from_score: bool = True
) -> Estimate:
    """Run the steps and their checks. ``from_score`` reports step 2's alpha, not step 1's."""
    model = pseudo.model
    problem = model.problem
    outcome = model.outcome
    problem.shared(("checks", model), findings, partial(diagnostics.check_specification, model))
    if tied and not len(model.beta):
        findings.note("setup", "With the instrument outside the formula this is adjusted_score.")
    # With no beta the outcome drops out of step 1, which then has no alpha of its own.
    tied = tied or not len(model.beta)
    score = AdjustedScore(model) if from_score or len(model.log_sd) else None
    key = "solution", pseudo, score is None, tied
    try:
        solution = problem.shared(key, findings, lambda f: Stack(pseudo, score, tied, f).solve())
    except ConvergenceError as error:
        return Estimate.failed(problem.terms, str(error), findings)

    theta = solution.first
    influence = solution.first_influence
    diagnostics.check_strength(model, solution, findings)
    if not tied:
        matters = not from_score or not outcome.distribution.is_normal
        diagnostics.check_outcome_effect(model, solution, findings, matters=matters)
    elif len(model.beta):
        diagnostics.check_tie(model, solution, findings)
    if not tied and score is not None:
        diagnostics.check_steps_agree(model, solution, findings)
    if from_score and score is not None:
        theta = solution.second
        influence = solution.second_influence
        if outcome.distribution.is_binary:
            diagnostics.check_saturation(score, theta, findings)

    cov = problem.sampling.sandwich(influence)
    nuisance = []
    for link, place in model.places.items():
        if link is not outcome:
            nuisance += nuisance_rows("covariate", link, theta[place], cov[place, place])
        elif len(model.log_sd):
            nuisance += nuisance_rows("outcome", link, theta[place], cov[place, place])[-1:]
    return Estimate.from_working_scale(
        outcome,
        theta,
        influence,
        average=_average(model, theta, influence) if problem.needs_average else None,
        scale=_scale(model, score, solution.second, findings),
        nuisance=tuple(nuisance),
        findings=findings,
    )


def _average(model: InstrumentModel, theta: Array, influence: Array) -> Average:
    """Every row under the covariate's model, since the observed values may be a biased sample."""
    if len(model.missing) > 1:
        raise SpecificationError(
            "This method can average over one missing covariate only. Give marginal() "
            "over='complete', or use selection_mle."
        )
    (link,) = model.missing
    place = model.places[link]
    distribution = WorkingDistribution(link, link.x, theta[place])
    return distribution.average(model.problem.weights, influence[:, place])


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
