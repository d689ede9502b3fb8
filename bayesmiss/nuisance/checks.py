"""Checks of the data against assumptions that several methods share."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from bayesmiss.errors import listing, p_text, significant
from bayesmiss.formulas.names import as_expression
from bayesmiss.nuisance.enrichment import squared, squares_of_terms, strongest, written
from bayesmiss.nuisance.joint import JointModel
from bayesmiss.numerics.glm import fit_glm
from bayesmiss.numerics.inference import (
    ChiSquare,
    association_test,
    is_curved,
    wald_test,
    with_products,
    with_squares,
)
from bayesmiss.numerics.linalg import Array, independent_columns
from bayesmiss.problem.findings import Extrapolation, FailedCheck, Findings
from bayesmiss.problem.problem import Problem
from bayesmiss.problem.regression import Regression
from bayesmiss.problem.survey_rows import regressors

# Wald statistic per degree of freedom under which an instrument is too weak to trust.
WEAK_INSTRUMENT = 20.0
_MAX_FOR_PRODUCTS = 12


def as_regressors(problem: Problem, names: Sequence[str]) -> Array:
    """Data columns as numbers, a category as one indicator for each level but the first."""
    columns = [regressors(problem.table[n], is_category=problem.is_category(n)) for n in names]
    return np.hstack([np.empty((problem.n, 0)), *columns])


def too_few_for_propensity(problem: Problem) -> str | None:
    """Why a model of being observed would rest on too few rows of one kind, if it would."""
    needed = 10 * problem.outcome.width
    complete = int(problem.complete.sum())
    count, kind = min((complete, "complete"), (problem.n - complete, "incomplete"))
    if count >= needed:
        return None
    return (
        f"Only {count} rows are {kind}, and a model of being observed needs {needed} (10 for each "
        "coefficient) or its standard errors are too small. Rely on complete_case."
    )


def richer_model_test(
    regression: Regression, extra: Array, rows: Array, problem: Problem
) -> ChiSquare:
    """The likelihood-ratio test of a regression against itself with ``extra`` columns added."""
    x = regression.x[rows]
    weights = problem.weights[rows]
    richer = np.hstack([x, extra[rows]])
    richer = richer[:, independent_columns(richer, 1e-6)]
    # The faint ridge lets a sparse product separate the rows without stopping the test.
    small, large = (regression.maximum(each, rows, weights, ridge=1e-6) for each in (x, richer))
    statistic = max(2 * (large.loglik - small.loglik), 0)
    df = len(large.theta) - len(small.theta)
    if problem.sampling.needs_sandwich and df:
        # Rao and Scott's correction: the ratio is divided by the added terms' mean design effect.
        effects = []
        for fit in (small, large):
            meat = problem.sampling.sandwich(fit.scores, rows)
            effects.append(np.trace(np.linalg.lstsq(-fit.hessian, meat, rcond=1e-10)[0]))
        statistic /= max((effects[1] - effects[0]) / df, 1)
    return ChiSquare(statistic, df)


def check_against_products(
    problem: Problem,
    regression: Regression,
    names: Sequence[str],
    rows: Array,
    keyword: str,
    findings: Findings,
    level: float,
) -> FailedCheck | None:
    """Test a model against one with the columns' squares and products."""

    def run(_: Findings) -> ChiSquare:
        columns = as_regressors(problem, names)
        expand = with_products if columns.shape[1] <= _MAX_FOR_PRODUCTS else with_squares
        return richer_model_test(regression, expand(columns), rows, problem)

    test = problem.shared((keyword, str(regression), regression.family.name, *names), findings, run)
    findings.diagnostics[f"{keyword}_fit"] = test.as_dict()
    if test.p_value >= level:
        return None
    return FailedCheck(
        f"The data reject '{regression}' in favour of squares and products "
        f"({p_text(test.p_value)})",
        keyword,
        regression,
        wanted_terms(problem, regression, names, rows),
    )


def wanted_terms(
    problem: Problem,
    regression: Regression,
    names: Sequence[str],
    rows: Array,
    *,
    products: bool = True,
) -> tuple[str, ...]:
    """Of the columns' squares and products, those that the regression most lacks in some rows."""
    columns = {}
    code = {}
    for name in names:
        own = as_regressors(problem, [name])[rows]
        columns[name] = (own - own.mean(axis=0)) / np.maximum(own.std(axis=0), 1e-300)
        wrapped = name in problem.parsed.categories
        code[name] = as_expression(name, "C") if wrapped else written(problem, name)
    candidates = [(code[name], own) for name, own in columns.items()]
    candidates += [
        (squared(problem, name), own**2) for name, own in columns.items() if is_curved(own).any()
    ]
    if products and sum(own.shape[1] for own in columns.values()) <= _MAX_FOR_PRODUCTS:
        candidates += [
            (f"{code[a]}:{code[b]}", columns[a] * level[:, None])
            for a, b in combinations(names, 2)
            for level in columns[b].T
        ]
    x = regression.x[rows]
    weights = problem.weights[rows]
    offset = regression.offset_in(rows)
    v = regression.v[rows]
    fit = fit_glm(regression.distribution, x, v, weights, offset=offset, ridge=1e-6)
    coefficients, second = np.split(fit.theta, [regression.n_coefficients])
    predictors = [*(coefficients.reshape(-1, regression.width) @ x.T + offset), *second]
    residual = weights * regression.distribution.density(v, predictors).first[0]
    terms = [term for term, own in candidates for _ in own.T]
    scores = residual[:, None] * np.hstack([own for _, own in candidates])
    return strongest(terms, scores, fit.scores)


