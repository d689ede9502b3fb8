"""A survey's strata and log weights, as predictors of the missing values and of being missing.

Response often follows the design, and the data are then missing at random only given the design
(Reiter, Raghunathan and Kinney, 2006; Quartagno, Carpenter and Goldstein, 2020). These columns
describe neither the formula nor its rows, so they exist only while a method runs.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from bayesmiss.data.table import Column, Table
from bayesmiss.errors import DataError, quoted
from bayesmiss.families.binomial import BINOMIAL
from bayesmiss.formulas.terms import unique
from bayesmiss.numerics.glm import fit_glm
from bayesmiss.numerics.linalg import Array, independent_columns
from bayesmiss.problem.findings import Findings
from bayesmiss.problem.options import Options
from bayesmiss.problem.problem import Problem
from bayesmiss.problem.survey import Survey, label_codes

# Within these limits, each stratum has a term of its own.
_FEWEST_COMPLETE = 20
_MOST_STRATA = 30
_LEAST_NEW = 1e-3  # of a column's spread. Less is left by weights that were rounded
_STRATA_DIFFER = 1.645  # standard errors: a one-sided test at 5%
_HALVINGS = 40


@dataclass(frozen=True, eq=False)
class SurveyRows:
    """What is known of every row in use."""

    survey: Survey
    weights: Array
    strata: Array  # codes
    given: Array  # the fully observed regressors that the models have anyway
    observed: Mapping[str, Array]  # a mask for each incomplete column
    groups: Array  # codes of the groups that are imputed apart

    def predictors(self, findings: Findings) -> Table:
        """The columns that add something to ``given``."""
        survey = self.survey
        strata = np.unique(self.strata, return_inverse=True)[1]
        complete = np.all(list(self.observed.values()), axis=0)
        log_weight = {}
        if survey.weights is not None and np.ptp(np.log(self.weights)) > _LEAST_NEW:
            log_weight[survey.log_weight_term] = Column(np.log(self.weights / self.weights.mean()))

        if not strata.any():
            return self._new(log_weight, complete)
        cells = np.zeros((strata.max() + 1, self.groups.max() + 1))
        np.add.at(cells, (strata, self.groups), complete)
        if len(cells) <= _MOST_STRATA and cells.min() >= _FEWEST_COMPLETE:
            levels = Column(strata.astype(float), tuple(range(1, len(cells) + 1)))
            return self._new({survey.strata_term: levels, **log_weight}, complete)

        x = np.column_stack(
            [np.ones(len(strata)), self.given, *map(regressors, log_weight.values())]
        )
        x = x[:, independent_columns(x)]
        scores = {}
        for name, observed in self.observed.items():
            score = _response_score(strata, x, observed)
            if score is not None:
                scores[f"response to {name} in {survey.design_strata}"] = Column(score)
                self._report_empty(name, strata, findings)
        return self._new({**log_weight, **scores}, complete)

    def _new(self, columns: Table, complete: Array) -> Table:
        """Without what earlier columns determine. Such a level of a category joins the first."""
        blocks = [self.given, *map(regressors, columns.values())]
        x = np.hstack(blocks)
        # Some models are fitted to the complete rows alone.
        if complete.sum() > 2 * x.shape[1]:
            x = x[complete]
        is_new = np.zeros(x.shape[1], dtype=bool)
        varied = np.flatnonzero(np.ptp(x, axis=0) > 0)
        x = x[:, varied] - x[:, varied].mean(axis=0)
        is_new[varied[independent_columns(x, _LEAST_NEW)]] = True
        masks = np.split(is_new, np.cumsum([block.shape[1] for block in blocks]))[1:-1]

        found = {}
        for (name, column), kept in zip(columns.items(), masks, strict=True):
            if not kept.any():
                continue
            found[name] = column
            if column.levels is not None:
                codes = np.append(0.0, np.cumsum(kept) * kept)
                found[name] = Column(
                    codes[column.values.astype(int)], column.levels[: kept.sum() + 1]
                )
        return found

    def _report_empty(self, name: str, strata: Array, findings: Findings) -> None:
        is_empty = np.bincount(strata, self.observed[name]) == 0
        if is_empty.any():
            findings.warn(
                "extrapolation",
                f"'{name}' is missing in all {is_empty[strata].sum():,} rows of {is_empty.sum():,} "
                f"of the strata of '{self.survey.design_strata}'. They are taken to be like the "
                "other strata with low response.",
                columns=[name],
            )


def regressors(column: Column, *, is_category: bool = False) -> Array:
    """A column as numbers, or a category as one indicator for each level but the first."""
    values = column.values[:, None]
    if is_category or column.levels is not None:
        return (values == np.unique(values[~np.isnan(values)])[1:]).astype(float)
    return values


def _response_score(strata: Array, x: Array, observed: Array) -> Array | None:
    """For each row, its stratum's intercept in the log odds of being observed given ``x``.

    That is a propensity score, so this one column removes the bias that a term for each stratum
    would (Rosenbaum and Rubin, 1983). None if response does not differ between the strata.
    """
    fit = fit_glm(BINOMIAL.law, x, observed * 1.0, np.ones(len(x)), ridge=1e-3)
    log_odds = x @ fit.theta
    if not _strata_differ(strata, observed, expit(log_odds)):
        return None
    sizes = np.bincount(strata)
    counts = np.bincount(strata, observed)
    # A stratum in which no one or everyone responded would have an infinite intercept.
    wanted = np.minimum(np.maximum(counts, 1), sizes - 0.5)
    low = logit(wanted / sizes) - log_odds.max()
    high = logit(wanted / sizes) - log_odds.min()
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        is_over = np.bincount(strata, expit(middle[strata] + log_odds)) > wanted
        low = np.where(is_over, low, middle)
        high = np.where(is_over, middle, high)
    # Rounding keeps equal strata equal, and the floor gives every stratum respondents like it.
    return np.maximum(low, low[counts > 0].min()).round(6)[strata]


def _strata_differ(strata: Array, observed: Array, probability: Array) -> bool:
    """The score test for a random intercept (Commenges and Jacqmin, 1994)."""

    def sum_over_pairs(values: Array) -> float:
        return float(np.sum(np.bincount(strata, values) ** 2) - np.sum(values**2))

    variance = 2 * sum_over_pairs(probability * (1 - probability))
    if variance < 1e-6:
        return False
    return bool(sum_over_pairs(observed - probability) > _STRATA_DIFFER * np.sqrt(variance))


def with_design_predictors(problem: Problem, options: Options, findings: Findings) -> Problem:
    """The problem with them among its auxiliaries."""
    survey = problem.survey
    if survey.weights is None and survey.design_strata is None:
        return problem
    by = options.by
    if isinstance(options.reference, Mapping):
        (by,) = options.reference

    def build(own: Findings) -> Problem:
        rows = _rows_of(problem, by)
        predictors = rows.predictors(own)
        columns = {problem.unused_name(name): column for name, column in predictors.items()}
        if not columns:
            return problem
        own.note("setup", f"The default working models include {quoted(columns)}.")
        # A richer working model is written in the user's columns, so that it can be pasted.
        sources = {survey.weights: rows.weights, survey.design_strata: rows.strata.astype(float)}
        wanted = {
            name: Column(values)
            for name, values in sources.items()
            if name is not None and name not in problem.table
        }
        return replace(problem.with_columns(wanted | columns), design_predictors=tuple(columns))

    return problem.shared(("design predictors", by), findings, build)


def with_strata_as_indicators(problem: Problem) -> Problem:
    """For a joint model, which takes every one of these predictors to be normal.

    With a normal incomplete column that is its linear regression on them. A multinomial model of
    the strata would be separated by any covariate that is constant within them.
    """
    columns = {}
    for name in problem.design_predictors:
        column = problem.table[name]
        if column.levels is None:
            columns[name] = column
            continue
        for level, indicator in zip(column.levels[1:], regressors(column).T, strict=True):
            columns[problem.unused_name(f"stratum_{level}")] = Column(indicator)
    if tuple(columns) == problem.design_predictors:
        return problem
    return replace(problem.with_columns(columns), design_predictors=tuple(columns))


def design_predictors_of(
    frame: pd.DataFrame,
    table: Table,
    survey: Survey,
    weights: Array,
    groups: Sequence[Array],
    findings: Findings,
) -> Table:
    """For a table that is imputed with no formula. ``groups`` has the rows of each group."""
    if survey.weights is None and survey.design_strata is None:
        return {}
    strata = np.zeros(len(frame), dtype=int)
    if survey.design_strata is not None:
        strata = label_codes(frame[survey.design_strata])
    if (strata < 0).any():
        raise DataError(
            f"The strata '{survey.design_strata}' have missing values. Leave those rows out first."
        )
    group_codes = np.zeros(len(frame), dtype=int)
    for code, rows in enumerate(groups):
        group_codes[rows] = code
    masks = {name: ~np.isnan(column.values) for name, column in table.items()}
    observed = {name: mask for name, mask in masks.items() if not mask.all()}
    complete = [regressors(column) for name, column in table.items() if name not in observed]
    given = np.hstack([np.empty((len(frame), 0)), *complete])
    found = SurveyRows(survey, weights, strata, given, observed, group_codes).predictors(findings)
    # A longer name than any of the user's cannot take the place of one.
    suffix = "_" * max(len(str(name)) for name in table)
    return {name + suffix: column for name, column in found.items()}


def _rows_of(problem: Problem, by: str | None) -> SurveyRows:
    table = problem.table
    design = problem.outcome.design
    names = [*problem.outcome_predictors, *problem.predictors, *problem.auxiliaries]
    groups = np.zeros(problem.n, dtype=int)
    if by is not None:
        names.append(by)
        groups = np.unique(table[by].values, return_inverse=True)[1]
    given = [
        regressors(table[name], is_category=problem.is_category(name) or name == by)
        for name in unique(names)
        if not np.isnan(table[name].values).any()
    ]
    given.append(design.matrix[:, ~design.reads(problem.columns_with_gaps)])

    strata = np.zeros(problem.n, dtype=int)
    if (sampled := problem.sampling.strata) is not None:
        strata = sampled.stratum[sampled.psu]
    observed = {name: ~np.isnan(table[name].values) for name in problem.incomplete}
    return SurveyRows(problem.survey, problem.weights, strata, np.hstack(given), observed, groups)
