"""A user's own estimator, as a method like any other."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesmiss.errors import (
    BayesmissError,
    ConvergenceError,
    SpecificationError,
    quoted,
    suggestion,
)
from bayesmiss.fitting.defaults import METHODS_ADDED_SINCE
from bayesmiss.fitting.method import ASSUMPTIONS, Method, any_family, is_canonical_distribution
from bayesmiss.fitting.registry import BUILT_IN, METHODS
from bayesmiss.numerics.linalg import Array
from bayesmiss.problem import estimate
from bayesmiss.problem.findings import Findings
from bayesmiss.problem.problem import Problem
from bayesmiss.request.options import Options


@dataclass(frozen=True, eq=False)
class Estimate:
    """What a registered function returns. Labelled pandas objects are matched by term.

    Parameters
    ----------
    params
        The formula's coefficients.
    cov
        Their covariance.
    influence
        Rows by terms, for all the rows that the function was given, such that
        ``influence.T @ influence`` is the sandwich covariance. Agreement needs it.
    """

    params: Any
    cov: Any
    influence: Any = None


def register(name: str, function: Callable[..., Estimate], *, assumption: str) -> None:
    """Add a method of your own, for :func:`fit`, :func:`compare` and :func:`simulate`.

    Parameters
    ----------
    name
        Registering a name again replaces the function.
    function
        ``function(formula, data, **keywords)`` gets the rows in use, gaps and all, and returns an
        :class:`Estimate`. It gets those keywords of the call that its signature admits, ``family``
        and ``seed`` among them. To honour ``weights`` or ``offset`` it must name them. A binary
        outcome comes as 1 for the event and 0 otherwise. If it
        raises, or returns NaN, the fit counts as not converged.
    assumption
        What it is grouped under: a value of ``available_methods()["assumption"]``.
    """
    if not isinstance(name, str) or not callable(function):
        raise SpecificationError("register() takes a name and then a function.")
    if name == "all" or (name in BUILT_IN and name not in METHODS_ADDED_SINCE):
        raise SpecificationError(f"'{name}' is a name of bayesmiss's own. Choose another.")
    if assumption not in ASSUMPTIONS:
        raise SpecificationError(
            f"There is no assumption {assumption!r}. {suggestion(assumption, ASSUMPTIONS)}"
        )
    parameters = list(inspect.signature(function).parameters.values())
    named = tuple(
        p.name for p in parameters[2:] if p.kind in (p.KEYWORD_ONLY, p.POSITIONAL_OR_KEYWORD)
    )
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters)
    METHODS[name] = Method(
        name,
        assumption,
        (inspect.getdoc(function) or "a method of your own").splitlines()[0].rstrip("."),
        "",
        named,
        several_incomplete=True,
        offset="offset" in named,
        averages=False,
        takes_family=is_canonical_distribution
        if "family" not in named and not takes_any
        else any_family,
        function=_Adapter(function, named, takes_any),
        takes_any=takes_any,
    )


@dataclass(frozen=True)
class _Adapter:
    function: Callable[..., Estimate]
    named: tuple[str, ...]
    takes_any: bool

    def __call__(self, problem: Problem, options: Options) -> estimate.Estimate:
        if problem.sampling.is_weighted and "weights" not in self.named:
            raise SpecificationError(
                "This method's function has no parameter called weights, so it would ignore them."
            )
        frame, given = options.as_given
        given = {**given, "family": problem.family.name, "seed": options.seed}
        given = {key: value for key, value in given.items() if self.takes_any or key in self.named}
        rows, event, label = (
            frame.iloc[problem.positions].copy(),
            problem.event,
            problem.outcome.label,
        )
        findings = Findings()
        if event is not None and event.levels != (0, 1):
            if label not in rows:
                raise SpecificationError(
                    f"A registered method needs the outcome '{label}' as a column, or as 0 and 1."
                )
            rows[label] = problem.table[problem.outcome.column].values
        if "event" in given:
            given["event"] = 1
        if not problem.distribution.is_normal and "family" not in given:
            findings.warn(
                "setup",
                "This method's function has no parameter called family. Its coefficients are "
                f"shown as those of the {problem.family} family, whatever it fitted.",
            )
        try:
            found = self.function(problem.formula, rows, **given)
        except BayesmissError:
            raise
        except Exception as error:
            raise ConvergenceError(f"The method's function raised {error!r}.") from error
        if not isinstance(found, Estimate):
            raise SpecificationError(
                "The method's function must return bm.Estimate(params, cov), not "
                f"{type(found).__name__}."
            )
        terms = list(problem.terms)
        own = list(found.params.index) if isinstance(found.params, pd.Series) else terms
        own = terms if own == list(range(len(terms))) else own
        if set(own) != set(terms):
            raise SpecificationError(
                f"The method's params are for {quoted(own)}, and the formula's terms are "
                f"{quoted(terms)}."
            )
        order, width = [own.index(term) for term in terms], len(terms)
        cov, influence = found.cov, found.influence
        if isinstance(cov, pd.DataFrame) and set(cov.index) == set(cov.columns) == set(own):
            cov = cov.loc[own, own]
        if isinstance(influence, pd.DataFrame) and set(influence.columns) == set(own):
            influence = influence[own]
        if influence is not None:
            influence = _array("influence", influence, (problem.n, width))[:, order]
            if not np.isfinite(influence).all():
                raise ConvergenceError(
                    "The method's influence has NaN. Rows that it ignores have 0."
                )
        return estimate.Estimate(
            _array("params", found.params, (width,))[order],
            _array("cov", cov, (width, width))[np.ix_(order, order)],
            influence,
            names=problem.terms,
            findings=findings,
            allows_for_weights=True,
            scale=np.nan if problem.distribution.is_normal else 1.0,
        )


def _array(what: str, values: Any, shape: tuple[int, ...]) -> Array:
    try:
        array = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise SpecificationError(f"The method's {what} must be numbers.") from None
    if array.shape != shape:
        raise SpecificationError(
            f"The method's {what} must have the shape {shape}, not {array.shape}."
        )
    return array
