"""Averages over the missing values under a joint model, given each row's observed ones."""

from dataclasses import replace

import numpy as np

from bayesmiss.bayes.likelihood import Likelihood
from bayesmiss.bayes.search import Mode
from bayesmiss.numerics.linalg import Array
from bayesmiss.problem.average import Average
from bayesmiss.problem.estimate import Estimate

_STEP = 0.01  # standard errors


def average_at(mode: Mode[Likelihood]) -> Average:
    average = _points(mode.likelihood, mode.theta)
    slopes = [
        _masses(mode.likelihood, mode.theta + axis) - _masses(mode.likelihood, mode.theta - axis)
        for axis in _STEP * mode.root.T
    ]
    return replace(
        average,
        slopes=np.transpose(slopes) / (2 * _STEP),
        parameter_influence=mode.scores @ mode.root,
    )


def posterior_means(
    posterior: Likelihood,
    thetas: Array,
    log_likelihood: Array,
    coefficients: Estimate,
    rng: np.random.Generator,
) -> Estimate:
    """Marginal means by the Bayesian bootstrap.

    For each draw, the missing values are drawn too, and the rows get Dirichlet weights.
    """
    problem = posterior.joint.problem
    estimand = problem.estimand.basis
    analysis = problem.analysis()
    assert coefficients.draws is not None
    if problem.needs_average:
        average = _points(posterior, thetas.mean(axis=0))
    else:
        average = estimand.population(problem, problem.weights, {})
    at_draw = estimand.at_draws(analysis, average)
    points = np.arange(len(average.rows))
    parameters = coefficients.draws
    if coefficients.extras is not None and coefficients.extras.draws is not None:
        parameters = np.hstack([parameters, coefficients.extras.draws])
    draws: list[Array] = []
    unweighted: list[Array] = []
    for k, theta in enumerate(thetas):
        posterior.notify("averaging at each draw", k / len(thetas))
        if problem.needs_average:
            points = _one_for_each_row(average.rows, _masses(posterior, theta), rng)
        masses = rng.standard_exponential(len(points)), np.ones(len(points))
        with_dirichlet, with_equal = at_draw(parameters[k], points, masses)
        draws.append(with_dirichlet)
        unweighted.append(with_equal)
    _, slopes, direct = estimand.evaluate(analysis, parameters.mean(axis=0), average)
    cov = np.atleast_2d(np.cov(np.transpose(draws)))
    influence = extra_cov = None
    if coefficients.extra_cov is not None:
        through = log_likelihood.T @ (unweighted - np.mean(unweighted, axis=0)) / (len(thetas) - 1)
        influence = direct + through - through.mean(axis=0)
        by_coefficient = slopes[:, : len(coefficients.params)]
        extra_cov = by_coefficient @ coefficients.extra_cov @ by_coefficient.T
        extra_cov += cov / len(draws)
    return Estimate(
        np.mean(draws, axis=0),
        cov,
        influence,
        names=estimand.quantities.names,
        scales=estimand.quantities.scales,
        extra_cov=extra_cov,
        draws=np.array(draws),
    )


def _one_for_each_row(rows: Array, mass: Array, rng: np.random.Generator) -> Array:
    """The point that wins each row's race of exponential clocks."""
    order = np.lexsort((rng.standard_exponential(len(mass)) / mass, rows))
    return order[np.flatnonzero(np.diff(rows[order], prepend=-1))]


def _points(likelihood: Likelihood, theta: Array) -> Average:
    """The complete rows, and then the others at their nodes."""
    problem = likelihood.joint.problem
    complete = np.flatnonzero(problem.complete)
    rows = likelihood.whole.points[0]
    values = likelihood.whole.column_values()
    if _sums_a_leaf(likelihood):
        values = {name: np.tile(own, 2) for name, own in values.items()}
        values[problem.outcome.column] = np.repeat([0.0, 1.0], len(rows))
        rows = np.tile(rows, 2)
    for name in values:
        values[name] = np.append(problem.table[name].values[complete], values[name])
    return Average(problem.n, np.append(complete, rows), values, _masses(likelihood, theta))


def _sums_a_leaf(likelihood: Likelihood) -> bool:
    """An outcome with no nodes needs them after all, if equations are to be solved in it."""
    return likelihood.joint.leaf is not None and likelihood.joint.problem.solved_by is not None


def _masses(likelihood: Likelihood, theta: Array) -> Array:
    problem = likelihood.joint.problem
    rows = likelihood.whole.points[0]
    mass = problem.weights[rows] * likelihood.probabilities(theta).ravel()
    if _sums_a_leaf(likelihood):
        observed = problem.outcome.v[rows]
        event = np.where(np.isnan(observed), likelihood.leaf_means(theta)[:, 0], observed)
        mass = np.append(mass * (1 - event), mass * event)
    return np.append(problem.weights[problem.complete], mass)
