"""The result of a sensitivity analysis."""

from copy import copy
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesmiss.methods.result import Fit, Printable
from bayesmiss.methods.setting import Setting
from bayesmiss.model.estimate import Findings

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Question:
    """What was varied, in the words that results use."""

    term: str
    kind: str
    method: str
    null: float
    variable: str
    meaning: str  # of delta
    quantity: str  # what the implied means are of
    groups: tuple[str, ...]  # one label, empty for all the rows, or two
    prior: tuple[float, float] | None  # its mean and SD
    keywords: dict[str, Any]  # as they were given, beyond those of a comparison
    weak: tuple[str, ...]  # of the fits that are placed on the curve, those weakly identified


class Sensitivity(Printable):
    """One coefficient over a range of departures from missing at random.

    Attributes
    ----------
    term, kind, null
        As they were given.
    method : str
        Whose curve it is.
    tipping_points : list
        The deltas at which an end of the 95% interval is on the null; there may be none. With two
        groups, pairs of deltas along the lines of the grid.
    slope : float
        The change in the estimate for a unit of delta, at 0. With two groups, a pair.
    posterior : Fit or None
        The posterior averaged over ``delta_prior``.
    warnings, notes : list of str
        What needs care, and the models used.
    """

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
        posterior: Fit | None,
    ) -> None:
        self._question, self._setting, self._findings = question, setting, findings
        self._table, self._origin, self._tipping = table, origin, tipping
        self._slopes, self._beside, self.posterior = slopes, beside, posterior
        self._ratios = False
        self.term, self.kind, self.null = question.term, question.kind, question.null
        self.method = question.method
        self.notes = list(dict.fromkeys([*findings.notes, *(posterior.notes if posterior else [])]))
        said = [*findings.warnings, *(posterior.warnings if posterior else []), *setting.warnings]
        self.warnings = list(dict.fromkeys(said))

    @property
    def tipping_points(self) -> list[Any]:
        if len(self._slopes) == 1:
            return list(self._tipping["delta"].tolist())
        return list(self._tipping[["delta", "delta_2"]].itertuples(index=False, name=None))

    @property
    def slope(self) -> Any:
        return self._slopes[0] if len(self._slopes) == 1 else tuple(self._slopes)

    @property
    def implied(self) -> pd.DataFrame:
        """For each method of the comparison, the delta nearest 0 that gives its estimate.

        It is read off the curve between its points, and is NaN if the curve does not get there.
        """
        curve = self._table if len(self._slopes) == 1 else self._table.iloc[:0]
        deltas, rows = curve["delta"].to_numpy(), []
        for label, estimate in self._beside.items():
            gaps = curve["estimate"].to_numpy() - estimate
            steps = np.flatnonzero((gaps[:-1] * gaps[1:] <= 0) & (gaps[:-1] != gaps[1:]))
            roots = deltas[steps] - gaps[steps] * np.diff(deltas)[steps] / np.diff(gaps)[steps]
            rows.append((label, estimate, min(roots, key=abs, default=np.nan)))
        return pd.DataFrame(rows, columns=["method", "estimate", "delta"])

    def tidy(self, exponentiate: bool = False) -> pd.DataFrame:
        """One row for each delta, with 95% intervals and the mean of the missing values."""
        return self._shown(exponentiate)._table.copy()

    def summary(self, exponentiate: bool = False) -> str:
        """The curve, its tipping points and the warnings, as text."""
        from bayesmiss.report.sensitivity_text import sensitivity_summary

        return sensitivity_summary(self._shown(exponentiate))

    def plot(self, exponentiate: bool = False) -> "Figure":
        """The curve with its interval; for two groups, a contour plot."""
        from bayesmiss.report.sensitivity_plot import sensitivity_plot

        return sensitivity_plot(self._shown(exponentiate))

    def _marked(self, label: str) -> str:
        return label + " (weakly identified)" * (label in self._question.weak)

    def _shown(self, exponentiate: bool) -> "Sensitivity":
        """A copy to display, in which estimates and the null are ratios if that was asked for."""
        if self._ratios:
            return self
        shown, other = self._setting.scale(exponentiate), copy(self)
        other._table, other._origin, other._tipping = (
            table.assign(
                **{k: shown(table[k].astype(float)) for k in ("estimate", "conf_low", "conf_high")}
            )
            for table in (self._table, self._origin, self._tipping)
        )
        other._beside = {label: shown(value) for label, value in self._beside.items()}
        other.null, other._ratios = shown(self.null), exponentiate
        return other
