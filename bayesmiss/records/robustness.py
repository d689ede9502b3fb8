"""The least departures from missing at random that would change one term's conclusion."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from bayesmiss.errors import SpecificationError
from bayesmiss.estimators.robustness.paths import SIZES, Change, Departures, Direction
from bayesmiss.records.interactions import subgroups
from bayesmiss.records.setting import Setting

ALL = "(all)"  # in the place of a column, for every column together
MODERATE = 0.5  # the size at which the interval is given


@dataclass(eq=False)
class RobustnessRecord:
    """What a :class:`bayesmiss.Robustness` holds. It has curves, and nothing of single rows."""

    record_name = "Robustness"

    setting: Setting  # whose terms include this one
    term: str
    null: float | None  # on the term's own scale; None for a mean, unless one was given
    method: str  # the name of the method whose imputations depart
    # By size, the least and the greatest estimate and confidence limit up to that size.
    envelope: pd.DataFrame
    # The fields of Direction, with size, refitted and the limit that tips: first ALL, and then the
    # worst first.
    directions: pd.DataFrame
    # For each refitted direction that tips, by its row there: the fields of Change, at its size.
    # With no null, for each refitted direction at the MODERATE size.
    changes: pd.DataFrame
    benchmarks: pd.DataFrame  # column, size and predictor
    not_varied: list[str]
    warnings: list[str]  # of the fit at random

    @classmethod
    def of(
        cls,
        setting: Setting,
        term: str,
        null: float | None,
        method: str,
        found: Departures,
        warnings: list[str],
    ) -> Self:
        refitted = [path for path in (*found.singles, *found.joint) if path.is_refitted]
        estimates, lows, highs = np.stack([path.curve for path in refitted], axis=1)
        envelope = {
            "size": SIZES,
            "estimate_low": np.minimum.accumulate(estimates.min(axis=0)),
            "estimate_high": np.maximum.accumulate(estimates.max(axis=0)),
            "conf_low": np.minimum.accumulate(lows.min(axis=0)),
            "conf_high": np.maximum.accumulate(highs.max(axis=0)),
        }
        first = min(refitted, key=lambda path: path.tipping(null))
        directions = [(*Direction(ALL), first.tipping(null), True, first.tipping_limit(null))]
        changes = []
        for row, path in enumerate(found.singles, start=1):
            size = path.tipping(null)
            directions.append((*path.direction, size, path.is_refitted, path.tipping_limit(null)))
            if null is None:
                size = MODERATE
            if path.is_refitted and np.isfinite(size):
                changes += [(row, *change) for change in path.changes(size)]
        benchmarks = [(name, *own) for name, own in found.benchmarks.items()]
        return cls(
            setting,
            term,
            null,
            method,
            pd.DataFrame(envelope),
            pd.DataFrame(directions, columns=[*Direction._fields, "size", "refitted", "limit"]),
            pd.DataFrame(changes, columns=["direction", *Change._fields]),
            pd.DataFrame(benchmarks, columns=["column", "size", "predictor"]),
            found.not_varied,
            warnings,
        )

    @property
    def size(self) -> float:
        return float(self.directions["size"].iloc[0])

    def interval(self, size: float) -> tuple[float, float]:
        envelope = self.envelope
        largest = envelope["size"].iloc[-1]
        if not isinstance(size, int | float | np.number) or not 0 <= size <= largest:
            raise SpecificationError(
                f"The size must be from 0 to {largest:g} SD, not {size!r}. Reweighted imputations "
                "reach no further: for a larger departure, use sensitivity()."
            )
        low, high = (
            float(np.interp(size, envelope["size"], envelope[end]))
            for end in ("conf_low", "conf_high")
        )
        return low, high

    def tidy(self, exponentiate: bool = False) -> pd.DataFrame:
        """The sizes are the same on either scale."""
        return self.directions.drop(columns=["unit", "limit"])

    def worded(self, labels: Any, per: Any) -> Self:
        """A copy to show, with more labels and units."""
        setting = self.setting.worded(labels, per)
        if setting.subgroup_of and labels:
            before, after = (
                [group.words for group in subgroups(each.naming, each.typical, self.term)]
                for each in (self.setting, setting)
            )
            whose = setting.subgroup_of[self.term]
            reworded = dict(zip(before, after, strict=True)).get(whose, whose)
            setting = replace(setting, subgroup_of={self.term: reworded})
        return replace(self, setting=setting)


@dataclass(eq=False)
class Searches:
    """A comparison's searches, by the key of each effect that a first sentence gives."""

    asked: bool | None = False  # compare()'s robustness=
    are_run: bool = False
    by_term: dict[str, RobustnessRecord | str] = field(default_factory=dict)  # or why it failed

    @property
    def has_any(self) -> bool:
        return any(isinstance(each, RobustnessRecord) for each in self.by_term.values())