def check_curvature(
    problem: Problem,
    part: str,
    regression: Regression,
    columns: Array,
    squares: Array,
    scores: Array,
    findings: Findings,
) -> None:
    """A score test for the squares of some ``columns`` of one part's model matrix.

    ``squares`` has each unit's scores for them, and ``scores`` those for the whole model.
    """
    if regression.column in problem.design_predictors:
        # Its model is only a way to regress the missing values on it, and no user can change it.
        return
    left = squares - scores @ np.linalg.lstsq(scores, squares, rcond=None)[0]
    # A square that the model already has leaves only the error of numerical differences.
    left = left[:, np.linalg.norm(left, axis=0) > 1e-3 * np.linalg.norm(squares, axis=0)]
    test = wald_test(left.sum(axis=0), left)
    findings.diagnostics[f"{part}_model_fit"] = test.as_dict()
    # The outer-product form of the test rejects too readily in small samples, hence the low level.
    if test.p_value < 0.001:
        terms = squares_of_terms(problem, regression)
        findings.failed_checks.append(
            FailedCheck(
                f"The data reject '{regression}' in favour of squares ({p_text(test.p_value)})",
                f"{part.split('_')[0]}_model",
                regression,
                strongest([terms[j] for j in columns], squares, scores),
            )
        )


def check_joint_model(joint: JointModel, findings: Findings) -> None:
    """The checks of a likelihood or an imputation model that need no estimate."""
    if joint.conditioned:
        chain = [part.regression for part in joint.parts if part.kind == "covariate"]
        check_direct_effect(joint.problem, joint.conditioned, chain, findings)
    check_overlap(joint.problem, joint.informative_columns, findings)


def check_direct_effect(
    problem: Problem, outside: Sequence[str], chain: Sequence[Regression], findings: Findings
) -> None:
    """Test that columns outside the formula, used to predict a covariate, leave the outcome alone.

    If so, they are independent of the outcome given the covariates, in the complete rows too as
    long as being complete does not depend on them. The covariates enter with their squares, so
    that a curved relation with them is not mistaken for an effect on the outcome.
    """
    observed = problem.complete
    names = " or ".join(f"'{name}'" for name in outside)
    findings.note(
        "assumption",
        f"Assumes that {names}, left out of the formula, says nothing more about "
        f"'{problem.outcome.label}' once the covariates are known.",
        columns=outside,
    )
    terms = np.hstack([link.x[observed][:, link.model_matrix.reads(outside)] for link in chain])
    covariates = np.hstack([problem.outcome.x, as_regressors(problem, problem.exposure)])
    given = with_squares(covariates[observed])
    response = problem.outcome.residuals_for_test(observed, problem.weights)[:, None]
    test = association_test(terms, response, given, problem.sampling.take(observed))
    findings.diagnostics["direct_effect"] = test.as_dict()
    if test.p_value < 0.05:
        findings.warn(
            "assumption",
            f"{names} also predicts the outcome '{problem.outcome.label}' directly: among the "
            f"complete rows they are related given the covariates ({p_text(test.p_value)}). This "
            "fit assumes they are not, so it is probably biased. Adding it to the formula drops "
            "that assumption, but changes what the coefficients mean.",
            columns=outside,
            severity="rejected",
        )


def check_overlap(
    problem: Problem, columns: Sequence[str], findings: Findings, lacking: str | None = None
) -> None:
    """Find the incomplete rows that lie outside the range of the complete ones.

    With ``lacking``, the rows that lack that one column are set against those that have it.
    """
    observed = problem.complete if lacking is None else ~np.isnan(problem.table[lacking].values)
    found = {}
    outside = np.zeros((~observed).sum(), dtype=bool)
    for name in columns:
        values = problem.table[name].values
        known = values[observed]
        other = values[~observed]
        if problem.is_category(name):
            own = ~np.isin(other, known)
            count = int(own.sum())
            notable = count > 0
            span = "levels"
        else:
            beyond = np.maximum(known.min() - other, other - known.max())
            own = beyond > 0
            count = int(own.sum())
            # A few of the most extreme rows are incomplete even under MCAR.
            unlikely = (1 + count) * (1 - observed.mean()) ** count < 0.001
            notable = bool(unlikely or beyond.max() > 0.5 * np.ptp(known))
            span = f"{significant(known.min())} to {significant(known.max())}"
        if notable:
            found[name] = count, span
            outside |= own
    counts = {name: count for name, (count, _) in found.items()}
    findings.diagnostics["outside_range"] = findings.diagnostics.get("outside_range", {}) | counts
    if found:
        where = listing(f"{n} on '{name}' ({span})" for name, (n, span) in found.items())
        which = "incomplete rows, some lie outside the range of the complete ones"
        if set(problem.incomplete) & set(problem.auxiliaries):
            which = "rows that lack a value or an auxiliary, some lie outside the others' range"
        if lacking is not None and len(problem.incomplete) > 1:
            which = f"rows that lack '{lacking}', some lie outside the range of the others"
        sentence = (
            f"Of the {(~observed).sum()} {which}: {where}. What the fit says of those rows is "
            "extrapolation."
        )
        rows = np.flatnonzero(~observed)[outside]
        findings.extrapolations.append(Extrapolation(sentence, rows, tuple(found)))
