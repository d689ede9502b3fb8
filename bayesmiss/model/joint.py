"""The joint model that the likelihood methods fit: what it is made of, not how it is computed."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayesmiss.model.estimate import Findings
from bayesmiss.model.formula import unique
from bayesmiss.model.options import Options
from bayesmiss.model.problem import Problem
from bayesmiss.model.regression import Regression
from bayesmiss.model.working import WorkingModels
from bayesmiss.numerics.linalg import Array, consecutive_slices


@dataclass(frozen=True, eq=False)
class Part:
    """One factor of the joint density."""

    name: str
    regression: Regression
    law: str  # the regression's own, or "probit", or "gaussian_known"
    log_sd: float | None = None  # where it is known

    @property
    def size(self) -> int:
        return self.regression.n_coefficients + (self.law == "gaussian")


@dataclass(frozen=True, eq=False)
class JointModel:
    """p(missing covariate) p(outcome) p(auxiliaries) p(observed), each given those before it.

    The parameter vector joins those of ``parts``, of which the outcome's comes first.
    """

    problem: Problem
    parts: tuple[Part, ...]
    conditioned: tuple[str, ...]  # columns outside the formula that predict the missing covariate

    @classmethod
    def build(
        cls, problem: Problem, options: Options, findings: Findings, *, selection: bool
    ) -> "JointModel":
        working, roles = WorkingModels(problem, options, findings), problem.roles
        outcome, missing = problem.outcome, problem.missing_covariates
        parts = [Part("outcome", outcome, outcome.law)]
        if options.dispersion is not None:
            parts = [Part("outcome", outcome, "gaussian_known", outcome.log_sd(options.dispersion))]
        observed = [name for name in problem.covariates if name not in missing]
        parts += [Part("covariate", r, r.law) for r in working.covariates(missing, observed)]
        named = working.predictors_given_for(missing)
        conditioned = tuple(name for name in named if name not in problem.covariates)

        outside = unique([*roles.instrument, *roles.surrogate, *roles.auxiliary])
        outside = tuple(n for n in outside if n not in (*problem.covariates, *conditioned))
        given = [outcome.column, *problem.covariates, *conditioned]
        for k, link in enumerate(working.auxiliaries(outside, given)):
            parts.append(Part(f"auxiliary_{k + 1}" if k else "auxiliary", link, link.law))
        if selection:
            law = "probit" if options.mechanism_link == "probit" else "binomial"
            parts.append(Part("mechanism", working.mechanism(), law))
        # A prior on the intercept in the user's units needs that intercept as a parameter.
        parts = [
            replace(part, regression=part.regression.uncentred())
            if "Intercept" in options.priors.get(part.name, {})
            else part
            for part in parts
        ]
        return cls(problem, tuple(parts), conditioned)

    @property
    def missing_part(self) -> Part:
        """The part whose response has the gaps."""
        return self.parts[0 if self.problem.outcome_is_missing else 1]

    @property
    def missing(self) -> Regression:
        return self.missing_part.regression

    @property
    def mechanism(self) -> Part | None:
        return self.parts[-1] if self.parts[-1].name == "mechanism" else None

    @cached_property
    def places(self) -> dict[Part, slice]:
        slices = consecutive_slices([part.size for part in self.parts])
        return dict(zip(self.parts, slices, strict=True))

    @cached_property
    def tilt(self) -> Array:
        """The parameters by which being observed depends on the missing value; empty under MAR."""
        if self.mechanism is None:
            return np.empty(0, dtype=int)
        reads = self.mechanism.regression.design.reads([self.missing.column])
        return self.places[self.mechanism].start + np.flatnonzero(reads)

    @cached_property
    def incomplete_rows(self) -> Array:
        return np.flatnonzero(~self.problem.seen)

    @cached_property
    def linear_forms(self) -> dict[Part, Array | None]:
        """For each part, its incomplete rows' design as a line in the missing value, if it is."""
        rows = self.incomplete_rows
        return {part: part.regression.linear_in([self.missing], rows) for part in self.parts}

    @property
    def parameter_names(self) -> list[str]:
        return [
            f"'{name}' in the {part.name} model"
            for part in self.parts
            for name in part.regression.parameter_names[: part.size]
        ]

    def own_parameters(self, part: Part, theta: Array) -> Array:
        """A part's parameters as its regression lays them out, a known deviation included."""
        own = theta[self.places[part]]
        return own if part.log_sd is None else np.append(own, part.log_sd)

    def x_incomplete(self, part: Part, v: Array) -> Array:
        """A part's design in the incomplete rows, at missing values ``v`` of shape (any, rows)."""
        linear = self.linear_forms[part]
        if linear is not None:
            return linear[0] + v[:, :, None] * linear[1]
        values = {self.missing.column: self.missing.column_values(v.ravel())}
        x = part.regression.x_at(np.tile(self.incomplete_rows, len(v)), values)
        return x.reshape(*v.shape, -1)
