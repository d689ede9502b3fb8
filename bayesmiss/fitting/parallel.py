"""When work is shared among processes, and among how many."""

import os
import threading
import time
from collections.abc import Callable, Generator, Sequence
from typing import TypeVar

from bayesmiss.errors import WorkerError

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
    function: Callable[[Item], Result], items: Sequence[Item], jobs: int | None, *, in_order: bool
) -> Generator[Result, None, None]:
    """This process works alone for as long as its pace says that the rest is not worth sharing."""
    began, done, workers = time.perf_counter(), 0, jobs or 1
    while done < len(items) and workers == 1:
        yield function(items[done])
        done += 1
        workers = worker_count(jobs, (time.perf_counter() - began) * (len(items) - done) / done)
    if done == len(items):
        return
    from joblib import Parallel, delayed, parallel_config
    from joblib.externals.loky import BrokenProcessPool

    with parallel_config(
        "loky", inner_max_num_threads=1, initializer=end_with, initargs=(os.getpid(),)
    ):
        pool = Parallel(workers, return_as="generator" if in_order else "generator_unordered")
    try:
        yield from pool(delayed(function)(item) for item in items[done:])
    except BrokenProcessPool as error:
        raise WorkerError(why_broken(error)) from None


def why_broken(error: BaseException) -> str:
    """What to tell the user when the pool of workers stops."""
    # joblib gives a cause when work or a result cannot be unpickled, and none when a worker dies.
    if error.__cause__ is None:
        return "A worker process was killed, most likely for want of memory. Use fewer jobs=."
    last_line = str(error.__cause__).strip('"\n').splitlines()[-1]
    return (
        f"The work could not be passed between processes ({last_line}). Put your own functions "
        "in a module that a new Python process can import, or use jobs=1."
    )


def end_with(parent: int) -> None:
    """Run in each worker, which would otherwise outlive a parent that is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    # On Windows a launcher may stand between the two.
    if os.getppid() == parent or os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()
