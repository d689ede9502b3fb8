"""A trial's result as its readers want it: each arm against the comparator, at each visit."""

from dataclasses import replace

import numpy as np

from bayesmiss.fitting.reported import reported
from bayesmiss.problem.estimate import ArmDifferences, Estimate
from bayesmiss.problem.findings import Findings
from bayesmiss.problem.marginal import MarginalMeans, plain_average
from bayesmiss.problem.problem import Problem
from bayesmiss.problem.quantities import Quantities
from bayesmiss.problem.trial_building import arm_targets


def arm_differences(problem: Problem, coefficients: Estimate) -> ArmDifferences | None:
    """Those of ``marginal(arm, by=visit)``, which do not depend on how the formula is written."""
    if problem.trial is None or problem.trial.arm is None or not problem.targets.are_coefficients:
        return None
    by_arm = replace(problem, targets=arm_targets(problem))
    own = replace(coefficients, findings=Findings())
    means = reported(by_arm, own, own, "model")
    every = by_arm.targets.quantities
    places = every.holding(problem.trial.arm)
    quantities = Quantities(
        tuple(every.names[j] for j in places),
        tuple(every.scales[j] for j in places),
        tuple(every.columns[j] for j in places),
        every.description,
    )
    if not coefficients.converged:
        blank = np.full((len(places), len(coefficients.params)), np.nan)
        return ArmDifferences(quantities, Estimate.failed(quantities.names, "", Findings()), blank)
    slopes = MarginalMeans(by_arm, plain_average(by_arm, {})).estimate(coefficients.params)[2]
    differences = means.transformed(np.eye(len(every.names))[places], quantities)
    kept = replace(differences, findings=Findings(), idata=None, build_model=None, imputed={})
    return ArmDifferences(quantities, kept, slopes[places])
