"""What every plot shares."""

from io import BytesIO

from matplotlib.figure import Figure
from matplotlib.text import Text

# From Okabe and Ito's colours, which the colour-blind can tell apart.
BLUE, ORANGE = "#0072B2", "#D55E00"


class NotebookFigure(Figure):
    """Shows itself in a notebook even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        image = BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def new_figure(width: float, height: float) -> Figure:
    return NotebookFigure(figsize=(width, height), dpi=130, layout="constrained")


def as_typed(figure: Figure) -> Figure:
    """Stop matplotlib from reading a user's ``$x$`` as mathematics."""
    for text in figure.findobj(Text):
        if "$" in text.get_text():
            text.set_parse_math(False)
    return figure
