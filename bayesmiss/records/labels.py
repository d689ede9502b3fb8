"""The labels of columns, and the units in which effects are shown."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from bayesmiss.request.keywords import KEYWORDS
from bayesmiss.request.request import Request


@dataclass(frozen=True)
class LabelsAndUnits:
    labels: Mapping[str, str] = field(default_factory=dict)
    per: Mapping[str, float] = field(default_factory=dict)

    @classmethod
    def of(cls, request: Request) -> "LabelsAndUnits":
        """The keywords' over the file's."""
        from_file = request.require_data().attrs.get("labels")
        pairs = from_file.items() if isinstance(from_file, Mapping) else ()
        texts = {name: " ".join(text.split()) for name, text in pairs if isinstance(text, str)}
        # A label that two columns share would not tell them apart.
        counts = Counter(texts.values())
        own = {name: text for name, text in texts.items() if text and counts[text] == 1}
        return cls(own | (request.labels or {}), request.per or {})

    def changed(self, labels: Any, per: Any) -> "LabelsAndUnits":
        labels = KEYWORDS["labels"].parse("labels", labels) or {}
        per = KEYWORDS["per"].parse("per", per) or {}
        return LabelsAndUnits({**self.labels, **labels}, {**self.per, **per})
