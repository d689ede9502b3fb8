"""Imputed values beside the observed ones."""

import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from bayesmiss.report.figures import BLUE, as_typed, new_figure


def imputed_plot(columns: Mapping[str, Mapping[str, Any]]) -> Figure:
    across = min(len(columns), 2)
    down = -(-len(columns) // across)
    figure = new_figure(1.8 + 2.6 * across + 0.8 * (across == 1), 0.5 + 2.3 * down)
    panels = figure.subplots(down, across, squeeze=False).ravel()
    for panel, (name, shares) in zip(panels, columns.items(), strict=False):
        edges = shares.get("edges") or np.arange(len(shares["levels"]) + 1) - 0.5
        panel.stairs(
            100 * np.array(shares["observed"]), edges, fill=True, color="0.8", label="observed"
        )
        panel.stairs(
            100 * np.array(shares["imputed"]), edges, color=BLUE, linewidth=1.8, label="imputed"
        )
        if "levels" in shares:
            labels = [textwrap.fill(level, 14) for level in shares["levels"]]
            panel.set_xticks(range(len(labels)), labels, rotation=90 * (len(labels) > 4))
        panel.set_xlabel(textwrap.fill(name, 36), size=9.5)
        panel.set_ylabel("% of values", size=9.5)
        panel.tick_params(labelsize=8.5)
        panel.spines[["right", "top"]].set_visible(False)
    for panel in panels[len(columns) :]:
        panel.remove()
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False
    )
    return as_typed(figure)
