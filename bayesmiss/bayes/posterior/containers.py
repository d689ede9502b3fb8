"""ArviZ's own object, and the plain arrays in which it is saved. ArviZ 0 and 1 differ only here."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from bayesmiss.bayes.libraries import az
from bayesmiss.nuisance.joint import JointModel
from bayesmiss.problem.findings import Findings

_DATA = ("observed_data", "constant_data", "predictions_constant_data")


def as_arviz(groups: Mapping[str, Any]) -> Any:
    if az.__version__.startswith("0."):
        return az.InferenceData(**groups)
    return xr.DataTree.from_dict(groups)


def pareto_smoothed(log_ratios: Any) -> tuple[Any, float]:
    """Log importance weights with their tail smoothed, and that tail's shape k."""
    if hasattr(az, "psislw"):
        log_weights, shape = az.psislw(log_ratios.copy())
    else:
        from arviz_stats.base import array_stats

        # This one takes log-likelihoods, whose negatives are the ratios.
        log_weights, shape = array_stats.psislw(-log_ratios)
    return np.asarray(log_weights), float(shape)


def to_arrays(idata: Any) -> dict[str, Any]:
    """Every group but those that hold the user's data."""

    def plain(variables: Any) -> dict[str, Any]:
        return {
            str(name): [list(v.dims), v.values.tolist() if v.dtype.kind in "OUT" else np.asarray(v)]
            for name, v in variables.items()
        }

    names = idata.groups() if az.__version__.startswith("0.") else idata.children
    return {
        name: {"variables": plain(idata[name].data_vars), "coords": plain(idata[name].coords)}
        for name in names
        if name not in _DATA
    }


def from_arrays(groups: Mapping[str, Any], fitted: Any) -> Any:
    """``fitted`` is None, or the problem, the options and whether it is a selection model."""
    datasets = {}
    for name, group in groups.items():
        variables = {key: tuple(pair) for key, pair in group["variables"].items()}
        coords = {key: tuple(pair) for key, pair in group["coords"].items()}
        datasets[name] = xr.Dataset(variables, coords)
    if fitted is not None:
        from bayesmiss.bayes.predictive import coordinates, observed_table

        problem, options, selection = fitted
        joint = JointModel.build(problem, options, Findings(), selection=selection)
        coords = {dim: coordinates(joint)[dim] for dim in ("row", "column")}
        table = {"rows": (tuple(coords), observed_table(joint))}
        datasets["observed_data"] = xr.Dataset(table, coords)
    return as_arviz(datasets)
