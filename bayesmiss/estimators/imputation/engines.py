"""``mi``, and which of its two engines runs."""

import numpy as np

from bayesmiss.estimators.imputation.chained.chain import started
from bayesmiss.estimators.imputation.chained.estimator import chained
from bayesmiss.estimators.imputation.chained.planning import plan_for
from bayesmiss.estimators.imputation.compatible.estimators import compatible
from bayesmiss.problem.estimate import Estimate
from bayesmiss.problem.findings import Findings
from bayesmiss.problem.problem import Problem
from bayesmiss.request.options import COMPATIBLE_OPTIONS, Options

_SAID = {
    "chained": "by chained equations on the values seen, which take no law on trust",
    "compatible": "from a joint model that takes the formula for the true law",
}


def mi(problem: Problem, options: Options) -> Estimate:
    """Multiple imputation (Rubin, 1987). Right if the data are missing at random."""
    chosen = Findings()
    engine = choose_engine(problem, options, chosen)
    estimate = (chained if engine == "chained" else compatible)(problem, options)
    estimate.findings.prepend(chosen)
    return estimate


def choose_engine(problem: Problem, options: Options, findings: Findings) -> str:
    """The engine that is asked for, or else the one that suits; the findings say which and why."""
    engine, why = options.engine, "as asked"
    if engine == "auto":
        engine, why = "chained", "the default"
        if given := [name for name in COMPATIBLE_OPTIONS if options.is_given(name)]:
            engine, why = "compatible", f"because {given[0]}= is given"
        elif _bounds_a_total(problem, options):
            engine, why = "compatible", "because bounds= is for an outcome built from items"
        elif _must_extrapolate(problem, options):
            engine = "compatible"
            why = f"because '{problem.outcome.label}' is needed beyond the values seen"
    findings.record(engine=engine)
    findings.note("setup", f"Imputed {_SAID[engine]} (engine='{engine}', {why}).")
    return engine


def _bounds_a_total(problem: Problem, options: Options) -> bool:
    """The chain keeps each item of an outcome in its range, but cannot bound their total."""
    named = {problem.not_at_random if name is None else name for name in options.bounds}
    return problem.outcome.column in named and len(problem.parsed.response.columns) > 1


def _must_extrapolate(problem: Problem, options: Options) -> bool:
    """Whether a count or a coarse outcome must, which only the formula's own law can do for it."""
    name = problem.outcome.column
    if name not in problem.incomplete or problem.distribution.has_levels or problem.no_complete_fit:
        return False
    imputers = started(plan_for(problem, options, Findings()), np.random.default_rng(0))[1]
    return any(
        imputer.reach().extrapolates and (problem.distribution.is_count or not imputer.anchored)
        for imputer in imputers
        if imputer.column.name == name
    )
