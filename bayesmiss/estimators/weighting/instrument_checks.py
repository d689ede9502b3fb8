"""What the data can say about the instrument's strength and the mechanism's form."""

import numpy as np

from bayesmiss.errors import quoted
from bayesmiss.estimators.weighting.basis import FAINT_RIDGE
from bayesmiss.estimators.weighting.prediction import Prediction
from bayesmiss.nuisance.checks import WEAK_INSTRUMENT, as_regressors, p_text
from bayesmiss.nuisance.enrichment import square_of
from bayesmiss.numerics.inference import association_test, is_curved, wald_test
from bayesmiss.numerics.linalg import Array, independent_columns
from bayesmiss.problem.findings import FailedCheck, Findings
from bayesmiss.problem.problem import Problem
from bayesmiss.problem.regression import Regression


def check_strength(problem: Problem, predicted: Prediction, findings: Findings) -> None:
    observed, names = problem.complete, quoted(predicted.instruments)
    strength = association_test(
        as_regressors(problem, predicted.instruments)[observed],
        predicted.target[observed, None],
        predicted.given[observed],
        problem.sampling.take(observed),
    ).per_df
    findings.diagnostics["instrument_strength"] = strength
    findings.note(
        "identification",
        f"Strength of {names}: F = {strength:.1f} in the complete rows. The data cannot show "
        "whether it also affects being observed; if it does, this fit is biased.",
        columns=predicted.instruments,
    )
    if strength < WEAK_INSTRUMENT:
        findings.warn(
            "identification",
            f"{names} is a weak instrument for '{problem.not_at_random}' (F = {strength:.1f}; "
            f"{WEAK_INSTRUMENT:.0f} is needed). The estimates may be far off and the intervals too "
            "short. sensitivity() needs no instrument.",
            columns=predicted.instruments,
            severity="weak",
        )


def check_mechanism(
    problem: Problem, mechanism: Regression, predicted: Prediction, d: Array, findings: Findings
) -> None:
    """A right mechanism balances every function of what is seen, so test some that it left out."""
    name, observed, weighted = problem.not_at_random, problem.complete, problem.weights * d
    guess = _scaled_ranks(predicted.fitted)
    has_curve = sum(source == {name} for source in mechanism.model_matrix.sources) > 1
    columns = [guess**3] if has_curve else [guess**2, guess**3]
    if not problem.outcome_is_missing:
        columns.append(guess * _scaled_ranks(problem.outcome.v))
    # With discrete columns, some of these are balanced already.
    width, both = mechanism.width, np.column_stack([predicted.mechanism, *columns])
    moments = both[:, [j for j in independent_columns(both, 1e-5) if j >= width]]

    slope = weighted[observed, None] * mechanism.x[observed]
    fitted = slope.T @ predicted.mechanism[observed] + FAINT_RIDGE * np.eye(width)
    left = moments - predicted.mechanism @ np.linalg.solve(fitted, slope.T @ moments[observed])
    test = wald_test(weighted @ moments, problem.sampling.units(weighted[:, None] * left))
    findings.diagnostics["mechanism_fit"] = test.as_dict()
    if test.p_value >= 0.01:
        return
    candidates = [name] if not problem.distribution.is_normal else [name, problem.outcome.column]
    curved = [
        each
        for each in dict.fromkeys(candidates)
        if is_curved(problem.table[each].values[observed, None])[0]
    ]
    findings.failed_checks.append(
        FailedCheck(
            f"The data reject the mechanism '{mechanism.model_matrix.terms}' "
            f"({p_text(test.p_value)})",
            "mechanism",
            mechanism,
            tuple(square_of(problem, mechanism, each) for each in curved),
            of_assumption=True,
        )
    )


def _scaled_ranks(values: Array) -> Array:
    """From -1 to 1. Ties share a rank, even if rounding has parted them."""
    rounded = np.round((values - values.mean()) / values.std(), 9)
    _, which, counts = np.unique(rounded, return_inverse=True, return_counts=True)
    return (2 * (np.cumsum(counts) - counts / 2) / len(values) - 1)[which]
