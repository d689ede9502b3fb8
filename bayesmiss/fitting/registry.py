"""Every method. Estimators are imported when first run."""

from typing import Any

import pandas as pd

from bayesmiss.errors import SpecificationError, suggestion
from bayesmiss.fitting import suitability
from bayesmiss.fitting.method import Method, any_family, is_canonical, is_normal, is_true_law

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
        cost=60,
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
        cost=60,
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
        serves=is_normal,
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
        cost=60,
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
        averages=False,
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
            prose="complete-case analysis",
            source="Little and Rubin, 2019",
            serves=any_family,
            averages=False,
        ),
        _augmented_method(
            "acc",
            "complete cases, augmented from a model of being observed",
            prose="augmented complete-case analysis",
            source="Bartlett and others, 2014",
            serves=is_canonical,
        ),
        _augmented_method(
            "acc2",
            "acc, weighted so that it is no less precise than complete cases",
            prose="optimally augmented complete-case analysis",
            source="Bartlett and others, 2014",
            serves=is_canonical,
        ),
        _augmented_method(
            "xz1",
            "acc's equations by empirical likelihood, the propensity held",
            prose="empirical likelihood with a fitted propensity",
            source="Xie and Zhang, 2017",
            serves=is_canonical,
        ),
        _augmented_method(
            "xz2",
            "acc's equations and the propensity's by empirical likelihood",
            recommended=True,
            unsuited=suitability.lopsided,
            fallback="acc2",
            prose="empirical likelihood with a jointly estimated propensity",
            source="Xie and Zhang, 2017",
            serves=is_canonical,
        ),
        _augmented_method(
            "el",
            "the empirical likelihood of Che, Han and Lawless",
            "plug_in",
            "moments",
            "moments_start",
            prose="empirical likelihood with working models",
            source="Che, Han and Lawless, 2020",
        ),
        _augmented_method(
            "el2",
            "el without the working model's own equations",
            prose="empirical likelihood with a reduced working model",
            source="Che, Han and Lawless, 2020",
        ),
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
            prose="maximum likelihood",
            source="Little and Rubin, 2019",
            serves=any_family,
            cost=60,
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
            prose="a Bayesian joint model",
            source="Little and Rubin, 2019",
            serves=is_true_law,
            cost=2500,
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
            prose="multiple imputation compatible with the analysis model",
            source="Bartlett and others, 2015",
            serves=any_family,
            cost=100,
        ),
        Method(
            "calibrated_ipw",
            "mar",
            "the complete rows, weighted to match all rows in splines of what was seen",
            "estimators.calibrated.at_random",
            (),
            rows_per_term=10,
            recommended=True,
            prose="calibrated inverse probability weighting",
            source="Deville and Särndal, 1992",
            serves=any_family,
        ),
        Method(
            "ipw",
            "mar",
            "the complete rows, weighted by the inverse of their chance of being complete",
            "estimators.weighting",
            ("propensity_model",),
            rows_per_term=20,
            several_incomplete=True,
            prose="inverse probability weighting",
            source="Robins, Rotnitzky and Zhao, 1994",
            serves=any_family,
        ),
        Method(
            "aipw",
            "mar",
            "the same, augmented so that either of two working models suffices",
            "estimators.weighting",
            ("propensity_model", "working_model", "working_family"),
            rows_per_term=20,
            prose="augmented inverse probability weighting",
            source="Robins, Rotnitzky and Zhao, 1994",
            serves=any_family,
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
            prose="a selection model fitted by maximum likelihood",
            source="Ibrahim, Lipsitz and Chen, 1999",
            serves=any_family,
            cost=60,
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
            prose="a Bayesian selection model",
            source="Ibrahim, Lipsitz and Chen, 1999",
            serves=is_true_law,
            cost=2500,
        ),
        _heckman_method(
            "heckman",
            "Heckman's model by maximum likelihood",
            "bayes.heckman",
            recommended=True,
            fallback="heckman_two_step",
            prose="Heckman's model fitted by maximum likelihood",
            source="Heckman, 1979",
            cost=60,
        ),
        _heckman_method(
            "heckman_two_step",
            "Heckman's two-step estimator",
            "estimators.heckman",
            prose="Heckman's two-step estimator",
            source="Heckman, 1979",
        ),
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
            prose="weighting calibrated through an instrument",
            source="D'Haultfoeuille, 2010",
            serves=any_family,
        ),
        _instrument_method(
            "adjusted_score",
            "the adjusted score equations of Fang, Zhao and Shao",
            recommended=True,
            fallback="adjusted_score_tied",
            prose="adjusted score equations",
            source="Fang, Zhao and Shao, 2018",
        ),
        _instrument_method(
            "adjusted_score_tied",
            "the adjusted score with its two steps solved together",
            unsuited=suitability.nothing_to_tie,
            prose="adjusted score equations solved in one step",
            source="Fang, Zhao and Shao, 2018",
        ),
        _shadow_method(
            "shadow",
            "the shadow-variable equations of Zhao and Ma",
            "working_mechanism",
            recommended=True,
            unsuited=suitability.too_many_windows,
            prose="shadow-variable estimating equations",
            source="Zhao and Ma, 2022",
        ),
        _instrument_method(
            "pseudo_likelihood",
            "the likelihood of the instrument given the rest, in the complete rows",
            for_outcome=_shadow_method("pseudo_likelihood", "that of Tang, Little and Raghunathan"),
            prose="a pseudo-likelihood",
            source="Tang, Little and Raghunathan, 2003",
        ),
        _surrogate_method(
            "surrogate",
            "surrogate",
            "Fang's estimating equations",
            _COVARIATES,
            recommended=True,
            prose="surrogate-based estimating equations",
            source="Fang, 2016",
            serves=is_canonical,
        ),
        _surrogate_method(
            "surrogate_kernel",
            "surrogate",
            "the same, with a kernel for the complete covariates",
            (*_COVARIATES, "strata", "bandwidth"),
            prose="kernel surrogate-based estimating equations",
            source="Fang, 2016",
        ),
        _surrogate_method(
            "surrogate_substitution",
            "naive",
            "the surrogate in each gap",
            ("dispersion",),
            prose="substitution of the surrogate",
            source="Fang, 2016",
            averages=False,
        ),
        _surrogate_method(
            "single_imputation",
            "naive",
            "the expected value in each gap",
            _COVARIATES,
            prose="single imputation",
            source="Fang, 2016",
            averages=False,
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
