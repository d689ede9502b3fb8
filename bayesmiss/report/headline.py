"""The first sentence: what is assumed, whose effect it is, and the estimate."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayesmiss.errors import listing
from bayesmiss.problem.quantities import Quantities
from bayesmiss.records.display import Display
from bayesmiss.records.fit import FitRecord
from bayesmiss.records.interactions import Subgroup, other_subgroups
from bayesmiss.report.explanations import condition
from bayesmiss.report.names import in_sentence
from bayesmiss.report.wording import capitalised, rounded, shown_numbers, side


def first_sentence(fit: FitRecord, shown: Display, precision: float, also: Sequence[str]) -> str:
    """``also`` are the terms that are as much the answer: a trial's other arms."""
    setting = fit.setting
    if not fit.converged:
        return f"There is no estimate of the {shown.subject} by {in_sentence(fit)}."

    def interval(numbers: Sequence[float]) -> str:
        middle, low, high = (rounded(value, precision, shown.unit) for value in numbers)
        return f"{middle} (95% CI {low} to {high})"

    numbers = list(shown_numbers(fit, shown))
    said = f"the {shown.subject} is {interval(numbers)}"
    if not setting.is_pooled and (fit.n_missing or setting.visits):
        said += f" by {in_sentence(fit)}"
    if shown.null is not None:
        said += f", which is {side(numbers[1], numbers[2], shown.null)}"
    for subgroup in other_subgroups(setting.naming, shown.term):
        said += f"; {subgroup.words} it is {interval(_numbers_in(subgroup, fit, shown))}"
    for term in also:
        own = list(shown_numbers(fit, replace(shown, term=term)))
        said += f"; for {setting.arm_difference(term)[0]} it is {interval(own)}"
    if assumed := condition(fit):
        said = f"if {assumed}, {said}"
    return f"{capitalised(said)}."


def question_of_arm(candidates: Sequence[str]) -> str:
    """In place of a trial's first sentence, where the data do not show which column is the arm."""
    return (
        f"There is no headline, because {listing(map(repr, candidates))} could each be the "
        f"treatment. Say which is, as in arm={candidates[0]!r}, or name a coefficient in term=."
    )


def _numbers_in(subgroup: Subgroup, fit: FitRecord, shown: Display) -> list[float]:
    weights = np.array([[subgroup.weights.get(name, 0.0) for name in fit.estimate.names]])
    summed = fit.estimate.transformed(weights, Quantities.of_coefficients([subgroup.words], [()]))
    return list(shown(np.append(summed.params, summed.interval(0.05))))
