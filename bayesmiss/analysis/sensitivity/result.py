"""The result of a sensitivity analysis."""

from typing import TYPE_CHECKING

from bayesmiss.analysis.fit_result import Fit
from bayesmiss.analysis.printable import Labels, Per, Printable
from bayesmiss.records.sensitivity import SensitivityRecord
from bayesmiss.report.writing import summary_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Sensitivity(SensitivityRecord, Printable):
    """One coefficient over a range of departures from missing at random.

    Attributes
    ----------
    term, kind, null
        As they were given.
    method : str
        Whose curve it is.
    tipping_points : list
        The deltas at which an end of the 95% CI is on the null; there may be none. With two
        groups, pairs of deltas along the lines of the grid.
    slope : float
        The change in the estimate for a unit of delta, at 0. With two groups, a pair.
    posterior : Fit or None
        The posterior averaged over ``delta_prior``.
    warnings, notes : list of str
        What needs care, and the models used.
    """

    posterior: Fit | None

    def summary(
        self,
        exponentiate: bool | None = None,
        *,
        full: bool = False,
        labels: Labels = None,
        per: Per = None,
    ) -> str:
        """The tipping points and some of the curve, as text; if ``full``, all of it."""
        return summary_text(self.worded(labels, per), full=full, exponentiate=exponentiate)

    def plot(
        self, exponentiate: bool | None = None, *, labels: Labels = None, per: Per = None
    ) -> "Figure":
        """The curve with its interval; for two groups, a contour plot."""
        from bayesmiss.report.plots.sensitivity import sensitivity_plot

        return sensitivity_plot(self.worded(labels, per).shown(exponentiate))
