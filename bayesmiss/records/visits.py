"""What a result remembers of a trial's visits."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesmiss.data.profile import group_summaries
from bayesmiss.problem.problem import Problem


@dataclass(frozen=True, eq=False)
class Visits:
    subject: str
    visit: str
    arm: str | None
    n_subjects: int
    # For each arm and visit: its subjects; those seen; those not seen then or later; their mean.
    attendance: pd.DataFrame
    n_absent: int  # of the missed visits, those that had no row
    baseline: pd.DataFrame  # of those seen at every visit and the others, as a profile's ``groups``
    comparator: str | None  # the arm that the others are set against
    arm_candidates: tuple[str, ...]  # if several columns could be the arm

    @classmethod
    def of(cls, problem: Problem) -> "Visits | None":
        if (trial := problem.trial) is None:
            return None
        grid = trial.grid
        rows = []
        outcomes = trial.by_subject(problem.table[problem.outcome.column].values)
        observed = ~np.isnan(outcomes)
        has_left = ~np.logical_or.accumulate(observed[:, ::-1], axis=1)[:, ::-1]
        for arm, own in trial.arms(problem.table).items():
            counts = observed[own].sum(axis=0)
            totals = np.nansum(outcomes[own], axis=0)
            means = totals / np.where(counts > 1, counts, np.nan)
            by_visit = zip(grid.visits, counts, has_left[own].sum(axis=0), means, strict=True)
            rows += [(arm, _label(visit), own.sum(), *numbers) for visit, *numbers in by_visit]
        table = pd.DataFrame(rows, columns=["arm", "visit", "subjects", "seen", "left", "mean"])
        firsts = np.arange(0, problem.n, trial.n_visits)
        at_start = {name: problem.table[name].take(firsts) for name in trial.baseline}
        baseline = group_summaries(at_start, ~observed.all(axis=1), problem.parsed.categories)
        absent = int((grid.source < 0).sum())
        comparator = None
        if trial.arm is not None and trial.comparator is not None:
            comparator = problem.table[trial.arm].label(trial.comparator)
        return cls(
            grid.subject,
            grid.visit,
            trial.arm,
            len(grid.subjects),
            table,
            absent,
            baseline,
            comparator,
            trial.arm_candidates,
        )

    @property
    def arms(self) -> list[str]:
        return list(dict.fromkeys(self.attendance["arm"]))

    def difference_term(self, arm: str, visit: str) -> str:
        """As ``marginal(arm, by=visit)`` names it."""
        return f"difference[{self.arm}={arm}, {self.visit}={visit}]"

    def differences_at(self, visits: Sequence[str]) -> list[str]:
        """The terms that set each other arm against the comparator."""
        others = [arm for arm in self.arms if self.comparator not in (None, arm)]
        return [self.difference_term(arm, visit) for visit in visits for arm in others]

    @property
    def labels(self) -> list[str]:
        return list(dict.fromkeys(self.attendance["visit"]))

    @property
    def n_dropouts(self) -> int:
        """Those who were not seen at the last visit."""
        return int(self.attendance.groupby("arm")["left"].last().sum())


def _label(visit: object) -> str:
    return f"{visit:.15g}" if isinstance(visit, float) else str(visit)
