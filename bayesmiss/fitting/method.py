"""What a method declares: what it assumes, what it needs and what it can do."""

from collections.abc import Callable
from dataclasses import dataclass
from pkgutil import resolve_name

from bayesmiss.errors import SpecificationError, quoted
from bayesmiss.families import families_for
from bayesmiss.families.family import Family
from bayesmiss.problem.auxiliaries import with_filled_auxiliaries
from bayesmiss.problem.design_predictors import with_design_predictors, with_strata_products
from bayesmiss.problem.estimate import Estimate
from bayesmiss.problem.findings import Findings
from bayesmiss.problem.problem import Problem
from bayesmiss.request.options import Options

# In the order in which results are shown.
ASSUMPTIONS = {
    "outcome_independent": "Given the covariates, being missing does not depend on the outcome",
    "mar": "Being missing depends only on observed values (missing at random, MAR)",
    "selection": "Being missing depends on the missing value by a stated model "
    "(missing not at random, MNAR)",
    "instrument": "Being missing may depend on anything but the instrument",
    "surrogate": "Given the true value, the surrogate bears on neither outcome nor being missing",
    "reference": "Those with a missing outcome are like the reference group",
    "last_mean": "After an intercurrent event, the expected outcome stays where it was",
    "naive": "Shortcuts that are known to be biased",
}


_NEEDS = {
    "instrument": "predicts {} but has no bearing of its own on whether it is seen",
    "surrogate": "stands in for {} and adds nothing once the true value is known",
}


def _always_suited(problem: Problem, options: Options) -> str | None:
    return None


def is_canonical(family: Family) -> bool:
    """Needed by a method that is written in the outcome's mean and variance function."""
    return family.distribution.is_canonical


def is_canonical_distribution(family: Family) -> bool:
    """For one that also takes that distribution to be the outcome's true one."""
    return family.distribution.is_canonical and family.true_family is None


def is_true_distribution(family: Family) -> bool:
    """For a posterior, which has no estimating equations."""
    return family.true_family is None


def is_normal(family: Family) -> bool:
    return family.distribution.is_normal


def is_row_wise(family: Family) -> bool:
    """For a method that needs each row's score by itself, which a partial likelihood lacks."""
    return not family.distribution.is_hazard


def any_family(family: Family) -> bool:
    """For a method that needs only a density."""
    return True


