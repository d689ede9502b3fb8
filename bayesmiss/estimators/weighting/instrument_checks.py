"""What the data can say about the instrument's strength and the mechanism's form."""

from itertools import compress

import numpy as np

from bayesmiss.data.table import stacked
from bayesmiss.errors import p_text, quoted
from bayesmiss.estimators.weighting.basis import FAINT_RIDGE
from bayesmiss.estimators.weighting.prediction import Prediction
from bayesmiss.formulas.terms import unique
from bayesmiss.nuisance.checks import WEAK_INSTRUMENT, as_regressors
from bayesmiss.nuisance.enrichment import square_of
from bayesmiss.numerics.inference import association_test, is_curved, wald_test
from bayesmiss.numerics.linalg import Array, independent_columns
from bayesmiss.problem.findings import FailedCheck, Findings
from bayesmiss.problem.problem import Problem
from bayesmiss.problem.regression import Regression


def check_strength(problem: Problem, predicted: Prediction, findings: Findings) -> None:
    """The first-stage F: do the instruments predict the incomplete column where it is observed?"""
    strength = association_test(
        as_regressors(problem, predicted.instruments)[problem.complete],
        predicted.target[problem.complete, None],
        predicted.given[problem.complete],
        problem.sampling.take(problem.complete),
    ).per_df
    names = predicted.instruments
    remedy = "sensitivity() needs no instrument."
    report_strength(findings, names, problem.not_at_random, strength, WEAK_INSTRUMENT, remedy)


def report_strength(
    findings: Findings, names: tuple[str, ...], target: str, f: float, needed: float, remedy: str
) -> None:
    """Note the instruments' F statistic for the column ``target``, and warn if it is too low."""
    findings.diagnostics["instrument_strength"] = f
    findings.note(
        "identification",
        f"Strength of {quoted(names)}: F = {f:.1f} in the complete rows. The data cannot show "
        "whether it also affects being observed; if it does, this fit is biased.",
        columns=names,
    )
    if f < needed:
        findings.warn(
            "identification",
            f"{quoted(names)} is a weak instrument for '{target}' (F = {f:.1f}; {needed:.0f} is "
            "needed). The estimates may be far off and the confidence intervals too short.",
            remedy=remedy,
            columns=names,
            severity="weak",
        )


def check_mechanism(
    problem: Problem, mechanism: Regression, predicted: Prediction, d: Array, findings: Findings
) -> None:
    """An over-identification test: a right mechanism also balances functions that it left out."""
    name = problem.not_at_random
    ranks = _scaled_ranks(predicted.fitted)
    has_curve = sum(source == {name} for source in mechanism.model_matrix.sources) > 1
    columns = [ranks**3] if has_curve else [ranks**2, ranks**3]
    if not problem.outcome_is_missing:
        columns.append(ranks * _scaled_ranks(problem.outcome.v))
    # With discrete columns, some of these are balanced already.
    both = np.column_stack([predicted.mechanism, *columns])
    moments = both[:, [j for j in independent_columns(both, 1e-5) if j >= mechanism.width]]

    observed = problem.complete
    weighted = problem.weights * d
    slope = weighted[observed, None] * mechanism.x[observed]
    jacobian = slope.T @ predicted.mechanism[observed] + FAINT_RIDGE * np.eye(mechanism.width)
    fitted = predicted.mechanism @ np.linalg.solve(jacobian, slope.T @ moments[observed])
    influence = weighted[:, None] * (moments - fitted)
    test = wald_test(weighted @ moments, problem.sampling.units(influence))
    findings.diagnostics["mechanism_fit"] = test.as_dict()
    if test.p_value >= 0.01:
        return
    names = unique([name, problem.outcome.column]) if problem.distribution.is_normal else (name,)
    curved = compress(names, is_curved(stacked(problem.table, names)[observed]))
    squares = tuple(square_of(problem, mechanism, each) for each in curved)
    terms = mechanism.model_matrix.terms
    sentence = f"The data reject the mechanism '{terms}' ({p_text(test.p_value)})"
    failed = FailedCheck(sentence, "mechanism", mechanism, squares, of_assumption=True)
    findings.failed_checks.append(failed)


def _scaled_ranks(values: Array) -> Array:
    """Ranks from -1 to 1. Ties share a rank, even if rounding has parted them."""
    rounded = np.round((values - values.mean()) / values.std(), 9)
    _, which, counts = np.unique(rounded, return_inverse=True, return_counts=True)
    return (2 * (np.cumsum(counts) - counts / 2) / len(values) - 1)[which]
