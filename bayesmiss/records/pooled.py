"""What a result of ``bm.pool`` knows of its model."""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class PooledModel:
    """What is known of a model that was fitted elsewhere."""

    ratio: str = "ratio"  # as a family's. One with no more of a name is shown only on request
    not_ratios: tuple[str, ...] = ()
    has_covariances: bool = True
    variance_components: Mapping[str, float] = field(default_factory=dict)
    outcome: str = ""  # if its event is named
    instrumented: tuple[str, ...] = ()
