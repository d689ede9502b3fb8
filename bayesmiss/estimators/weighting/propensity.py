"""Inverse probability weighting, plain and augmented (Robins, Rotnitzky and Zhao, 1994)."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from bayesmiss.errors import ConvergenceError, quoted
from bayesmiss.estimators.augmented.equations import (
    AugmentedModel,
    EquationRows,
    Parameters,
    complete_case_score,
)
from bayesmiss.estimators.augmented.working_distribution import WorkingDistribution
from bayesmiss.estimators.weighting.weights import weighted_scale
from bayesmiss.families.binomial import BINOMIAL
from bayesmiss.nuisance.checks import (
    check_against_products,
    check_overlap,
    too_few_for_propensity,
)
from bayesmiss.nuisance.models import WorkingModels
from bayesmiss.numerics.glm import fit_glm
from bayesmiss.numerics.linalg import Array
from bayesmiss.numerics.sandwich import effective_size
from bayesmiss.numerics.solvers import find_root
from bayesmiss.numerics.special import expit
from bayesmiss.problem.average import Average
from bayesmiss.problem.estimate import Estimate, nuisance_rows
from bayesmiss.problem.findings import FailedCheck, Findings
from bayesmiss.problem.problem import Problem
from bayesmiss.problem.regression import Regression
from bayesmiss.request.options import Options

_EXTREME = 10.0  # times the mean weight
_UNSEEN = 0.02  # a chance of being complete under which rows have no one to stand for them


def ipw(problem: Problem, options: Options) -> Estimate:
    """Solve sum R U(b) / pi = 0. Right if pi, the propensity given what was seen, is."""
    findings = Findings()
    propensity = WorkingModels(problem, options, findings, outside=True).propensity()
    gaps = [np.isnan(problem.table[name].values) for name in problem.incomplete]
    if not np.array_equal(np.all(gaps, axis=0), ~problem.complete):
        findings.note(
            "assumption",
            f"{quoted(problem.incomplete)} are one block: being complete is taken to depend on "
            "none of them, even where they were seen.",
        )
    if failed := _rejected(problem, propensity, "propensity_model", findings):
        findings.failed_checks.append(failed)
    return _estimate(problem, propensity, None, findings)


def aipw(problem: Problem, options: Options) -> Estimate:
    """Solve sum R U(b) / pi + (1 - R / pi) m(b) = 0, where m is U's mean under a working model.

    Right if being complete depends only on what was seen, and either pi or that model is right.
    """
    findings = Findings()
    model = AugmentedModel(problem, options, findings, outside=True)
    checks = [
        _rejected(problem, regression, keyword, findings)
        for regression, keyword in [
            (model.propensity, "propensity_model"),
            (model.working, "working_model"),
        ]
    ]
    failed = [check for check in checks if check is not None]
    if len(failed) == len(checks):
        last = replace(failed[1], sentence=f"{failed[1].sentence}. One of the two must be right")
        findings.failed_checks += [failed[0], last]
    else:
        for check in failed:
            findings.note("misfit", f"{check.sentence}; the other model protects this fit.")
    return _estimate(problem, model.propensity, model, findings)


def _estimate(
    problem: Problem, propensity: Regression, model: AugmentedModel | None, findings: Findings
) -> Estimate:
    outcome, weights, observed = problem.outcome, problem.weights, problem.complete
    # The faint ridge lets a stratum be fully observed, which is no fault.
    fits = {"a": fit_glm(BINOMIAL.distribution, propensity.x, propensity.v, weights, ridge=1e-6)}
    chance = expit(propensity.x @ fits["a"].theta)
    inverse = np.divide(1, chance, where=observed, out=np.zeros(problem.n))
    _check_weights(problem, propensity, chance, findings)
    point, influence = {"b": problem.complete_case_fit.theta[: outcome.width]}, {}
    influence["a"] = fits["a"].influence
    if model is not None:
        fits["c"] = model.working.fit(observed, weights)
        point["c"], influence["c"] = fits["c"].theta, np.zeros((problem.n, model.working.size))
        influence["c"][observed] = fits["c"].influence

    average = None
    if problem.needs_average or not (
        outcome.distribution.is_canonical or outcome.distribution.is_hazard
    ):
        average = _average(problem, propensity, inverse, model, point.get("c"), influence)
    if outcome.distribution.is_hazard:
        root, rows = _by_risk_sets(problem, propensity, chance, influence["a"])
    elif average is not None and not outcome.distribution.is_canonical:
        root, rows = average.solve(outcome, outcome.distribution, problem.complete_case_fit.theta)
    else:
        root, rows = _by_means(problem, propensity, inverse, model, point, influence)
    parts = {
        "a": ("propensity", propensity),
        **({"c": ("working", model.working)} if model else {}),
    }
    nuisance = [
        row
        for name, part in parts.items()
        for row in nuisance_rows(
            *part, fits[name].theta, problem.sampling.sandwich(influence[name])
        )
    ]
    return Estimate.from_working_scale(
        outcome,
        root,
        rows,
        average=average,
        scale=weighted_scale(problem, root, inverse[observed]),
        nuisance=tuple(nuisance),
        findings=findings,
    )


def _average(
    problem: Problem,
    propensity: Regression,
    inverse: Array,
    model: AugmentedModel | None,
    c: Array | None,
    influence: Mapping[str, Array],
) -> Average:
    """The complete rows with the weights 1 / pi; and every row's nodes with 1 - R / pi."""
    weights, complete = problem.weights, np.flatnonzero(problem.complete)
    by_a = -(weights * (inverse - problem.complete))[:, None] * propensity.x
    mass = (weights * inverse)[complete]
    if model is None or c is None:
        return Average(problem.n, complete, {}, mass, by_a[complete], influence["a"])
    nodes = WorkingDistribution(model.working, model.working.x, c).average(
        np.ones(problem.n), influence["c"]
    )
    assert nodes.slopes is not None
    column, factor = model.working.column, (weights * (1 - inverse))[nodes.rows]
    slopes = np.block(
        [
            [by_a[complete], np.zeros((len(complete), len(c)))],
            [-by_a[nodes.rows] * nodes.mass[:, None], nodes.slopes * factor[:, None]],
        ]
    )
    return Average(
        problem.n,
        np.append(complete, nodes.rows),
        {column: np.append(problem.table[column].values[complete], nodes.values[column])},
        np.append(mass, factor * nodes.mass),
        slopes,
        np.hstack([influence["a"], influence["c"]]),
    )


