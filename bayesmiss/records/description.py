"""The gaps in a table."""

import pandas as pd

from bayesmiss.data.profile import Profile
from bayesmiss.records.setting import Setting


class DescriptionRecord:
    """What a :class:`bayesmiss.Description` holds."""

    record_name = "Description"

    def __init__(
        self,
        profile: Profile,
        warnings: list[str],
        setting: Setting | None = None,
        methods: pd.DataFrame | None = None,
        instruments: pd.DataFrame | None = None,
    ) -> None:
        self.profile, self.setting, self.warnings = profile, setting, warnings
        self.patterns, self.contrast = profile.patterns, profile.contrast
        self.methods, self.instruments = methods, instruments

    def tidy(self) -> pd.DataFrame:
        """Each column's count and share of gaps."""
        return self.profile.counts.copy()
