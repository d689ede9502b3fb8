"""A trial's mean outcomes over the visits, under each method."""

import textwrap
from collections.abc import Sequence
from itertools import cycle

from matplotlib.figure import Figure

from bayesmiss.designs.trial.summary import TrialSummary
from bayesmiss.records.fit import FitRecord
from bayesmiss.report.names import daggered
from bayesmiss.report.plots.figures import STYLES, as_typed, new_figure

_PANELS_ACROSS = 3


def profile_plot(fits: Sequence[FitRecord], visits: TrialSummary) -> Figure:
    """One panel for each arm."""
    setting = fits[0].setting
    arms = visits.attendance.groupby("arm", sort=False)
    naming = setting.naming
    across = min(len(arms), _PANELS_ACROSS)
    down = -(-len(arms) // across)
    figure = new_figure(6.8, 0.8 + 2.2 * down + 0.05 * len(fits))
    panels = figure.subplots(down, across, sharey=True, squeeze=False)
    places = range(len(visits.labels))
    for panel, (arm, own) in zip(panels.flat, arms, strict=False):
        panel.plot(places, own["mean"], ":", color="0.45", label="Mean of the observed outcomes")
        for fit, (colour, marker) in zip(fits, cycle(STYLES), strict=False):
            if fit.converged:
                style = {"color": colour, "marker": marker, "markersize": 4, "linewidth": 1}
                panel.plot(places, fit.diagnostics["profiles"][arm], label=daggered(fit), **style)
        panel.set_xticks(places, visits.labels)
        panel.set_xlabel(naming.column(visits.visit), size=9)
        panel.set_title(f"{naming.column(visits.arm)}: {arm}" if visits.arm else "", size=10)
        panel.tick_params(labelsize=8.5)
        panel.spines[["right", "top"]].set_visible(False)
    for panel in panels.flat[len(arms) :]:
        panel.remove()
    for panel in panels[:, 0]:
        panel.set_ylabel(textwrap.fill(f"Mean of {setting.outcome_label}", 28), size=9)
    lines = panels[0, 0].get_lines()
    figure.legend(handles=lines, loc="outside lower center", ncols=3, frameon=False, fontsize=8.5)
    return as_typed(figure)
