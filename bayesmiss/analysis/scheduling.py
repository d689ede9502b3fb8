"""Sharing a comparison's slow fits among processes."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from bayesmiss.errors import BayesmissError, WorkerError
from bayesmiss.fitting.estimating import run
from bayesmiss.fitting.parallel import end_with, why_broken, worker_count
from bayesmiss.fitting.task import Task
from bayesmiss.problem.estimate import Estimate
from bayesmiss.problem.findings import Findings
from bayesmiss.progress import Notify, silent

Attempt = Estimate | BayesmissError
_MOST_WORKERS = 4


def _cost(task: Task) -> float:
    return task.method.cost * task.problem.n / 1e6


@contextmanager
def elsewhere(tasks: Sequence[Task]) -> Iterator[dict[str, Any]]:
    """Start the tasks that should run in other processes; yield, by label, a future for each.

    A future's result has, by label, an estimate or the error that refused it.
    """
    jobs = tasks[0].options.jobs if tasks and not tasks[0].whole.complete.all() else 1
    groups: dict[str, list[Task]] = {}
    for task in tasks:
        # Methods of one home share their set-up. The bootstrap has workers of its own.
        if task.method.function is None and task.options.cov_type != "bootstrap":
            key = task.label if task.method.at_maximum else task.method.module
            groups.setdefault(key, []).append(task)
    costs = {key: sum(map(_cost, group)) for key, group in groups.items()}
    saving = sum(costs.values()) - max(costs.values(), default=0)
    # Each process holds its own copy of the data and of PyMC.
    count = min(worker_count(jobs, saving), jobs or _MOST_WORKERS, len(groups))
    if count < 2:
        yield {}
        return
    shares: list[list[Task]] = [[] for _ in range(count)]
    for key in sorted(groups, key=lambda key: -costs[key]):
        min(shares, key=lambda share: sum(map(_cost, share))).extend(groups[key])
    from joblib.externals.loky import ProcessPoolExecutor

    pool = ProcessPoolExecutor(len(shares) - 1, initializer=end_with, initargs=(os.getpid(),))
    try:
        futures = [pool.submit(_run, share) for share in shares[1:]]
        yield {
            task.label: future
            for share, future in zip(shares[1:], futures, strict=True)
            for task in share
        }
    finally:
        pool.shutdown(kill_workers=True)


def _run(tasks: Sequence[Task]) -> dict[str, Attempt]:
    return {task.label: attempted(task, silent) for task in tasks}


def attempted(task: Task, notify: Notify) -> Attempt:
    """No one method's fault may lose a comparison's other fits."""
    try:
        return run(task, notify)
    except WorkerError as error:
        return Estimate.failed(task.problem.names, str(error), Findings())
    except BayesmissError as error:
        return error
    except Exception as error:
        reason = f"The fit was stopped by {error!r}. bm.fit() with this method shows where."
        return Estimate.failed(task.problem.names, reason, Findings())


def awaited(task: Task, future: Any) -> Attempt:
    from joblib.externals.loky import BrokenProcessPool

    try:
        found: Attempt = future.result()[task.label]
    except BrokenProcessPool as error:
        return Estimate.failed(task.problem.names, why_broken(error), Findings())
    return found
