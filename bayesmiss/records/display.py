"""How one term's numbers are shown: as they are, as a ratio or as a percentage."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesmiss.problem.quantities import LEVELS, Scale

_UNITS = {"proportion": "%", "proportion difference": " pp"}


@dataclass(frozen=True)
class Display:
    term: str
    scale: Scale
    is_ratio: bool
    ratio_name: str  # of the family's coefficients

    def __call__(self, values: Any) -> Any:
        return np.exp(values) if self.is_ratio else values

    @property
    def label(self) -> str:
        is_renamed = self.is_ratio and self.term.startswith("log_ratio[")
        return self.term.removeprefix("log_") if is_renamed else self.term

    @property
    def subject(self) -> str:
        """The term in a sentence."""
        if self.scale != "coefficient":
            return f"estimate of {self.label}"
        return f"{self.ratio_name if self.is_ratio else 'coefficient'} of {self.term}"

    @property
    def unit(self) -> str:
        """If there is one, text and plots show hundredths."""
        return _UNITS.get(self.scale, "")

    @property
    def null(self) -> float | None:
        """The shown value that means no effect. A mean has none."""
        return None if self.scale in LEVELS else float(self.is_ratio)
