"""Draws as ArviZ's own object."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from bayesmiss.bayes.densities import extra_name
from bayesmiss.bayes.libraries import az
from bayesmiss.bayes.posterior.containers import as_arviz
from bayesmiss.bayes.predictive import coordinates, observed_table
from bayesmiss.nuisance.joint import JointModel
from bayesmiss.numerics.linalg import Array

_DRAWS = ("chain", "draw")


def inference_data(
    joint: JointModel,
    theta: Array,
    stats: Mapping[str, Array],
    log_likelihood: Array,
    missing: Array | None,
) -> Any:
    """Name the draws, each array (chains, draws, ...), as the fit's ``pm.Model`` names them."""
    coords = coordinates(joint) | dict(zip(_DRAWS, map(np.arange, theta.shape), strict=False))
    coords["missing_row"] = joint.problem.positions[joint.incomplete_rows]

    def dataset(variables: Mapping[str, tuple[tuple[str, ...], Array]]) -> Any:
        used = {dim: coords[dim] for dims, _ in variables.values() for dim in dims}
        return xr.Dataset(variables, coords=used)

    outcome = joint.parts[0].regression
    matrix, shift = outcome.coefficient_map()
    posterior: dict[str, tuple[tuple[str, ...], Array]] = {
        "beta": ((*_DRAWS, "term"), theta[..., : outcome.width] @ matrix.T + shift)
    }
    for part, place in joint.places.items():
        own, count = theta[..., place], part.regression.n_coefficients
        posterior[f"{part.name}_std"] = (*_DRAWS, f"{part.name}_term"), own[..., :count]
        for k, extra in enumerate(part.extras):
            posterior[extra_name(part.name, extra)] = _DRAWS, np.exp(own[..., count + k])
        if part.pieces:
            posterior["baseline"] = (*_DRAWS, "piece"), own[..., part.n_shown :]
    groups = {
        "posterior": dataset(posterior),
        "sample_stats": dataset({name: (_DRAWS, values) for name, values in stats.items()}),
        "log_likelihood": dataset({"rows": ((*_DRAWS, "row"), log_likelihood)}),
        "observed_data": dataset({"rows": (("row", "column"), observed_table(joint))}),
    }
    if missing is not None:
        groups["predictions"] = dataset({"missing": ((*_DRAWS, "missing_row"), missing)})
    return as_arviz(groups)


def mixture_data(
    terms: Sequence[str], deltas: Array, beta: Array, stats: Mapping[str, Array]
) -> Any:
    """Draws with one chain for each fixed delta."""
    coords = dict(zip(_DRAWS, map(np.arange, beta.shape), strict=False))
    by_draw = np.repeat(deltas[:, None], beta.shape[1], axis=1)
    posterior = {"beta": ((*_DRAWS, "term"), beta), "delta": (_DRAWS, by_draw)}
    return as_arviz(
        {
            "posterior": xr.Dataset(posterior, coords=coords | {"term": list(terms)}),
            "sample_stats": xr.Dataset({k: (_DRAWS, v) for k, v in stats.items()}, coords=coords),
        }
    )


def mixing(draws: Array) -> dict[str, Array]:
    """R-hat and effective sample sizes of each entry of (chains, draws, entries)."""
    if len(draws) == 1:
        half = draws.shape[1] // 2
        draws = np.stack([draws[0, :half], draws[0, -half:]])
    data = xr.Dataset({"x": ((*_DRAWS, "entry"), draws)})
    found = {
        "r_hat": az.rhat(data),
        "ess_bulk": az.ess(data, method="bulk"),
        "ess_tail": az.ess(data, method="tail"),
        "ess_mean": az.ess(data, method="mean"),
    }
    return {name: np.asarray(result["x"]) for name, result in found.items()}
