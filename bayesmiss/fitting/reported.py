"""From a method's coefficients to the terms that a result shows."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from bayesmiss.errors import DataError, SpecificationError
from bayesmiss.fitting.standard_errors import with_errors
from bayesmiss.numerics.linalg import Array
from bayesmiss.numerics.sandwich import left_out
from bayesmiss.problem.estimate import Estimate, Extras, Nuisance
from bayesmiss.problem.findings import Findings
from bayesmiss.problem.marginal import MarginalMeans, plain_average
from bayesmiss.problem.problem import Problem


def reported(problem: Problem, raw: Estimate, coefficients: Estimate, errors: str) -> Estimate:
    """``raw`` is the method's own estimate, and ``coefficients`` the same with those ``errors``."""
    targets, estimate = problem.targets, coefficients
    if not estimate.converged:
        blank = np.full((len(problem.names),) * 2, np.nan)
        scales = () if targets.are_coefficients else targets.quantities.scales
        return replace(estimate, params=blank[0], cov=blank, names=problem.names, scales=scales)
    if problem.distribution.is_ordinal:
        estimate = replace(estimate, nuisance=_with_cut_points(problem, raw))
    if targets.means is not None:
        means = with_errors(
            problem, errors, replace(marginal_means(problem, raw), findings=Findings())
        )
        kept = ("findings", "nuisance", "scale", "llf", "build_model", "idata", "imputed")
        estimate = replace(means, **{name: getattr(estimate, name) for name in kept})
    if targets.matrix is not None:
        estimate = estimate.transformed(targets.matrix, targets.quantities)
    if estimate.pooled is not None and not targets.are_coefficients:
        estimate.findings.diagnostics |= estimate.pooled.by_term(estimate.names)
    return replace(estimate, extras=None, average=None, jackknife=None, means=None)


def reported_values(problem: Problem, raw: Estimate) -> Array:
    """The same without errors, for a resample."""
    if not raw.converged:
        return np.full(len(problem.names), np.nan)
    values = raw.params if problem.targets.means is None else mean_values(problem, raw)
    return values if problem.targets.matrix is None else problem.targets.matrix @ values


def mean_values(problem: Problem, raw: Estimate) -> Array:
    """The marginal means, without errors."""
    return raw.means.params if raw.means else _engine(problem, raw).estimate(_parameters(raw))[0]


def _engine(problem: Problem, raw: Estimate) -> MarginalMeans:
    average = raw.average if problem.needs_average else plain_average(problem, {})
    assert average is not None
    return MarginalMeans(problem, average)


def _parameters(raw: Estimate) -> Array:
    return raw.params if raw.extras is None else np.append(raw.params, raw.extras.values)


def _with_extras(raw: Estimate, influence: Array) -> Array:
    if raw.extras is None or raw.extras.influence is None:
        return influence
    return np.hstack([influence, raw.extras.influence])


def marginal_means(problem: Problem, raw: Estimate) -> Estimate:
    if raw.means is not None:
        return raw.means
    if raw.influence is None:
        raise SpecificationError("Marginal means need influence values, and this fit has none.")
    assert problem.targets.means is not None
    values, direct, slopes = _engine(problem, raw).estimate(_parameters(raw))
    if not np.isfinite(values).all():
        raise DataError(
            "A fitted mean is not above 0, so it has no log ratio. Use values of at= nearer the "
            "data."
        )
    if problem.trial is not None:
        return _trial_means(problem, raw, values, direct, slopes)
    influence = direct + _with_extras(raw, raw.influence) @ slopes.T
    cov, df = influence.T @ influence, np.full(len(values), np.inf)
    if raw.jackknife is not None:
        corrected = left_out(direct, problem.leverage) + _with_extras(raw, raw.jackknife) @ slopes.T
        cov, df = problem.sampling.small_sample_sandwich(corrected)
    by_coefficient, quantities = slopes[:, : len(raw.params)], problem.targets.means.quantities
    return Estimate(
        values,
        cov,
        influence,
        names=quantities.names,
        scales=quantities.scales,
        extra_cov=None
        if raw.extra_cov is None
        else by_coefficient @ raw.extra_cov @ by_coefficient.T,
        allows_for_weights=True,
        allows_for_clusters=raw.allows_for_clusters,
        df=df,
    )


def _trial_means(
    problem: Problem, raw: Estimate, values: Array, direct: Array, slopes: Array
) -> Estimate:
    """The method's own errors, and those from sampling the subjects' covariates."""
    assert problem.trial is not None and problem.targets.means is not None
    linear = raw.transformed(slopes, problem.targets.means.quantities)
    direct = problem.trial.by_subject(direct).sum(axis=1)
    assert linear.influence is not None
    extra, offset = direct.T @ direct, values - linear.params
    draws, pooled = linear.draws, linear.pooled
    if draws is not None:
        noise = np.random.default_rng(0).normal(size=(len(draws), len(direct))) @ direct
        draws = draws + offset + noise - noise.mean(axis=0)
    if pooled is not None:
        pooled = replace(pooled, estimates=pooled.estimates + offset, within=pooled.within + extra)
    return replace(
        linear,
        params=values,
        cov=linear.cov + extra,
        influence=linear.influence + direct,
        draws=draws,
        pooled=pooled,
    )


def _with_cut_points(problem: Problem, raw: Estimate) -> tuple[Nuisance, ...]:
    """The usual ones, in which P(y <= k) = expit(cut - x'b) and x has no intercept."""
    outcome, column = problem.outcome, problem.table[problem.outcome.column]
    extras = raw.extras or Extras(np.empty(0), np.empty((problem.n, 0)))
    first = int(outcome.intercept.argmax())
    if raw.draws is not None:
        gaps = np.empty((len(raw.draws), 0)) if extras.draws is None else np.exp(extras.draws)
        draws = np.cumsum(np.column_stack([-raw.draws[:, first], gaps]), axis=1)
        cuts, errors = draws.mean(axis=0), draws.std(axis=0, ddof=1)
    else:
        gaps = np.exp(extras.values)
        cuts, errors = np.cumsum([-raw.params[first], *gaps]), np.full(len(gaps) + 1, np.nan)
        if raw.influence is not None and extras.influence is not None:
            steps = np.column_stack([-raw.influence[:, first], extras.influence * gaps])
            errors = np.sqrt(np.diag(problem.sampling.sandwich(np.cumsum(steps, axis=1))))
    labels = [f"{a}|{b}" for a, b in pairwise(map(column.label, outcome.levels))]
    rows = [
        Nuisance("outcome", outcome.label, label, float(cut), float(error))
        for label, cut, error in zip(labels, cuts, errors, strict=True)
    ]
    return (*rows, *(row for row in raw.nuisance if row.part != "outcome"))
