"""The package's exceptions, and help in wording them."""

import warnings
from collections.abc import Iterable
from difflib import get_close_matches
from pathlib import Path
from typing import Any


class BayesmissError(Exception):
    """Base of every error that bayesmiss raises on purpose."""


class DataError(BayesmissError, ValueError):
    """The data cannot be used as they are."""


class SpecificationError(BayesmissError, ValueError):
    """The request is malformed, or asks for a model that the method cannot identify."""


class BayesmissWarning(UserWarning):
    """A result needs care in reading."""


class NotIdentifiedError(SpecificationError):
    """The data cannot determine the model's parameters, however many rows there are."""


class ConvergenceError(BayesmissError):
    """A method failed on good input. Users never see it: it becomes ``converged=False``."""


class WorkerError(BayesmissError):
    """Work stopped part of the way. ``finished`` is the result of what was done, if any."""

    finished: Any = None


def issue_warnings(sentences: Iterable[str], stacklevel: int) -> None:
    """``stacklevel`` counts from the caller, as it would in ``warnings.warn``."""
    for sentence in sentences:
        warnings.warn(sentence, BayesmissWarning, stacklevel=stacklevel + 1)


def listing(items: Iterable[object], *, most: int = 12) -> str:
    """Join items as in a sentence: ``a, b and c``."""
    words = [str(item) for item in items]
    if len(words) > most:
        words = [*words[:most], f"{len(words) - most} more"]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def quoted(items: Iterable[object], *, most: int = 12) -> str:
    """Join items as in a sentence, each in quotes."""
    return listing((f"'{item}'" for item in items), most=most)


def significant(value: float, figures: int = 4) -> str:
    """To so many figures, but a large number in full: ``12,346``, not ``1.23e+04``."""
    short = f"{value:.{figures}g}"
    return f"{value:,.0f}" if "e+" in short and abs(value) < 1e15 else short


def p_text(p: float) -> str:
    return "p<0.001" if p < 0.001 else f"p={p:.3f}"


def nearest(name: object, choices: Iterable[object], cutoff: float = 0.6) -> str | None:
    """The choice that is spelt most like a name, if any is as alike as ``cutoff`` (0 to 1)."""
    by_lower = {str(choice).lower(): str(choice) for choice in choices}
    near = get_close_matches(str(name).lower(), by_lower, n=1, cutoff=cutoff)
    return by_lower[near[0]] if near else None


def suggestion(name: object, choices: Iterable[object]) -> str:
    """Offer the nearest of the choices, or all of them if none is near."""
    distinct = dict.fromkeys(map(str, choices))
    if near := nearest(name, distinct):
        return f"Did you mean '{near}'?"
    return f"The choices are {quoted(distinct, most=20)}."


def file_name(path: Any) -> Path:
    """A user's argument as a path."""
    try:
        return Path(path)
    except TypeError:
        raise SpecificationError(f"Give the name of a file, not {path!r}.") from None
