"""The PyMC model of a regression and its gaps.

The data are laid out *long*: the complete rows, then the incomplete rows once for each node. So
a missing outcome, a missing covariate, a sum, an integral and any formula are one graph with
different data, and one function serves every model with the same laws.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt

from bayesmiss.bayes import densities
from bayesmiss.bayes.densities import extra_variable
from bayesmiss.bayes.functions import Definition, ModelFunction, made_once
from bayesmiss.bayes.libraries import pm
from bayesmiss.numerics.distribution import Distribution, Extra
from bayesmiss.numerics.linalg import Array

# Each part's name, its law, and the extras of that law which are estimated.
Distributions = tuple[tuple[str, Distribution, tuple[Extra, ...]], ...]


def add_variables(
    distributions: Distributions,
    data: Mapping[str, Any],
    observed: Array,
    simulate: Callable[..., Array] | None,
) -> Any:
    """Define the parameters and the observed variable ``rows`` in the current model.

    Returns the log density of each incomplete row at each node, its weight included.
    """
    parameters, terms = [], []
    for part, distribution, estimated in distributions:
        mean, sd = data[f"{part}_prior_mean"], data[f"{part}_prior_sd"]
        parameters.append(pm.Normal(f"{part}_std", mean, sd, dims=f"{part}_term"))
        coefficients = parameters[-1]
        extras = [extra_variable(part, extra) for extra in estimated]
        parameters += [extra[None] for extra in extras]
        if f"{part}_known_sigma" in data:
            extras = [data[f"{part}_known_sigma"]]
        v, x, offset = data[f"{part}_v"], data[f"{part}_x"], data.get(f"{part}_offset")
        if distribution.is_hazard:
            parameters.append(densities.baseline_variable(data))
            own = densities.piecewise_hazard(v, coefficients @ x, parameters[-1], data)
        else:
            own = densities.log_density(distribution, v, x, offset, coefficients, extras)
        terms.append(own * data[f"{part}_counts"] if f"{part}_counts" in data else own)
    log_density = pt.add(*terms) if len(terms) > 1 else terms[0]
    log_weights = data["log_weights"]
    # Not from log_density.shape, which PyMC 5 infers differently from one run to the next.
    n_complete = data["order"].shape[0] - data.get("anchors", log_weights).shape[-1]
    # The shift is held constant, which spares the gradient a pass that would cancel anyway.
    hold = pytensor.gradient.disconnected_grad
    if "owners" in data:
        # Rows that lack different columns have different numbers of nodes.
        at_nodes = log_density[n_complete:] + log_weights
        top, owners = hold(at_nodes[data["anchors"]]), data["owners"]
        total = pt.inc_subtensor(pt.zeros_like(top)[owners], pt.exp(at_nodes - top[owners]))
    else:
        at_nodes = log_density[n_complete:].reshape(log_weights.shape) + log_weights
        top = hold(at_nodes.max(axis=0))
        total = pt.exp(at_nodes - top).sum(axis=0)
    integrated = top + pt.log(total)
    rows = pt.concatenate([log_density[:n_complete], integrated])[data["order"]] + data["log_units"]
    # The density reads the long arrays; `observed` is the same data, laid out for people.
    add_rows(rows, parameters, observed, simulate)
    return at_nodes


def add_rows(
    rows: Any, parameters: list[Any], observed: Array, simulate: Callable[..., Array] | None
) -> None:
    """Define the observed variable, whose log density is ``rows``."""
    pm.CustomDist(
        "rows",
        rows,
        pt.concatenate(parameters),
        logp=_rows_logp,
        random=simulate,
        signature=f"(),(p)->({observed.shape[1]})",
        observed=pm.Data("table", observed, dims=("row", "column")),
        dims=("row", "column"),
    )


def _rows_logp(value: Any, rows: Any, theta: Any) -> Any:
    return rows


def model_function(distributions: Distributions, example: Mapping[str, Array]) -> ModelFunction:
    """The joint model's, whose further output is the log density at the nodes."""

    def definition() -> Definition:
        coords = {
            f"{part}_term": range(len(example[f"{part}_prior_sd"])) for part, *_ in distributions
        }
        if "baseline_prior_sd" in example:
            coords["piece"] = range(len(example["baseline_prior_sd"]))
        table = np.zeros((len(example["order"]), 2))
        return Definition(
            lambda d: [add_variables(distributions, d, table, None)], coords, table, example
        )

    return made_once((distributions, tuple(example)), definition)
