"""Which complete-data analysis a problem has."""

from bayesmiss.designs.independent.analysis import GlmAnalysis, QuasiAnalysis
from bayesmiss.designs.survival.analysis import CoxAnalysis
from bayesmiss.designs.trial.analysis import VisitAnalysis
from bayesmiss.problem.problem import Problem


def analysis_of(problem: Problem, dispersion: float | None = None) -> GlmAnalysis:
    """``dispersion`` is a normal outcome's variance, if that is known."""
    if problem.trial is not None:
        return VisitAnalysis(problem)
    if problem.distribution.is_hazard:
        return CoxAnalysis(problem)
    if problem.solved_by is not None or problem.family.true_family is not None:
        return QuasiAnalysis(problem)
    return GlmAnalysis(problem, dispersion)
