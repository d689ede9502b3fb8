"""Whose effect a coefficient is, when its column is in other terms too."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from bayesmiss.errors import listing
from bayesmiss.problem.problem import Problem
from bayesmiss.records.naming import Naming

_MOST_SUBGROUPS = 6
_POWER = re.compile(r"I\((.+?) ?\*\* ?(\d)\)")
_CENTRED = ("center(", "scale(", "standardize(")

# By column or term: its two values if it has only two, and otherwise its mean alone.
Typical = Mapping[str, Sequence[float]]


@dataclass(frozen=True)
class Subgroup:
    """Some rows in words, and the weighted sum of terms that is the effect in them."""

    words: str
    weights: dict[str, float]

    def matrix(self, names: Sequence[str], term: str) -> np.ndarray:
        """It turns one term into that sum, and leaves the others as they are."""
        matrix = np.eye(len(names))
        matrix[names.index(term)] = [self.weights.get(name, 0.0) for name in names]
        return matrix


@dataclass(frozen=True)
class _Modifier:
    """One value of a modifying column, with what each of its factors is there."""

    words: str
    factors: dict[str, float]
    lead_in: str = "when"


def typical_values(problem: Problem) -> dict[str, list[float]]:
    """Those of the numeric columns and the single factors, if any column is in several terms."""
    model_matrix = problem.outcome.model_matrix
    repeated = [name for name in problem.covariates if model_matrix.reads([name]).sum() > 1]
    columns = {
        name: problem.table[name].values for name in repeated if not problem.is_category(name)
    }
    for name, own, values in zip(
        model_matrix.names, model_matrix.sources, model_matrix.values.T, strict=True
    ):
        if len(own) == 1 and own <= set(repeated):
            columns[name] = values
    return {name: _typical(values, problem.weights) for name, values in columns.items()}


def _typical(values: np.ndarray, weights: np.ndarray) -> list[float]:
    known = np.isfinite(values)
    ends = [float(values[known].min()), float(values[known].max())]
    if np.isin(values[known], ends).all():
        return ends
    return [float(np.average(values[known], weights=weights[known]))]


def coefficient_subgroup(naming: Naming, term: str) -> str:
    """Where a coefficient is the whole effect, such as "when age = 0"; empty if everywhere."""
    values = [_at_zero(naming, term, texts) for texts in _modifiers(naming, term).values()]
    return _in_words(values)


def subgroups(naming: Naming, typical: Typical, term: str) -> list[Subgroup]:
    """The effect at each level of its modifiers, and at the mean of any that is a number.

    If the levels are many there is only the first; and with no modifier, nothing.
    """
    modifiers = _modifiers(naming, term)
    if not modifiers:
        return []
    choices = [_values_of(naming, typical, term, texts) for texts in modifiers.values()]
    if math.prod(map(len, choices)) > _MOST_SUBGROUPS:
        choices = [values[:1] for values in choices]
    return [_subgroup(naming, term, values) for values in product(*choices)]


def _subgroup(naming: Naming, term: str, values: Sequence[_Modifier]) -> Subgroup:
    factors = {text: size for value in values for text, size in value.factors.items()}
    own = set(naming.split(term))
    weights = {}
    for other in naming.quantities.names:
        parts = set(naming.split(other))
        if own <= parts or any(_power_of(term, part) for part in parts):
            weights[other] = float(math.prod(factors.get(text, 0.0) for text in parts - own))
    return Subgroup(_in_words(values), {name: size for name, size in weights.items() if size})


def _in_words(values: Sequence[_Modifier]) -> str:
    by_lead_in: dict[str, list[str]] = {}
    for value in values:
        by_lead_in.setdefault(value.lead_in, []).append(value.words)
    return " and ".join(f"{lead_in} {listing(words)}" for lead_in, words in by_lead_in.items())


def _modifiers(naming: Naming, term: str) -> dict[frozenset[str], list[str]]:
    """By their columns, the factors that other terms add to all of this one's columns."""
    is_plain = any(f.column is not None and not f.is_stratum for f in naming.factors(term))
    if naming.quantities.description or not is_plain:
        return {}
    own = naming.columns_in(term)
    heads = {_without_level(text) for text in naming.split(term)}
    found: dict[frozenset[str], dict[str, None]] = {}
    for other in naming.quantities.names:
        added = [text for text in naming.split(other) if _without_level(text) not in heads]
        for text in added if added and own <= naming.columns_in(other) else ():
            found.setdefault(frozenset(naming.columns_in(text)), {})[text] = None
    return {columns: list(texts) for columns, texts in found.items()}


def _without_level(text: str) -> str:
    return text.partition("[")[0] if text.endswith("]") else text


def _power_of(term: str, text: str) -> int:
    """2 if the factor is the term's square, and so on; 0 if it is no power of it."""
    power = _POWER.fullmatch(text)
    return int(power[2]) if power and power[1] == term else 0


def _values_of(naming: Naming, typical: Typical, term: str, texts: list[str]) -> list[_Modifier]:
    """``texts`` are the factors of one modifier."""
    factors = [naming.factor(text) for text in texts]
    at_zero = _at_zero(naming, term, texts)
    if all(factor.is_contrast for factor in factors):
        pairs = zip(texts, factors, strict=True)
        return [at_zero, *(_Modifier(f.with_level("{} = {}"), {text: 1.0}) for text, f in pairs)]
    if all(_power_of(term, text) for text in texts) and len(typical.get(term, ())) == 1:
        (mean,) = typical[term]
        powers = {text: _power_of(term, text) for text in texts}
        slopes = {text: k * mean ** (k - 1) for text, k in powers.items()}
        return [_Modifier(naming.column(term), slopes, "at the mean of")]
    known = [typical.get(text) or typical.get(text.strip("`")) for text in texts]
    columns = naming.columns_in(texts[0])
    if not all(known) or columns & naming.columns_in(term) or factors[0].level is not None:
        return [at_zero]
    sizes = dict(zip(texts, filter(None, known), strict=True))
    if len(texts) == 1 and len(sizes[texts[0]]) == 2:
        return [_Modifier(f"{factors[0].words} = {v:g}", {texts[0]: v}) for v in sizes[texts[0]]]
    if any(len(own) > 1 for own in sizes.values()):
        return [at_zero]
    means = {text: own[0] for text, own in sizes.items()}
    return [_Modifier(listing(map(naming.column, sorted(columns))), means, "averaged over")]


def _at_zero(naming: Naming, term: str, texts: list[str]) -> _Modifier:
    """Where all the factors of one modifier vanish."""
    factor = naming.factor(texts[0])
    columns = naming.columns_in(texts[0])
    names = listing(map(naming.column, sorted(columns)))
    if all(_power_of(term, text) for text in texts):
        return _Modifier(f"{names} = 0", {})
    if columns & naming.columns_in(term):
        return _Modifier(listing(naming.factor(text).words for text in texts), {}, "apart from")
    if factor.is_contrast:
        level = naming.reference_level(str(factor.column)) or "its reference"
        return _Modifier(f"{factor.words} = {level}", {})
    if factor.level is not None and not naming.by_name_only:
        return _Modifier(f"the levels of {names}", {}, "averaged over")
    if factor.level is not None or len(texts) > 1:
        return _Modifier(f"every term of {names} = 0", {})
    if texts[0].startswith(_CENTRED):
        return _Modifier(names, {}, "at the mean of")
    return _Modifier(f"{factor.words} = 0", {})
