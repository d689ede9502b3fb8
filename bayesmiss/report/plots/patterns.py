"""The patterns of missing values."""

import textwrap
from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from bayesmiss.data.profile import Profile
from bayesmiss.report.plots.figures import BLUE, as_typed, new_figure

_MOST_PATTERNS = 15
_MOST_COLUMNS = 25


def pattern_plot(profile: Profile, labels: Mapping[str, str]) -> Figure:
    """A dot for each column that a pattern lacks, and a bar for its rows."""
    names = profile.incomplete
    patterns = profile.patterns.iloc[:_MOST_PATTERNS]
    shown = names[:_MOST_COLUMNS]
    ticks = [
        textwrap.fill(labels.get(name, name), 22, max_lines=2, placeholder="...") for name in shown
    ]
    across = 0.6 + 0.36 * len(shown)
    height = 1.3 + 0.26 * len(patterns) + 0.05 * min(max(map(len, ticks), default=0), 22)
    figure = new_figure(across + 4.4, height)
    grid, bars = figure.subplots(1, 2, sharey=True, width_ratios=[across, 3.6])
    for k, lacked in enumerate(patterns["missing"]):
        faces = ["k" if name in lacked else "w" for name in shown]
        grid.scatter(
            range(len(shown)), [k] * len(shown), s=70, c=faces, edgecolors="0.4", linewidths=0.8
        )
    grid.set_xticks(
        range(len(shown)), ticks, rotation=45, ha="right", rotation_mode="anchor", size=8.5
    )
    grid.set(xlim=(-0.6, max(len(shown), 1) - 0.4), ylim=(len(patterns) - 0.4, -0.6), yticks=[])
    drawn = bars.barh(np.arange(len(patterns)), patterns["rows"], color=BLUE, height=0.65)
    texts = [f" {row.rows:,} ({row.share:.1%})" for row in patterns.itertuples()]
    bars.bar_label(drawn, texts, size=8.5)
    bars.set(xlim=(0, 1.55 * patterns["rows"].max()), xticks=[])
    for panel in (grid, bars):
        panel.spines[:].set_visible(False)
        panel.tick_params(length=0)
    title = "Rows with each pattern of missing values (filled dots)"
    if len(patterns) < len(profile.patterns) or len(shown) < len(names):
        title += (
            f"\n{len(patterns)} of {len(profile.patterns)} patterns; {len(shown)} of {len(names)} "
            "incomplete columns"
        )
    figure.suptitle(title, size=10)
    return as_typed(figure)
