"""``bm.simulate``: sharing a study's replicates among workers."""

import warnings
from collections.abc import Generator, Sequence
from contextlib import ExitStack, closing
from functools import partial
from typing import Any

import numpy as np

from bayesmiss.analysis.compare import Methods
from bayesmiss.errors import BayesmissWarning, SpecificationError, suggestion
from bayesmiss.fitting.parallel import results_of
from bayesmiss.problem.options import Options
from bayesmiss.problem.parsers import whole_number
from bayesmiss.progress import progress_display
from bayesmiss.simulation.job import Era, Job, Replicate
from bayesmiss.simulation.papers import scenarios
from bayesmiss.simulation.scenario import Scenario
from bayesmiss.simulation.store import Store, era_of
from bayesmiss.simulation.study import Study

Batch = tuple[int, list[int]]  # a number of rows, and some replicates
_LARGEST_BATCH = 10


def simulate(
    scenario: str | Scenario,
    *,
    methods: Methods = None,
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
        {whole_number("n", each, 2) for each in np.ravel(scenario.n if n is None else n).tolist()}
    )
    if not sizes:
        raise SpecificationError("n= is empty. Give a number of rows, or leave it out.")
    replicates = whole_number("replicates", replicates, 1)
    jobs = Options.parse({} if jobs is None else {"jobs": jobs}).jobs
    if jobs is not None and scheduler is not None:
        raise SpecificationError(
            "jobs= is for this machine, and scheduler= for a cluster. Give one."
        )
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
        for batch in results:
            if folder is not None:
                folder.add(batch)
            done |= {(each.n, each.number): each for each in batch}
            notify(stage, (count := count + len(batch)) / len(wanted))
    study = Study.of(job, [done[key] for key in wanted])
    for sentence in study.warnings:
        warnings.warn(sentence, BayesmissWarning, stacklevel=2)
    return study


def _on_cluster(
    job: Job, batches: list[Batch], scheduler: Any
) -> Generator[list[Replicate], None, None]:
    try:
        from distributed import Client, as_completed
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
        # As a task's result, not scattered data, the job can be made again if its worker is lost.
        shared = client.submit(partial(_same, job), pure=False)
        futures = [client.submit(Job.run, shared, batch, pure=False) for batch in batches]
        stack.callback(client.cancel, futures)
        for future in as_completed(futures, loop=client.loop):
            yield future.result()


def _same(job: Job) -> Job:
    return job
