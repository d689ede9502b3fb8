"""What every result can do."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from bayesmiss.progress import waiting
from bayesmiss.report.writing import notebook_html, write_report
from bayesmiss.storage.saving import save

Labels = Mapping[str, str] | None
Per = Mapping[str, float] | None
File = str | PathLike[str] | None


class Printable(ABC):
    """A record that prints itself, and can be reported and saved."""

    @abstractmethod
    def summary(self) -> str: ...

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return notebook_html(self)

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
        with waiting("writing the report"):
            return write_report(self, path, options)

    def save(self, path: str | PathLike[str], *, rows: bool = False) -> Path:
        """Write the result to one file, which :func:`load` opens.

        Parameters
        ----------
        path
            The file.
        rows
            Whether to keep the rows' labels, influence values, likelihoods and imputed values.
            The data can be rebuilt from those, so share such a file only as you would the data.
        """
        return save(self, path, rows=rows)
