"""Whose effect a coefficient is, when its column is in other terms too."""

import re
from dataclasses import dataclass

import numpy as np

from bayesmiss.errors import listing, significant
from bayesmiss.records.naming import Naming, split_term

_MOST_SUBGROUPS = 4
_POWER = re.compile(r"I\((.+?) ?\*\* ?(\d)\)")


@dataclass(frozen=True)
class Subgroup:
    """Other rows than a coefficient's own, and the sum of terms that is the effect there."""

    words: str
    weights: dict[str, float]


def whose_effect(naming: Naming, term: str) -> str:
    """Such as "when sex = female"; empty if the term is the effect in every row."""
    values: list[str] = []
    held: list[str] = []
    for text in (text for texts in _modifiers(naming, term).values() for text in texts):
        power = _POWER.fullmatch(text)
        if power and power[1] == term:
            values.append(f"{naming.column(term)} = 0")
        elif naming.columns_in(text) & naming.columns_in(term):
            held.append(naming.factor(text).words)
        else:
            values.append(_where_zero(naming, text))
    parts = []
    if values:
        parts.append(f"when {listing(dict.fromkeys(values))}")
    if held:
        parts.append(f"with {listing(dict.fromkeys(held))} held fixed")
    return " and ".join(parts)


def other_subgroups(naming: Naming, term: str) -> list[Subgroup]:
    """If one column modifies the effect: at each of its other levels, or at its mean."""
    modifiers = _modifiers(naming, term)
    if not modifiers or any(len(texts) > 1 for texts in modifiers.values()):
        return []
    partners = {other: texts[0] for other, texts in modifiers.items()}
    powers = {other: _POWER.fullmatch(text) for other, text in partners.items()}
    if all(power and power[1] == term for power in powers.values()):
        mean = naming.mean_of(term)
        degrees = {other: int(power[2]) for other, power in powers.items() if power}
        slopes = {other: k * mean ** (k - 1) for other, k in degrees.items()}
        return _at_mean(naming, term, {term: 1.0, **slopes})
    factors = {other: naming.factor(text) for other, text in partners.items()}
    columns = {factor.column for factor in factors.values()}
    are_products = all({*split_term(term)} < {*split_term(other)} for other in partners)
    if len(columns) > 1 or None in columns or not are_products or len(factors) > _MOST_SUBGROUPS:
        return []
    if all(factor.is_contrast for factor in factors.values()):
        return [
            Subgroup(f"when {factor.with_level('{} = {}')}", {term: 1.0, other: 1.0})
            for other, factor in factors.items()
        ]
    other, column = next(iter(partners.items()))
    if len(partners) > 1 or column.strip("`") not in naming.columns:
        return []
    column = column.strip("`")
    if not naming.is_amount(column):
        return [Subgroup(f"when {naming.column(column)} = 1", {term: 1.0, other: 1.0})]
    return _at_mean(naming, column, {term: 1.0, other: naming.mean_of(column)})


def _at_mean(naming: Naming, column: str, weights: dict[str, float]) -> list[Subgroup]:
    mean = naming.mean_of(column)
    if np.isnan(mean):
        return []
    return [Subgroup(f"when {naming.column(column)} = {significant(mean, 3)}, its mean,", weights)]


def _modifiers(naming: Naming, term: str) -> dict[str, list[str]]:
    """The other terms that hold all of this one's columns, each with what it adds to them."""
    quantities = naming.quantities
    if quantities.description or all(
        f.column is None or f.is_stratum for f in naming.factors(term)
    ):
        return {}
    own = naming.columns_in(term)
    heads = {_without_level(text) for text in split_term(term)}
    found = {}
    for other in quantities.names:
        added = [text for text in split_term(other) if _without_level(text) not in heads]
        if added and own <= naming.columns_in(other):
            found[other] = added
    return found


def _without_level(text: str) -> str:
    return text.partition("[")[0] if text.endswith("]") else text


def _where_zero(naming: Naming, text: str) -> str:
    """The rows in which one factor of a product vanishes."""
    factor = naming.factor(text)
    if factor.is_contrast:
        return f"{factor.words} = {naming.reference_level(str(factor.column)) or 'its reference'}"
    if factor.level is not None:
        return f"{factor.words} is averaged over"
    if text.startswith(("center(", "scale(", "standardize(")):
        return f"{listing(map(naming.column, naming.columns_in(text)))} is at its mean"
    if text.endswith("]"):
        return f"every term of {listing(map(naming.column, naming.columns_in(text)))} = 0"
    return f"{factor.words} = 0"
