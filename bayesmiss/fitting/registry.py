"""Every method, with what it assumes, needs and can do. Estimators are imported when first run."""

from collections.abc import Callable
from dataclasses import dataclass
from pkgutil import resolve_name
from typing import Any

import pandas as pd

from bayesmiss.errors import SpecificationError, quoted, suggestion
from bayesmiss.fitting import suitability
from bayesmiss.problem.auxiliaries import with_filled_auxiliaries
from bayesmiss.problem.estimate import Estimate, Findings
from bayesmiss.problem.options import Options
from bayesmiss.problem.problem import FAMILIES, Problem

# In the order in which results are shown.
ASSUMPTIONS = {
    "outcome_independent": "Given the covariates, being missing does not depend on the outcome",
    "mar": "Being missing depends only on what was seen (missing at random)",
    "selection": "Being missing follows a stated model that includes the missing value",
    "instrument": "Being missing may depend on anything but the instrument",
    "surrogate": "Given the true value, the surrogate bears on neither outcome nor being missing",
    "reference": "Those with a missing outcome are like the reference group",
    "naive": "Shortcuts that are known to be biased",
}
_NEEDS = {
    "instrument": "predicts {} but has no bearing of its own on whether it is seen",
    "surrogate": "stands in for {} and adds nothing once the true value is known",
}


def _always_suited(problem: Problem, options: Options) -> str | None:
    return None


@dataclass(frozen=True)
class Method:
    """One entry of the registry."""

    name: str
    assumption: str
    description: str
    home: str  # the module that has a function of this name
    options: tuple[str, ...]
    needs: str | None = None  # a role that must be filled
    missing_covariate: bool = True
    missing_outcome: bool = True
    for_outcome: "Method | None" = None  # what goes by this name when the outcome is missing
    families: tuple[str, ...] = FAMILIES
    several_incomplete: bool = False
    sampled: bool = False
    weights: bool = True  # and clusters
    offset: bool = True
    recommended: bool = False  # part of the default comparison
    # Why the default comparison leaves it out of a problem to which it does apply, if it does.
    unsuited: Callable[[Problem, Options], str | None] = _always_suited
    fallback: str | None = None  # what the default comparison adds if this one is in trouble
    partner: str | None = None  # the robust method, under the same assumption, that checks it
    at_maximum: str | None = None  # for a posterior, the method that maximises its likelihood
    rows_per_term: int = 5  # the complete rows that its large-sample errors need
    models_gaps: bool = False  # whether it gives the missing values a law, and an auxiliary's too
    needs_complete_rows: bool = True
    # Why the default comparison leaves it to be fitted on request, if it does.
    too_costly: Callable[[Problem], str | None] | None = None
    takes_surrogate: bool = False  # whether a surrogate serves it as an instrument
    function: Callable[[Problem, Options], Estimate] | None = None  # a user's own, in place of home
    takes_any: bool = False  # whether that has **keywords

    def takes(self, keyword: str) -> bool:
        return self.takes_any or keyword in self.options

    @property
    def all_options(self) -> tuple[str, ...]:
        """Its options, whichever column is missing."""
        other = self.for_outcome.options if self.for_outcome else ()
        return tuple(dict.fromkeys([*self.options, *other]))

    @property
    def uses_auxiliaries(self) -> bool:
        return self.assumption == "mar" or bool({"propensity_model", "mechanism"} & {*self.options})

    def variant(self, problem: Problem) -> "Method":
        return self.for_outcome if self.for_outcome and problem.outcome_is_missing else self

    def require_applicable(self, problem: Problem) -> None:
        """Refuse a problem that is not of this method's kind, and say what would make it so."""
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
                "This method is for a missing outcome with complete covariates, and here "
                f"{quoted(problem.missing_covariates)} has gaps."
            )
        if problem.family not in self.families:
            raise SpecificationError(
                f"This method is for the family {quoted(self.families)}, not '{problem.family}'. "
                "Use selection_mle."
            )
        stands_in = self.takes_surrogate and problem.roles.surrogate
        if self.needs and not getattr(problem.roles, self.needs) and not stands_in:
            raise SpecificationError(
                f"This method needs {self.needs}=: a fully observed column that "
                f"{_NEEDS[self.needs].format(quoted(problem.incomplete))}."
            )
        if problem.is_survey and not self.weights:
            raise SpecificationError(
                "This method cannot honour weights= or cluster=: a posterior takes the rows as "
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
                "have gaps. It applies if incomplete= names only one of them (which drops the rows "
                "that lack another), or if the formula keeps only one."
            )

    def run(self, problem: Problem, options: Options) -> Estimate:
        function = self.function or resolve_name(f"bayesmiss.{self.home}:{self.name}")
        found = Findings()
        if self.uses_auxiliaries and not self.models_gaps:
            problem = with_filled_auxiliaries(problem, found)
        estimate: Estimate = function(problem, options)
        estimate.findings.prepend(found)
        return estimate


