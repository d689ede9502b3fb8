"""Cells that can be fitted, but probably do not mean what they seem to."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayesmiss.data.limits import MAX_LEVELS
from bayesmiss.data.suspect_numbers import numeric_codes
from bayesmiss.data.suspicion import Suspicion, without_rows
from bayesmiss.data.table import blank_cells
from bayesmiss.errors import listing, quoted

# As in "-9. Refused", "(8) Don't know" and "7 = Refused".
_NUMBERING = re.compile(r"^[(\[]?-?\d+[)\].:=\s-]+(?=[^\W\d])")
_REFUSAL = re.compile(
    r"(respondent )?(refus(ed|al)( to (answer|say))?|(do ?n[o']?t|does ?n[o']?t|did ?n[o']?t) know"
    r"|dk|(i )?(prefer(s|red)?|(would )?rather) not( to)? (say|answer|disclose)"
    r"|declined? to (answer|say|state|respond)|no answer|not answered|not ascertained)"
)
_ABSENCE = re.compile(
    r"missing( data| values?)?|unknown|not (known|stated|reported|recorded|available|asked)"
    r"|no data|n/a|#n/a|<na>|nan|\?+"
)
_BESIDE_REFUSAL = re.compile(r"not sure|unsure|na|ref|rf|no opinion|can'?t (say|choose|remember)")
# These may be a category of their own, but they are never an amount.
_NO_AMOUNT = re.compile(
    r"(in|not )applicable|iap|nap?|niu|not in universe|does not apply|can'?t (say|choose|remember)"
    r"|not sure|unsure|(valid |legitimate )?skip(ped)?( on web)?"
)
_INAPPLICABLE = re.compile(r"[(\[]?-\d.*(inapplicable|not applicable|proxy|skip)", re.I)


def suspect_values(
    rows: pd.DataFrame, names: Iterable[str], *, fit_failed: bool = False
) -> list[Suspicion]:
    """Codes for missing, whether numbers or labels, and levels that are typed in two ways."""
    found = []
    for name in names:
        column = rows[name]
        if column.dtype.kind in "iuf":
            labelled = _labelled_numbers(name, column, rows.attrs.get("missing_labels", {}))
            found += labelled or numeric_codes(name, column, fit_failed=fit_failed)
        elif column.dtype.kind == "O":
            found += _suspect_levels(name, column, fit_failed)
    return found


def uncalculated_formulas(rows: pd.DataFrame, names: Iterable[str]) -> list[Suspicion]:
    """From the counts that ``bm.read`` leaves in ``attrs``."""
    counts = rows.attrs.get("uncalculated", {})
    return [
        Suspicion(
            (name,),
            f"In '{name}', {count:,} cell(s) of the workbook hold formulas that were never "
            "calculated, and so count as missing.",
            "Open the workbook in a spreadsheet program, save it, and read it again.",
            # If each of the lost values is one SD out, a mean moves by count / sqrt(n) SEs.
            always_stops=count >= np.sqrt(len(rows)) / 4,
        )
        for name in names
        if name in counts and (count := min(counts[name], int(blank_cells(rows[name]).sum())))
    ]


def missing_labels(labels: Mapping[str, Mapping[Any, Any]]) -> dict[str, list[list[Any]]]:
    """Of a file's value labels, each column's codes for missing with their labels."""
    found = {
        name: [
            [float(code), str(text)]
            for code, text in own.items()
            if isinstance(code, Real)
            and (means_missing(text) or _NO_AMOUNT.fullmatch(_wording(text)))
        ]
        for name, own in labels.items()
    }
    return {name: pairs for name, pairs in found.items() if pairs}


def means_missing(label: object) -> bool:
    """Whether a level's label says that there is no value."""
    is_absent = _ABSENCE.fullmatch(_wording(label)) or _INAPPLICABLE.match(str(label))
    return bool(is_absent) or _is_refusal(label)


