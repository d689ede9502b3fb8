"""The covariance that ``cov_type``, the weights and the clusters call for."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from bayesmiss.errors import DataError, SpecificationError
from bayesmiss.fitting.task import Task
from bayesmiss.numerics.linalg import Array
from bayesmiss.numerics.sandwich import chance_variation, left_out
from bayesmiss.problem.estimate import Estimate
from bayesmiss.problem.findings import Findings
from bayesmiss.problem.problem import Problem

# What "auto" becomes where the data do not bear out a model's errors. Users cannot ask for it.
CORRECTED = "corrected"
_NOTABLY_WIDER = 1.1


def chosen_errors(task: Task, estimate: Estimate) -> str:
    """``cov_type``, with "auto" settled by this estimate and explained in its findings."""
    problem, findings = task.problem, estimate.findings
    if problem.trial is not None:
        # These methods have errors of their own for every other kind.
        is_own = task.method.name in ("mmrm", "ipw") and task.options.cov_type == "robust"
        return (
            "model"
            if is_own or task.options.cov_type in ("auto", "anchored")
            else task.options.cov_type
        )
    if task.options.cov_type != "auto":
        return task.options.cov_type
    # A survey has a sandwich in any case: the one that survey software reports.
    if not estimate.model_based or estimate.influence is None or problem.sampling.needs_sandwich:
        return "model"
    ratios, excess = _sandwich_over_model(task, estimate)
    terms = estimate.names
    findings.diagnostics["sandwich_ratio"] = dict(zip(terms, ratios.tolist(), strict=True))
    if excess.max() <= ndtri(1 - 0.025 / len(terms)):
        return "model"
    said = (
        f"The data do not bear out the model's own errors: the sandwich gives {ratios.max():.2f} "
        f"times as much for '{terms[ratios.argmax()]}'."
    )
    if estimate.draws is None:
        findings.note("errors", said)
        return CORRECTED
    if ratios.max() < _NOTABLY_WIDER:
        findings.note("errors", said)
    else:
        findings.warn(
            "errors",
            f"{said} A posterior cannot allow for that, so its intervals are too short.",
            remedy=f"Use {task.method.at_maximum}, or cov_type='robust'.",
        )
    return "model"


def with_errors(problem: Problem, kind: str, estimate: Estimate) -> Estimate:
    """``kind`` is "model", "robust" or :data:`CORRECTED`. A survey takes a sandwich in any case."""
    sampling = problem.sampling
    if sampling.is_weighted:
        estimate = replace(estimate, llf=None)
    if not estimate.converged:
        return estimate
    are_independent = not sampling.is_clustered and sampling.strata is None
    if (
        kind == "model"
        and are_independent
        and (estimate.allows_for_weights or not sampling.is_weighted)
    ):
        return estimate
    if (influence := estimate.influence) is None:
        raise SpecificationError(
            "Sandwich errors need influence values, and this fit has none. Use "
            "cov_type='bootstrap'."
        )
    said = "Standard errors are the sandwich, and intervals normal."
    width = problem.outcome.width
    if sampling.strata is not None:
        said = _design(problem, influence, estimate.findings)
    elif sampling.is_clustered:
        said = f"Standard errors are the sandwich over {_clusters(problem, influence):,} clusters."
        if kind == "model" and estimate.allows_for_clusters:
            estimate.findings.note("errors", said)
            return estimate
    df: Array | float
    if kind == CORRECTED:
        said = "Standard errors are the sandwich with leverages, and intervals use Student's t."
        cov, df = sampling.small_sample_sandwich(left_out(influence, problem.leverage))
    else:
        influence = influence * sampling.small_sample_factor(influence, width)
        scale = 1.0 if estimate.influence_scale is None else estimate.influence_scale
        cov, df = sampling.sandwich(influence * scale), sampling.df(influence, width)
    estimate.findings.note("errors", said)
    if estimate.noise_is_own and estimate.extra_cov is not None:
        cov = cov + estimate.extra_cov
    return replace(
        estimate, cov=cov, influence=influence, df=df, draws=None, pooled=None, model_based=False
    )


def _design(problem: Problem, influence: Array, findings: Findings) -> str:
    strata, width = problem.sampling.strata, problem.outcome.width
    assert strata is not None
    df = strata.df(influence.any(axis=1))
    if df < 1:
        raise DataError(
            "No stratum has two PSUs among the rows that this fit uses, so its errors have no "
            "degrees of freedom. Merge strata, or use more rows."
        )
    if df < width:
        findings.warn(
            "errors",
            f"The design has {df} degrees of freedom, too few for {width} coefficients. Intervals "
            f"use all {df}, and joint tests cannot be trusted.",
        )
    return (
        f"Standard errors are those of the design: {len(strata.stratum):,} PSUs in "
        f"{len(strata.sizes):,} strata, and {problem.sampling.df(influence, width):,.0f} degrees "
        "of freedom."
    )


def _clusters(problem: Problem, influence: Array) -> int:
    """How many the fit uses, if they are enough."""
    count, width = problem.sampling.units_used(influence), problem.outcome.width
    if count <= width:
        raise DataError(
            f"'{problem.survey.cluster}' has {count} cluster(s) in the rows that this fit uses, "
            f"too few for the errors of {width} coefficients. Use finer clusters."
        )
    return count


def _sandwich_over_model(task: Task, estimate: Estimate) -> tuple[Array, Array]:
    """By term: the ratio of the two standard errors, and how many SDs too large it is.

    The SD is the one that a true model would give. That of the influence values themselves is
    largest just where the model is most wrong, so a Wald test would miss heavy tails.
    """
    problem, outcome = task.problem, task.problem.outcome
    assert estimate.influence is not None
    room = 1 - np.minimum(problem.leverage, 0.99)
    ratios = (1 / room) @ estimate.influence**2 / np.diag(estimate.cov)
    x, variance = problem.complete_case_design, problem.complete_case_information
    reach = x @ np.linalg.inv((x.T * variance) @ x) @ outcome.coefficient_map()[0].T
    scale_fitted = outcome.law.is_normal and task.options.dispersion is None
    spread = (
        chance_variation(
            outcome.law, reach, problem.complete_case_predictors, scale_fitted=scale_fitted
        )
        ** 2
    )
    if estimate.influence[~problem.seen].any():
        # That is the complete rows' alone. The others add their own, as does imputing at random.
        spread = spread + 2 / np.minimum(estimate.df, problem.n)
    return np.sqrt(ratios), (ratios - 1) / np.sqrt(spread + 1e-4)
