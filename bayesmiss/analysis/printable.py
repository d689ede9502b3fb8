"""What every result can do."""

from abc import ABC, abstractmethod
from os import PathLike
from pathlib import Path
from typing import Any

from bayesmiss.report.writing import notebook_html, write_report
from bayesmiss.storage.saving import save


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
            ``title``. For estimates, ``exponentiate``, and the known ``reasons`` for the gaps. For
            a comparison: the ``primary`` method; the ``term`` that the question is about;
            ``sensitivity``, a term or a finished curve; and ``margin`` and ``bootstrap``.
        """
        return write_report(self, path, options)

    def save(self, path: str | PathLike[str]) -> Path:
        """Write all but the data to one file, which :func:`load` opens."""
        return save(self, path)
