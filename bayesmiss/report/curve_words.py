"""What a curve's zero stands for, and what a point of it implies, for each kind of delta."""

import re
from typing import Any

from bayesmiss.errors import listing
from bayesmiss.records.sensitivity import SensitivityRecord
from bayesmiss.report.names import mid_sentence, strategy_words, title


def zero(result: SensitivityRecord) -> str:
    """As in "departures from ..."."""
    if result.kind == "censoring":
        return "independent censoring"
    if strategy := _strategy(result):
        return strategy
    return "imputation from the reference group" if _from_reference(result) else "missing at random"


def at_zero(result: SensitivityRecord) -> str:
    """To start a sentence."""
    if result.kind == "censoring":
        return "Under independent censoring"
    if strategy := _strategy(result):
        return f"Under {strategy}"
    return (
        "Imputed from the reference group" if _from_reference(result) else "Under missing at random"
    )


def implied_heading(result: SensitivityRecord) -> str:
    return (
        "events in the censored"
        if result.kind == "censoring"
        else "implied share"
        if _is_share(result)
        else "implied mean"
    )


def implied_number(result: SensitivityRecord, value: float, figures: int = 4) -> str:
    if result.kind == "censoring":
        return f"{value:.0%}"
    if _is_share(result):
        return f"{value:.1%}"
    # Large values keep all their digits, and small ones their trailing zeros.
    return f"{value:,.0f}" if abs(value) >= 10 ** (figures - 1) else f"{value:#.{figures}g}"


def _is_share(result: SensitivityRecord) -> bool:
    """Whether the varied column has two values."""
    groups = result.setting.profile.groups
    own = groups.loc[groups["column"] == result.question.variable, "is_share"]
    return bool(0 < len(own) <= 2 and own.all()) and not result.question.quantity.startswith(
        "mean level"
    )


def method(result: SensitivityRecord) -> str:
    return mid_sentence(title(result.setting, result.method).partition(",")[0])


def implication(result: SensitivityRecord, row: Any) -> str:
    """What the quantity is at a point of the curve, against a yardstick; it follows "would be"."""
    tails = ["", "_2"][: len(result.question.groups)]

    def numbers(of: Any, column: str) -> str:
        return listing(implied_number(result, getattr(of, column + tail), 3) for tail in tails)

    if result.kind == "censoring":
        (origin,) = result.origin.itertuples()
        return (
            f"{numbers(row, 'implied_mean')}, against {numbers(origin, 'implied_mean')} under "
            "independent censoring"
        )
    return (
        f"{numbers(row, 'implied_mean')} where it is missing, against "
        f"{numbers(row, 'observed_mean')} where it is observed"
    )


def _from_reference(result: SensitivityRecord) -> bool:
    given = {**result.setting.call.keywords, **result.question.keywords}
    is_trial = result.setting.visits is not None
    return result.kind == "shift" and not is_trial and given.get("reference") is not None


def _strategy(result: SensitivityRecord) -> str:
    given = {**result.setting.call.keywords, **result.question.keywords}
    return strategy_words(given.get("strategy")) if result.kind == "shift" else ""


def meaning(result: SensitivityRecord) -> str:
    """Of delta."""
    said = result.setting.naming.in_text(result.question.meaning)
    if result.setting.event_words:
        # Here 1 need not mean "yes", so the level stays.
        return said
    said = re.sub(r"odds of (.*) = 1 where", r"odds of \1 where", said)
    return re.sub(r"for (.*) = 1$", r"for those with \1", said)


def singled_out(result: SensitivityRecord) -> str:
    """The column that delta is about, if others have gaps too; else nothing."""
    if result.kind == "censoring" or len(result.setting.missing) < 2:
        return ""
    return result.setting.naming.column(result.question.variable)


def quantity(result: SensitivityRecord) -> str:
    """What the implied means are of."""
    said = result.setting.naming.in_text(result.question.quantity)
    return said.replace("mean of", "share with", 1) if _is_share(result) else said


def groups(result: SensitivityRecord) -> list[str]:
    """Each as in "where ..."; empty for all the rows."""
    return [result.setting.naming.condition(label) for label in result.question.groups]


def beside(result: SensitivityRecord, label: str) -> str:
    """The name of one of the fits that are placed on the curve."""
    name = title(result.setting, label)
    return f"{name} (weakly identified)" if label in result.question.weak else name