_COVARIATES = ("covariate_model", "covariate_family", "dispersion")
_JOINT = (*_COVARIATES, "auxiliary_model")
_MECHANISM = ("mechanism", "mechanism_link")
_SAMPLER = ("priors", "sampler", "draws", "chains", "tune", "target_accept", "missing_draws")


def _instrument_method(name: str, description: str, **extra: Any) -> Method:
    return Method(
        name,
        "instrument",
        description,
        "estimators.instrument.estimators",
        _COVARIATES,
        needs="instrument",
        offset=False,
        missing_outcome=False,
        several_incomplete=True,
        **extra,
    )


def _shadow_method(name: str, description: str, *options: str, **extra: Any) -> Method:
    return Method(
        name,
        "instrument",
        description,
        "estimators.shadow.estimators",
        ("dispersion", "strata", "bandwidth", "covariate_law", *options),
        needs="instrument",
        offset=False,
        missing_covariate=False,
        **extra,
    )


def _heckman_method(name: str, description: str, home: str, **extra: Any) -> Method:
    return Method(
        name,
        "selection",
        description,
        home,
        ("selection_equation",),
        missing_covariate=False,
        families=("gaussian",),
        offset=False,
        unsuited=suitability.no_exclusion,
        **extra,
    )


def _surrogate_method(
    name: str, assumption: str, description: str, options: tuple[str, ...], **extra: Any
) -> Method:
    return Method(
        name,
        assumption,
        description,
        "estimators.instrument.surrogate",
        options,
        needs="surrogate",
        offset=False,
        missing_outcome=False,
        several_incomplete=True,
        **extra,
    )


def _augmented_method(name: str, description: str, *options: str, **extra: Any) -> Method:
    return Method(
        name,
        "outcome_independent",
        description,
        "estimators.augmented.estimators",
        ("propensity_model", "working_model", "working_family", *options),
        rows_per_term=20,
        missing_outcome=False,
        **extra,
    )


