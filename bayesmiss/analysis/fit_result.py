"""The result of one method."""

import warnings
from collections.abc import Iterable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from bayesmiss.analysis.completed import completed_frames, frame_to_complete
from bayesmiss.analysis.derived import Contrasted, Weights, tasks_for
from bayesmiss.analysis.joint_tests import joint_test
from bayesmiss.analysis.printable import File, Labels, Per, Printable
from bayesmiss.errors import BayesmissWarning, SpecificationError
from bayesmiss.fitting.arm_differences import arm_differences
from bayesmiss.fitting.estimating import run
from bayesmiss.fitting.task import Task
from bayesmiss.problem.estimate import Estimate
from bayesmiss.problem.stored_terms import fill_recomputed
from bayesmiss.progress import progress_display
from bayesmiss.records.columns import Columns
from bayesmiss.records.fit import FitRecord
from bayesmiss.records.setting import Setting
from bayesmiss.report.tables.journal import journal_table
from bayesmiss.report.writing import as_frame_and_file, summary_text
from bayesmiss.request.estimands import marginal
from bayesmiss.request.request import Request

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
        Whether the data reject an assumption or a working model that the method rests on. A
        comparison's verdict then leaves it out.
    warnings, notes : list of str
        What needs care; and the models used, with what they imply.
    diagnostics : dict
        The numbers behind the checks.
    nobs, n_missing : int
        The rows in use, and how many of them are incomplete. Both are the same for every method.
        In a trial they count every subject's every visit.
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
        """For ``mi``: a copy of the rows in use for each imputation, with its imputed values.

        A transformed outcome is also in a new column, named as the formula writes it.
        """
        imputed = self.estimate.imputed
        setting = self.setting
        if not imputed and not self.estimate.findings.imputations:
            raise SpecificationError(f"{self.method} made no imputations. Use method='mi'.")
        frame = frame_to_complete(setting)
        assert setting.rows is not None
        if counts := setting.request.value("frequency_weights"):
            # The rows are repeated already, and must not be counted twice.
            frame = frame.assign(**{counts: 1})
        frames = completed_frames(frame, setting.rows.positions, setting.table, imputed)
        assert isinstance(setting.columns, Columns)
        fill_recomputed(frames, setting.columns.stored, setting.table)
        return frames

    def contrast(self, weights: Weights, label: str | None = None) -> "Fit":
        """A fit whose term is a :func:`contrast` of this one's; or several, from a list."""
        return Fit(*Contrasted.of(self.setting, weights, label).parts(self))

    def marginal(
        self,
        column: str | None = None,
        at: Iterable[Any] | None = None,
        over: str = "all",
        by: str | None = None,
    ) -> "Fit":
        """A fit whose terms are :func:`marginal` means. The method runs again, with its seed."""
        request = self.setting.request.updated({"estimand": marginal(column, at, over, by)})
        (task,) = tasks_for(request, [self.method])
        return fitted(task, request)

    def wald_test(self, terms: str | Iterable[str]) -> pd.Series:
        """Test that some terms are all 0.

        Parameters
        ----------
        terms
            A list of terms; or a column, for every term that holds it.

        Returns
        -------
        Series
            ``statistic``, ``df_num``, ``df_denom``, ``p_value``, and any ``note``. The ``test`` is
            D1 for multiple imputation, F where intervals use Student's t, and else chi-square.
        """
        return joint_test(self, terms)

    def summary(
        self,
        exponentiate: bool | None = None,
        *,
        term: str | None = None,
        full: bool = False,
        labels: Labels = None,
        per: Per = None,
    ) -> str:
        """The answer, the estimates and the warnings, as text; if ``full``, the notes too."""
        return summary_text(
            self.worded(labels, per), full=full, term=term, exponentiate=exponentiate
        )

    def table(
        self,
        path: File = None,
        *,
        exponentiate: bool | None = None,
        labels: Labels = None,
        per: Per = None,
    ) -> pd.DataFrame:
        """:meth:`Comparison.table`, with one column."""
        table = journal_table([self.worded(labels, per)], self.setting.shows_ratios(exponentiate))
        return as_frame_and_file(self, table, path)

    def plot(
        self,
        terms: str | list[str] | None = None,
        exponentiate: bool | None = None,
        *,
        labels: Labels = None,
        per: Per = None,
    ) -> "Figure":
        """A forest plot of some terms, by default all but the intercept; or a grid's curve."""
        from bayesmiss.report.plots.forest import estimates_plot

        shown = self.worded(labels, per)
        return estimates_plot([shown], terms, self.setting.shows_ratios(exponentiate))

    def pp_plot(self) -> "Figure":
        """The P-P plot of the working model, for the methods that have one."""
        from bayesmiss.report.plots.probability import probability_plot

        return probability_plot(self)

    def trace_plot(self) -> "Figure":
        """For ``mi``'s chain: each imputed column's mean, and the terms that it affects most."""
        from bayesmiss.report.plots.imputed import trace_plot

        return trace_plot(self.diagnostics)

    def imputed_plot(self) -> "Figure":
        """For ``mi``: each column's imputed values beside its observed ones."""
        from bayesmiss.report.plots.imputed import imputed_plot

        return imputed_plot(self.diagnostics)


def as_fit(task: Task, request: Request, estimate: Estimate) -> Fit:
    differences = arm_differences(task.whole, estimate)
    return Fit(task.label, task.assumption, Setting.of(task.whole, request), estimate, differences)


def fitted(task: Task, request: Request) -> Fit:
    """Run one method, and issue its warnings to whoever called the caller."""
    with progress_display(request.progress) as notify:
        result = as_fit(task, request, run(task, notify))
    task.forget()
    for sentence in result.warnings:
        warnings.warn(sentence, BayesmissWarning, stacklevel=3)
    return result
