"""A trial's result as its readers want it: each arm against the comparator, at each visit."""

from dataclasses import replace

import numpy as np

from bayesmiss.designs.trial.building import arm_estimand
from bayesmiss.fitting.reported import by_delta_method, evaluate_basis, without_numbers
from bayesmiss.fitting.running import one_thread
from bayesmiss.problem.estimate import ArmDifferences, Estimate
from bayesmiss.problem.findings import Findings
from bayesmiss.problem.problem import Problem


@one_thread()
def arm_differences(problem: Problem, coefficients: Estimate) -> ArmDifferences | None:
    """Those of ``marginal(arm, by=visit)``, which do not depend on how the formula is written."""
    trial = problem.trial
    if trial is None or trial.arm is None or not problem.estimand.are_coefficients:
        return None
    by_arm = replace(problem, estimand=arm_estimand(problem))
    every = by_arm.estimand.quantities
    # A fit that failed still has its differences named, which the slopes at 0 decide.
    found = evaluate_basis(by_arm, replace(coefficients, params=np.nan_to_num(coefficients.params)))
    # The formula may give the arms one mean at a visit, as it does at a shared baseline.
    places = [j for j in every.holding(trial.arm) if found.jacobian[j].any()]
    if not places:
        return None
    if coefficients.converged:
        means = by_delta_method(by_arm, coefficients, found)
    else:
        means = without_numbers(by_arm.estimand, coefficients)
    quantities = every.take(places)
    differences = means.transformed(np.eye(len(every.names))[places], quantities)
    kept = replace(differences, findings=Findings(), idata=None, build_model=None, imputed={})
    return ArmDifferences(quantities, kept, found.jacobian[places])
