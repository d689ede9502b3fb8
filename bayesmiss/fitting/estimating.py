"""A planned fit: the estimator, the errors that were asked for, and every check."""

from dataclasses import replace

from bayesmiss.fitting.consequences import weigh_checks
from bayesmiss.fitting.information import count_information
from bayesmiss.fitting.partners import check_against_partner
from bayesmiss.fitting.running import one_thread, run_estimator
from bayesmiss.fitting.standard_errors import with_requested_errors
from bayesmiss.fitting.task import Task
from bayesmiss.fitting.unused import check_unused
from bayesmiss.problem.estimate import Estimate
from bayesmiss.problem.findings import Findings
from bayesmiss.progress import Notify


def run(task: Task, notify: Notify) -> Estimate:
    """Run a planned fit."""

    def labelled(stage: str, done: float | None = None) -> None:
        notify(f"{task.label}: {stage}", done)

    task = replace(task, options=replace(task.options, notify=labelled))
    return estimate_of(task)


def estimate_of(task: Task) -> Estimate:
    """The method's estimate, with the errors that were asked for and every check."""
    estimate = run_estimator(task)
    with one_thread():
        estimate = with_requested_errors(task, estimate)
        count_information(task, estimate)
        check_working_models(task, estimate, estimate.findings)
    return estimate


def check_working_models(task: Task, estimate: Estimate, findings: Findings) -> None:
    check_unused(task, findings)
    check_against_partner(task, estimate, findings)
    weigh_checks(task, estimate, findings)
