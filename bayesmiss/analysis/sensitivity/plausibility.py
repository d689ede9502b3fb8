"""Which points of a sensitivity curve cannot be believed."""

import math

import numpy as np

from bayesmiss.errors import significant
from bayesmiss.fitting.curves.curve import Curve, Deltas, Point
from bayesmiss.fitting.curves.model import CurveModel

_EXTREME = (
    "The weights are extreme, so a few rows decide the estimate and its interval may be too short."
)


def check_points(curve: Curve, grid: list[Deltas], reach: float) -> None:
    """Warn of points that failed or rest on few rows, and of those that imply what cannot be.

    What is implied only further than ``reach`` from 0 gets a note instead.
    """
    said: dict[str, list[Deltas]] = {}
    implausible = set()
    for deltas in grid:
        point = curve(deltas)
        own = point.estimate.findings.warnings
        if not point.estimate.converged:
            own = [f"The fit did not converge. {own[0]}"]
        elif point.has_extreme_weights:
            own = [_EXTREME]
        elif sentence := _impossible(point, curve.origin, curve.model):
            own = [*own, sentence]
            implausible.add(sentence)
        for sentence in own:
            said.setdefault(sentence, []).append(deltas)
    for sentence, found in said.items():
        is_far = sentence in implausible and all(math.hypot(*deltas) > reach for deltas in found)
        report = curve.findings.note if is_far else curve.findings.warn
        report("assumption", f"{_where(found, grid)}: {sentence}")


def _impossible(point: Point, origin: Point, model: CurveModel) -> str | None:
    low, high = model.limits
    span = f"below {low:g}" if high == np.inf else f"outside {low:g} to {high:g}"
    name = model.variable.name
    if origin.impossible > 0.01:
        # A distribution that crosses the limits even at random will do so at the true delta too.
        if point.impossible > max(0.5, origin.impossible + 0.05):
            return (
                f"Over half of the missing '{name}' would be {span}. Its assumed distribution "
                "crosses that limit even at random, so the fault may be the distribution's and "
                "not delta's."
            )
    elif point.impossible > origin.impossible + 0.05:
        return (
            f"Over 5% more of the missing '{name}' than at random would be {span}, which looks "
            "impossible."
        )
    if not model.is_out_of_range(point.implied):
        return None
    least, most = model.observed_range
    return (
        f"The missing '{name}' would average outside the observed range "
        f"({significant(least)} to {significant(most)}), which may be impossible."
    )


def _where(found: list[Deltas], grid: list[Deltas]) -> str:
    if len(grid[0]) == 2:
        nearest = min(found, key=lambda deltas: math.hypot(*deltas))
        return f"At {len(found)} pair(s) of deltas, such as ({nearest[0]:g}, {nearest[1]:g})"
    places = np.array([grid.index(deltas) for deltas in found])
    runs = np.split(places, np.flatnonzero(np.diff(places) > 1) + 1)
    texts = (" to ".join(dict.fromkeys(f"{grid[k][0]:g}" for k in run[[0, -1]])) for run in runs)
    return f"At delta = {' and '.join(texts)}"
