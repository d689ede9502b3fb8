"""Which points of a sensitivity curve cannot be believed."""

import math
from collections.abc import Mapping

import numpy as np

from bayesmiss.comparison.curve import Deltas, Point
from bayesmiss.model.estimate import Findings
from bayesmiss.model.joint import JointModel


def check_points(
    points: Mapping[Deltas, Point],
    origin: Point,
    joint: JointModel,
    limits: tuple[float, float],
    findings: Findings,
) -> None:
    """Warn of points that failed, and of those that imply values which cannot be."""
    seen, name = joint.observed_values(), joint.missing.label
    said: dict[str, list[Deltas]] = {}
    span = (
        f"below {limits[0]:g}" if limits[1] == np.inf else f"outside {limits[0]:g} to {limits[1]:g}"
    )
    for deltas, point in points.items():
        fit = point.estimate
        own = [] if fit.findings is findings else list(fit.findings.warnings)
        if not fit.converged:
            own = [f"The fit did not converge. {own[0]}"]
        elif point.impossible > max(origin.impossible, 0) + 0.05:
            own.append(
                f"Over 5% more of the missing '{name}' than at random would be {span}, which "
                "looks impossible."
            )
        elif not len(joint.missing.levels) and not all(
            seen.min() <= m <= seen.max() for m in point.implied
        ):
            own.append(
                f"The missing '{name}' would average outside the observed range ({seen.min():.4g} "
                f"to {seen.max():.4g}), which may be impossible."
            )
        for sentence in own:
            said.setdefault(sentence, []).append(deltas)
    for sentence, found in said.items():
        findings.warnings.append(f"{_where(found, list(points))}: {sentence}")


def _where(found: list[Deltas], grid: list[Deltas]) -> str:
    if len(grid[0]) == 2:
        nearest = min(found, key=lambda deltas: math.hypot(*deltas))
        return f"At {len(found)} pair(s) of deltas, such as ({nearest[0]:g}, {nearest[1]:g})"
    places = np.array([grid.index(deltas) for deltas in found])
    runs = np.split(places, np.flatnonzero(np.diff(places) > 1) + 1)
    texts = (" to ".join(dict.fromkeys(f"{grid[k][0]:g}" for k in run[[0, -1]])) for run in runs)
    return f"At delta = {' and '.join(texts)}"
