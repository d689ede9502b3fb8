"""The regressions of an instrument fit, and where each one's parameters lie."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesmiss.errors import DataError, NotIdentifiedError, SpecificationError, quoted
from bayesmiss.formulas.terms import unique
from bayesmiss.nuisance.models import WorkingModels
from bayesmiss.numerics.linalg import Array, consecutive_slices
from bayesmiss.problem.findings import Findings
from bayesmiss.problem.problem import Problem
from bayesmiss.problem.regression import Regression
from bayesmiss.request.options import Options


@dataclass(frozen=True, eq=False)
class InstrumentModel:
    """The parameter vector joins those of the outcome, ``missing`` and ``complete``, in order."""

    problem: Problem
    role: str  # "instrument" or "surrogate"
    observed: tuple[str, ...]  # the columns of W
    missing: list[Regression]  # the chain for U
    complete: list[Regression]  # the links of W's chain that contain Z
    independent: list[Regression]  # and those that do not, which need no fitting
    dispersion: float | None

    @classmethod
    def build(
        cls, problem: Problem, options: Options, findings: Findings, role: str, *, step_zero: bool
    ) -> "InstrumentModel":
        """Without ``step_zero`` W gets no model, and a kernel must stand in for it."""
        instruments = getattr(problem.roles, role)
        incomplete = problem.missing_covariates
        working = WorkingModels(problem, options, findings)
        observed = unique([*problem.covariates, *working.predictors_given_for(options.columns)])
        observed = tuple(name for name in observed if name not in (*incomplete, *instruments))
        missing = working.covariates(incomplete, [*observed, *instruments])
        for link in missing:
            if not (link.distribution.is_normal or link.distribution.is_binary):
                raise SpecificationError(
                    f"The missing covariate '{link.column}' is {link.family}, and this method "
                    "takes only continuous and binary ones. Use mar_mle or selection_mle."
                )
            if not link.model_matrix.reads(instruments).any():
                raise NotIdentifiedError(
                    f"The model '{link}' is not identified, because it has no {role} in it. "
                    f"Add {quoted(instruments)} to that entry of covariate_model."
                )
        chain = working.covariates(observed, instruments) if step_zero else []
        complete = [link for link in chain if link.model_matrix.reads(instruments).any()]
        independent = [link for link in chain if link not in complete]
        return cls(problem, role, observed, missing, complete, independent, options.dispersion)

    @property
    def instruments(self) -> tuple[str, ...]:
        """The columns of Z."""
        return tuple(getattr(self.problem.roles, self.role))

    @property
    def missing_names(self) -> str:
        """The columns of U, for a message."""
        return quoted(link.column for link in self.missing)

    @property
    def outcome(self) -> Regression:
        return self.problem.outcome

    @property
    def regressions(self) -> list[Regression]:
        return [self.outcome, *self.missing, *self.complete]

    @cached_property
    def places(self) -> dict[Regression, slice]:
        sizes = [regression.size for regression in self.regressions]
        return dict(zip(self.regressions, consecutive_slices(sizes), strict=True))

    @property
    def size(self) -> int:
        return sum(regression.size for regression in self.regressions)

    @cached_property
    def beta(self) -> Array:
        return np.flatnonzero(self.outcome.model_matrix.reads(self.instruments))

    @cached_property
    def alpha(self) -> Array:
        return np.flatnonzero(~self.outcome.model_matrix.reads(self.instruments))

    @cached_property
    def gamma(self) -> Array:
        """The parameters of U's chain."""
        return np.arange(self.outcome.size, self.n_searched)

    @property
    def n_searched(self) -> int:
        """How many parameters come before those of W's chain, which step 0 settles."""
        return self.places[self.missing[-1]].stop

    @cached_property
    def log_sd(self) -> Array:
        """The position of the outcome's log SD if it is solved for with the rest, else empty."""
        if self.outcome.distribution.is_normal and self.dispersion is None and len(self.beta):
            return np.array([self.outcome.width])
        return np.array([], dtype=int)

    @cached_property
    def start(self) -> Array:
        """Complete-case fits for the outcome and U, and step 0 itself for W."""
        problem = self.problem
        outcome = problem.complete_case_fit.theta.copy()
        if self.dispersion is not None:
            outcome[-1] = self.outcome.log_sd(self.dispersion)
        parts = [link.fit(problem.complete, problem.weights).theta for link in self.missing]
        for link in self.complete:
            try:
                parts.append(link.fit(np.ones(problem.n, dtype=bool), problem.weights).theta)
            except DataError as error:
                raise DataError(
                    f"The model '{link}' for a complete covariate cannot be fitted. {error} "
                    "Indicators of one category go in as a single column; otherwise give "
                    f"'{link.column}' a smaller model in covariate_model."
                ) from None
        return np.concatenate([outcome, *parts])
