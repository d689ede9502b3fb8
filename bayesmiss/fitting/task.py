"""A method as it was asked for, and as it is ready to run."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np

from bayesmiss.errors import BayesmissError, DataError, SpecificationError, nearest
from bayesmiss.fitting.method import Method
from bayesmiss.fitting.registry import lookup, variants
from bayesmiss.fitting.validation import require_used
from bayesmiss.numerics.linalg import Array
from bayesmiss.problem.problem import Problem
from bayesmiss.progress import Notify
from bayesmiss.request.keywords import KEYWORDS, Keywords, has_scope, known_keywords
from bayesmiss.request.options import Options
from bayesmiss.request.request import MethodSpec


def method(name: str, label: str | None = None, **keywords: Unpack[Keywords]) -> MethodSpec:
    """An entry for ``methods=``, so that one method can appear under several specifications.

    Parameters
    ----------
    name
        A method of :func:`available_methods`.
    label
        What results call it; by default its name.
    **keywords
        Roles, working models and options for this entry alone. They override those of the call,
        and ``None`` restores a default. A registered method's own options go here too.

    Examples
    --------
    >>> import bayesmiss as bm
    >>> robust = bm.method("complete_case", label="robust", cov_type="robust")
    >>> data = bm.datasets.load("nhefs")
    >>> list(bm.compare("sbp ~ age", data, methods=["complete_case", robust]))
    ['complete_case', 'robust']
    """
    entry = variants(name)[0]
    if entry.function is not None:
        _require_known(keywords, entry)
    foreign = tuple(each for each in keywords if each not in KEYWORDS and entry.takes(each))
    spec = MethodSpec(name, name if label is None else str(label), keywords, foreign)
    require_used(known_keywords(spec.overrides), [name])
    if shared := [each for each in spec.overrides if has_scope(each, "call")]:
        raise SpecificationError(
            f"{shared[0]}= must be the same for every method. Pass it to compare(), not method()."
        )
    return spec


def _require_known(keywords: Iterable[str], registered: Method) -> None:
    for name in keywords:
        if name in KEYWORDS or registered.takes(name):
            continue
        remedy = f"Nor has the function of '{registered.name}' such a parameter."
        if near := nearest(name, [*registered.options, *KEYWORDS]):
            remedy = f"Did you mean '{near}'?"
        raise SpecificationError(f"There is no keyword '{name}'. {remedy}")


@dataclass(frozen=True, eq=False)
class Task:
    """One fit, ready to run."""

    method: Method
    label: str
    problem: Problem  # on the rows that this method can use
    options: Options
    whole: Problem  # on those of the call, which results are laid out by
    entry: MethodSpec | None = None  # its own, if it is one of a comparison's methods
    refusal: str | None = None  # why it can have no rows of its own, if so

    @property
    def kept(self) -> Array:
        """Which of the call's rows are this method's."""
        if self.problem.n == self.whole.n:
            return np.ones(self.whole.n, dtype=bool)
        return np.isin(self.whole.positions, self.problem.positions)

    def require_applicable(self) -> None:
        self.method.require_applicable(self.problem)
        if self.refusal is not None:
            raise DataError(self.refusal)

    def by_method(self, name: str) -> "Task":
        """The same fit by another method of the design."""
        return replace(self, method=lookup(name, type(self.problem.design)))

    def with_models(self, models: Mapping[str, Any] | None) -> "Task":
        """The same fit with some other working models, by keyword."""
        return replace(self, options=self.options.with_models(models or {}))

    def reporting_to(self, notify: Notify) -> "Task":
        return replace(self, options=replace(self.options, notify=notify))

    def forget(self) -> None:
        """Free the memory that shared work holds."""
        self.problem.forget()
        self.whole.forget()

    @property
    def unsuited(self) -> str | None:
        """Why the default comparison leaves it out whatever its cost, if it does."""
        try:
            self.require_applicable()
        except BayesmissError as error:
            return str(error)
        return self.method.unsuited(self.problem, self.options)

    @property
    def left_out(self) -> str | None:
        """Why the default comparison leaves it out, if it does."""
        return self.unsuited or self.too_costly

    @property
    def too_costly(self) -> str | None:
        return None if self.method.too_costly is None else self.method.too_costly(self.problem)

    @property
    def assumption(self) -> str:
        return self.method.assumption_given(self.options.reference, self.options.strategy)
