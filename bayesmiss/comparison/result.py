"""The result of a comparison."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import pandas as pd

from bayesmiss.comparison.agreement import COLUMNS, contrasts
from bayesmiss.errors import suggestion
from bayesmiss.methods.result import Fit, Printable, Setting

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Comparison(Printable):
    """Several methods' fits to the same rows. ``comparison[label]`` is one of them.

    Attributes
    ----------
    fits : dict
        Each method's :class:`Fit`, by label.
    skipped : dict
        For each method that did not apply, the reason.
    """

    def __init__(self, setting: Setting, fits: dict[str, Fit], skipped: dict[str, str]) -> None:
        self._setting, self.fits, self.skipped = setting, fits, skipped

    def __getitem__(self, label: str) -> Fit:
        if label in self.skipped:
            raise KeyError(f"{label} was skipped. {self.skipped[label]}")
        if label not in self.fits:
            raise KeyError(f"No fit is labelled {label!r}. {suggestion(label, self.fits)}")
        return self.fits[label]

    def __iter__(self) -> Iterator[str]:
        return iter(self.fits)

    def tidy(self) -> pd.DataFrame:
        """One row for each method and term, with 95% intervals."""
        return pd.concat([fit.tidy() for fit in self.fits.values()], ignore_index=True)

    def agreement(self, margin: Mapping[str, float] | None = None) -> pd.DataFrame:
        """The difference ``a - b`` for each term and pair of methods, with a verdict.

        Parameters
        ----------
        margin
            By term and in its own units, the largest difference that would not matter. The
            default is twice the larger of the two standard errors.

        Returns
        -------
        DataFrame
            The ``verdict`` is ``disagree`` if the difference is beyond chance (at 5%, adjusted
            for all the rows of the table); otherwise ``agree`` if it is shown to be inside the
            margin, and ``inconclusive`` if not. It is ``untested`` if a fit failed or has no
            influence values. Methods can agree and all be wrong.
        """
        return self._contrasts(margin)[list(COLUMNS)]

    def summary(self, margin: Mapping[str, float] | None = None) -> str:
        """The estimates by assumption, the warnings and a verdict for each term, as text."""
        from bayesmiss.report.text import comparison_summary

        return comparison_summary(self, margin)

    def plot(self, terms: str | list[str] | None = None) -> "Figure":
        """A forest plot by assumption, of the given terms; by default all but the intercept."""
        from bayesmiss.report.forest import forest_plot

        return forest_plot(list(self.fits.values()), terms)

    def _contrasts(self, margin: Mapping[str, float] | None) -> pd.DataFrame:
        estimates = {label: fit._estimate for label, fit in self.fits.items()}
        return contrasts(estimates, self._setting.terms, margin)
