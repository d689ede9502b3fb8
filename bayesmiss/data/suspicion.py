"""A sign that the data do not mean what they show, and the user's word that they do."""

from collections.abc import Iterable
from dataclasses import dataclass


@dataclass(frozen=True, eq=False)
class Suspicion:
    """Only the user can know whether it is right."""

    columns: tuple[str, ...]  # naming any of them in as_is= answers it
    sentence: str  # the column and the cause
    remedy: str  # with the keyword to paste


@dataclass(frozen=True)
class AsIs:
    """The columns that are taken as they stand: none of their values is questioned or changed."""

    columns: tuple[str, ...] = ()
    everything: bool = False

    def __contains__(self, column: object) -> bool:
        return self.everything or column in self.columns

    def answers(self, columns: Iterable[str]) -> bool:
        return self.everything or any(name in self for name in columns)
