"""Sharing a comparison's slow fits among processes."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from bayesmiss.errors import BayesmissError
from bayesmiss.fitting.estimating import estimate_of
from bayesmiss.fitting.request import Task
from bayesmiss.problem.estimate import Estimate

# Another process takes about five seconds to be ready, so it must save well over that.
_SECONDS_WORTH_SHARING = 7.0
# Rough seconds for a million rows, by the start of a method's home.
_COSTS = {
    "bayes.posterior": 2500,
    "bayes": 60,
    "estimators.instrument": 60,
    "estimators.shadow": 60,
    "estimators.engines": 100,
}


def _cost(task: Task) -> float:
    rate = next((cost for home, cost in _COSTS.items() if task.method.home.startswith(home)), 5)
    return rate * task.problem.n / 1e6


@contextmanager
def elsewhere(tasks: Sequence[Task]) -> Iterator[dict[str, Any]]:
    """Start the tasks that should run in other processes; yield, by label, a future for each.

    A future's result has, by label, an estimate or the error that refused it.
    """
    jobs = tasks[0].options.jobs if tasks and not tasks[0].problem.seen.all() else 1
    groups: dict[str, list[Task]] = {}
    for task in tasks:
        # Methods of one home share their set-up. The bootstrap has workers of its own.
        if task.method.function is None and task.options.cov_type != "bootstrap":
            key = (
                task.label if task.method.home == "bayes.posterior.estimators" else task.method.home
            )
            groups.setdefault(key, []).append(task)
    costs = {key: sum(map(_cost, group)) for key, group in groups.items()}
    saving = sum(costs.values()) - max(costs.values(), default=0)
    if jobs == 1 or len(groups) < 2 or (jobs is None and saving < _SECONDS_WORTH_SHARING):
        yield {}
        return
    from joblib import cpu_count

    lanes: list[list[Task]] = [[] for _ in range(min(jobs or min(cpu_count(), 4), len(groups)))]
    for key in sorted(groups, key=lambda key: -costs[key]):
        min(lanes, key=lambda lane: sum(map(_cost, lane))).extend(groups[key])
    if len(lanes) == 1:
        yield {}
        return
    from joblib.externals.loky import ProcessPoolExecutor

    pool = ProcessPoolExecutor(len(lanes) - 1)
    try:
        futures = [pool.submit(_run, lane) for lane in lanes[1:]]
        yield {
            task.label: future
            for lane, future in zip(lanes[1:], futures, strict=True)
            for task in lane
        }
    finally:
        pool.shutdown(kill_workers=True)


def _run(tasks: Sequence[Task]) -> dict[str, Estimate | BayesmissError]:
    found: dict[str, Estimate | BayesmissError] = {}
    for task in tasks:
        try:
            found[task.label] = estimate_of(task)
        except BayesmissError as error:
            found[task.label] = error
    return found
