"""A time to an event in each row."""

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from bayesmiss.data.suspicion import Suspicion
from bayesmiss.designs.building import make_problem
from bayesmiss.designs.independent.design import IndependentRows
from bayesmiss.designs.survival.analysis import CoxAnalysis
from bayesmiss.designs.survival.building import SurvivalReader
from bayesmiss.designs.survival.checks import check_hazards, hazard_warnings, proportionality
from bayesmiss.designs.survival.part import HazardPart
from bayesmiss.designs.survival.regression import follow_up_of
from bayesmiss.families.cox import COX
from bayesmiss.formulas.survival import is_survival
from bayesmiss.formulas.terms import ModelFormula
from bayesmiss.numerics.linalg import Array
from bayesmiss.numerics.survival.pieces import Pieces
from bayesmiss.problem.analysis import Analysis
from bayesmiss.problem.design import Balance
from bayesmiss.problem.findings import Findings
from bayesmiss.problem.part import Part
from bayesmiss.problem.problem import Problem, Roles
from bayesmiss.problem.summary import DesignSummary
from bayesmiss.request.options import Options
from bayesmiss.request.request import Request


@dataclass(frozen=True, eq=False)
class SurvivalSummary(DesignSummary):
    name = "survival"
    ordinary_model = "Cox model"
    outcome_words = "the time to {}"
    also_assumes = "The model also assumes proportional hazards and independent censoring."

    n_events: int
    is_proportional: bool  # unless the test rejects that

    @property
    def totals(self) -> dict[str, int]:
        return {"events": self.n_events}

    @property
    def concerns(self) -> list[str]:
        if self.is_proportional:
            return []
        return ["The hazards are not proportional, so each ratio is an average over follow-up."]


@dataclass(frozen=True, eq=False)
class SurvivalDesign(IndependentRows):
    """It inherits the methods of independent rows. Those that lack its family refuse it."""

    summary_type = SurvivalSummary
    keywords = IndependentRows.keywords | {"ties", "baseline_pieces"}
    not_varied = ("censoring",)
    own_keyword = "is for a Cox model, and the family is '{family}'. Leave it out."
    other_family = (
        "This method needs each row's own mean, density or score, and a Cox model compares rows "
        "within risk sets. Use mi, calibrated_ipw or selection_mle."
    )
    other_curves = "For the censored, give kind='censoring' and follow_up=."

    cumhaz: str  # the column of the Nelson-Aalen hazard

    @classmethod
    def is_asked_for(cls, request: Request) -> bool:
        return is_survival(request.formula) or request.family == COX

    @classmethod
    def build(
        cls, request: Request, roles: Sequence[Roles], options: Sequence[Options], *, imputes: bool
    ) -> Problem:
        reader = SurvivalReader(request)
        return make_problem(cls(reader.cumhaz), reader, roles, options, imputes=imputes)

    @classmethod
    def repeated_rows(
        cls, request: Request, rows: pd.DataFrame, formula: ModelFormula | None
    ) -> tuple[tuple[str | None, ...], list[Suspicion]]:
        """A subject's several rows are its periods at risk."""
        return (), []

    def row_labels(self, problem: Problem) -> tuple[Array, ...]:
        return (follow_up_of(problem).strata,)

    def analysis(self, problem: Problem, dispersion: float | None) -> Analysis:
        return CoxAnalysis(problem)

    def outcome_predictors(self, problem: Problem) -> tuple[str, ...]:
        """The event and the cumulative hazard (White and Royston, 2009)."""
        return problem.outcome.column, self.cumhaz

    def outcome_part(self, problem: Problem, options: Options) -> Part:
        return HazardPart.of(problem, options.baseline_pieces)

    def baseline_size(self, problem: Problem) -> int:
        return Pieces.of(follow_up_of(problem)).count

    def checks(
        self, problem: Problem, balance: Balance, *, imputes: bool, engine: str | None
    ) -> Findings:
        return check_hazards(problem, balance, imputes=imputes, engine=engine)

    def warnings(self, problem: Problem, frame: pd.DataFrame, balance: Balance) -> list[str]:
        return hazard_warnings(problem, frame, balance)

    def facts(self, problem: Problem) -> list[str]:
        follow_up = follow_up_of(problem)
        events = f"{follow_up.event.sum():,}"
        if not problem.complete.all():
            events += f", of which {follow_up.event[problem.complete].sum():,} in complete rows"
        rule = "Efron" if follow_up.efron else "Breslow"
        return [f"Events: {events}. Tied times: {rule}'s rule."]

    def summary(self, problem: Problem, balance: Balance) -> DesignSummary:
        test = proportionality(problem, balance)
        n_events = int(follow_up_of(problem).event.sum())
        return SurvivalSummary(n_events, test is None or not test.rejects)
