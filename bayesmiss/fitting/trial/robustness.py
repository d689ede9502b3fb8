"""The search for departures from missing at random in a trial."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from bayesmiss.estimators.robustness.paths import Departures
from bayesmiss.estimators.trial.imputed import ConditionalMean
from bayesmiss.estimators.trial.robustness import TrialSearch
from bayesmiss.fitting.reported import evaluate_basis, reported
from bayesmiss.fitting.standard_errors import chosen_errors, with_errors
from bayesmiss.fitting.task import Task
from bayesmiss.problem.estimate import Estimate


def search(
    task: Task, estimate: Estimate | None, sums: Sequence[Mapping[str, float]], null: float | None
) -> list[Departures]:
    """The weighted ``sums`` are of the estimand's terms, or of the differences between the arms."""
    problem = task.problem
    imputation = ConditionalMean(problem, task.options)
    at_random = imputation.unshifted()
    errors = chosen_errors(task, at_random)
    if not set(sums[0]) <= set(problem.names):
        problem = replace(problem, estimand=problem.design.effects(problem) or problem.estimand)

    def shown(raw: Estimate) -> Estimate:
        return reported(problem, raw, with_errors(problem, errors, raw), errors)

    jacobian = np.eye(len(at_random.params))
    if not problem.estimand.is_linear:
        jacobian = evaluate_basis(problem, at_random).jacobian

    def departures(weights: Mapping[str, float]) -> Departures:
        slopes = shown(at_random).vector_of(weights) @ problem.estimand.values_from_basis(jacobian)
        trial = TrialSearch(imputation, lambda raw: shown(raw).weighted_sum(weights), slopes)
        return trial.departures(null)

    return [departures(weights) for weights in sums]
