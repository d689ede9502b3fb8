"""The one way to share work: among this machine's processes, or a Dask cluster's."""

import os
import threading
import time
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack
from operator import call
from typing import Any, TypeVar

from bayesmiss.errors import SpecificationError, WorkerError

# Another process takes about five seconds to be ready, so it must save well over that.
_SECONDS_WORTH_SHARING = 8.0

Item = TypeVar("Item")
Result = TypeVar("Result")


def worker_count(jobs: int | None, seconds: float) -> int:
    """``jobs`` if it is given; or else every core, if so many seconds of work are worth that."""
    if jobs is not None:
        return jobs
    if seconds < _SECONDS_WORTH_SHARING:
        return 1
    from joblib import cpu_count

    return int(cpu_count())


def results_of(
    function: Callable[[Item], Result],
    items: Sequence[Item],
    jobs: int | None,
    *,
    in_order: bool,
    scheduler: Any = None,
) -> Generator[Result, None, None]:
    """The function of each item. A ``scheduler`` gives them as they finish.

    With several ``jobs`` the workers start at once, so the caller can do other work meanwhile.
    """
    if scheduler is not None:
        return _on_cluster(function, items, scheduler)
    if items and jobs is not None and jobs > 1:
        return _in_workers(function, items, jobs, in_order)
    return _here_first(function, items, jobs, in_order)


def _here_first(
    function: Callable[[Item], Result], items: Sequence[Item], jobs: int | None, in_order: bool
) -> Generator[Result, None, None]:
    """This process works alone for as long as its pace says that the rest is not worth sharing."""
    began = time.perf_counter()
    for done, item in enumerate(items, start=1):
        yield function(item)
        seconds_left = (time.perf_counter() - began) * (len(items) - done) / done
        if (workers := worker_count(jobs, seconds_left)) > 1:
            yield from _in_workers(function, items[done:], workers, in_order)
            return


def _in_workers(
    function: Callable[[Item], Result], items: Sequence[Item], workers: int, in_order: bool
) -> Generator[Result, None, None]:
    from joblib import Parallel, delayed, parallel_config

    # A file of shared arrays pays only if each worker is sent them several times.
    largest_copied = "1M" if len(items) > workers else None
    order = "generator" if in_order else "generator_unordered"
    with parallel_config(
        "loky", inner_max_num_threads=1, initializer=_end_with, initargs=(os.getpid(),)
    ):
        pool = Parallel(workers, return_as=order, max_nbytes=largest_copied)
    return _with_failure_explained(pool(delayed(function)(item) for item in items))


def _with_failure_explained(results: Iterable[Result]) -> Generator[Result, None, None]:
    from joblib.externals.loky import BrokenProcessPool

    try:
        yield from results
    except BrokenProcessPool as error:
        # joblib gives a cause when something cannot be unpickled, and none when a worker dies.
        if error.__cause__ is None:
            raise WorkerError(
                "A worker process was killed, most likely for want of memory. Use fewer jobs=."
            ) from None
        last_line = str(error.__cause__).strip('"\n').splitlines()[-1]
        raise WorkerError(
            f"The work could not be passed between processes ({last_line}). Put your own functions "
            "in a module that a new Python process can import, or use jobs=1."
        ) from None


def _end_with(parent: int) -> None:
    """Run in each worker, which would otherwise outlive a parent that is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    # On Windows a launcher may stand between the two.
    if os.getppid() == parent or os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()


def _on_cluster(
    function: Callable[[Item], Result], items: Sequence[Item], scheduler: Any
) -> Generator[Result, None, None]:
    try:
        from distributed import Client, KilledWorker
        from distributed.client import ClosedClientError
    except ImportError:
        raise SpecificationError('scheduler= needs Dask: pip install "dask[distributed]"') from None
    with ExitStack() as stack:
        client = scheduler
        if not isinstance(scheduler, Client):
            try:
                client = stack.enter_context(Client(scheduler, set_as_default=False))
            except (OSError, ValueError, TypeError) as error:
                raise SpecificationError(
                    f"No Dask scheduler answers at {scheduler!r} ({error}). Start one with 'dask "
                    "scheduler'."
                ) from None
        try:
            # As a task's result, not scattered data, it can be made again if its worker is lost.
            shared = client.submit(lambda: function, pure=False)
            futures = [client.submit(call, shared, item, pure=False) for item in items]
            stack.callback(lambda: client.status == "running" and client.cancel(futures))
            waiting = set(futures)
            # Dask's own ways of waiting never return once their client has been closed.
            while waiting:
                if client.status != "running":
                    raise CancelledError
                if finished := next((future for future in waiting if future.done()), None):
                    waiting.remove(finished)
                    yield finished.result()
                else:
                    time.sleep(0.05)
        except (CancelledError, ClosedClientError, KilledWorker, OSError) as error:
            raise WorkerError(f"The Dask cluster was lost ({type(error).__name__}).") from None
