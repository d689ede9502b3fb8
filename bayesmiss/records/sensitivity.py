"""A curve over departures from missing at random."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from bayesmiss.problem.findings import Findings
from bayesmiss.records.display import Display
from bayesmiss.records.fit import FitRecord
from bayesmiss.records.setting import Setting

AVERAGED = "averaged over delta"  # the label of a curve's posterior


@dataclass(frozen=True)
class Question:
    """What was varied, in the words that results use."""

    term: str
    kind: str
    method: str
    null: float | None  # None for a mean, unless one was given
    variable: str
    meaning: str  # of delta
    quantity: str  # what the implied means are of
    is_share: bool  # whether those are shown as percentages
    groups: tuple[str, ...]  # one label, empty for all the rows, or two
    prior: tuple[float, float] | None  # its mean and SD
    keywords: dict[str, Any]  # as they were given, beyond those of a comparison
    weak: tuple[str, ...]  # of the fits that are placed on the curve, those weakly identified
    second_prior: tuple[float, float] | None = None  # that of the second group's delta
    # If the term compares two groups and one delta moves both: their conditions, for where=.
    moved_alike: tuple[str, ...] = ()
    not_by: str = ""  # what a departure could differ by and bias the term, but delta does not
    # Two rows' own values, so it is kept only if a tipping point's implied mean is outside it.
    observed_range: tuple[float, float] | None = None


class SensitivityRecord:
    """What a :class:`bayesmiss.Sensitivity` holds."""

    record_name = "Sensitivity"

    def __init__(
        self,
        question: Question,
        setting: Setting,
        *,
        table: pd.DataFrame,
        origin: pd.DataFrame,
        tipping: pd.DataFrame,
        slopes: list[float],
        findings: Findings,
        beside: dict[str, float],
        posterior: FitRecord | None,
    ) -> None:
        self.question = question
        self.setting = setting
        self.findings = findings
        self.table = table
        self.origin = origin
        self.tipping = tipping
        self.slopes = slopes
        self.beside = beside
        self.posterior = posterior
        self.ratios = False
        self.term = question.term
        self.kind = question.kind
        self.null = question.null
        self.method = question.method
        self.notes = list(dict.fromkeys([*findings.notes, *(posterior.notes if posterior else [])]))
        self.notes += setting.request.notes
        said = [*findings.warnings, *(posterior.warnings if posterior else []), *setting.warnings]
        self.warnings = list(dict.fromkeys(said))

    @property
    def display(self) -> Display:
        return self.setting.display(self.term, self.ratios)

    @property
    def tipping_points(self) -> list[Any]:
        if len(self.slopes) == 1:
            return list(self.tipping["delta"].tolist())
        return list(self.tipping[["delta", "delta_2"]].itertuples(index=False, name=None))

    @property
    def implied(self) -> pd.DataFrame:
        """For each method of the comparison, the delta nearest 0 that gives its estimate.

        It is read off the curve between its points, and is NaN if the curve does not get there.
        """
        curve = self.table if len(self.slopes) == 1 else self.table.iloc[:0]
        deltas = curve["delta"].to_numpy()
        rows = []
        for label, estimate in self.beside.items():
            excess = curve["estimate"].to_numpy() - estimate
            steps = np.flatnonzero((excess[:-1] * excess[1:] <= 0) & (excess[:-1] != excess[1:]))
            roots = deltas[steps] - excess[steps] * np.diff(deltas)[steps] / np.diff(excess)[steps]
            rows.append((label, estimate, min(roots, key=abs, default=np.nan)))
        return pd.DataFrame(rows, columns=["method", "estimate", "delta"])

    def tidy(self, exponentiate: bool = False) -> pd.DataFrame:
        if exponentiate:
            self.setting.require_ratios()
        is_ratio = exponentiate and self.setting.is_log_ratio(self.term)
        return _converted(self.table, np.exp) if is_ratio else self.table.copy()

    def worded(self, labels: Any, per: Any) -> Self:
        """A copy to show, with more labels and units."""
        other = copy(self)
        other.setting = self.setting.worded(labels, per)
        return other

    def shown(self, exponentiate: bool | None) -> Self:
        """A copy in which the estimates and the null are as they are displayed."""
        other = copy(self)
        other.ratios = self.setting.shows_ratios(exponentiate)
        shown = other.display

        def as_shown(table: pd.DataFrame) -> pd.DataFrame:
            return _converted(table, shown).assign(std_error=shown.per * table["std_error"])

        other.table = as_shown(self.table)
        other.origin = as_shown(self.origin)
        other.tipping = as_shown(self.tipping)
        other.beside = {label: shown(value) for label, value in self.beside.items()}
        other.slopes = [shown.per * slope for slope in self.slopes]
        # A prevalence of a half is no more a null than any other.
        is_idle = shown.is_level and "null" not in self.question.keywords
        other.null = None if self.null is None or is_idle else shown(self.null)
        if other.null is None:
            other.tipping = other.tipping.iloc[:0]
        return other


def _converted(table: pd.DataFrame, function: Callable[[Any], Any]) -> pd.DataFrame:
    columns = ("estimate", "conf_low", "conf_high")
    return table.assign(**{name: function(table[name].astype(float)) for name in columns})
