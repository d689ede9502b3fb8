"""The six estimators. All need the propensity to be right; el and el2 the working model too."""

from contextlib import suppress
from functools import partial

import numpy as np
from scipy.optimize import least_squares

from bayesmiss.errors import (
    BayesmissError,
    ConvergenceError,
    NotIdentifiedError,
    SpecificationError,
)
from bayesmiss.estimators.augmented import diagnostics
from bayesmiss.estimators.augmented.equations import (
    AugmentedModel,
    EquationRows,
    Equations,
    Parameters,
    as_moments,
    complete_case_score,
)
from bayesmiss.estimators.complete_case import complete_case
from bayesmiss.numerics.empirical_likelihood import ElFit, maximise_empirical_likelihood
from bayesmiss.numerics.inference import ChiSquare
from bayesmiss.numerics.linalg import Array, consecutive_slices, independent_columns
from bayesmiss.numerics.solvers import central_differences, find_root
from bayesmiss.problem.estimate import Estimate, Nuisance, nuisance_rows
from bayesmiss.problem.findings import Findings
from bayesmiss.problem.problem import Problem
from bayesmiss.problem.user_moments import UserMoments
from bayesmiss.request.options import Options


def acc(problem: Problem, options: Options) -> Estimate:
    """Solve sum R U(b) + V(b) = 0, with V = -(R - pi) m(b)."""
    model, findings = _prepare(problem, options)
    surprise = problem.complete - model.chance(model.start)

    def equations(point: Parameters) -> EquationRows:
        score, m = model.score(point), model.expected_score(point)
        return EquationRows(
            score.rows - surprise[:, None] * m.rows,
            lambda p: {"b": score.slopes(p)["b"] - m.slopes(p * surprise)["b"]},
        )

    point = _solve(model, equations)
    added = model.adjusted_augmentation(-model.expected_score(point).rows)
    return _from_root(model, point, added, findings, may_lose=True)


def acc2(problem: Problem, options: Options) -> Estimate:
    """Solve sum R U(b) + L V~ = 0, where L is minus the regression of R U on V~."""
    model, findings = _prepare(problem, options)
    root = np.sqrt(problem.weights)[:, None]
    adjusted = model.adjusted_augmentation(model.phi)
    # A redundant column of V~ is pure rounding error, so it is judged by the size of V's.
    norms = np.linalg.norm(root * model.augmentation(model.start).rows, axis=0)
    adjusted = adjusted[:, independent_columns(root * adjusted, norms=norms)]
    target = root * model.score(model.start).rows
    added = -adjusted @ np.linalg.lstsq(root * adjusted, target, rcond=1e-14)[0]

    def equations(point: Parameters) -> EquationRows:
        score = model.score(point)
        return EquationRows(score.rows + added, score.slopes)

    return _from_root(model, _solve(model, equations), added, findings, may_lose=False)


def xz1(problem: Problem, options: Options) -> Estimate:
    """Empirical likelihood on (R U(b), V), with the propensity held at its own estimate."""
    model, findings = _prepare(problem, options)
    return _plugged_in(model, model.augmentation, findings)


def xz2(problem: Problem, options: Options) -> Estimate:
    """Empirical likelihood on (R U(b), s(a), V(a))."""
    model, findings = _prepare(problem, options)
    return _joint(model, _xz2(model), "ba", findings, "propensity_model")


def el(problem: Problem, options: Options) -> Estimate:
    """Empirical likelihood on (R U(b), s(a), R S(c), pi m): equation (9) of the paper."""
    if options.moments is not None or options.moments_start:
        return _with_user_moments(problem, options)
    model, findings = _prepare(problem, options, needs_working_model=True)
    if options.plug_in:
        return _plugged_in(model, model.weighted_expected_score, findings)
    scores: list[Equations] = [model.propensity_score, model.working_score]
    fit = _maximise(model, [*scores, model.weighted_expected_score], "bac")
    return _joint(model, fit, "bac", findings, _suspect(model, fit))


