"""The PyMC model, and the one function that is compiled from it.

The data are laid out *long*: the complete rows, then the incomplete rows once for each node. So
a missing outcome, a missing covariate, a sum, an integral and any formula are one graph with
different data, and a compilation serves every model with the same laws.
"""

import threading
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph.replace import clone_replace

from bayesmiss.bayes import densities
from bayesmiss.bayes.densities import extra_variable
from bayesmiss.numerics.law import Extra, Law
from bayesmiss.numerics.linalg import Array
from bayesmiss.progress import Notify

# Each part's name, its law, and the extras of that law which are estimated.
Laws = tuple[tuple[str, Law, tuple[Extra, ...]], ...]


def double_precision() -> Any:
    """A context for building a graph, whatever ``floatX`` the user has set for other work."""
    return pytensor.config.change_flags(floatX="float64")


def add_variables(
    laws: Laws, data: Mapping[str, Any], observed: Array, simulate: Callable[..., Array] | None
) -> Any:
    """Define the parameters and the observed variable ``rows`` in the current model.

    Returns the log density of each incomplete row at each node, its weight included.
    """
    parameters, log_density = [], pt.as_tensor(0.0)
    for part, law, estimated in laws:
        mean, sd = data[f"{part}_prior_mean"], data[f"{part}_prior_sd"]
        parameters.append(pm.Normal(f"{part}_std", mean, sd, dims=f"{part}_term"))
        coefficients = parameters[-1]
        extras = [extra_variable(part, extra) for extra in estimated]
        parameters += [extra[None] for extra in extras]
        if f"{part}_known_sigma" in data:
            extras = [data[f"{part}_known_sigma"]]
        v, x, offset = data[f"{part}_v"], data[f"{part}_x"], data.get(f"{part}_offset", 0.0)
        own = densities.log_density(law, v, x, offset, coefficients, extras)
        log_density += own * data.get(f"{part}_counts", 1.0)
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


class Compiled:
    """The model's log density as a function of its parameters *and* its data."""

    def __init__(
        self,
        define: Callable[[Mapping[str, Any]], list[Any]],
        coords: Mapping[str, Any],
        table: Array,
        example: Mapping[str, Array],
    ) -> None:
        """``define`` adds the variables to the current model, and returns any further outputs."""
        self._names = list(example)
        coords = {**coords, "row": range(len(table)), "column": range(table.shape[1])}
        with pm.Model(coords=coords, check_bounds=False, model=None) as model:
            data = {name: pm.Data(name, values) for name, values in example.items()}
            further = define(data)
        rows = model.logp(model["rows"], sum=False)[0]
        weights, with_prior = pt.dvector("weights"), pt.dscalar("with_prior")
        # Dropping the prior drops its Jacobian too, which leaves the plain likelihood.
        total = (weights * rows).sum() + with_prior * model.logp(model.free_RVs)
        gradient = pt.concatenate([g.ravel() for g in pt.grad(total, model.value_vars)])
        outputs = [total, gradient, rows, *model.replace_rvs_by_values(further)]
        # As arguments, the data belong to each fit, and no fit can overwrite another's.
        arguments = {variable: variable.type() for variable in data.values()}
        # With no C compiler, the default mode of PyMC 5 is a thousand times slower.
        mode = pytensor.compile.mode.get_mode(None if pytensor.config.cxx else "NUMBA")
        # With fastmath, code that numba has just compiled rounds differently from its cached copy.
        with model, pytensor.config.change_flags(numba__fastmath=False):
            self._function = pm.compile(
                [*model.value_vars, with_prior, weights, *arguments.values()],
                clone_replace(outputs, arguments),
                # The shapes are right by construction, and each check of them is slow to compile.
                # PyMC 5 rewrites shapes in a random order, so its disk cache would rarely be hit.
                mode=mode.including("local_remove_all_assert").excluding("ShapeOpt"),
            )
        self._function.trust_input = True
        self._lock = threading.Lock()

    def __call__(
        self, values: Sequence[Array], with_prior: bool, weights: Array, data: Mapping[str, Array]
    ) -> list[Array]:
        """The total, its gradient, each row's log-likelihood, and the further outputs."""
        arrays = [data[name] for name in self._names]
        with self._lock:
            return self._function(*values, np.array(float(with_prior)), weights, *arrays)


_compiled: dict[Hashable, Compiled] = {}


def compiled(laws: Laws, example: Mapping[str, Array], notify: Notify) -> Compiled:
    """The joint model's function, whose further output is the log density at the nodes."""

    def build() -> Compiled:
        coords = {f"{part}_term": range(len(example[f"{part}_prior_sd"])) for part, *_ in laws}
        table = np.zeros((len(example["order"]), 2))
        return Compiled(lambda d: [add_variables(laws, d, table, None)], coords, table, example)

    return compile_once((laws, "owners" in example), build, notify)


def compile_once(key: Hashable, build: Callable[[], Compiled], notify: Notify) -> Compiled:
    """Compile at most once in each process."""
    if key not in _compiled:
        notify("compiling the PyMC model (up to a minute the first time, then cached on disk)")
        with double_precision():
            _compiled[key] = build()
    return _compiled[key]
