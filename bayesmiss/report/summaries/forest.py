"""A forest plot in plain characters."""

from collections.abc import Sequence

import numpy as np

from bayesmiss.records.display import Display
from bayesmiss.records.fit import FitRecord
from bayesmiss.report.wording import plain, shown_numbers


def drawn_intervals(fits: Sequence[FitRecord], shown: Display, width: int) -> tuple[str, list[str]]:
    """A heading that marks the null, and a line for each fit. Ratios are on the log scale."""
    numbers = np.array([shown_numbers(fit, shown) for fit in fits])
    points = np.log(numbers) if shown.is_ratio else numbers
    # One wild interval would leave the others no room.
    sound = [fit.converged and not fit.weakly_identified for fit in fits]
    spanned = points[sound] if any(sound) else points
    spanned = spanned[np.isfinite(spanned)]
    if not len(spanned):
        return "", [""] * len(fits)
    low, high = spanned.min(), spanned.max()
    has_null = shown.null is not None and low - 2 * (high - low) < 0 < high + 2 * (high - low)
    if has_null:
        low, high = min(low, 0), max(high, 0)

    def place(value: float) -> int:
        cell = float(np.clip((value - low) / (high - low), 0, 1)) * (width - 1)
        # The middle of an interval that spans the plot can lie exactly between two cells.
        # Rounding error, which varies with the processor, must not choose between them.
        return round(round(cell, 6))

    lines = []
    for middle, first, last in points:
        line = [" "] * width
        if not np.isnan(middle):
            start, stop = place(first), place(last)
            # An interval that stops short of the null must be seen to.
            if has_null and first > 0:
                start = max(start, place(0) + 1)
            if has_null and last < 0:
                stop = min(stop, place(0) - 1)
            line[start : stop + 1] = "-" * (stop + 1 - start)
            line[0] = "<" if first < low else line[0]
            line[-1] = ">" if last > high else line[-1]
        if has_null:
            line[place(0)] = "+" if line[place(0)] == "-" else "|"
        if low <= middle <= high:
            line[place(middle)] = "o"
        lines.append("".join(line))
    heading = " " * place(0) + plain(shown.null or 0, "") if has_null else ""
    return heading.ljust(width), lines
