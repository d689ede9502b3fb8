"""The effects that a design's readers want, from a fit's coefficients."""

from dataclasses import replace

import numpy as np

from bayesmiss.fitting.reported import by_delta_method, evaluate_basis, without_numbers
from bayesmiss.fitting.running import one_thread
from bayesmiss.problem.estimate import Effects, Estimate
from bayesmiss.problem.findings import Findings
from bayesmiss.problem.problem import Problem


@one_thread()
def effects_of(problem: Problem, coefficients: Estimate) -> Effects | None:
    """For a trial, each arm against the comparator at each visit. Other designs may have none."""
    estimand = problem.design.effects(problem) if problem.estimand.are_coefficients else None
    if estimand is None:
        return None
    of_means = replace(problem, estimand=estimand)
    every = of_means.estimand.quantities
    # A fit that failed still has its differences named, which the slopes at 0 decide.
    found = evaluate_basis(
        of_means, replace(coefficients, params=np.nan_to_num(coefficients.params))
    )
    # The formula may give the arms one mean at a visit, as it does at a shared baseline.
    places = [j for j, columns in enumerate(every.columns) if columns and found.jacobian[j].any()]
    if not places:
        return None
    if coefficients.converged:
        means = by_delta_method(of_means, coefficients, found)
    else:
        means = without_numbers(of_means.estimand, coefficients)
    quantities = every.take(places)
    differences = means.transformed(np.eye(len(every.names))[places], quantities)
    kept = replace(differences, findings=Findings(), idata=None, build_model=None, imputed={})
    return Effects(quantities, kept, found.jacobian[places])
