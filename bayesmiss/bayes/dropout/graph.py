"""The model in PyMC.

Each visit's residual is regressed on those before it, which is an unstructured covariance. The
outcome at the visit of dropout is then normal given the past, and is integrated out by quadrature.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayesmiss.bayes.densities import EXTRA_PRIOR_SCALE
from bayesmiss.bayes.functions import (
    Definition,
    ModelFunction,
    double_precision,
    made_once,
)
from bayesmiss.bayes.graph import add_rows
from bayesmiss.bayes.libraries import pm
from bayesmiss.bayes.priors import DEFAULT_SD
from bayesmiss.nuisance.panel import Panel
from bayesmiss.numerics.linalg import Array
from bayesmiss.numerics.special import LOG_ROOT_2PI


def dropout_function(example: Mapping[str, Array]) -> ModelFunction:
    table = np.zeros((len(example["y"]), 2))
    define = partial(_add_variables, table=table)
    key = "dropout", "mechanism_x" in example
    return made_once(key, lambda: Definition(define, coordinates(example), table, example))


def dropout_model(panel: Panel, arrays: Mapping[str, Array]) -> Any:
    """The model behind a fit, which the user may extend or sample."""
    outcome, grid = panel.problem.outcome, panel.trial.grid
    table = np.where(arrays["kept"], outcome.column_values(arrays["y"]), np.nan)
    coords = coordinates(arrays) | {
        "term": list(panel.problem.terms),
        "row": np.arange(len(table)),
        "column": [str(visit) for visit in grid.visits],
    }
    with double_precision(), pm.Model(coords=coords, model=None) as model:
        data = {name: pm.Data(name, values) for name, values in arrays.items()}
        _add_variables(data, np.nan_to_num(table))
        beta = (panel.to_user * model["outcome_std"]).sum(axis=1) + outcome.coefficient_map()[1]
        pm.Deterministic("beta", beta, dims="term")
    model["table"].set_value(table)
    return model


def coordinates(arrays: Mapping[str, Array]) -> dict[str, Any]:
    """The dimension of each parameter, in their order."""
    sizes = {"outcome_term": len(arrays["x"]), "visit": arrays["y"].shape[1]}
    sizes["pair"] = len(arrays["earlier"])
    if "mechanism_x" in arrays:
        sizes["mechanism_term"] = len(arrays["mechanism_x"])
    return {name: np.arange(size) for name, size in sizes.items()}


def _add_variables(data: Mapping[str, Any], table: Array) -> list[Any]:
    """Arrays are (subjects, visits), after any axis of terms. Returns each conditional mean."""

    def combined(coefficients: Any, name: str) -> Any:
        return (coefficients[:, None, None] * data[name]).sum(axis=0)

    beta = pm.Normal("outcome_std", 0, DEFAULT_SD, dims="outcome_term")
    sigma = pm.HalfNormal("sigma_std", EXTRA_PRIOR_SCALE, dims="visit")
    slopes = pm.Normal("on_earlier", 0, DEFAULT_SD, dims="pair")
    parameters, y, kept = [beta, sigma, slopes], data["y"], data["kept"]
    means = combined(beta, "x")
    given_past = means + (kept * (y - means)) @ combined(slopes, "earlier")
    density = -0.5 * ((y - given_past) / sigma) ** 2 - pt.log(sigma)
    rows = (kept * (density - LOG_ROOT_2PI - data["log_unit"])).sum(axis=1)
    if "mechanism_x" in data:
        parameters.append(pm.Normal("mechanism_std", 0, DEFAULT_SD, dims="mechanism_term"))
        # The log odds of being seen are level + slope * y.
        level = combined(parameters[-1], "mechanism_x") + data["fixed_level"]
        slope = combined(parameters[-1], "mechanism_y") + data["fixed_slope"]
        rows -= (data["stays"] * pt.softplus(-level - slope * y)).sum(axis=1)
        centre = (data["leaves"] * (level + slope * given_past)).sum(axis=1)
        spread = (data["leaves"] * slope * sigma).sum(axis=1)
        chances = pt.sigmoid(-centre[:, None] - spread[:, None] * data["nodes"])
        rows += data["leaves"].sum(axis=1) * pt.log((chances * data["node_weights"]).sum(axis=1))
    add_rows(rows, parameters, table, None)
    return [given_past]
