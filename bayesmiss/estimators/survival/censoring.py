"""Informative censoring, by imputing what became of the censored (Jackson and others, 2014)."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from bayesmiss.data.limits import require_few_cells
from bayesmiss.errors import ConvergenceError
from bayesmiss.estimators.survival.completed import HazardAnalysis
from bayesmiss.numerics.linalg import Array, stretch
from bayesmiss.numerics.rubin import Pooled
from bayesmiss.numerics.survival.cox import maximise_cox
from bayesmiss.problem.estimate import Estimate, Implied
from bayesmiss.problem.findings import Findings
from bayesmiss.problem.problem import Problem
from bayesmiss.request.options import Options


@dataclass(frozen=True, eq=False)
class Censored:
    """The rows that were censored while events could still have been seen in them."""

    problem: Problem
    rows: Array
    last: Array  # for each, the place of the first event time after its follow-up would have ended

    @classmethod
    def of(cls, problem: Problem, ends: Array) -> "Censored":
        """``ends`` has the time to which each row would have been followed."""
        follow_up = problem.follow_up
        last = follow_up.passed(ends)
        rows = np.flatnonzero(~follow_up.event & (follow_up.risk_sets.stop < last))
        return cls(problem, rows, last[rows])

    @property
    def name(self) -> str:
        return self.problem.outcome.label

    @property
    def quantity(self) -> str:
        return "share of the censored who have the event by the end of follow-up"

    def mean(self, distribution: Implied, mask: Array | bool = True) -> float:
        """The share of them that has the event in the end."""
        return float(
            np.average(
                distribution.values, weights=(self.problem.weights * mask)[distribution.rows]
            )
        )

    def observed_mean(self, mask: Array | bool = True) -> float:
        """The share of all the rows in which the event was seen."""
        return float(np.average(self.problem.outcome.v, weights=self.problem.weights * mask))


@dataclass(frozen=True, eq=False)
class _Draw:
    """One imputation's part that is the same at every delta."""

    x: Array
    clock: Array  # the cumulative baseline hazard, at each event time
    wait: Array  # on that clock, each censored row's time to its event at a delta of 0


class CensoringCurve:
    """After it is censored, a row's hazard is exp(delta) times that of one who stays.

    At 0 the imputations estimate what the plain fit does, with Monte Carlo noise. So the plain fit
    is moved by as much as the imputations move from 0, and its covariance is stretched as Rubin's
    is. Each delta uses the same random numbers.
    """

    def __init__(self, censored: Censored, options: Options, plain: Estimate) -> None:
        """``plain`` is the fit under independent censoring, with any imputed covariates."""
        self._censored, self._plain, self.findings = censored, plain, plain.findings
        problem = self._problem = censored.problem
        matrix = problem.outcome.coefficient_map()[0]
        self._to_user, self._start = matrix, np.linalg.solve(matrix, plain.params)
        # The imputations of the covariates have used the seed's own stream.
        rng = np.random.default_rng([options.seed, 1])
        self._draws = [self._draw(x, rng) for x in self._designs(options.imputations)]
        self._origin = self._pooled(np.zeros(problem.n))[0]
        self.findings.note(
            "sampling",
            f"{options.imputations} imputations of the times of {len(censored.rows):,} censored "
            f"rows, seed {options.seed}.",
        )

    def at(self, deltas: Array, *, influence: bool) -> tuple[Estimate, Implied]:
        (pooled, shares), plain, rows = self._pooled(deltas), self._plain, self._censored.rows
        wider = stretch(self._origin.cov, pooled.cov)
        estimate = replace(
            plain,
            params=plain.params + pooled.params - self._origin.params,
            cov=wider @ plain.cov @ wider.T,
            influence=None if plain.influence is None else plain.influence @ wider.T,
            extra_cov=None if plain.extra_cov is None else wider @ plain.extra_cov @ wider.T,
            findings=Findings(),
        )
        return estimate, Implied(rows, shares, np.ones(len(rows)))

    def _designs(self, count: int) -> Iterator[Array]:
        problem, imputed = self._problem, self._plain.imputed
        analysis = HazardAnalysis(problem)
        if imputed:
            total = count * problem.outcome.x.size
            require_few_cells(total, "The completed data would hold", "Use fewer imputations=.")
        for k in range(count):
            filled = {name: problem.table[name].values.copy() for name in imputed}
            for name, each in imputed.items():
                filled[name][each.rows] = each.values[k]
            for name, each in imputed.items():
                analysis.update(name, filled, each.rows)
            yield analysis.x.T.copy() if imputed else problem.outcome.x

    def _draw(self, x: Array, rng: np.random.Generator) -> _Draw:
        """Rubin's Bayesian bootstrap, which unlike a resample keeps every event time and level."""
        sampling, risk = self._problem.sampling, self._problem.follow_up.risk_sets
        factors = rng.standard_exponential(sampling.n_units)
        weights = sampling.weights * (
            factors if sampling.clusters is None else factors[sampling.clusters]
        )
        at = maximise_cox(risk, x, weights, self._start, slack=1e-3)[0]
        rows = self._censored.rows
        wait = rng.standard_exponential(len(rows)) / at.relative[rows]
        return _Draw(x, np.append(0, np.cumsum(risk.by_time(at.hazards))), wait)

    def _pooled(self, deltas: Array) -> tuple[Pooled, Array]:
        """The fits, and how often each censored row has an event."""
        problem, rows, last = self._problem, self._censored.rows, self._censored.last
        risk, start = problem.follow_up.risk_sets, self._start
        estimates, covs, events = [], [], np.zeros(len(rows))
        for draw in self._draws:
            due = draw.clock[risk.stop[rows]] + draw.wait * np.exp(-np.clip(deltas[rows], -50, 50))
            reached = np.maximum(np.searchsorted(draw.clock, due), risk.stop[rows] + 1)
            stop, event = risk.stop.copy(), risk.event.copy()
            stop[rows], event[rows] = np.minimum(reached, last), reached <= last
            at, information, divergence = maximise_cox(
                risk.with_exits(stop, event), draw.x, problem.weights, start, slack=1e-2
            )
            if divergence is not None:
                raise ConvergenceError("The formula has no finite fit to a completed data set.")
            start, cov = at.beta, np.linalg.inv(information)
            if problem.sampling.needs_sandwich:
                cov = problem.sampling.sandwich(at.scores() @ cov)
            estimates.append(self._to_user @ at.beta)
            covs.append(self._to_user @ cov @ self._to_user.T)
            events += event[rows]
        return Pooled(np.array(estimates), np.mean(covs, axis=0), np.inf), events / len(covs)
