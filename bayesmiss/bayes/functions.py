"""A PyMC model's log density and gradient, as a function of its parameters *and* its data."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import pytensor
import pytensor.tensor as pt
from pytensor.graph.replace import clone_replace

from bayesmiss.bayes.libraries import pm
from bayesmiss.bayes.uncompiled import uncompiled
from bayesmiss.numerics.linalg import Array


def double_precision() -> Any:
    """A context for building a graph, whatever ``floatX`` the user has set for other work."""
    return pytensor.config.change_flags(floatX="float64")


class Definition(NamedTuple):
    define: Callable[[Mapping[str, Any]], list[Any]]  # adds the variables; returns further outputs
    coords: Mapping[str, Any]
    table: Array
    example: Mapping[str, Array]  # of the data


class ModelFunction:
    """The log-likelihood or the log posterior, each made when it is first called."""

    def __init__(self, definition: Definition) -> None:
        define, coords, table, example = definition
        coords = {**coords, "row": range(len(table)), "column": range(table.shape[1])}
        with double_precision(), pm.Model(coords=coords, model=None) as self._model:
            self._data = {name: pm.Data(name, values) for name, values in example.items()}
            self._further = define(self._data)
        self._functions: dict[bool, Callable[..., list[Array]]] = {}

    def __call__(
        self, values: Sequence[Array], with_prior: bool, weights: Array, data: Mapping[str, Array]
    ) -> list[Array]:
        """The total, its gradient, each row's log-likelihood, and the further outputs."""
        if with_prior not in self._functions:
            with double_precision():
                self._functions[with_prior] = uncompiled(*self.graph(with_prior))
        return self._functions[with_prior](*self.arguments(values, weights, data))

    def arguments(
        self, values: Sequence[Array], weights: Array, data: Mapping[str, Array]
    ) -> list[Array]:
        """Values for the graph's inputs, in their order."""
        return [*values, weights, *(data[name] for name in self._data)]

    def graph(self, with_prior: bool) -> tuple[list[Any], list[Any]]:
        """PyTensor's inputs and outputs."""
        model = self._model
        weights = pt.dvector("weights")
        rows, *further = model.replace_rvs_by_values([_density_of(model["rows"]), *self._further])
        total = (weights * rows).sum()
        if with_prior:
            total += _log_prior(model)
        gradient = pt.concatenate([g.ravel() for g in pt.grad(total, model.value_vars)])
        # As arguments, the data belong to each fit, and no fit can overwrite another's.
        arguments = {variable: variable.type() for variable in self._data.values()}
        outputs = clone_replace([total, gradient, rows, *further], arguments)
        return [*model.value_vars, weights, *arguments.values()], outputs


def _log_prior(model: Any) -> Any:
    """With its Jacobian, but without the sizes of the first data that the graph met."""
    terms = []
    for variable in model.free_RVs:
        op, value = variable.owner.op, model.rvs_to_values[variable]
        distribution = op(*op.dist_params(variable.owner))
        if (transform := model.rvs_to_transforms[variable]) is not None:
            terms.append(transform.log_jac_det(value).sum())
            value = transform.backward(value)
        terms.append(pm.logp(distribution, value).sum())
    return pt.add(*terms)


def _density_of(observed: Any) -> Any:
    """The observed variable's first parameter is each row's log density."""
    return observed.owner.op.dist_params(observed.owner)[0]


_made: dict[Hashable, ModelFunction] = {}


def made_once(key: Hashable, definition: Callable[[], Definition]) -> ModelFunction:
    if key not in _made:
        _made[key] = ModelFunction(definition())
    return _made[key]