BUILT_IN = {
    method.name: method
    for method in [
        Method(
            "complete_case",
            "outcome_independent",
            "the ordinary regression on the complete rows",
            "estimators.complete_case",
            ("dispersion",),
            several_incomplete=True,
            recommended=True,
        ),
        _augmented_method("acc", "complete cases, augmented from a model of being observed"),
        _augmented_method(
            "acc2", "acc, weighted so that it is no less precise than complete cases"
        ),
        _augmented_method("xz1", "acc's equations by empirical likelihood, the propensity held"),
        _augmented_method(
            "xz2",
            "acc's equations and the propensity's by empirical likelihood",
            recommended=True,
            unsuited=suitability.lopsided,
            fallback="acc2",
        ),
        _augmented_method(
            "el",
            "the empirical likelihood of Che, Han and Lawless",
            "plug_in",
            "moments",
            "moments_start",
        ),
        _augmented_method("el2", "el without the working model's own equations"),
        Method(
            "mar_mle",
            "mar",
            "maximum likelihood with the missing values integrated out",
            "bayes.mle",
            _JOINT,
            partner="calibrated_ipw",
            models_gaps=True,
            too_costly=suitability.too_many_nodes,
            several_incomplete=True,
            recommended=True,
        ),
        Method(
            "mar_bayes",
            "mar",
            "the posterior with the missing values integrated out",
            "bayes.posterior.estimators",
            (*_JOINT, *_SAMPLER),
            partner="calibrated_ipw",
            at_maximum="mar_mle",
            models_gaps=True,
            several_incomplete=True,
            weights=False,
            sampled=True,
        ),
        Method(
            "mi",
            "mar",
            "multiple imputation, by chained equations or from a joint model",
            "estimators.engines",
            (*_JOINT, "engine", "imputations", "by", "reference", "bounds"),
            models_gaps=True,
            needs_complete_rows=False,
            partner="calibrated_ipw",
            several_incomplete=True,
            sampled=True,
            recommended=True,
        ),
        Method(
            "calibrated_ipw",
            "mar",
            "the complete rows, weighted to match all rows in splines of what was seen",
            "estimators.calibrated.at_random",
            (),
            rows_per_term=10,
            recommended=True,
        ),
        Method(
            "ipw",
            "mar",
            "the complete rows, weighted by the inverse of their chance of being complete",
            "estimators.weighting",
            ("propensity_model",),
            rows_per_term=20,
            several_incomplete=True,
        ),
        Method(
            "aipw",
            "mar",
            "the same, augmented so that either of two working models suffices",
            "estimators.weighting",
            ("propensity_model", "working_model", "working_family"),
            rows_per_term=20,
        ),
        Method(
            "selection_mle",
            "selection",
            "maximum likelihood of a selection model",
            "bayes.mle",
            (*_JOINT, *_MECHANISM),
            partner="instrumented_ipw",
            models_gaps=True,
            too_costly=suitability.too_many_nodes,
            several_incomplete=True,
            recommended=True,
            unsuited=suitability.unanchored,
        ),
        Method(
            "selection_bayes",
            "selection",
            "the posterior of a selection model",
            "bayes.posterior.estimators",
            (*_JOINT, *_MECHANISM, *_SAMPLER),
            partner="instrumented_ipw",
            at_maximum="selection_mle",
            models_gaps=True,
            several_incomplete=True,
            weights=False,
            sampled=True,
        ),
        _heckman_method(
            "heckman",
            "Heckman's model by maximum likelihood",
            "bayes.heckman",
            recommended=True,
            fallback="heckman_two_step",
        ),
        _heckman_method("heckman_two_step", "Heckman's two-step estimator", "estimators.heckman"),
        Method(
            "instrumented_ipw",
            "instrument",
            "the complete rows, weighted by a logistic mechanism that the instrument identifies",
            "estimators.calibrated.instrumented",
            ("mechanism",),
            needs="instrument",
            takes_surrogate=True,
            offset=False,
            rows_per_term=10,
            recommended=True,
        ),
        _instrument_method(
            "adjusted_score",
            "the adjusted score equations of Fang, Zhao and Shao",
            recommended=True,
            fallback="adjusted_score_tied",
        ),
        _instrument_method(
            "adjusted_score_tied",
            "the adjusted score with its two steps solved together",
            unsuited=suitability.nothing_to_tie,
        ),
        _shadow_method(
            "shadow",
            "the shadow-variable equations of Zhao and Ma",
            "working_mechanism",
            recommended=True,
            unsuited=suitability.too_many_windows,
        ),
        _instrument_method(
            "pseudo_likelihood",
            "the likelihood of the instrument given the rest, in the complete rows",
            for_outcome=_shadow_method("pseudo_likelihood", "that of Tang, Little and Raghunathan"),
        ),
        _surrogate_method(
            "surrogate", "surrogate", "Fang's estimating equations", _COVARIATES, recommended=True
        ),
        _surrogate_method(
            "surrogate_kernel",
            "surrogate",
            "the same, with a kernel for the complete covariates",
            (*_COVARIATES, "strata", "bandwidth"),
        ),
        _surrogate_method(
            "surrogate_substitution", "naive", "the surrogate in each gap", ("dispersion",)
        ),
        _surrogate_method(
            "single_imputation", "naive", "the expected value in each gap", _COVARIATES
        ),
    ]
}
METHODS = dict(BUILT_IN)  # and those that the user registers


def lookup(name: object) -> Method:
    if not isinstance(name, str) or name not in METHODS:
        raise SpecificationError(f"There is no method {name!r}. {suggestion(name, METHODS)}")
    return METHODS[name]


def available_methods() -> pd.DataFrame:
    """The methods, one to a row: what each assumes, what it needs and the keywords it takes."""
    return pd.DataFrame(
        {
            "method": method.name,
            "assumption": method.assumption,
            "description": method.description,
            "needs": method.needs or "",
            "missing_covariate": method.missing_covariate,
            "missing_outcome": method.missing_outcome or method.for_outcome is not None,
            "several_incomplete": method.several_incomplete,
            "sampled": method.sampled,
            "recommended": method.recommended,
            "options": ", ".join(method.all_options),
            "families": ", ".join(method.families),
            "weights": method.weights,
            "offset": method.offset,
        }
        for method in METHODS.values()
    )
