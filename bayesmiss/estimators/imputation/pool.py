"""Analyse each imputation, and pool by Rubin's (1987) rules.

With Q_k the estimate from imputation k of m and U_k its complete-data covariance, the estimate is
the mean of the Q_k, and its covariance is mean(U_k) + (1 + 1/m) cov(Q_k).
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Literal

import numpy as np
from scipy.linalg import block_diag

from bayesmiss.numerics.linalg import Array
from bayesmiss.numerics.rubin import Pooled, complete_df_giving
from bayesmiss.numerics.sandwich import SandwichTest, left_out, satterthwaite_df
from bayesmiss.problem.analysis import Analysis, CompleteFit
from bayesmiss.problem.estimand import Estimand, Values
from bayesmiss.problem.estimate import Estimate, Extras
from bayesmiss.problem.filled import FilledData
from bayesmiss.problem.quantities import Quantities
from bayesmiss.problem.sampling import Sampling

# The model's covariance; the sandwich over rows, plain or adjusted; and over a survey's units.
Within = Literal["model", "HC0", "HC3", "survey"]


def within_kind(sampling: Sampling, cov_type: str, test: SandwichTest | None) -> Within:
    """The variance within imputations: the one that complete data would be given."""
    if sampling.is_clustered or sampling.strata is not None or sampling.replicates is not None:
        return "survey"
    if sampling.is_weighted or cov_type == "robust":
        return "HC0"
    if test is not None and test.rejects:
        return "HC3"
    return "model"


class ImputationFits:
    """What Rubin's rules need of each imputation's fit, which is nothing by row."""

    def __init__(self, sampling: Sampling, kind: Within | None) -> None:
        """A ``kind`` of None is not yet decided. Every candidate is then kept, with the tests."""
        kinds: list[Within] = ["model", "HC0", "HC3"] if kind is None else [kind]
        if sampling.needs_sandwich:
            kinds = [within_kind(sampling, "auto", None), "HC0"]
        self._sampling = sampling
        self.covariances: dict[Within, list[Array]] = {each: [] for each in kinds}
        self.estimates: list[Array] = []
        self.scales: list[float] = []
        self.tests: list[SandwichTest] = []
        self._model_df = np.inf
        self._hc3_df: list[Array] = []
        self.influence: Array | None = None  # on the pooled estimate, if the imputer gives it

    def add(self, fit: CompleteFit) -> None:
        self.estimates.append(fit.parameters)
        self.scales.append(fit.scale)
        self._model_df = fit.df
        for kind, found in self.covariances.items():
            if kind == "model":
                found.append(fit.model_cov)
            elif kind == "HC0":
                found.append(fit.influence.T @ fit.influence)
            elif kind == "survey":
                found.append(self._sampling.sandwich(fit.influence))
            elif fit.test is not None:
                adjusted = left_out(fit.influence, fit.leverage)
                found.append(adjusted.T @ adjusted)
                self._hc3_df.append(satterthwaite_df(adjusted))
                self.tests.append(fit.test)

    def pooled(self, kind: Within) -> Pooled:
        df: Array | float = self._model_df
        if kind == "HC3":
            df = complete_df_giving(np.mean(self._hc3_df, axis=0))
        return Pooled(np.array(self.estimates), np.mean(self.covariances[kind], axis=0), df)


class ImputedSets(ABC):
    """What an imputer has drawn."""

    # Whether its influence values allow for the whole imputation model (Robins and Wang, 2000).
    # Their sandwich is then consistent where Rubin's variance is not, so it is the one that
    # ``cov_type`` tests and switches to, as for any other method.
    has_exact_influence = False
    start: Array | None = None  # for the first fit

    @abstractmethod
    def completed(self) -> Iterator[FilledData]:
        """Each completed data set."""

    def analyse(
        self, analysis: Analysis, estimand: Estimand, fits: ImputationFits
    ) -> ImputationFits:
        """Add each imputation's fit. A subclass may add influence values, or have a quicker way."""
        for fit in refits(analysis, estimand, self.completed(), self.start):
            fits.add(fit)
        return fits


