"""Every row's terms, with the incomplete column put at what the instruments predict."""

from dataclasses import dataclass

import numpy as np

from bayesmiss.errors import NotIdentifiedError, SpecificationError, quoted
from bayesmiss.nuisance.checks import as_regressors
from bayesmiss.nuisance.default_families import default_family, needs_sign
from bayesmiss.numerics.linalg import Array, dependent_columns
from bayesmiss.problem.problem import Problem
from bayesmiss.problem.regression import Regression
from bayesmiss.problem.variable import MissingVariable


@dataclass(frozen=True, eq=False)
class Prediction:
    """The first stage. The model matrices and the outcome are on their working scales."""

    instruments: tuple[str, ...]
    given: Array  # the mechanism's terms that are fully observed
    target: Array  # the incomplete column as it is regressed on those and the instruments
    fitted: Array
    mechanism: Array  # v~, and then x~ and y~
    x: Array
    y: Array


def predict(problem: Problem, mechanism: Regression) -> Prediction:
    """Regress the incomplete column on the instruments and the fully observed terms."""
    variable = MissingVariable(problem)
    outcome = problem.outcome
    name = variable.name
    instruments = (*problem.roles.instrument, *problem.roles.surrogate)
    _require_usable(variable, mechanism, instruments)
    is_outcome = name == outcome.column
    logged = not is_outcome and default_family(problem, name).is_logged
    target = np.log(variable.values) if logged else variable.values

    given = mechanism.x[:, ~mechanism.model_matrix.reads([name])]
    z = as_regressors(problem, instruments)
    regressors = np.column_stack([np.ones(problem.n), given, (z - z.mean(0)) / z.std(0)])
    root = np.sqrt(problem.weights[problem.complete])
    weighted = regressors[problem.complete] * root[:, None]
    fitted = regressors @ np.linalg.lstsq(weighted, target[problem.complete] * root, rcond=1e-9)[0]
    values = np.exp(fitted) if logged else fitted
    if not is_outcome and needs_sign(problem, name):
        values = np.maximum(values, variable.observed.min())

    def at_prediction(regression: Regression) -> Array:
        rows = np.arange(problem.n)
        levels = variable.levels
        if not len(levels):
            return regression.x_at(rows, {name: values})
        # A category has no value between its levels, so their terms are mixed instead.
        low, high = (regression.x_at(rows, {name: np.full(problem.n, v)}) for v in levels)
        return low + ((fitted - levels[0]) / np.ptp(levels))[:, None] * (high - low)

    terms = at_prediction(mechanism)
    if dependent_columns(terms):
        raise NotIdentifiedError(
            f"The mechanism is not identified: {quoted(instruments)} takes too few values, or "
            f"adds nothing to its other terms, to tell how being observed depends on '{name}'. "
            "Use another instrument, or fewer terms in mechanism=."
        )
    y = (fitted - outcome.v_centre) / outcome.v_scale if is_outcome else outcome.v
    return Prediction(instruments, given, target, fitted, terms, at_prediction(outcome), y)


def _require_usable(
    variable: MissingVariable, mechanism: Regression, instruments: tuple[str, ...]
) -> None:
    columns = mechanism.model_matrix.terms.columns
    if len(variable.levels) > 2:
        raise SpecificationError(
            f"'{variable.name}' is a category of {len(variable.levels)} levels, and this method "
            "takes only a number or two levels. Use selection_mle or sensitivity()."
        )
    if variable.name not in columns:
        raise SpecificationError(
            f"mechanism= does not contain '{variable.name}', so it says missing at random. Add "
            "it, or use calibrated_ipw."
        )
    if used := [name for name in instruments if name in columns]:
        raise NotIdentifiedError(
            f"mechanism= contains {quoted(used)}, but this method is identified only because "
            "being observed does not depend on it. Take it out."
        )
