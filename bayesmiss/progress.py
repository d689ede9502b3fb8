"""Saying on stderr what a long run is doing."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Protocol


class Notify(Protocol):
    """Receives the current stage, and the share of it that is done if that is known."""

    def __call__(self, stage: str, done: float | None = None) -> None: ...


def silent(stage: str, done: float | None = None) -> None:
    """Show nothing."""


@contextmanager
def progress_display(wanted: bool | None) -> Iterator[Notify]:
    """Show a bar on a terminal. Without one, print a line for each stage, but only if asked."""
    terminal = sys.stderr is not None and sys.stderr.isatty()
    if terminal and wanted is not False:
        with _bar() as notify:
            yield notify
    else:
        yield _lines() if wanted else silent


@contextmanager
def waiting(stage: str, wanted: bool | None = None) -> Iterator[None]:
    """On a terminal, show one stage for as long as it lasts."""
    with progress_display(False if wanted is False else None) as notify:
        notify(stage)
        yield


def _lines() -> Notify:
    last = ""

    def notify(stage: str, done: float | None = None) -> None:
        nonlocal last
        if stage != last:
            print(f"{stage} ...", file=sys.stderr, flush=True)
        last = stage

    return notify


@contextmanager
def _bar() -> Iterator[Notify]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    # Without markup=False, rich would swallow the brackets in a user's label.
    columns = TextColumn("{task.description}", markup=False), BarColumn(16), TimeElapsedColumn()
    console = Console(stderr=True)
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:

        def notify(stage: str, done: float | None = None) -> None:
            if bar.tasks and bar.tasks[0].description != stage:
                bar.remove_task(bar.task_ids[0])
            if not bar.tasks:
                bar.add_task(stage, total=None if done is None else 1)
            bar.update(bar.task_ids[0], completed=done)

        yield notify