def el2(problem: Problem, options: Options) -> Estimate:
    """As :func:`el` without R S(c), so that a wrong working model pulls less."""
    model, findings = _prepare(problem, options, needs_working_model=True)
    if model.working.size >= problem.outcome.width:
        raise NotIdentifiedError(
            f"el2 needs a working model with fewer parameters than the formula's "
            f"{problem.outcome.width}, and '{model.working}' has {model.working.size} (counting "
            f"any variance). Try working_model='{model.working.label} ~ {problem.outcome.label}'."
        )
    fit = _maximise(model, [model.propensity_score, model.weighted_expected_score], "bac")
    return _joint(model, fit, "bac", findings, _suspect(model, fit))


def _prepare(
    problem: Problem, options: Options, *, needs_working_model: bool = False
) -> tuple[AugmentedModel, Findings]:
    findings = Findings()
    key = "augmented", options.key("propensity_model", "working_model", "working_family")
    model = problem.shared(key, findings, partial(AugmentedModel, problem, options))
    diagnostics.check_models(model, findings, needs_working_model=needs_working_model)
    return model, findings


def _solve(model: AugmentedModel, equations: Equations) -> Parameters:
    moments, weights = as_moments([equations], model.start, "b"), model.problem.weights

    def system(b: Array) -> tuple[Array, Array]:
        rows, jacobian = moments(b)
        return weights @ rows, jacobian(weights)

    root = find_root(system, model.start["b"])
    if root is None:
        raise ConvergenceError(
            "The augmented equations have no solution near the complete-case fit. Simplify "
            "working_model, or use complete_case."
        )
    return model.start | {"b": root}


def _maximise(model: AugmentedModel, blocks: list[Equations], free: str) -> ElFit:
    moments = as_moments([model.score, *blocks], model.start, free)
    start = np.concatenate([model.start[name] for name in free])
    return maximise_empirical_likelihood(moments, start, model.problem.weights)


def _xz2(model: AugmentedModel) -> ElFit:
    return _maximise(model, [model.propensity_score, model.augmentation], "ba")


def _suspect(model: AugmentedModel, fit: ElFit) -> str:
    """Which model a rejected ratio points to. xz2's ratio does not depend on the working model."""
    if ChiSquare(fit.ratio, fit.df).p_value < 0.05:
        with suppress(BayesmissError):
            other = _xz2(model)
            if ChiSquare(other.ratio, other.df).p_value >= 0.05:
                return "since xz2's does not, working_model"
    return "propensity_model or working_model"


def _separate_influence(model: AugmentedModel) -> dict[str, Array]:
    """Each row's influence on the two working models' own estimates."""
    weights, found = model.problem.weights, {}
    for name, equations in [("a", model.propensity_score), ("c", model.working_score)]:
        block = equations(model.start)
        found[name] = -np.linalg.solve(block.slopes(weights)[name], block.rows.T * weights).T
    return found


def _from_root(
    model: AugmentedModel, point: Parameters, added: Array, findings: Findings, *, may_lose: bool
) -> Estimate:
    score, weights = model.score(point), model.problem.weights
    own = -np.linalg.solve(score.slopes(weights)["b"], (score.rows + added).T * weights).T
    return _estimate(model, point, _separate_influence(model) | {"b": own}, findings, may_lose)


def _plugged_in(model: AugmentedModel, added: Equations, findings: Findings) -> Estimate:
    """Empirical likelihood over b alone. Its ratio is not chi-square, so there is no test."""
    fit, weights = _maximise(model, [added], "b"), model.problem.weights
    diagnostics.check_strain(model.problem, fit, findings)
    point, influence = model.start | {"b": fit.theta}, _separate_influence(model)
    # The added equations also feel each row through the estimates that were plugged into them.
    rows = fit.rows * weights[:, None]
    for name, slope in added(point).slopes(weights).items():
        if name != "b":
            rows[:, len(fit.theta) :] += influence[name] @ slope.T
    return _estimate(model, point, influence | {"b": rows @ fit.projection.T}, findings, True)