@dataclass(frozen=True)
class Method:
    """One entry of the registry."""

    name: str
    assumption: str
    description: str
    module: str  # the module that has a function of this name
    options: tuple[str, ...]
    prose: str = ""  # its name in a paper's methods section
    source: str = ""  # as that section cites it
    title: str = ""  # its name in a table or a plot
    cost: float = 5  # rough seconds for a million rows
    needs: str | None = None  # a role that must be filled
    missing_covariate: bool = True
    missing_outcome: bool = True
    for_outcome: "Method | None" = None  # what goes by this name when the outcome is missing
    is_for_visits: bool = False  # whether it needs subject= and visit=
    for_visits: "Method | None" = None  # what goes by this name when those are given
    takes_family: Callable[[Family], bool] = is_canonical_distribution  # which families of outcome
    several_incomplete: bool = False
    reads_incomplete_rows: bool = True
    sampled: bool = False
    weights: bool = True  # and clusters
    replicates: bool = False  # whether it can be refitted with each replicate weight
    offset: bool = True
    recommended: bool = False  # part of the default comparison
    # Why the default comparison leaves it out of a problem to which it does apply, if it does.
    unsuited: Callable[[Problem, Options], str | None] = _always_suited
    fallback: str | None = None  # what the default comparison adds if this one is in trouble
    robust_fit: str | None = None  # the robust method, under the same assumption, that checks it
    at_maximum: str | None = None  # for a posterior, the method that maximises its likelihood
    rows_per_term: int = 5  # the complete rows that its large-sample errors need
    models_missing_values: bool = False  # whether it gives them a distribution, auxiliaries' too
    averages: bool = True  # whether it can average over the missing values of a covariate
    needs_complete_rows: bool = True
    # Why the default comparison leaves it to be fitted on request, if it does.
    too_costly: Callable[[Problem], str | None] | None = None
    uses_design: bool = False  # whether its default models read a survey's strata and weights
    takes_surrogate: bool = False  # whether a surrogate serves it as an instrument
    function: Callable[[Problem, Options], Estimate] | None = None  # a user's own, with no module
    takes_any: bool = False  # whether that has **keywords

    def takes(self, keyword: str) -> bool:
        return self.takes_any or keyword in self.options

    @property
    def all_options(self) -> tuple[str, ...]:
        """Its options, whatever the design and whichever column is missing."""
        variants = filter(None, [self, self.for_outcome, self.for_visits])
        return tuple(dict.fromkeys(name for each in variants for name in each.options))

    @property
    def uses_auxiliaries(self) -> bool:
        return self.assumption == "mar" or bool({"propensity_model", "mechanism"} & {*self.options})

    @property
    def takes_any_pattern(self) -> bool:
        """Whether it gains nothing from leaving out rows so that one column alone is incomplete."""
        return self.models_missing_values or not self.reads_incomplete_rows

    @property
    def complete_roles(self) -> tuple[str, ...]:
        """The roles that it rests on, whose columns must be observed in each of its rows."""
        if self.function is not None:
            return "instrument", "surrogate", "exclusion", "auxiliary"
        if self.assumption == "selection" and self.models_missing_values:
            return "instrument", "surrogate", "exclusion"
        if self.assumption == "selection":
            return ("exclusion",)
        if self.takes_surrogate:
            return "instrument", "surrogate"
        return (self.needs,) if self.needs else ()

    @property
    def families(self) -> list[str]:
        return [family.name for family in families_for("outcome") if self.takes_family(family)]

    def variant(self, problem: Problem) -> "Method":
        if problem.trial is not None:
            return self.for_visits or self
        return self.for_outcome if self.for_outcome and problem.outcome_is_missing else self

    def require_applicable(self, problem: Problem) -> None:
        """Refuse a problem that is not of this method's kind, and say what would make it so."""
        if self.is_for_visits or problem.trial is not None:
            self._require_trial(problem)
            return
        if problem.no_complete_fit and self.needs_complete_rows:
            raise SpecificationError(
                f"This method starts from the complete rows. {problem.no_complete_fit} "
                "mi needs none."
            )
        if problem.outcome_is_missing and not self.missing_outcome:
            raise SpecificationError(
                "This method is for a missing covariate, and here the outcome "
                f"'{problem.outcome.label}' is missing. Use mar_mle or selection_mle."
            )
        if problem.missing_covariates and not self.missing_covariate:
            raise SpecificationError(
                "This method is for a missing outcome with complete covariates, and here there "
                f"are gaps in {quoted(problem.missing_covariates)}."
            )
        if problem.distribution.is_hazard and not self.takes_family(problem.family):
            raise SpecificationError(
                "This method needs each row's own mean, density or score, and a Cox model "
                "compares rows within risk sets. Use mi, calibrated_ipw or selection_mle."
            )
        if not self.takes_family(problem.family):
            raise SpecificationError(
                f"This method is for the family {quoted(self.families)}, not '{problem.family}'. "
                f"Use {self.at_maximum or 'selection_mle'}."
            )
        if problem.needs_average and not self.averages:
            raise SpecificationError(
                f"Marginal means need the distribution of {quoted(problem.missing_covariates)} in "
                "all the rows, of which this method says nothing. Give marginal() "
                "over='complete', for the complete rows' population."
            )
        stands_in = self.takes_surrogate and problem.roles.surrogate
        if self.needs and not getattr(problem.roles, self.needs) and not stands_in:
            raise SpecificationError(
                f"This method needs {self.needs}=: a fully observed column that "
                f"{_NEEDS[self.needs].format(quoted(problem.incomplete))}."
            )
        if problem.sampling.replicates is not None and not self.replicates:
            raise SpecificationError(
                "This method is not refitted with replicate_weights=, and its standard errors "
                "would be too small without that. Use mi, calibrated_ipw or complete_case."
            )
        if problem.sampling.needs_sandwich and not self.weights:
            raise SpecificationError(
                "This method cannot honour weights=, cluster= or a survey's design: a posterior "
                "takes the rows as "
                f"independent and equally sampled. Use {self.at_maximum}."
            )
        if problem.survey.offset is not None and not self.offset:
            raise SpecificationError(
                "This method cannot honour offset=. Put the log exposure in the formula as a "
                "covariate, or use a likelihood method."
            )
        if problem.has_several_incomplete and not self.several_incomplete:
            raise SpecificationError(
                f"This method takes one incomplete column, and here {quoted(problem.incomplete)} "
                "have missing values. It applies if incomplete= names only one of them, which "
                "drops the rows that lack another."
            )

    def _require_trial(self, problem: Problem) -> None:
        if problem.trial is None:
            raise SpecificationError(
                "This method is for repeated visits. Name their columns in subject= and visit=."
            )
        if not self.is_for_visits:
            raise SpecificationError(
                "This method takes the rows as independent, so it is not for subject= and visit=. "
                "Use mmrm, ipw, conditional_mean or mi."
            )
        if not self.takes_family(problem.family):
            raise SpecificationError(
                f"With repeated visits this method is for the family {quoted(self.families)}, not "
                f"'{problem.family}'. Only ipw takes a binary outcome, with family='binomial'."
            )

    def run(self, problem: Problem, options: Options) -> Estimate:
        function = self.function or resolve_name(f"bayesmiss.{self.module}:{self.name}")
        found = Findings()
        estimate: Estimate = function(self.prepared(problem, options, found), options)
        estimate.findings.prepend(found)
        return estimate

    def prepared(self, problem: Problem, options: Options, findings: Findings) -> Problem:
        """The problem with the outcome's distribution and the columns that this method needs."""
        if self.models_missing_values:
            problem = problem.with_true_distribution
        if self.uses_auxiliaries and not self.models_missing_values:
            problem = with_filled_auxiliaries(problem, findings)
        if self.uses_design:
            problem = with_design_predictors(problem, options, findings)
        if self.uses_design and self.models_missing_values:
            problem = with_strata_products(problem, findings)
        return problem
