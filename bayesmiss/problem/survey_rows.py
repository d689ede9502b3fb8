"""How a survey's strata and weights become predictors, however many and small the strata are."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from bayesmiss.data.table import Column, Table
from bayesmiss.families.binomial import BINOMIAL
from bayesmiss.numerics.glm import fit_glm
from bayesmiss.numerics.linalg import Array, independent_columns
from bayesmiss.problem.findings import Findings
from bayesmiss.problem.survey import Survey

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

    @property
    def complete(self) -> Array:
        return np.all(list(self.observed.values()), axis=0)

    def predictors(self, findings: Findings) -> Table:
        """The columns that add something to ``given``."""
        survey = self.survey
        strata = np.unique(self.strata, return_inverse=True)[1]
        log_weight = {}
        if survey.weights is not None and np.ptp(np.log(self.weights)) > _LEAST_NEW:
            log_weight[survey.log_weight_term] = Column(np.log(self.weights / self.weights.mean()))

        if not strata.any():
            return self.new(log_weight)
        cells = np.zeros((strata.max() + 1, self.groups.max() + 1))
        np.add.at(cells, (strata, self.groups), self.complete)
        if len(cells) <= _MOST_STRATA and cells.min() >= _FEWEST_COMPLETE:
            levels = Column(strata.astype(float), tuple(range(1, len(cells) + 1)))
            return self.new({survey.strata_term: levels, **log_weight})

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
        return self.new({**log_weight, **scores})

    def new(self, columns: Table) -> Table:
        """Without what earlier columns determine. Such a level of a category joins the first."""
        blocks = [self.given, *map(regressors, columns.values())]
        x = np.hstack(blocks)
        # Some models are fitted to the complete rows alone.
        if self.complete.sum() > 2 * x.shape[1]:
            x = x[self.complete]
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
    fit = fit_glm(BINOMIAL.distribution, x, observed * 1.0, np.ones(len(x)), ridge=1e-3)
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
