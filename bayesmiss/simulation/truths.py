"""A scenario's truth, for an estimand other than the one that it was written for."""

from collections.abc import Mapping
from copy import copy
from typing import Any

import numpy as np

from bayesmiss.errors import DataError, SpecificationError, quoted
from bayesmiss.fitting.estimating import run
from bayesmiss.fitting.task import Task
from bayesmiss.problem.quantities import Quantities
from bayesmiss.request.estimands import parse_estimand
from bayesmiss.simulation.job import Job
from bayesmiss.simulation.scenario import Scenario

_LEAST_ROWS = 200_000
_MOST_ROWS = 1_000_000
_TIMES_N = 400  # so that the truth's own error is a twentieth of an estimate's


def with_estimand(scenario: Scenario, estimand: Any, n: int) -> Scenario:
    asked = parse_estimand("estimand", estimand)
    other = copy(scenario)
    other.keywords = scenario.keywords | {"estimand": estimand}
    other.notes = list(scenario.notes)
    job = Job.prepare(other, "all", n, 0)
    truth = scenario.truth
    if isinstance(truth, Mapping) and truth and set(truth) <= set(job.terms):
        return other
    if asked.marginal is None and scenario.request.estimand is None:
        own = Job.prepare(scenario, "all", n, 0)
        _, matrix = Quantities.from_names(own.terms).contrasted(asked.contrasts)
        known = np.isin(own.terms, list(own.truth))
        values = matrix[:, known] @ list(own.truth.values())
        rows = zip(job.terms, values.tolist(), matrix, strict=True)
        other.truth = {term: value for term, value, row in rows if not row[~known].any()}
        return other
    size = int(np.clip(_TIMES_N * n, _LEAST_ROWS, _MOST_ROWS))
    data, whole, _ = job.draw(size, 0)
    other.truth = fitted_truth(job.plain_task(data if whole is None else whole))
    other.notes.append(f"The truth is the fit to {size:,} rows with nothing deleted.")
    return other


def fitted_truth(task: Task) -> dict[str, float]:
    """The terms in a population."""
    if not task.problem.complete.all():
        raise SpecificationError(
            f"The true marginal means need the values of {quoted(task.problem.incomplete)} before "
            "deletion. Keep them in a column ending in _full, or give the truth by those terms."
        )
    estimate = run(task)
    if not estimate.converged:
        raise DataError(f"The truth cannot be found. {estimate.findings.warnings[0]}")
    return dict(zip(estimate.names, estimate.params.tolist(), strict=True))
