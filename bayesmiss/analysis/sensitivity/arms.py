"""A trial's default curve: the difference between the arms, with a delta for each."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesmiss.errors import SpecificationError, quoted
from bayesmiss.problem.problem import Problem
from bayesmiss.records.visits import Visits
from bayesmiss.request.estimands import Marginal, marginal


@dataclass(frozen=True)
class ArmQuestion:
    estimand: Marginal
    term: str
    groups: list[dict[str, Any]]  # as where= takes them: the arm, and then the comparator


def arm_question(problem: Problem, term: str | None) -> ArmQuestion | None:
    """None if the term is another quantity than a difference between the arms."""
    visits = Visits.of(problem)
    if visits is None or not problem.estimand.are_coefficients:
        return None
    if term is None and visits.arm_candidates:
        raise SpecificationError(
            f"{quoted(visits.arm_candidates)} could each be the treatment. Say which is in arm=, "
            "or name a coefficient in term=."
        )
    if visits.arm is None:
        return None
    if term is None or (term == visits.arm and term not in problem.names):
        at_end = visits.differences_at(visits.labels[-1:])
        if len(at_end) > 1:
            raise SpecificationError(f"Say in term= which arm to follow: {quoted(at_end)}.")
        (term,) = at_end
    if term not in visits.differences_at(visits.labels):
        return None
    arm = next(
        a for a in visits.arms for v in visits.labels if visits.difference_term(a, v) == term
    )
    left = visits.attendance.groupby("arm")["left"].last()
    column = problem.table[visits.arm]
    levels = {column.label(code): code for code in np.unique(column.values)}
    groups = [
        {visits.arm: column.value_of(levels[label])}
        for label in (arm, str(visits.comparator))
        if left[label]
    ]
    return ArmQuestion(marginal(visits.arm, by=visits.visit), term, groups)
