"""Why a method that applies is still left out of the default comparison; None if it is not."""

from bayesmiss.errors import quoted
from bayesmiss.model.checks import too_few_for_propensity
from bayesmiss.model.heckman import EXCLUSION, exclusions
from bayesmiss.model.options import Options
from bayesmiss.model.problem import Problem


def unanchored(problem: Problem, options: Options) -> str | None:
    roles = problem.roles
    if roles.instrument or roles.surrogate or roles.exclusion or options.mechanism:
        return None
    return (
        "With no instrument=, surrogate= or exclusion=, a selection model reads mere skewness as "
        "evidence. Name one, or use sensitivity() to see what departures from missing at random "
        "would do."
    )


def lopsided(problem: Problem, options: Options) -> str | None:
    return too_few_for_propensity(problem)


def nothing_to_tie(problem: Problem, options: Options) -> str | None:
    if problem.outcome.design.reads(problem.roles.instrument).any():
        return None
    return "With the instrument outside the formula it is the same as adjusted_score."


def no_exclusion(problem: Problem, options: Options) -> str | None:
    if exclusions(problem, options):
        return None
    return (
        f"Without an exclusion it reads mere skewness as selection. Name in exclusion= {EXCLUSION}."
    )


def too_many_windows(problem: Problem, options: Options) -> str | None:
    others = [name for name in problem.covariates if name not in problem.roles.instrument]
    smooth = [n for n in others if not problem.is_discrete(n) and n not in (options.strata or ())]
    if len(smooth) <= 2 or options.covariate_law not in ("empirical", "kernel"):
        return None
    return (
        f"Its kernel would have to smooth over {quoted(smooth)}, which leaves few rows in a "
        "window. covariate_law='parametric' needs no windows."
    )
