"""Maximum likelihood under missing at random, and under a selection model."""

import numpy as np

from bayesmiss.bayes import checks
from bayesmiss.bayes.averaging import average_at
from bayesmiss.bayes.curvature import check_working_models
from bayesmiss.bayes.likelihood import Likelihood, first_nodes
from bayesmiss.bayes.maxima import Start, find_modes
from bayesmiss.bayes.predictive import model_builder
from bayesmiss.bayes.priors import prior_arrays
from bayesmiss.bayes.search import Mode
from bayesmiss.errors import listing, significant
from bayesmiss.nuisance.joint import JointModel
from bayesmiss.numerics.linalg import leading_entries
from bayesmiss.problem.estimate import Estimate, Nuisance, nuisance_rows
from bayesmiss.problem.findings import Findings
from bayesmiss.problem.problem import Problem
from bayesmiss.request.options import Options


def mar_mle(problem: Problem, options: Options) -> Estimate:
    """Right if being complete depends only on what was seen, and the working models hold."""
    return _maximum_likelihood(problem, options, selection=False)


def selection_mle(problem: Problem, options: Options) -> Estimate:
    """Right if being complete follows the stated mechanism, and the working models hold."""
    return _maximum_likelihood(problem, options, selection=True)


def prepare(
    problem: Problem, options: Options, findings: Findings, *, selection: bool
) -> tuple[Likelihood, Start]:
    """Build the joint model and its likelihood, and check them."""
    joint = JointModel.build(problem, options, findings, selection=selection)
    priors, start = prior_arrays(joint, options.priors), Start.of(joint)
    checks.check_specification(joint, findings)
    likelihood = Likelihood(joint, first_nodes(joint, start.theta), priors, options.notify)
    tilted = {joint.parameter_names[j] for j in joint.missing_value_terms}
    stated = {f"'{term}' in the mechanism model" for term in options.priors.get("mechanism", {})}
    checks.require_identified(likelihood, start, findings, has_own_prior=tilted <= stated)
    options.notify("maximising the likelihood")
    return likelihood, start


def _maximum_likelihood(problem: Problem, options: Options, *, selection: bool) -> Estimate:
    findings = Findings()
    likelihood, start = prepare(problem, options, findings, selection=selection)
    joint, ends = likelihood.joint, find_modes(likelihood, start)
    modes = [end for end in ends if end.cov is not None]
    if not modes:
        reason = (
            f"The likelihood has no maximum: {_escape(joint, ends[0])}. Simplify that model, or "
            f"use {'selection' if selection else 'mar'}_bayes, whose priors keep it finite."
        )
        return Estimate.failed(
            problem.terms, reason, findings, build_model=model_builder(likelihood)
        )
    best = modes[0]
    if ends[0].value > best.value + 1e-3:
        findings.warn(
            "identification",
            f"This maximum is only a local one. The log-likelihood is higher by about "
            f"{significant(ends[0].value - best.value, 2)} where {_escape(joint, ends[0])}.",
            severity="weak",
        )
    checks.report_local_maxima(joint, modes, findings)
    checks.report_nodes(best.likelihood, best.accurate, findings)
    joint.variable.report(best.likelihood.implied(best.theta), findings)
    check_working_models(best, findings)
    return estimate_at(best, options, findings)


def estimate_at(
    best: Mode[Likelihood], options: Options, findings: Findings, *, with_influence: bool = True
) -> Estimate:
    """A maximum, in the user's units."""
    assert best.cov is not None
    joint = best.likelihood.joint
    problem, width, cov = joint.problem, joint.problem.outcome.width, best.cov
    influence = best.scores @ cov if with_influence else None
    if influence is not None and (options.cov_type == "robust" or problem.sampling.needs_sandwich):
        cov = problem.sampling.sandwich(influence)
    nuisance: list[Nuisance] = []
    for part, place in joint.places.items():
        shown = slice(place.start, place.start + part.n_shown)
        padded = np.pad(cov[shown, shown], (0, part.regression.size - part.n_shown))
        own = joint.own_parameters(part, best.theta)
        nuisance += nuisance_rows(part.name, part.regression, own, padded)[: part.n_shown]
    average = average_at(best) if problem.needs_average or problem.solved_by else None
    if average is not None and problem.solved_by is not None:
        # The outcome's own coefficients are then only the means of filling the gaps.
        return Estimate.from_working_scale(
            problem.outcome,
            *average.solve(problem.outcome, problem.solved_by),
            average=average,
            nuisance=tuple(nuisance),
            findings=findings,
            llf=best.value,
            build_model=model_builder(best.likelihood),
        )
    estimated = joint.parts[0].estimates_sd
    return Estimate.from_working_scale(
        problem.outcome,
        best.theta,
        influence,
        cov,
        scale=nuisance[width].estimate ** 2 if estimated else options.dispersion or 1.0,
        average=average,
        nuisance=tuple(nuisance[width:]),
        findings=findings,
        llf=best.value,
        model_based=True,
        build_model=model_builder(best.likelihood),
    )


def _escape(joint: JointModel, end: Mode[Likelihood]) -> str:
    assert end.divergence is not None
    names = listing((joint.parameter_names[j] for j in leading_entries(end.divergence)), most=4)
    return f"the coefficient of {names} runs away to infinity or is not determined"
