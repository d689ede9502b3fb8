"""The result of one method."""

from abc import ABC, abstractmethod
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from bayesmiss.errors import SpecificationError
from bayesmiss.methods.completed import completed_frames
from bayesmiss.methods.setting import Setting
from bayesmiss.model.estimate import Estimate, Nuisance
from bayesmiss.model.options import number_between

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Printable(ABC):
    """What every result can do."""

    @abstractmethod
    def summary(self) -> str: ...

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        from bayesmiss.report.writing import notebook_html

        return notebook_html(self)

    def report(self, path: str | PathLike[str], **options: Any) -> Path:
        """Write a report: ``.html``, ``.docx``, ``.tex`` or ``.md``; or ``.csv`` for ``tidy()``.

        Parameters
        ----------
        path
            Figures of a ``.tex`` or ``.md`` report go in a folder beside it.
        **options
            ``title``. For estimates, ``exponentiate``, and the known ``reasons`` for the gaps. For
            a comparison: the ``primary`` method; the ``term`` that the question is about;
            ``sensitivity``, a term or a finished curve; and ``margin`` and ``bootstrap``.
        """
        from bayesmiss.report.writing import write_report

        return write_report(self, path, options)

    def save(self, path: str | PathLike[str]) -> Path:
        """Write all but the data to one file, which :func:`load` opens."""
        from bayesmiss.storage.saving import save

        return save(self, path)


class Fit(Printable):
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

    def __init__(self, method: str, assumption: str, setting: Setting, estimate: Estimate) -> None:
        self._setting, self._estimate = setting, estimate
        self.method, self.assumption = method, assumption
        self.converged = estimate.converged
        self.weakly_identified = estimate.findings.weak
        self.set_aside = estimate.findings.set_aside
        self.warnings = [*estimate.findings.warnings, *setting.warnings]
        self.notes = list(estimate.findings.notes)
        self.diagnostics = estimate.findings.diagnostics
        self.nobs = len(setting.index)
        self.n_missing = self.nobs - setting.n_complete
        self.scale, self.llf, self.idata = estimate.scale, estimate.llf, estimate.idata

    @property
    def params(self) -> pd.Series:
        return self._by_term(self._estimate.params)

    @property
    def bse(self) -> pd.Series:
        return self._by_term(self._estimate.std_errors)

    @property
    def pvalues(self) -> pd.Series:
        return self._by_term(self._estimate.p_values)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals by term, in columns 0 and 1; a posterior's are its quantiles."""
        number_between("alpha", alpha, 0, 1)
        return pd.DataFrame(self._estimate.interval(alpha).T, index=list(self._setting.terms))

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the estimates."""
        terms = list(self._setting.terms)
        return pd.DataFrame(self._estimate.cov, index=terms, columns=terms, copy=True)

    @property
    def influence(self) -> pd.DataFrame | None:
        """Rows by terms. ``influence.T @ influence`` is the sandwich covariance."""
        values, setting = self._estimate.influence, self._setting
        if values is None:
            return None
        return pd.DataFrame(values, index=setting.index, columns=list(setting.terms), copy=True)

    @property
    def nuisance(self) -> pd.DataFrame:
        """The other parameters, in the user's units."""
        return pd.DataFrame(list(self._estimate.nuisance), columns=list(Nuisance._fields))

    @cached_property
    def model(self) -> Any:
        """The ``pm.Model`` of a PyMC method, and None for the others."""
        build = self._estimate.build_model
        return None if build is None else build()

    def completed(self) -> list[pd.DataFrame]:
        """For ``mi``: a copy of the rows in use for each imputation, with the gaps filled.

        A transformed outcome is also in a new column, named as the formula writes it.
        """
        imputed, setting = self._estimate.imputed, self._setting
        if not imputed:
            raise SpecificationError(f"{self.method} made no imputations. Use method='mi'.")
        return completed_frames(setting.call.frame, setting.positions, setting.table, imputed)

    def tidy(self, exponentiate: bool = False) -> pd.DataFrame:
        """One row for each term, with 95% intervals.

        ``exponentiate`` gives odds or rate ratios. ``std_error`` stays that of their logarithm.
        """
        shown, estimate = self._setting.scale(exponentiate), self._estimate
        low, high = shown(estimate.interval(0.05))
        return pd.DataFrame(
            {
                "method": self.method,
                "assumption": self.assumption,
                "term": list(self._setting.terms),
                "estimate": shown(estimate.params),
                "std_error": estimate.std_errors,
                "conf_low": low,
                "conf_high": high,
                "p_value": estimate.p_values,
                "converged": self.converged,
            }
        )

    def summary(self, exponentiate: bool = False) -> str:
        """The estimates, the models used and the warnings, as text."""
        from bayesmiss.report.text import fit_summary

        return fit_summary(self, exponentiate)

    def plot(self, terms: str | list[str] | None = None, exponentiate: bool = False) -> "Figure":
        """A forest plot of the given terms; by default all but the intercept."""
        from bayesmiss.report.forest import forest_plot

        return forest_plot([self], terms, exponentiate)

    def pp_plot(self) -> "Figure":
        """The P-P plot of the working model, for the methods that have one."""
        from bayesmiss.report.probability_plot import probability_plot

        return probability_plot(self)

    def trace_plot(self) -> "Figure":
        """For ``mi``'s chain: each imputed column's mean, and the terms that gaps affect most."""
        from bayesmiss.report.imputed_plot import trace_plot

        return trace_plot(self.diagnostics)

    def imputed_plot(self) -> "Figure":
        """For ``mi``: each column's imputed values beside its observed ones."""
        from bayesmiss.report.imputed_plot import imputed_plot

        return imputed_plot(self.diagnostics)

    def _by_term(self, values: Any) -> pd.Series:
        return pd.Series(values, index=list(self._setting.terms), copy=True)
