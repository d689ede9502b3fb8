"""The defaults that have changed between releases.

A saved result or a stored study records those that it was made with, and goes on with them.
"""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

from bayesmiss.request.trial_keywords import TRIAL_KEYWORDS


@dataclass(frozen=True)
class Defaults:
    cov_type: str = "auto"
    engine: str = "auto"
    auxiliary_gaps: str = "keep"
    selection_curve: str = "calibrated_ipw"  # the method= of sensitivity(), where it applies

    @classmethod
    def recorded(cls, record: Mapping[str, str]) -> "Defaults":
        """From a file. A default that it does not record had not yet changed."""
        return cls(**{**asdict(FIRST_RELEASE), **record})

    @property
    def keywords(self) -> dict[str, Any]:
        """Those that are keywords of a fit."""
        return {name: value for name, value in asdict(self).items() if name != "selection_curve"}

    @property
    def to_restore(self) -> dict[str, Any]:
        """The keywords that bring these defaults back today."""
        today = TODAY.keywords
        return {name: value for name, value in self.keywords.items() if value != today[name]}


TODAY = Defaults()
FIRST_RELEASE = Defaults(
    cov_type="model", engine="compatible", auxiliary_gaps="drop", selection_curve="selection_mle"
)
# A program may have registered a method of its own under one of these names before we did.
METHODS_ADDED_SINCE = (
    "calibrated_ipw",
    "instrumented_ipw",
    "mmrm",
    "conditional_mean",
    "completers",
    "locf",
)
# Or it may have given a method a keyword of one of these names.
KEYWORDS_ADDED_SINCE = (
    "engine",
    "auxiliary_gaps",
    "ties",
    "baseline_pieces",
    "labels",
    "per",
    "term",
    *TRIAL_KEYWORDS,
)
