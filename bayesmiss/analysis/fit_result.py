"""The result of one method."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from bayesmiss.analysis.completed import completed_frames
from bayesmiss.analysis.printable import Printable
from bayesmiss.errors import SpecificationError
from bayesmiss.records.fit import FitRecord
from bayesmiss.report.summaries.estimates import fit_summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Fit(FitRecord, Printable):
    """One method's estimates. It reads like a statsmodels result.

    Attributes
    ----------
    method, assumption : str
        The method's name (its label, if it was given one), and what it assumes.
    params, bse, pvalues : Series
        By term. For a posterior: the mean, the SD, and twice the smaller tail area at 0.
    converged : bool
        If False, the estimates are NaN and ``warnings`` says why.
    weakly_identified : bool
        Whether a check found that the data barely determine the estimates.
    set_aside : bool
        Whether the data reject what the method assumes. A comparison's verdict then leaves it out.
    warnings, notes : list of str
        What needs care; and the models used, with what they imply.
    diagnostics : dict
        The numbers behind the checks.
    nobs, n_missing : int
        The rows in use, and how many of them are incomplete. Both are the same for every method.
    scale : float
        The Gaussian error variance; 1 for the other families.
    llf : float or None
        The maximum of the log-likelihood, for methods that have one.
    idata : InferenceData, DataTree or None
        A posterior's draws.
    """

    @cached_property
    def model(self) -> Any:
        """The ``pm.Model`` of a PyMC method, and None for the others."""
        build = self.estimate.build_model
        return None if build is None else build()

    def completed(self) -> list[pd.DataFrame]:
        """For ``mi``: a copy of the rows in use for each imputation, with the gaps filled.

        A transformed outcome is also in a new column, named as the formula writes it.
        """
        imputed, setting = self.estimate.imputed, self.setting
        if not imputed:
            raise SpecificationError(f"{self.method} made no imputations. Use method='mi'.")
        return completed_frames(setting.call.frame, setting.positions, setting.table, imputed)

    def summary(self, exponentiate: bool = False) -> str:
        """The estimates, the models used and the warnings, as text."""
        return fit_summary(self, exponentiate)

    def plot(self, terms: str | list[str] | None = None, exponentiate: bool = False) -> "Figure":
        """A forest plot of the given terms; by default all but the intercept."""
        from bayesmiss.report.plots.forest import forest_plot

        return forest_plot([self], terms, exponentiate)

    def pp_plot(self) -> "Figure":
        """The P-P plot of the working model, for the methods that have one."""
        from bayesmiss.report.plots.probability import probability_plot

        return probability_plot(self)

    def trace_plot(self) -> "Figure":
        """For ``mi``'s chain: each imputed column's mean, and the terms that gaps affect most."""
        from bayesmiss.report.plots.imputed import trace_plot

        return trace_plot(self.diagnostics)

    def imputed_plot(self) -> "Figure":
        """For ``mi``: each column's imputed values beside its observed ones."""
        from bayesmiss.report.plots.imputed import imputed_plot

        return imputed_plot(self.diagnostics)
