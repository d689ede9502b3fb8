"""Running a comparison's methods, the slow ones in several processes."""

from collections.abc import Sequence
from contextlib import closing

from bayesmiss.errors import BayesmissError, WorkerError
from bayesmiss.fitting.estimating import run
from bayesmiss.fitting.parallel import results_of, worker_count
from bayesmiss.fitting.task import Task
from bayesmiss.problem.estimate import Estimate
from bayesmiss.problem.findings import Findings
from bayesmiss.progress import Notify, silent

Attempt = Estimate | BayesmissError
_MOST_WORKERS = 4


def run_all(tasks: Sequence[Task], notify: Notify) -> dict[str, Attempt]:
    """By label, each task's estimate or the error that refused it."""
    shares = _workers_shares(tasks)
    in_workers = [task for share in shares for task in share]
    with closing(results_of(_run_here, shares, len(shares) + 1, in_order=False)) as results:
        found = _run_here([task for task in tasks if task not in in_workers], notify)
        if in_workers:
            notify(f"{in_workers[0].label}: waiting for another process")
        try:
            for finished in results:
                found |= finished
        except WorkerError as error:
            found = {task.label: _failed(task, str(error)) for task in in_workers} | found
    return {task.label: found[task.label] for task in tasks}


def _run_here(tasks: Sequence[Task], notify: Notify = silent) -> dict[str, Attempt]:
    """No one method's fault may lose a comparison's other fits."""
    found: dict[str, Attempt] = {}
    for task in tasks:
        try:
            found[task.label] = run(task, notify)
        except WorkerError as error:
            found[task.label] = _failed(task, str(error))
        except BayesmissError as error:
            found[task.label] = error
        except Exception as error:
            reason = f"The fit was stopped by {error!r}. bm.fit() with this method shows where."
            found[task.label] = _failed(task, reason)
    return found


def _failed(task: Task, reason: str) -> Estimate:
    return Estimate.failed(task.problem.names, reason, Findings())


def _workers_shares(tasks: Sequence[Task]) -> list[list[Task]]:
    """The tasks of each other process, if any is worth starting. This one keeps the costliest."""
    if not tasks or tasks[0].whole.complete.all():
        return []
    groups: dict[str, list[Task]] = {}
    for task in tasks:
        # Methods of one module share their set-up. The bootstrap has workers of its own.
        if task.method.function is None and task.options.cov_type != "bootstrap":
            key = task.label if task.method.at_maximum else task.method.module
            groups.setdefault(key, []).append(task)
    by_cost = sorted(groups.values(), key=_seconds, reverse=True)
    saving = sum(map(_seconds, by_cost[1:]))
    jobs = tasks[0].options.jobs
    # Each process holds its own copy of the data and of PyMC.
    count = min(worker_count(jobs, saving), jobs or _MOST_WORKERS, len(groups))
    shares: list[list[Task]] = [[] for _ in range(count)]
    for group in by_cost:
        min(shares, key=_seconds).extend(group)
    return shares[1:]


def _seconds(tasks: Sequence[Task]) -> float:
    return sum(task.method.cost * task.problem.n / 1e6 for task in tasks)
