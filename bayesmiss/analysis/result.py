"""What every result can do."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any, Generic, TypeVar, cast

from bayesmiss.progress import waiting
from bayesmiss.report.writing import notebook_html, write_report
from bayesmiss.storage.saving import save

Labels = Mapping[str, str] | None
Per = Mapping[str, float] | None
File = str | PathLike[str] | None


T = TypeVar("T")


class FromRecord(Generic[T]):
    """A result's public attribute, which its record has under the same name."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, result: "Result[Any] | None", owner: type) -> T:
        return cast(T, self if result is None else getattr(result._record, self._name))


class Result(ABC, Generic[T]):
    """The documented face of a record. Reports and saved files are made from the record."""

    def __init__(self, record: T) -> None:
        self._record = record

    @abstractmethod
    def summary(self) -> str: ...

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return notebook_html(self._record)

    def report(self, path: str | PathLike[str], **options: Any) -> Path:
        """Write a report: ``.html``, ``.docx``, ``.tex`` or ``.md``; or ``.csv`` for ``tidy()``.

        Parameters
        ----------
        path
            Figures of a ``.tex`` or ``.md`` report go in a folder beside it.
        **options
            ``title``. For estimates: ``labels``, ``per``, ``exponentiate``, the ``term`` of
            interest, and the known ``reasons`` for missingness. For a comparison: the ``primary``
            method; ``sensitivity``, a term or a finished curve; and ``margin`` and ``bootstrap``.
        """
        options = {name: record_of(value) for name, value in options.items()}
        with waiting("writing the report"):
            return write_report(self._record, path, options)

    def save(self, path: str | PathLike[str], *, rows: bool | None = None) -> Path:
        """Write the result to one file, which :func:`load` opens.

        Parameters
        ----------
        path
            The file.
        rows
            Whether to keep the rows' labels, influence values, likelihoods and imputed values.
            The data can be rebuilt from those, so share such a file only as you would the data.
            By default they are not kept. If another version made them, you must choose.
        """
        return save(self._record, path, rows=rows)


def record_of(value: Any) -> Any:
    """A result's record. Anything else stays as it is."""
    return value._record if isinstance(value, Result) else value
