"""Several methods' fits to the same rows."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from copy import copy
from typing import Any, Self

import numpy as np
import pandas as pd

from bayesmiss.numerics.linalg import Array
from bayesmiss.records.fit import FitRecord
from bayesmiss.records.interactions import Subgroup
from bayesmiss.records.robustness import RobustnessRecord, Searches
from bayesmiss.records.sensitivity import SensitivityRecord


class ComparisonRecord(ABC):
    """What a :class:`bayesmiss.Comparison` holds, and the things that a report asks of it."""

    record_name = "Comparison"

    def __init__(self, fits: Mapping[str, FitRecord], skipped: dict[str, str]) -> None:
        self.fits = fits
        self.skipped = skipped
        self.setting = next(iter(fits.values())).setting
        self.resamples: dict[int, Array] = {}  # by their number, the bootstrap's estimates
        self.searches = Searches()

    def tidy(self, exponentiate: bool = False) -> pd.DataFrame:
        return pd.concat([fit.tidy(exponentiate) for fit in self.fits.values()], ignore_index=True)

    def worded(self, labels: Any, per: Any) -> Self:
        """A copy to show, with more labels and units."""
        return self._with_each(lambda fit: fit.worded(labels, per))

    def of_effects(self) -> Self:
        """A copy to show, whose terms are the design's effects."""
        other = self._with_each(FitRecord.of_effects)
        slopes = [fit.effects.slopes for fit in self.fits.values() if fit.converged and fit.effects]
        other.resamples = {
            count: np.einsum("bfc,fdc->bfd", draws, slopes)
            for count, draws in self.resamples.items()
        }
        return other

    def in_subgroup(self, term: str, subgroup: Subgroup) -> Self:
        """A copy to show, in which a term is the effect in a subgroup."""
        matrix = subgroup.matrix(self.setting.terms, term)
        other = self._with_each(lambda fit: fit.in_subgroup(term, subgroup))
        other.resamples = {count: draws @ matrix.T for count, draws in self.resamples.items()}
        return other

    def _with_each(self, change: Callable[[FitRecord], FitRecord]) -> Self:
        other = copy(self)
        other.fits = {label: change(fit) for label, fit in self.fits.items()}
        other.setting = next(iter(other.fits.values())).setting
        return other

    @abstractmethod
    def pairs(self, margin: Mapping[str, float] | None, bootstrap: int | None) -> pd.DataFrame:
        """The agreement table, with each pair's margin and the bound on its true difference."""

    @abstractmethod
    def departures(self, term: str) -> RobustnessRecord | str:
        """The search for a first sentence's term; or why there is none, if any was wanted."""

    @abstractmethod
    def sensitivity(self, term: str) -> SensitivityRecord:
        """The default curve for a term."""
