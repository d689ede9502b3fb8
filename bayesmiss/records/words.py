"""The readers' words for columns, and the units in which effects are shown."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from bayesmiss.request.keywords import parsed


@dataclass(frozen=True)
class Words:
    labels: Mapping[str, str] = field(default_factory=dict)
    per: Mapping[str, float] = field(default_factory=dict)

    @classmethod
    def of(cls, frame: pd.DataFrame, keywords: Mapping[str, Any]) -> "Words":
        """The keywords' over the file's."""
        from_file = frame.attrs.get("labels")
        pairs = from_file.items() if isinstance(from_file, Mapping) else ()
        texts = {name: " ".join(text.split()) for name, text in pairs if isinstance(text, str)}
        # A label that two columns share would not tell them apart.
        counts = Counter(texts.values())
        own = {name: text for name, text in texts.items() if text and counts[text] == 1}
        return cls(own).changed(keywords.get("labels"), keywords.get("per"))

    def changed(self, labels: Any, per: Any) -> "Words":
        given = {"labels": labels, "per": per}
        labels, per = (parsed(name, given) or {} for name in given)
        return Words({**self.labels, **labels}, {**self.per, **per})
