"""The methods for a trial with repeated visits."""

from typing import Any

from bayesmiss.families.binomial import BINOMIAL
from bayesmiss.families.family import Family
from bayesmiss.fitting.method import Method, is_normal

_COVARIANCE = ("covariance", "covariance_by", "reml")
_STRATEGY = ("strategy", "reference", "intercurrent")
_SELECTION = ("mechanism", "fixed_delta")
_SAMPLER = ("draws", "chains", "tune", "target_accept")


def _is_normal_or_logistic(family: Family) -> bool:
    return family.distribution.is_normal or family == BINOMIAL


def _method(
    name: str,
    assumption: str,
    description: str,
    module: str,
    options: tuple[str, ...],
    **extra: Any,
) -> Method:
    shared: dict[str, Any] = {"takes_family": is_normal, "weights": False, "offset": False}
    return Method(
        name,
        assumption,
        description,
        module,
        options,
        is_for_visits=True,
        missing_covariate=False,
        **(shared | extra),
    )


TRIAL_METHODS = {
    method.name: method
    for method in [
        _method(
            "mmrm",
            "mar",
            "the mixed model for repeated measures",
            "estimators.trial.mmrm",
            (*_COVARIANCE, "df"),
            recommended=True,
            prose="a mixed model for repeated measures",
            source="Mallinckrodt and others, 2008",
            title="Mixed model",
        ),
        _method(
            "ipw",
            "mar",
            "estimating equations, weighted by the inverse of the chance of staying",
            "estimators.trial.weighted",
            ("propensity_model",),
            takes_family=_is_normal_or_logistic,
            recommended=True,
            prose="weighted generalised estimating equations",
            source="Robins, Rotnitzky and Zhao, 1995",
            title="Weighted GEE",
        ),
        _method(
            "conditional_mean",
            "mar",
            "each missed visit's expected value under a strategy, with the jackknife",
            "estimators.trial.imputed",
            (*_COVARIANCE, *_STRATEGY),
            prose="conditional mean imputation with the jackknife",
            source="Wolbers and others, 2022",
            title="Conditional mean imputation",
        ),
        _method(
            "mi",
            "mar",
            "multiple imputation under a strategy",
            "estimators.trial.imputed",
            (*_COVARIANCE, *_STRATEGY, "imputations"),
            sampled=True,
            prose="multiple imputation from a model for repeated measures",
            source="Carpenter, Roger and Kenward, 2013",
            title="Multiple imputation",
        ),
        _method(
            "mar_bayes",
            "mar",
            "the posterior of the model for repeated measures",
            "bayes.dropout.estimators",
            _SAMPLER,
            sampled=True,
            prose="a Bayesian model for repeated measures",
            source="Little and Rubin, 2019",
            title="Bayesian mixed model",
        ),
        _method(
            "selection_mle",
            "selection",
            "maximum likelihood of Diggle and Kenward's model",
            "bayes.dropout.estimators",
            _SELECTION,
            prose="a selection model for dropout, fitted by maximum likelihood",
            source="Diggle and Kenward, 1994",
            title="Selection model",
        ),
        _method(
            "selection_bayes",
            "selection",
            "the posterior of Diggle and Kenward's model",
            "bayes.dropout.estimators",
            (*_SELECTION, *_SAMPLER),
            sampled=True,
            prose="a Bayesian selection model for dropout",
            source="Diggle and Kenward, 1994",
            title="Bayesian selection model",
        ),
        _method(
            "completers",
            "naive",
            "the subjects who were seen at every visit",
            "estimators.trial.shortcuts",
            (),
            prose="an analysis of the subjects seen at every visit",
            title="Completers",
        ),
        _method(
            "locf",
            "naive",
            "the last observation carried forward",
            "estimators.trial.shortcuts",
            (),
            prose="the last observation carried forward",
            title="Last observation carried forward",
        ),
    ]
}
