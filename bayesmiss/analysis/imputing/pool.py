"""``bm.pool``."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from bayesmiss.analysis.fit_result import Fit
from bayesmiss.analysis.result import record_of
from bayesmiss.errors import DataError, SpecificationError, issue_warnings, quoted
from bayesmiss.estimators.imputation.reporting import report_pooling
from bayesmiss.numerics.linalg import Array
from bayesmiss.numerics.rubin import Pooled
from bayesmiss.problem.estimate import Estimate
from bayesmiss.problem.findings import Findings
from bayesmiss.records.fit import FitRecord
from bayesmiss.records.setting import Setting
from bayesmiss.request.parsers import number_between


def pool(fits: Iterable[Any], *, complete_df: float | None = None) -> Fit:
    """Combine one model's fits to several imputations by Rubin's rules.

    Parameters
    ----------
    fits
        Results with ``params`` and ``cov_params()``, as in statsmodels; or with ``params_`` and
        ``variance_matrix_``, as in lifelines.
    complete_df
        The residual degrees of freedom of one fit, for those of Barnard and Rubin. By default the
        fits' ``df_resid``; or their events, or else their rows, less their terms.

    Examples
    --------
    >>> import bayesmiss as bm
    >>> import statsmodels.formula.api as smf
    >>> copies = bm.impute(bm.datasets.load("nhefs")[["sbp", "age"]], imputations=5)
    >>> pooled = bm.pool(smf.ols("sbp ~ age", copy).fit() for copy in copies)
    >>> list(pooled.params.index)
    ['Intercept', 'age']
    """
    fits = list(fits) if isinstance(fits, Iterable) else []
    if len(fits) < 2:
        raise SpecificationError(
            "pool() takes a list of at least two fits, one for each imputation."
        )
    parts = [_numbers(fit, k + 1) for k, fit in enumerate(fits)]
    terms = list(parts[0][0].index)
    estimates = []
    covariances = []
    for k, (params, cov) in enumerate(parts):
        if set(params.index) != set(terms):
            raise DataError(
                f"Fits 1 and {k + 1} differ in the terms {quoted(set(params.index) ^ set(terms))}. "
                "Fit the same model, with the same levels, to each imputation."
            )
        order = params.index.get_indexer(terms)
        estimates.append(params.to_numpy()[order])
        covariances.append(cov[np.ix_(order, order)])
    if complete_df is None:
        complete_df = _complete_df(fits[0], len(terms))
    elif complete_df != np.inf:
        number_between("complete_df", complete_df, 0)
    pooled = Pooled(np.array(estimates), np.mean(covariances, axis=0), complete_df)

    names = tuple(": ".join(map(str, t)) if isinstance(t, tuple) else str(t) for t in terms)
    findings = Findings()
    findings.record(imputations=pooled.count)
    findings.note("sampling", f"{pooled.count} fits, pooled by Rubin's rules.")
    report_pooling(pooled, names, findings)
    if not np.ptp(pooled.estimates, axis=0).any():
        findings.warn("data", "The fits are all the same. Is each to a different imputation?")
    estimate = Estimate(
        pooled.params,
        pooled.cov,
        names=names,
        pooled=pooled,
        df=pooled.df,
        scale=np.nan,
        findings=findings,
    )
    setting = Setting.of_pooled(_title(fits[0]), names, _rows(fits[0]))
    result = Fit(FitRecord("pooled", "mar", setting, estimate))
    issue_warnings(result.warnings, stacklevel=2)
    return result


def _numbers(fit: Any, place: int) -> tuple[pd.Series, Array]:
    if hasattr(fit, "params") and hasattr(fit, "cov_params"):
        params = fit.params
        cov = fit.cov_params()
    elif hasattr(fit, "params_") and hasattr(fit, "variance_matrix_"):
        params = fit.params_
        cov = fit.variance_matrix_
    else:
        raise SpecificationError(
            f"Fit {place} is a {type(fit).__name__}, with no params and cov_params(). Give what "
            "fitting the model returns, such as smf.ols(formula, frame).fit()."
        )
    if np.ndim(params) != 1 or np.shape(cov) != (len(params),) * 2:
        raise SpecificationError(
            f"Fit {place} has params of shape {np.shape(params)} and a covariance of shape "
            f"{np.shape(cov)}. pool() needs one vector of estimates, and their covariance."
        )
    params = pd.Series(params, dtype=float)
    if isinstance(cov, pd.DataFrame) and set(cov.index) == set(cov.columns) == set(params.index):
        cov = cov.loc[params.index, params.index]
    cov = np.asarray(cov, dtype=float)
    converged = getattr(fit, "converged", getattr(fit, "mle_retvals", {}).get("converged", True))
    if not (converged and np.isfinite(params).all() and np.isfinite(cov).all()):
        raise DataError(
            f"Fit {place} did not converge, or has no finite estimates and errors. Simplify the "
            "model: leaving that fit out would bias the rest."
        )
    return params, cov


def _rows(fit: Any) -> int:
    return int(getattr(fit, "nobs", 0) or len(getattr(fit, "event_observed", ())))


def _complete_df(fit: Any, width: int) -> float:
    if hasattr(fit, "df_resid"):
        return float(fit.df_resid)
    count = np.sum(fit.event_observed) if hasattr(fit, "event_observed") else _rows(fit)
    return float(max(count - width, 1)) if count else np.inf


def _title(fit: Any) -> str:
    if isinstance(fit, Fit):
        return str(record_of(fit).setting.formula)
    model = fit if getattr(fit, "model", None) is None else fit.model
    formula = getattr(model, "formula", None)
    return formula if isinstance(formula, str) else type(model).__name__
