"""The P-P plot of a working model."""

import textwrap

from matplotlib.figure import Figure

from bayesmiss.errors import SpecificationError
from bayesmiss.records.fit import FitRecord
from bayesmiss.report.plots.figures import BLUE, new_figure


def probability_plot(fit: FitRecord) -> Figure:
    """The observed against the expected share of complete rows; a right model is the diagonal."""
    curve = fit.diagnostics.get("pp_plot")
    if curve is None:
        raise SpecificationError(
            f"{fit.method} has no working model to plot. The P-P plot is for converged fits of "
            "acc, acc2, xz1, xz2, el and el2."
        )
    figure = new_figure(4.4, 4.6)
    panel = figure.subplots()
    panel.plot([0, 1], [0, 1], color="0.4", linewidth=0.8, linestyle="--", label="a right model")
    panel.plot(curve["expected"], curve["observed"], color=BLUE, label="this model")
    panel.set(xlim=(0, 1), ylim=(0, 1), aspect="equal")
    panel.set(xlabel="Probability under the working model", ylabel="Share of the complete rows")
    panel.set_title(textwrap.fill(curve["label"], 48), fontsize=10, parse_math=False)
    panel.legend(frameon=False, loc="lower right")
    return figure
