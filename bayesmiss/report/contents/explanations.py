"""Each assumption in words that a clinician follows, and each method's source."""

from collections.abc import Iterable

from bayesmiss.errors import listing
from bayesmiss.fitting.registry import BUILT_IN, METHODS
from bayesmiss.records.fit import FitRecord

SHORT = {
    "outcome_independent": "Not related to the outcome",
    "mar": "Missing at random",
    "selection": "Selection model",
    "instrument": "Instrument",
    "surrogate": "Surrogate",
    "reference": "Like the reference group",
    "naive": "Known to be biased",
}
_PLAIN = {
    "outcome_independent": "Among people who are alike in the covariates, those with a record of "
    "{missing} have the same {outcome} as those without.",
    "mar": "Among people who are alike in everything that was recorded, {missing} is the same "
    "whether or not it was recorded. The reasons for the gaps are all in the data.",
    "selection": "The chance that {missing} was recorded may depend on its own value, but only in "
    "the way that a stated model describes, and the values follow an assumed distribution.",
    "instrument": "The chance that {missing} was recorded may depend on its own value in any way. "
    "But {instrument}, which predicts it, has no bearing of its own on that chance.",
    "surrogate": "{surrogate} stands in for {missing}. Once the true value is known, it says "
    "nothing more about {outcome} or about the chance that the value was recorded.",
    "reference": "People with a gap are like those of the reference group who are otherwise "
    "alike. This is not missing at random.",
    "naive": "No assumption makes this right. It is a common shortcut, shown for comparison only.",
}
_SOURCES = {
    "Bartlett and others, 2014": (
        "Bartlett JW, Carpenter JR, Tilling K, Vansteelandt S (2014). Improving upon the "
        "efficiency of complete case analysis when covariates are MNAR. Biostatistics 15, "
        "719-730."
    ),
    "Bartlett and others, 2015": (
        "Bartlett JW, Seaman SR, White IR, Carpenter JR (2015). Multiple imputation of "
        "covariates by fully conditional specification: accommodating the substantive model. "
        "Statistical Methods in Medical Research 24, 462-487."
    ),
    "Che, Han and Lawless, 2020": (
        "Che M, Han P, Lawless JF (2020). Improving estimation efficiency for regression with "
        "MNAR covariates. Biometrics 76, 270-280."
    ),
    "D'Haultfoeuille, 2010": (
        "D'Haultfoeuille X (2010). A new instrumental method for dealing with endogenous "
        "selection. Journal of Econometrics 154, 1-15."
    ),
    "Deville and Särndal, 1992": (
        "Deville JC, Särndal CE (1992). Calibration estimators in survey sampling. Journal of the "
        "American Statistical Association 87, 376-382."
    ),
    "Fang, 2016": (
        "Fang F (2016). Regression analysis with nonignorably missing covariates using surrogate "
        "data. Statistics and Its Interface 9, 123-130."
    ),
    "Fang, Zhao and Shao, 2018": (
        "Fang F, Zhao J, Shao J (2018). Imputation-based adjusted score equations in generalized "
        "linear models with nonignorable missing covariate values. Statistica Sinica 28, "
        "1677-1701."
    ),
    "Heckman, 1979": (
        "Heckman JJ (1979). Sample selection bias as a specification error. Econometrica 47, "
        "153-161."
    ),
    "Ibrahim, Lipsitz and Chen, 1999": (
        "Ibrahim JG, Lipsitz SR, Chen MH (1999). Missing covariates in generalized linear models "
        "when the missing data mechanism is non-ignorable. Journal of the Royal Statistical "
        "Society B 61, 173-190."
    ),
    "Little and Rubin, 2019": (
        "Little RJA, Rubin DB (2019). Statistical Analysis with Missing Data, 3rd edition. Wiley."
    ),
    "Morris, White and Crowther, 2019": (
        "Morris TP, White IR, Crowther MJ (2019). Using simulation studies to evaluate "
        "statistical methods. Statistics in Medicine 38, 2074-2102."
    ),
    "Robins, Rotnitzky and Zhao, 1994": (
        "Robins JM, Rotnitzky A, Zhao LP (1994). Estimation of regression coefficients when some "
        "regressors are not always observed. Journal of the American Statistical Association 89, "
        "846-866."
    ),
    "Sterne and others, 2009": (
        "Sterne JAC, White IR, Carlin JB, Spratt M, Royston P, Kenward MG, Wood AM, Carpenter JR "
        "(2009). Multiple imputation for missing data in epidemiological and clinical research: "
        "potential and pitfalls. BMJ 338, b2393."
    ),
    "Tang, Little and Raghunathan, 2003": (
        "Tang G, Little RJA, Raghunathan TE (2003). Analysis of multivariate missing data with "
        "nonignorable nonresponse. Biometrika 90, 747-764."
    ),
    "van Buuren, 2007": (
        "van Buuren S (2007). Multiple imputation of discrete and continuous data by fully "
        "conditional specification. Statistical Methods in Medical Research 16, 219-242."
    ),
    "Xie and Zhang, 2017": (
        "Xie Y, Zhang B (2017). Empirical likelihood in nonignorable covariate-missing data "
        "problems. International Journal of Biostatistics 13, 1-20."
    ),
    "Zhao and Ma, 2022": (
        "Zhao J, Ma Y (2022). A versatile estimation procedure without estimating the "
        "nonignorable missingness mechanism. Journal of the American Statistical Association "
        "117, 1916-1930."
    ),
}


def method_name(fit: FitRecord) -> str:
    """The registry's name for a fit, whatever its label."""
    return next(
        (spec.name for spec in fit.setting.call.specs if spec.label == fit.method), fit.method
    )


def in_plain_words(fit: FitRecord) -> str:
    setting = fit.setting
    outcome = setting.outcome
    if (
        fit.assumption == "outcome_independent"
        and any(name in outcome for name in setting.missing)
        and len(setting.missing) == 1
    ):
        return (
            f"Among people who are alike in the covariates, {outcome} is the same whether or not "
            "it was recorded."
        )
    words = _PLAIN[fit.assumption]
    if method_name(fit) == "instrumented_ipw":
        words = words.replace("in any way", "in the way that a logistic model describes")
    return words.format(
        missing=listing(setting.missing) or "each value",
        outcome=outcome,
        instrument=listing(setting.roles.instrument or setting.roles.surrogate) or "an instrument",
        surrogate=listing(setting.roles.surrogate) or "A surrogate",
    )


def keywords_of(fit: FitRecord) -> dict[str, object]:
    """The options that this fit took, from its own entry or from the call."""
    call, entry = fit.setting.call, METHODS.get(method_name(fit))
    own = next((spec.keywords for spec in call.specs if spec.label == fit.method), {})
    shared = {key: v for key, v in call.keywords.items() if entry and key in entry.all_options}
    return {key: value for key, value in {**shared, **own}.items() if value is not None}


def in_prose(fit: FitRecord) -> str:
    return _prose_and_source(fit)[0]


def cited(fit: FitRecord) -> str:
    prose, source = _prose_and_source(fit)
    return f"{prose} ({source})" if source else prose


def _prose_and_source(fit: FitRecord) -> tuple[str, str]:
    if fit.diagnostics.get("engine") == "chained":
        return "multiple imputation by chained equations", "van Buuren, 2007"
    if (entry := BUILT_IN.get(method_name(fit))) is None:
        return f"the method '{method_name(fit)}'", ""
    return entry.prose, entry.source


def references(texts: Iterable[str]) -> list[str]:
    """The sources that some text cites."""
    text = " ".join(texts)
    return [whole for short, whole in _SOURCES.items() if short in text]