def _by_risk_sets(
    problem: Problem, propensity: Regression, chance: Array, on_propensity: Array
) -> tuple[Array, Array]:
    """The weighted Cox fit, and its influence with the propensity's estimation allowed for."""
    outcome, observed = problem.outcome, problem.complete
    fit = outcome.maximum(
        outcome.x[observed], observed, problem.weights[observed] / chance[observed]
    )
    if fit.divergence is not None:
        raise ConvergenceError("The formula has no finite fit to the weighted rows.")
    held = np.zeros((problem.n, outcome.width))
    held[observed] = fit.influence
    return fit.theta, held - on_propensity @ (propensity.x.T * (1 - chance)) @ held


def _by_means(
    problem: Problem,
    propensity: Regression,
    inverse: Array,
    model: AugmentedModel | None,
    point: Parameters,
    influence: Mapping[str, Array],
) -> tuple[Array, Array]:
    """The root and its influence for a canonical law, whose expected score needs few nodes."""
    weights, observed = problem.weights, problem.complete
    expected: Callable[[Parameters], EquationRows] = _nothing
    if model is not None:
        expected = _for_outcome(model) if problem.outcome_is_missing else model.expected_score

    def equations(b: Array) -> tuple[Array, dict[str, Array]]:
        own, m = complete_case_score(problem, {"b": b}), expected(point | {"b": b})
        slopes = m.slopes(weights * (1 - inverse))
        slopes["b"] = slopes.get("b", 0) + own.slopes(weights * inverse)["b"]
        slopes["a"] = -((own.rows - m.rows).T * (weights * (inverse - observed))) @ propensity.x
        return weights[:, None] * (inverse[:, None] * (own.rows - m.rows) + m.rows), slopes

    def system(b: Array) -> tuple[Array, Array]:
        rows, slopes = equations(b)
        return rows.sum(axis=0), slopes["b"]

    root = find_root(system, point["b"])
    if root is None:
        raise ConvergenceError(
            "The weighted equations have no solution, as happens when a few weights are extreme. "
            "Simplify propensity_model, or use mi."
        )
    rows, slopes = equations(root)
    rows = rows + sum(each @ slopes[name].T for name, each in influence.items())
    return root, -np.linalg.solve(slopes["b"], rows.T).T


def _nothing(point: Parameters) -> EquationRows:
    return EquationRows(np.zeros((1, 1)), lambda weights: {})


def _for_outcome(model: AugmentedModel) -> Callable[[Parameters], EquationRows]:
    """m for a missing outcome, which needs only the working model's mean."""
    outcome, working = model.problem.outcome, model.working
    ratio = working.v_scale / outcome.v_scale

    def expected(point: Parameters) -> EquationRows:
        guess = working.distribution.mean(working.x @ point["c"][: working.width] + working.offset)
        mean = outcome.distribution.mean(outcome.x @ point["b"] + outcome.offset)
        on_scale = ratio * guess + (working.v_centre - outcome.v_centre) / outcome.v_scale

        def slopes(p: Array) -> dict[str, Array]:
            by_c = (outcome.x.T * (p * ratio * working.distribution.mean_slope(guess))) @ working.x
            return {
                "b": -(outcome.x.T * (p * outcome.distribution.mean_slope(mean))) @ outcome.x,
                "c": np.pad(by_c, [(0, 0), (0, working.size - working.width)]),
            }

        return EquationRows(outcome.x * (on_scale - mean)[:, None], slopes)

    return expected


def _rejected(
    problem: Problem, regression: Regression, keyword: str, findings: Findings
) -> FailedCheck | None:
    rows = problem.complete | (keyword == "propensity_model")
    names = regression.model_matrix.terms.columns
    return check_against_products(problem, regression, names, rows, keyword, findings, 0.01)


def _check_weights(
    problem: Problem, propensity: Regression, chance: Array, findings: Findings
) -> None:
    if reason := too_few_for_propensity(problem):
        findings.warn("errors", reason, severity="weak")
    check_overlap(problem, propensity.model_matrix.terms.columns, findings)
    inverse = 1 / chance[problem.complete]
    largest, effective = (
        float(inverse.max() / inverse.mean()),
        effective_size(inverse),
    )
    findings.diagnostics |= {"largest_weight": largest, "effective_rows": float(effective)}
    findings.diagnostics["smallest_propensity"] = float(chance.min())
    said = (
        f"largest weight is {largest:.1f} times the mean, and the {len(inverse):,} complete rows "
        f"count as {effective:,.0f}"
    )
    if largest < _EXTREME and effective > len(inverse) / 2 and np.mean(chance < _UNSEEN) < 0.01:
        findings.note("weights", f"The {said}.")
        return
    findings.warn(
        "weights",
        f"The weights are extreme: the {said}; some rows had a chance of {chance.min():.2g} of "
        "being complete. The intervals may be too short.",
        remedy="Compare mi, or simplify propensity_model.",
    )
