"""What Heckman's two estimators share: the selection equation, its probit fit and its checks."""

from dataclasses import dataclass

import numpy as np

from bayesmiss.errors import quoted
from bayesmiss.families.probit import PROBIT
from bayesmiss.nuisance.checks import WEAK_INSTRUMENT, check_overlap
from bayesmiss.nuisance.models import WorkingModels
from bayesmiss.numerics.glm import Glm, fit_glm
from bayesmiss.numerics.inference import wald_test
from bayesmiss.numerics.linalg import Array
from bayesmiss.problem.estimate import Nuisance
from bayesmiss.problem.findings import Findings
from bayesmiss.problem.problem import Problem
from bayesmiss.problem.regression import Regression
from bayesmiss.request.options import Options

EXCLUSION = (
    "a column that predicts being observed but not the outcome (the opposite of an instrument or "
    "shadow variable)"
)


def exclusions(problem: Problem, options: Options) -> tuple[str, ...]:
    terms = options.selection_equation
    named = problem.roles.exclusion if terms is None else terms.columns
    return tuple(name for name in named if name not in problem.parsed.columns)


@dataclass(frozen=True, eq=False)
class SelectionEquation:
    """A row is observed if ``x @ theta`` plus a standard normal error is positive."""

    regression: Regression
    probit: Glm

    @classmethod
    def build(cls, problem: Problem, options: Options, findings: Findings) -> "SelectionEquation":
        regression = WorkingModels(problem, options, findings).selection_equation()
        # A probit is separated when a logit is, and this fit says so in the user's terms.
        regression.fit(np.ones(problem.n, dtype=bool), problem.weights)
        probit = fit_glm(PROBIT.distribution, regression.x, regression.v, problem.weights)
        check_overlap(problem, problem.covariates, findings)
        selection = cls(regression, probit)
        selection._check_exclusions(problem, exclusions(problem, options), findings)
        return selection

    def error_means(self, theta: Array) -> tuple[Array, Array]:
        """The error's mean given each row's status (the inverse Mills ratio), and its slope."""
        at = PROBIT.distribution.density(self.regression.v, [self.regression.x @ theta])
        return at.first[0], at.second[0][0]

    def report_implied_mean(
        self, problem: Problem, beta: Array, theta: Array, covariance: float, findings: Findings
    ) -> None:
        """``covariance`` is that of the two errors; all are on the working scale."""
        outcome = problem.outcome
        expected = outcome.x @ beta + covariance * self.error_means(theta)[0]

        def mean(v: Array, rows: Array) -> float:
            return float(np.average(outcome.column_values(v[rows]), weights=problem.weights[rows]))

        implied = mean(expected, ~problem.complete)
        observed = mean(outcome.v, problem.complete)
        findings.note_implied(f"mean of '{outcome.label}'", implied, observed)

    def _check_exclusions(
        self, problem: Problem, names: tuple[str, ...], findings: Findings
    ) -> None:
        terms = self.regression.model_matrix.reads(names)
        influence = problem.sampling.units(self.probit.influence[:, terms])
        test = wald_test(self.probit.theta[terms], influence)
        # Adding idle columns to a strong one must not make it look weak.
        strength = max(test.statistic - test.df + 1, 0.0) if names else 0.0
        findings.diagnostics |= {"identified_by": list(names), "exclusion_strength": strength}
        if not names:
            findings.warn(
                "identification",
                "There is no exclusion, so only the normal errors identify this fit, and it reads "
                "skewness as selection.",
                remedy=f"Name in exclusion= {EXCLUSION}.",
                severity="weak",
            )
            return
        findings.note(
            "assumption",
            f"Assumes normal errors, and that {quoted(names)} predict(s) being observed but not "
            "the outcome: the opposite of a shadow variable.",
            columns=names,
        )
        if strength < WEAK_INSTRUMENT:
            findings.warn(
                "identification",
                f"The exclusion {quoted(names)} is a weak predictor of being observed (statistic "
                f"{strength:.1f}; {WEAK_INSTRUMENT:.0f} is needed), so this fit rests mostly on "
                "the normal errors.",
                columns=names,
                severity="weak",
            )


def error_row(problem: Problem, term: str, value: float, error: float = np.nan) -> Nuisance:
    return Nuisance("outcome", problem.outcome.label, term, float(value), float(error))
