"""One method's numbers."""

from copy import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from bayesmiss.problem.estimate import ArmDifferences, Estimate, Nuisance
from bayesmiss.records.interactions import Subgroup
from bayesmiss.records.setting import Setting
from bayesmiss.request.parsers import number_between


class FitRecord:
    """What a :class:`bayesmiss.Fit` holds."""

    record_name = "Fit"

    def __init__(
        self,
        method: str,
        assumption: str,
        setting: Setting,
        estimate: Estimate,
        arm_differences: ArmDifferences | None = None,
    ) -> None:
        self.arm_differences = arm_differences
        self.setting = setting
        self.estimate = estimate
        self.method = method
        self.assumption = assumption
        self.converged = estimate.converged
        self.weakly_identified = estimate.findings.weak
        self.set_aside = estimate.findings.set_aside
        self.warnings = [*estimate.findings.warnings, *setting.warnings]
        self.notes = [*estimate.findings.notes, *setting.request.notes]
        self.diagnostics = estimate.findings.diagnostics
        self.nobs = setting.n
        self.n_missing = self.nobs - setting.n_complete
        self.scale = estimate.scale
        self.llf = estimate.llf
        self.idata = estimate.idata

    @property
    def is_strategy(self) -> bool:
        """Whether it imputes a trial otherwise than at random, and so has its own estimand."""
        return self.setting.visits is not None and self.assumption in ("reference", "last_mean")

    @property
    def params(self) -> pd.Series:
        return self._by_term(self.estimate.params)

    @property
    def bse(self) -> pd.Series:
        return self._by_term(self.estimate.std_errors)

    @property
    def pvalues(self) -> pd.Series:
        return self._by_term(np.nan if self.setting.is_one_probability else self.estimate.p_values)

    @property
    def df(self) -> pd.Series:
        """The degrees of freedom of each term's interval; infinite if that is normal."""
        return self._by_term(np.broadcast_to(self.estimate.df, len(self.estimate.names)) * 1.0)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals by term, in columns 0 and 1; a posterior's are its quantiles."""
        number_between("alpha", alpha, 0, 1)
        return pd.DataFrame(self.estimate.interval(alpha).T, index=list(self.estimate.names))

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the estimates."""
        terms = list(self.estimate.names)
        return pd.DataFrame(self.estimate.cov, index=terms, columns=terms, copy=True)

    @property
    def influence(self) -> pd.DataFrame | None:
        """Rows, or subjects, by terms. ``influence.T @ influence`` is the sandwich covariance."""
        values = self.estimate.influence
        rows = self.setting.rows
        if values is None or rows is None:
            return None
        return pd.DataFrame(values, index=rows.units, columns=list(self.setting.terms), copy=True)

    def by_unit(self) -> Estimate:
        """Its estimate, with influence values whose cross-product is the sandwich."""
        rows = self.setting.rows
        return self.estimate if rows is None else self.estimate.by_unit(rows.sampling)

    @property
    def nuisance(self) -> pd.DataFrame:
        """The other parameters, in the user's units."""
        return pd.DataFrame(list(self.estimate.nuisance), columns=list(Nuisance._fields))

    def tidy(self, exponentiate: bool = False) -> pd.DataFrame:
        """One row for each term, with 95% CIs.

        ``exponentiate`` turns coefficients and log ratios into ratios, and leaves other terms
        alone. ``std_error`` stays that of the logarithm.
        """
        estimate = self.estimate
        numbers = np.vstack([estimate.params, estimate.interval(0.05)])
        if exponentiate:
            self.setting.require_ratios()
            are_ratios = [self.setting.is_log_ratio(term) for term in estimate.names]
            numbers[:, are_ratios] = np.exp(numbers[:, are_ratios])
        middle, low, high = numbers
        return pd.DataFrame(
            {
                "method": self.method,
                "assumption": self.assumption,
                "term": list(self.estimate.names),
                "estimate": middle,
                "std_error": estimate.std_errors,
                "conf_low": low,
                "conf_high": high,
                "p_value": self.pvalues.to_numpy(),
                "converged": self.converged,
            }
        )

    def worded(self, labels: Any, per: Any) -> Self:
        """A copy to show, with more labels and units."""
        if labels is None and per is None:
            return self
        other = copy(self)
        other.setting = self.setting.worded(labels, per)
        return other

    def between_arms(self) -> Self:
        """A copy of a trial's fit to show, whose terms are its :attr:`arm_differences`."""
        assert self.arm_differences is not None
        quantities, estimate, _ = self.arm_differences
        other = copy(self)
        other.setting = replace(self.setting, quantities=quantities)
        other.estimate = replace(estimate, findings=self.estimate.findings)
        other.arm_differences = None
        return other

    def in_subgroup(self, term: str, subgroup: Subgroup) -> Self:
        """A copy to show, in which a term is the effect in a subgroup."""
        matrix = subgroup.matrix(self.estimate.names, term)
        other = copy(self)
        other.setting = replace(self.setting, subgroup_of={term: subgroup.words})
        other.estimate = self.estimate.transformed(matrix, self.setting.quantities)
        return other

    def _by_term(self, values: Any) -> pd.Series:
        return pd.Series(values, index=list(self.estimate.names), copy=True)
