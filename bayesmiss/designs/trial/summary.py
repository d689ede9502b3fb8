"""What a result remembers of a trial's visits."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesmiss.data.profile import group_summaries
from bayesmiss.designs.trial.trial import Trial
from bayesmiss.errors import listing
from bayesmiss.problem.problem import Problem
from bayesmiss.problem.quantities import Quantities
from bayesmiss.problem.summary import DesignSummary, Difference

_HEADINGS = {
    "mar": "Those who leave would have gone on like those who stay (missing at random, MAR)",
    "selection": "Leaving depends on the outcome by a stated model (missing not at random, MNAR)",
    "reference": "Those who leave go on like the reference arm",
}
# By assumption, and by strategy.
_EXPLANATIONS = {
    "reference": "each subject who leaves goes on as that subject's stated strategy says",
    "mar": "subjects who left would have gone on like those who stayed and had the same arm, "
    "covariates and earlier outcomes (missing at random, MAR)",
    "jump_to_reference": "subjects lose all the effect of treatment as soon as they leave",
    "copy_reference": "subjects who leave are like reference subjects with the same earlier "
    "outcomes",
    "copy_increments": "subjects keep what they had gained when they left, and then change as the "
    "reference arm does",
    "last_mean_carried_forward": "the expected outcome of subjects who leave stays where it was",
}


@dataclass(frozen=True, eq=False)
class TrialSummary(DesignSummary):
    name = "trial"
    guideline = "ICH, 2019"
    headings = _HEADINGS
    explanations = _EXPLANATIONS
    strategies = ("reference", "last_mean")
    group_tables = ("baseline",)

    subject: str
    visit: str
    arm: str | None
    n_subjects: int
    # For each arm and visit: its subjects; those observed; those who had left; their mean.
    attendance: pd.DataFrame
    n_absent: int  # of the missed visits, those that had no row
    baseline: (
        pd.DataFrame
    )  # of those observed at every visit and the others, as a profile's ``groups``
    comparator: str | None  # the arm that the others are set against
    arm_candidates: tuple[str, ...]  # if several columns could be the arm

    @classmethod
    def of(cls, problem: Problem) -> "TrialSummary":
        trial = Trial.of(problem)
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

    @property
    def labels(self) -> list[str]:
        """Those of the visits."""
        return list(dict.fromkeys(self.attendance["visit"]))

    @property
    def dropouts(self) -> pd.Series:
        """By arm, those who were not observed at the last visit."""
        return self.attendance.groupby("arm")["left"].last()

    def sample(self, n: int) -> str:
        return f"{self.n_subjects:,} subjects at {len(self.labels)} visits"

    @property
    def exposure(self) -> str | None:
        return self.arm

    @property
    def exposure_question(self) -> str:
        if not self.arm_candidates:
            return ""
        return (
            f"There is no headline, because {listing(map(repr, self.arm_candidates))} could each "
            f"be the treatment. Say which is, as in arm={self.arm_candidates[0]!r}, or name a "
            "coefficient in term=."
        )

    @property
    def effect_terms(self) -> list[str]:
        return [term for visit in self.labels for term in self._against_comparator(visit)]

    @property
    def main_terms(self) -> list[str]:
        return self._against_comparator(self.labels[-1])

    def difference(self, term: str, terms: Sequence[str]) -> Difference | None:
        """The arm that has no difference of its own among the terms is the one compared with."""
        for visit in self.labels if self.arm else ():
            arms = {self._difference_term(arm, visit): arm for arm in self.arms}
            absent = [arm for name, arm in arms.items() if name not in terms]
            if term in arms and term in terms and len(absent) == 1:
                return Difference(str(self.arm), arms[term], absent[0], self.visit, visit)
        return None

    def focus(
        self, quantities: Quantities, column: str | None, incomplete: Sequence[str]
    ) -> str | None:
        """A column's last term, which is that of the last visit. By default, the arm's."""
        column = column or self.arm
        main = self.main_terms
        if column == self.arm and main and main[0] in quantities.names:
            return main[0]
        return next(reversed(quantities.terms_of(column)), None)

    def _difference_term(self, arm: str, visit: str) -> str:
        """As ``marginal(arm, by=visit)`` names it."""
        return f"difference[{self.arm}={arm}, {self.visit}={visit}]"

    def _against_comparator(self, visit: str) -> list[str]:
        others = [arm for arm in self.arms if self.comparator not in (None, arm)]
        return [self._difference_term(arm, visit) for arm in others]


def _label(visit: object) -> str:
    return f"{visit:.15g}" if isinstance(visit, float) else str(visit)
