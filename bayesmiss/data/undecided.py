"""A question that only the user can answer, and without which there is no model."""

from collections.abc import Mapping
from typing import Any

from bayesmiss.errors import DataError


class UndecidedError(DataError):
    """A description reports it, and goes on with the ``provisional`` keywords."""

    def __init__(self, message: str, provisional: Mapping[str, Any] | None = None) -> None:
        super().__init__(message)
        self.provisional = dict(provisional or {})