def _joint(
    model: AugmentedModel, fit: ElFit, free: str, findings: Findings, suspect: str
) -> Estimate:
    diagnostics.check_ratio(model.problem, fit, findings, suspect)
    diagnostics.check_strain(model.problem, fit, findings)
    joint = fit.rows * model.problem.weights[:, None] @ fit.projection.T
    point, influence = dict(model.start), _separate_influence(model)
    for name, place in zip(free, consecutive_slices([len(point[k]) for k in free]), strict=True):
        point[name], influence[name] = fit.theta[place], joint[:, place]
    return _estimate(model, point, influence, findings, False)


def _estimate(
    model: AugmentedModel,
    point: Parameters,
    influence: dict[str, Array],
    findings: Findings,
    may_lose: bool,
) -> Estimate:
    nuisance = [
        row
        for part, regression, k in [
            ("propensity", model.propensity, "a"),
            ("working", model.working, "c"),
        ]
        for row in nuisance_rows(
            part, regression, point[k], model.problem.sampling.sandwich(influence[k])
        )
    ]
    return _finish(model.problem, point["b"], influence["b"], nuisance, findings, may_lose)


def _finish(
    problem: Problem,
    b: Array,
    influence: Array,
    nuisance: list[Nuisance],
    findings: Findings,
    may_lose: bool,
) -> Estimate:
    # These estimators model only the mean, so a Gaussian variance is that of complete cases.
    scale = complete_case(problem, Options()).scale
    estimate = Estimate.from_working_scale(
        problem.outcome,
        b,
        influence,
        scale=scale,
        nuisance=tuple(nuisance),
        findings=findings,
    )
    diagnostics.check_against_complete_cases(problem, estimate, may_lose=may_lose)
    return estimate


def _with_user_moments(problem: Problem, options: Options) -> Estimate:
    """Empirical likelihood on (R U(b), h(b, theta)): equation (7) of the paper."""
    replaced = options.propensity_model, options.working_model, options.working_family
    if options.moments is None or options.plug_in or any(replaced):
        raise SpecificationError(
            "moments= replaces propensity_model, working_model, working_family and plug_in, and "
            "moments_start= needs moments=. Give one set or the other."
        )
    h, findings, weights = UserMoments(problem, options.moments), Findings(), problem.weights
    b = problem.complete_case_fit.theta[: problem.outcome.width]
    theta = np.array(options.moments_start)
    sizes = np.sqrt(np.mean(h.checked(b, theta) ** 2, axis=0))
    if len(theta):
        # A rough start could hide an equation, which would then be dropped as redundant.
        scale = np.where(sizes > 0, sizes, 1) * weights.sum()
        theta = least_squares(lambda t: weights @ h(b, t) / scale, theta, x_scale="jac").x

    def equations(point: Parameters) -> EquationRows:
        def slopes(p: Array) -> dict[str, Array]:
            return {
                "b": central_differences(lambda at: p @ h(at, point["t"]), point["b"]),
                "t": central_differences(lambda at: p @ h(point["b"], at), point["t"]),
            }

        return EquationRows(h(point["b"], point["t"]), slopes)

    blocks: list[Equations] = [partial(complete_case_score, problem), equations]
    moments = as_moments(blocks, {"b": b, "t": theta}, "bt")
    fit = maximise_empirical_likelihood(moments, np.append(b, theta), weights)
    # A rough start says nothing about the model, so the checks are of a second search.
    fit = maximise_empirical_likelihood(moments, fit.theta, weights)
    findings.note("assumption", f"Assumes that your {len(sizes)} moments have mean zero.")
    diagnostics.check_ratio(problem, fit, findings, "one of your moments")
    diagnostics.check_strain(problem, fit, findings)
    influence = fit.rows * weights[:, None] @ fit.projection.T
    errors = np.linalg.norm(problem.sampling.units(influence), axis=0)
    nuisance = [
        Nuisance("moments", "", f"theta[{k}]", float(value), float(error))
        for k, (value, error) in enumerate(zip(fit.theta[len(b) :], errors[len(b) :], strict=True))
    ]
    return _finish(problem, fit.theta[: len(b)], influence[:, : len(b)], nuisance, findings, False)
