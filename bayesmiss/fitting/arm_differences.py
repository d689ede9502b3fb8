"""A trial's result as its readers want it: each arm against the comparator, at each visit."""

from dataclasses import replace

import numpy as np

from bayesmiss.fitting.reported import reported
from bayesmiss.fitting.running import one_thread
from bayesmiss.problem.estimate import ArmDifferences, Estimate
from bayesmiss.problem.findings import Findings
from bayesmiss.problem.marginal import MarginalMeans, plain_average
from bayesmiss.problem.problem import Problem
from bayesmiss.problem.quantities import Quantities
from bayesmiss.problem.trial_building import arm_targets


@one_thread()
def arm_differences(problem: Problem, coefficients: Estimate) -> ArmDifferences | None:
    """Those of ``marginal(arm, by=visit)``, which do not depend on how the formula is written."""
    if problem.trial is None or problem.trial.arm is None or not problem.targets.are_coefficients:
        return None
    by_arm = replace(problem, targets=arm_targets(problem))
    own = replace(coefficients, findings=Findings())
    means = reported(by_arm, own, own, "model")
    every = by_arm.targets.quantities
    engine = MarginalMeans(by_arm, plain_average(by_arm, {}))
    slopes = engine.estimate(np.nan_to_num(coefficients.params))[2]
    # The formula may give the arms one mean at a visit, as it does at a shared baseline.
    places = [j for j in every.holding(problem.trial.arm) if slopes[j].any()]
    if not places:
        return None
    quantities = Quantities(
        tuple(every.names[j] for j in places),
        tuple(every.scales[j] for j in places),
        tuple(every.columns[j] for j in places),
        every.description,
    )
    differences = means.transformed(np.eye(len(every.names))[places], quantities)
    kept = replace(differences, findings=Findings(), idata=None, build_model=None, imputed={})
    return ArmDifferences(quantities, kept, slopes[places])
