"""``bm.simulate``: sharing a study's replicates among workers."""

import time
import warnings
from collections.abc import Generator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, closing
from functools import partial
from typing import Any

import numpy as np

from bayesmiss.analysis.compare import Methods
from bayesmiss.data.limits import MAX_ROWS
from bayesmiss.errors import (
    BayesmissWarning,
    DataError,
    SpecificationError,
    WorkerError,
    suggestion,
)
from bayesmiss.fitting.parallel import results_of
from bayesmiss.progress import progress_display
from bayesmiss.request.options import Options
from bayesmiss.request.parsers import whole_number
from bayesmiss.simulation.job import Era, Job, Replicate
from bayesmiss.simulation.papers import scenarios
from bayesmiss.simulation.scenario import Scenario
from bayesmiss.simulation.store import Store, era_of
from bayesmiss.simulation.study import Study
from bayesmiss.simulation.truths import with_estimand

Batch = tuple[int, list[int]]  # a number of rows, and some replicates
_LARGEST_BATCH = 10
_MOST_REPLICATES = 1_000_000  # over all the values of n


def simulate(
    scenario: str | Scenario,
    *,
    methods: Methods = None,
    estimand: Any = None,
    n: int | Sequence[int] | None = None,
    replicates: int = 1000,
    seed: int = 0,
    jobs: int | None = None,
    scheduler: Any = None,
    store: Any = None,
    progress: bool | None = None,
) -> Study:
    """Fit methods to many simulated data sets, and measure their bias and coverage.

    Parameters
    ----------
    scenario
        A name in :data:`scenarios`, a :class:`Scenario`, or a :func:`plasmode`.
    methods
        As for :func:`compare`, or labels of the scenario's own. By default the scenario's own, or
        else those that ``compare`` would choose.
    estimand
        A :func:`contrast` or :func:`marginal` to study in place of the coefficients. Its truth
        follows from the scenario's, or from one very large data set before deletion.
    n
        The number of rows, or a list of them.
    replicates, seed
        Each replicate's random stream depends only on the seed, n and its own number.
    jobs
        Processes on this machine; by default every core, if the study is long.
    scheduler
        A Dask scheduler's address, or a client, in their place.
    store
        A folder for finished replicates. Those that are there already are not run again.
    progress
        By default, a bar on a terminal.
    """
    if not isinstance(scenario, Scenario):
        if not isinstance(scenario, str) or scenario not in scenarios:
            raise SpecificationError(
                f"There is no scenario {scenario!r}. {suggestion(scenario, scenarios)}"
            )
        scenario = scenarios[scenario]
    sizes = sorted(
        {
            whole_number("n", each, 2, MAX_ROWS)
            for each in np.ravel(scenario.n if n is None else n).tolist()
        }
    )
    if not sizes:
        raise SpecificationError("n= is empty. Give a number of rows, or leave it out.")
    replicates = whole_number("replicates", replicates, 1, _MOST_REPLICATES // len(sizes))
    jobs = Options.parse({} if jobs is None else {"jobs": jobs}).jobs
    if jobs is not None and scheduler is not None:
        raise SpecificationError(
            "jobs= is for this machine, and scheduler= for a cluster. Give one."
        )
    if estimand is not None:
        scenario = with_estimand(scenario, estimand, sizes[-1])
    era = Era() if store is None else era_of(store)
    job = Job.prepare(scenario, methods, sizes[-1], whole_number("seed", seed, 0), era)
    _ = job.truth
    folder = None if store is None else Store(store, job, sizes[-1])
    done = {(each.n, each.number): each for each in (folder.finished() if folder else ())}
    wanted = [(size, number) for size in sizes for number in range(replicates)]
    step, batches = int(np.clip(replicates // 20, 1, _LARGEST_BATCH)), []
    for size in sizes:
        left = [number for number in range(replicates) if (size, number) not in done]
        batches += [(size, left[first : first + step]) for first in range(0, len(left), step)]
    if folder is not None and batches:
        folder.require_same_methods(list(done.values()))
    if scheduler is None:
        results = results_of(job.run, batches, jobs, in_order=False)
    else:
        results = _on_cluster(job, batches, scheduler)
    with progress_display(progress) as notify, closing(results):
        stage, count = (
            f"{scenario.name}: {len(wanted):,} replicates",
            sum(key in done for key in wanted),
        )
        notify(stage, count / len(wanted))
        try:
            for batch in results:
                done |= {(each.n, each.number): each for each in batch}
                if folder is not None:
                    folder.add(batch)
                notify(stage, (count := count + len(batch)) / len(wanted))
        except (WorkerError, DataError) as error:
            raise _stopped(error, job, [done[key] for key in wanted if key in done]) from None
    study = Study.of(job, [done[key] for key in wanted])
    for sentence in study.warnings:
        warnings.warn(sentence, BayesmissWarning, stacklevel=2)
    return study


def _stopped(cause: Exception, job: Job, finished: Sequence[Replicate]) -> WorkerError:
    said = f"The study stopped after {len(finished):,} replicates. {cause}"
    if not finished:
        return WorkerError(said)
    error = WorkerError(f"{said} Their results are this error's .finished, and a store= resumes.")
    error.finished = Study.of(job, finished)
    return error


def _on_cluster(
    job: Job, batches: list[Batch], scheduler: Any
) -> Generator[list[Replicate], None, None]:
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
            # As a task's result, not scattered data, the job can be made again if its worker is
            # lost.
            shared = client.submit(partial(_same, job), pure=False)
            futures = [client.submit(Job.run, shared, batch, pure=False) for batch in batches]
            stack.callback(_cancel, client, futures)
            waiting = set(futures)
            while waiting:
                finished = _next_finished(client, waiting)
                waiting -= finished
                yield from (_result(client, future) for future in finished)
        except (CancelledError, ClosedClientError, KilledWorker, OSError) as error:
            raise WorkerError(f"The Dask cluster was lost ({type(error).__name__}).") from None


def _next_finished(client: Any, waiting: set[Any]) -> set[Any]:
    """Dask's own ways of waiting never return once their client has been closed."""
    while not (finished := {future for future in waiting if future.done()}):
        if client.status != "running":
            raise CancelledError
        time.sleep(0.05)
    return finished


def _result(client: Any, future: Any) -> Any:
    if client.status != "running":
        raise CancelledError
    return future.result()


def _cancel(client: Any, futures: list[Any]) -> None:
    if client.status == "running":
        client.cancel(futures)


def _same(job: Job) -> Job:
    return job
