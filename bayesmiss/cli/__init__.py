"""The ``bayesmiss`` command."""

from bayesmiss.cli.commands import main

__all__ = ["main"]