def pool(
    analysis: Analysis,
    estimand: Estimand,
    imputations: ImputedSets,
    cov_type: str,
    test: SandwichTest | None = None,
) -> Estimate:
    """The coefficients, with the estimand's basis beside them unless it is linear in them.

    A curve passes the ``sandwich_test`` of its estimate at 0, so that its intervals do not jump.
    """
    problem = analysis.problem
    sampling = problem.sampling
    is_exact = imputations.has_exact_influence
    is_undecided = cov_type == "auto" and test is None and not is_exact
    kind = None if is_undecided else within_kind(sampling, cov_type, test)
    fits = imputations.analyse(analysis, estimand, ImputationFits(sampling, kind))
    if is_undecided and fits.tests:
        test = SandwichTest.averaged(fits.tests)
    kind = within_kind(sampling, cov_type, test)
    pooled = fits.pooled(kind)

    influence_scale = None
    if fits.influence is not None and not is_exact:
        # Such values serve for differences and for design effects. Rubin's variance for
        # independent rows sets the size of any sandwich that is made from them.
        by_row = fits.pooled("HC0") if kind == "survey" else pooled
        variances = np.diag(by_row.within + by_row.between)
        influence_scale = np.sqrt(variances) / np.linalg.norm(fits.influence, axis=0)
    stacked = Estimate(
        pooled.params,
        pooled.cov,
        fits.influence,
        names=problem.terms,
        influence_scale=influence_scale,
        extra_cov=pooled.between / pooled.count,
        includes_monte_carlo_variance=True,
        allows_for_weights=True,
        model_based=is_exact and analysis.is_model_based,
        follows_cov_type=not is_exact,
        sandwich_test=test,
        scale=float(np.mean(fits.scales)),
        df=pooled.df,
        pooled=pooled,
    )
    return _unstacked(stacked, estimand)


def refits(
    analysis: Analysis,
    estimand: Estimand,
    completed: Iterable[FilledData],
    start: Array | None = None,
) -> Iterator[CompleteFit]:
    """The fit to each completed data set, begun at the one before."""
    weights = analysis.problem.weights
    for filled in completed:
        fit = analysis.refit(filled, weights, start)
        start = fit.theta
        yield with_estimand(analysis, estimand, fit, filled, weights)


def with_estimand(
    analysis: Analysis, estimand: Estimand, fit: CompleteFit, filled: FilledData, weights: Array
) -> CompleteFit:
    """The fit, with the values of the estimand's basis after its parameters if they are new."""
    if estimand.is_linear:
        return fit
    population = estimand.population(analysis.problem, weights, filled.columns)
    return _StackedFit(fit, estimand.basis.evaluate(analysis, fit.parameters, population))


class _StackedFit(CompleteFit):
    """The added values depend on the rows that were sampled, so their covariance is a sandwich."""

    def __init__(self, fit: CompleteFit, found: Values) -> None:
        self._fit = fit
        self._found = found
        self.parameters = np.append(fit.parameters, found.values)
        self.theta = fit.theta
        self.df = fit.df
        self.scale = fit.scale

    @cached_property
    def influence(self) -> Array:
        return np.hstack([self._fit.influence, self._found.influence(self._fit.influence)])

    @cached_property
    def model_cov(self) -> Array:
        own = self.influence[:, len(self._fit.parameters) :]
        return block_diag(self._fit.model_cov, own.T @ own)

    @cached_property
    def leverage(self) -> Array:
        return self._fit.leverage

    @cached_property
    def test(self) -> SandwichTest | None:
        return self._fit.test


def _unstacked(stacked: Estimate, estimand: Estimand) -> Estimate:
    """Part an estimate into the coefficients, the other parameters, and the estimand's basis."""
    width = len(stacked.names)
    end = len(stacked.params)
    if end == width:
        return stacked
    identity = np.eye(end)
    basis = None
    if not estimand.is_linear:
        end -= len(estimand.basis.quantities.names)
        basis = stacked.transformed(identity[end:], estimand.basis.quantities)
    extras = None
    if end > width:
        influence = None if stacked.influence is None else stacked.influence[:, width:end]
        extras = Extras(stacked.params[width:end], influence)
    coefficients = stacked.transformed(identity[:width], Quantities.from_names(stacked.names))
    return replace(coefficients, scales=(), extras=extras, basis=basis)