def _is_refusal(label: object) -> bool:
    """Such as "Don't know/Refused". "No/don't know" was merged on purpose, and is not one."""
    parts = re.split(r"\s*(?:[/,;]|\bor\b)\s*", _wording(label))
    others = [part for part in parts if not _REFUSAL.fullmatch(part)]
    return len(others) < len(parts) and all(
        _BESIDE_REFUSAL.fullmatch(part) or _ABSENCE.fullmatch(part) for part in others
    )


def _wording(label: object) -> str:
    """A label without its number, or a closing remark in brackets."""
    text = re.sub("[\u2019`]", "'", _folded(label)).replace("_", " ")
    return re.sub(r"(?<=\w)\s*\(.*\)$", "", _NUMBERING.sub("", text)).strip("()[] ")


def _folded(label: object) -> str:
    plain = unicodedata.normalize("NFKC", str(label)).casefold()
    return " ".join(plain.split()).rstrip(".")


def _labelled_numbers(
    name: str, column: pd.Series, labels: Mapping[str, list[list[Any]]]
) -> list[Suspicion]:
    """A file's column stays numeric if only some of its values have labels."""
    own = {code: text for code, text in labels.get(name, ()) if (column == code).any()}
    if not own:
        return []
    found = listing(f"{code:g} ('{text}')" for code, text in own.items())
    codes = ", ".join(f"{code:.10g}" for code in own)
    return [
        Suspicion(
            (name,),
            f"Column '{name}' holds {found}, which would be fitted as a number.",
            "If that is a code for missing, make those cells NaN, or read the file with "
            f"na_values={{{name!r}: [{codes}]}}.",
            always_stops=any(map(_is_refusal, own.values())),
            mend=without_rows(name, own),
        )
    ]


def _suspect_levels(name: str, column: pd.Series, fit_failed: bool) -> list[Suspicion]:
    try:
        levels = list(column.dropna().unique())
    except TypeError:
        return []
    if levels and all(isinstance(level, Real) for level in levels):
        return numeric_codes(name, column.astype(float), fit_failed=fit_failed)
    if len(levels) > MAX_LEVELS:
        return []
    texts = [level for level in levels if isinstance(level, str) and level.strip()]
    absent = [text for text in texts if means_missing(text) or _is_bare_marker(text, texts)]
    present = [text for text in texts if text not in absent]
    return _missing_levels(name, absent) + _alike_levels(name, present)


def _is_bare_marker(text: str, texts: list[str]) -> bool:
    """Beside "+" a "-" is negative, and beside "EU" an "NA" is North America."""
    others = [other for other in texts if other != text]
    if text.strip() == "-":
        return not any("+" in other for other in others)
    if text.strip() == "NA":
        return not all(len(other) == 2 and other.isupper() for other in others)
    return text.strip() in (".", "NULL")


def _missing_levels(name: str, levels: list[str]) -> list[Suspicion]:
    if not levels:
        return []
    return [
        Suspicion(
            (name,),
            f"Column '{name}' has the level {quoted(levels)}, which would be fitted as a category "
            "of its own.",
            "If it means missing, make those cells NaN, or read the file with "
            f"na_values={{{name!r}: {list(map(str, levels))}}}.",
            always_stops=any(map(_is_refusal, levels)),
            mend=without_rows(name, levels),
        )
    ]


def _alike_levels(name: str, levels: list[str]) -> list[Suspicion]:
    spellings: dict[str, list[str]] = {}
    for level in levels:
        spellings.setdefault(_folded(level), []).append(level)
    # Stray spaces are stripped when the column is read for a fit.
    groups = [alike for alike in spellings.values() if len({text.strip() for text in alike}) > 1]
    # In the genotypes AA, Aa and aa, the case is the meaning.
    if not groups or all(re.fullmatch(r"(?i)([a-z])\W?\1", level) for level in levels):
        return []
    merged = {level: alike[0] for alike in groups for level in alike}

    def mend(frame: pd.DataFrame) -> pd.DataFrame:
        return frame.assign(**{name: frame[name].astype(object).replace(merged)})

    return [
        Suspicion(
            (name,),
            f"Column '{name}' has the levels {'; '.join(map(quoted, groups[:4]))}, which look "
            "alike but would be fitted as different.",
            "If they are the same, spell them the same.",
            mend=mend,
        )
    ]
