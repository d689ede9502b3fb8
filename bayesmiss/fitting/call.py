"""A call to a public function, as a result remembers it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesmiss.data.snapshot import snapshot
from bayesmiss.errors import DataError, SpecificationError
from bayesmiss.fitting.defaults import TODAY, Defaults
from bayesmiss.fitting.plan import our_keywords, plan, with_implied_family
from bayesmiss.fitting.registry import METHODS, lookup
from bayesmiss.fitting.spelling import without_stray_spaces
from bayesmiss.fitting.task import MethodSpec, Task
from bayesmiss.fitting.validation import given_keywords
from bayesmiss.formulas.terms import parse_formula
from bayesmiss.request.estimands import Contrast, Marginal


class Unsaved(str):
    """Stands for a keyword's value, such as a function, that could not be kept with a result."""


@dataclass(frozen=True, eq=False)
class Call:
    """What was asked for, which a result keeps so that it can be described and refitted."""

    formula: str
    specs: tuple[MethodSpec, ...]
    keywords: Mapping[str, Any]
    data: Any  # None once the result has been saved, or sent to another process
    by_default: bool = False  # whether the methods were left to compare()
    defaults: Defaults = TODAY
    primary: str | None = None  # the label of a comparison's main analysis, if the user named it
    notes: tuple[str, ...] = ()  # suspicions of the data that could not change the answer

    @classmethod
    def of(
        cls, formula: str, data: object, specs: Sequence[MethodSpec], keywords: Mapping[str, Any]
    ) -> "Call":
        if not isinstance(formula, str):
            parse_formula(formula)
        keywords = given_keywords(keywords, [lookup(spec.name) for spec in specs])
        keywords = with_implied_family(formula, keywords)
        specs = tuple(replace(spec, keywords=_copied(spec.keywords)) for spec in specs)
        return cls(formula, specs, _copied(keywords), snapshot(data))

    @cached_property
    def frame(self) -> Any:
        """The data as the methods read them."""
        return without_stray_spaces(self.formula, self._given, self.specs, self.keywords)[0]

    @property
    def _given(self) -> Any:
        if self.data is None:
            raise DataError(
                "This result does not hold its data. Open it with bm.load(path, data=df), or fit "
                "it again."
            )
        return self.data

    @property
    def repeating_keywords(self) -> dict[str, Any]:
        """The keywords that repeat this call today, even if it was made under older defaults."""
        restored = self.defaults.to_restore
        if not any(spec.name == "mi" for spec in self.specs):
            restored.pop("engine", None)
        return restored | dict(self.keywords)

    @property
    def ours(self) -> dict[str, Any]:
        """The keywords, less any that a registered method keeps to itself."""
        entries = [METHODS[spec.name] for spec in self.specs if spec.name in METHODS]
        return our_keywords(self.keywords, entries) if entries else dict(self.keywords)

    def plan(self) -> list[Task]:
        for keywords in (self.keywords, *(spec.keywords for spec in self.specs)):
            if lost := [name for name, value in keywords.items() if isinstance(value, Unsaved)]:
                raise SpecificationError(
                    f"{lost[0]}= held Python objects, which are not kept with a result. Fit it "
                    "again."
                )
        return plan(self.formula, self._given, self.specs, self.keywords, self.defaults)

    def detached(self) -> "Call":
        """Without the data, and with only such keywords as text can hold."""
        specs = tuple(replace(spec, keywords=plain_keywords(spec.keywords)) for spec in self.specs)
        return replace(self, specs=specs, keywords=plain_keywords(self.keywords), data=None)

    def __reduce__(self) -> tuple[Any, ...]:
        return Call, tuple(vars(self.detached()).values())


def _copied(value: Any) -> Any:
    """A keyword's value may be a view of the user's frame, or a list that they go on to change."""
    if isinstance(value, np.ndarray | pd.Series):
        return value.copy()
    if type(value) is dict:
        return {key: _copied(each) for key, each in value.items()}
    if type(value) is list:
        return [_copied(each) for each in value]
    return value


def without_masks(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """For plain keywords. A mask in ``where=`` tells something of every row."""

    def hidden(where: Any) -> Any:
        if not isinstance(where, list):
            return where
        is_mask = all(isinstance(each, int | float) for each in where)
        return Unsaved("<mask of rows>") if is_mask else list(map(hidden, where))

    return {name: hidden(value) if name == "where" else value for name, value in keywords.items()}


def plain_keywords(keywords: Mapping[str, Any]) -> dict[str, Any]:
    def plain(value: Any) -> Any:
        if isinstance(value, np.generic | np.ndarray):
            value = value.tolist()
        if value is None or isinstance(value, str | int | float):
            return value
        if isinstance(value, Contrast | Marginal):
            return repr(value)
        if isinstance(value, Mapping):
            return {str(key): plain(each) for key, each in value.items()}
        if isinstance(value, list | tuple | set | range | pd.Index):
            return [plain(each) for each in value]
        raise TypeError

    found = {}
    for name, value in keywords.items():
        try:
            found[name] = plain(value)
        except TypeError:
            found[name] = Unsaved(f"<{getattr(value, '__name__', type(value).__name__)}>")
    return found
