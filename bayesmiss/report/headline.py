"""The first sentence: what is assumed, whose effect it is, and the estimate."""

from collections.abc import Mapping, Sequence

from bayesmiss.errors import listing
from bayesmiss.numerics.linalg import Array
from bayesmiss.records.display import Display
from bayesmiss.records.fit import FitRecord
from bayesmiss.report.explanations import condition
from bayesmiss.report.names import in_sentence
from bayesmiss.report.wording import capitalised, rounded, shown_numbers, side


def first_sentence(
    fit: FitRecord, shown: Display, precision: float, also: Mapping[str, Array]
) -> str:
    """``also`` has, by their words, other subgroups or arms with their estimate and interval."""
    setting = fit.setting
    if not fit.converged:
        return f"There is no estimate of the {shown.subject} by {in_sentence(fit)}."

    def interval(numbers: Array) -> str:
        middle, low, high = (rounded(value, precision, shown.unit) for value in numbers)
        return f"{middle} (95% CI {low} to {high})"

    numbers = shown_numbers(fit, shown)
    said = f"the {shown.subject} is {interval(numbers)}"
    if not setting.is_pooled and (fit.n_missing or setting.visits):
        said += f" by {in_sentence(fit)}"
    if shown.null is not None:
        said += f", which is {side(numbers[1], numbers[2], shown.null)}"
    said += "".join(f"; {words} it is {interval(own)}" for words, own in also.items())
    if setting.event_words and setting.event_words not in said:
        said += f"; the event is {setting.event_words}"
    if assumed := condition(fit):
        said = f"if {assumed}, {said}"
    return f"{capitalised(said)}."


def question_of_arm(candidates: Sequence[str]) -> str:
    """In place of a trial's first sentence, where the data do not show which column is the arm."""
    return (
        f"There is no headline, because {listing(map(repr, candidates))} could each be the "
        f"treatment. Say which is, as in arm={candidates[0]!r}, or name a coefficient in term=."
    )


def question_of_curve(column: str, label: str) -> str:
    """In place of a first sentence about one term of a spline, which has no meaning alone."""
    return (
        f"There is no headline, because {label} enters as a curve and so has no one effect. "
        f"marginal({column!r}) gives the curve, wald_test({column!r}) tests it, and term= names "
        "another term."
    )
