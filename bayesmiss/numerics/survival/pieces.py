"""A baseline hazard that is constant in pieces of the Nelson-Aalen clock.

    log f(row) = event (l[piece] + x'b) - exp(x'b) sum over k of exposure[k] exp(l[k])

On that clock the baseline is nearly flat, whatever its shape in calendar time, so a few pieces
keep b on Cox's own estimand. Only the order of the times matters.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesmiss.numerics.linalg import Array
from bayesmiss.numerics.survival.risk_sets import FollowUp


@dataclass(frozen=True, eq=False)
class Pieces:
    follow_up: FollowUp
    of_time: Array  # each event time's piece

    @classmethod
    def of(cls, follow_up: FollowUp, count: int | None = None) -> "Pieces":
        """``count`` is for each stratum; by default five times the fourth root of its events.

        Half the cuts follow the events and half the clock, which runs fast as risk sets empty.
        """
        risk = follow_up.risk_sets
        strata = follow_up.event_times[0]
        ticks = risk.by_time(risk.ticks)
        found = np.empty(len(strata), dtype=int)
        used = 0
        for own in np.split(np.arange(len(strata)), np.flatnonzero(np.diff(strata)) + 1):
            events = risk.counts[own]
            wanted = count or int(np.ceil(5 * events.sum() ** 0.25))
            place = (_share_before(events) + _share_before(ticks[own])) / 2
            found[own] = used + np.unique(np.floor(wanted * place), return_inverse=True)[1]
            used = found[own[-1]] + 1
        return cls(follow_up, found)

    @property
    def count(self) -> int:
        return int(self.of_time[-1]) + 1

    @cached_property
    def of_row(self) -> Array:
        """The piece of each row's event; 0 for a row with none."""
        risk = self.follow_up.risk_sets
        return np.where(risk.event, self.of_time[risk.stop - 1], 0)

    @cached_property
    def exposure(self) -> Array:
        """(rows, pieces): the time at risk, on the clock."""
        risk = self.follow_up.risk_sets
        in_piece = self.of_time[risk.time_of_step, None] == np.arange(self.count)
        return np.maximum(risk.while_at_risk(in_piece * risk.ticks[:, None]), 0)

    def events(self, rows: Array | slice, weights: Array) -> Array:
        """The weight of some rows' events in each piece."""
        return np.bincount(self.of_row[rows], weights * self.follow_up.event[rows], self.count)


def _share_before(amounts: Array) -> Array:
    return (np.cumsum(amounts) - amounts) / amounts.sum()
