"""A method as it was asked for, and as it is ready to run."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np

from bayesmiss.errors import DataError, SpecificationError
from bayesmiss.fitting.defaults import KEYWORDS_ADDED_SINCE
from bayesmiss.fitting.method import Method
from bayesmiss.fitting.registry import lookup
from bayesmiss.fitting.validation import given_keywords, is_shared, require_used
from bayesmiss.numerics.linalg import Array
from bayesmiss.problem.findings import Findings
from bayesmiss.problem.problem import Problem
from bayesmiss.request.keywords import Keywords
from bayesmiss.request.options import Options


@dataclass(frozen=True, eq=False)
class MethodSpec:
    """A method with a label and keywords of its own. Make one with :func:`method`."""

    name: str
    label: str
    keywords: Mapping[str, Any]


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
        and ``None`` restores a default.
    """
    entry = lookup(name)
    require_used(given_keywords(keywords, [entry]), [entry])
    for keyword in keywords:
        if is_shared(keyword) and not (keyword in KEYWORDS_ADDED_SINCE and entry.takes(keyword)):
            raise SpecificationError(
                f"{keyword}= must be the same for every method. Pass it to compare(), not method()."
            )
    return MethodSpec(name, name if label is None else str(label), keywords)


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

    def with_keywords(self, keywords: Mapping[str, Any]) -> "Task":
        """The same fit with some other working models."""
        parsed = Options.parse(keywords)
        changes = {name: getattr(parsed, name) for name in keywords}
        return replace(self, options=replace(self.options, **changes))

    def as_fitted(self, findings: Findings) -> "Task":
        """With any working models that took the place of rejected defaults."""
        return self.with_keywords(findings.diagnostics.get("replaced_models", {}))

    def forget(self) -> None:
        """Free the memory that shared work holds."""
        self.problem.forget()
        self.whole.forget()

    @property
    def too_costly(self) -> str | None:
        return None if self.method.too_costly is None else self.method.too_costly(self.problem)

    @property
    def assumption(self) -> str:
        return assumption_of(self.method, self.options.reference, self.options.strategy)


def assumption_of(entry: Method, reference: Any, strategy: str | None) -> str:
    """A method's own, unless its keywords make it impute otherwise than at random."""
    if entry.is_for_visits and entry.takes("strategy"):
        by_strategy = {None: "mar", "mar": "mar", "last_mean_carried_forward": "last_mean"}
        return by_strategy.get(strategy, "reference")
    return "reference" if entry.name == "mi" and reference is not None else entry.assumption
