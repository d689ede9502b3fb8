"""The keywords that specify working models and tune methods, checked once."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, fields
from numbers import Integral, Real
from typing import Any

import numpy as np

from bayesmiss.errors import SpecificationError, suggestion
from bayesmiss.formulas.expression import Expression
from bayesmiss.formulas.terms import ModelFormula, Terms, parse_formula, parse_predictors, unique
from bayesmiss.progress import Notify, silent

COVARIATE_FAMILIES = ("gaussian", "binomial", "categorical", "lognormal", "poisson")
WORKING_FAMILIES = (*COVARIATE_FAMILIES, "truncated_normal", "negative_binomial")
Priors = Mapping[str, Mapping[str, tuple[float, float]]]


@dataclass(frozen=True, eq=False)
class Options:
    """One method's settings. The fields are the public keywords, parsed."""

    covariate_model: tuple[ModelFormula, ...] = ()
    covariate_family: tuple[str, ...] = ()
    auxiliary_model: tuple[ModelFormula, ...] = ()
    mechanism: Terms | None = None
    mechanism_link: str = "logit"
    selection_equation: Terms | None = None
    propensity_model: Terms | None = None
    working_model: ModelFormula | None = None
    working_family: str | None = None
    plug_in: bool = False
    moments: Callable[..., Any] | None = None
    moments_start: tuple[float, ...] = ()
    working_mechanism: Expression | None = None
    covariate_law: Any = "empirical"  # a name, formulas, or the user's own law(s)
    strata: tuple[str, ...] | None = None
    bandwidth: Mapping[str, float] = field(default_factory=dict)
    engine: str = "auto"
    imputations: int = 50
    by: str | None = None
    reference: Any = None  # a level of ``by``, or {column: level}
    bounds: Mapping[str | None, tuple[float, float]] = field(default_factory=dict)
    dispersion: float | None = None
    cov_type: str = "auto"
    bootstrap: int = 200
    priors: Priors = field(default_factory=dict)
    sampler: str = "nuts"
    draws: int = 1000
    chains: int = 2
    tune: int = 200
    target_accept: float = 0.8
    missing_draws: bool = False
    seed: int = 0
    jobs: int | None = None
    notify: Notify = silent
    as_given: tuple[Any, Mapping[str, Any]] = (
        None,
        {},
    )  # the data and keywords, for a user's method

    @classmethod
    def parse(cls, keywords: Mapping[str, Any]) -> "Options":
        return cls(**{name: _parse(name, value) for name, value in keywords.items()})

    def is_given(self, name: str) -> bool:
        """For an option that is empty by default."""
        return getattr(self, name) not in (None, ())

    def key(self, *names: str) -> tuple[str, ...]:
        """Equal for two methods that set these options alike."""
        return tuple(repr(getattr(self, name)) for name in names)

    @property
    def columns(self) -> tuple[str, ...]:
        """The data columns that the working models name."""
        models = [
            self.mechanism,
            self.selection_equation,
            self.propensity_model,
            self.working_model,
        ]
        models += [*self.covariate_model, *self.auxiliary_model]
        names = [name for model in models if model is not None for name in model.columns]
        names += list(self.reference) if isinstance(self.reference, Mapping) else []
        return unique([*names, *filter(None, [self.by])])

    @property
    def complete_columns(self) -> tuple[str, ...]:
        """Those of them that cannot be auxiliaries with gaps: no model could stand in for one."""
        return Options(
            covariate_model=self.covariate_model, by=self.by, reference=self.reference
        ).columns


# Every method takes these; the others only where the registry says so.
COMMON_OPTIONS = ("seed", "jobs", "cov_type", "bootstrap")
# Only the compatible engine of mi has a use for these.
COMPATIBLE_OPTIONS = (
    "covariate_model",
    "covariate_family",
    "auxiliary_model",
    "dispersion",
    "reference",
)
OPTION_NAMES = tuple(
    f.name for f in fields(Options) if f.name not in (*COMMON_OPTIONS, "notify", "as_given")
)


def text_list(keyword: str, value: Any) -> tuple[str, ...]:
    """Read a keyword that takes a string or a list of strings."""
    items = [value] if isinstance(value, str) else value
    # A pandas Series is iterable too, but holds a column's values where its name was wanted.
    if not (hasattr(items, "__iter__") and not hasattr(items, "iloc")) or not all(
        isinstance(item, str) for item in items
    ):
        raise SpecificationError(
            f"{keyword}= takes a string or a list of strings, not {type(value).__name__}. "
            "Give a column by its name."
        )
    return tuple(items)


def column_name(keyword: str, value: Any) -> str:
    names = text_list(keyword, value)
    if len(names) != 1:
        raise SpecificationError(f"{keyword}= takes the name of one column, not {value!r}.")
    return names[0]


def whole_number(keyword: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise SpecificationError(f"{keyword}= takes a whole number from {least} up, not {value!r}.")
    return int(value)


def number_between(keyword: str, value: Any, low: float, high: float = np.inf) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not low < float(value) < high:
        span = (
            f" above {low:g}" * (low > -np.inf)
            if high == np.inf
            else f" between {low:g} and {high:g}"
        )
        raise SpecificationError(f"{keyword} must be a number{span}, not {value!r}.")
    return float(value)


def _parse(keyword: str, value: Any) -> Any:
    match keyword:
        case "covariate_model" | "auxiliary_model":
            return tuple(parse_formula(text, keyword) for text in text_list(keyword, value))
        case "covariate_family":
            return tuple(_choice(keyword, v, COVARIATE_FAMILIES) for v in text_list(keyword, value))
        case "working_model":
            return parse_formula(value, keyword)
        case "working_family":
            return _choice(keyword, value, WORKING_FAMILIES)
        case "strata":
            return text_list(keyword, value)
        case "by":
            return column_name(keyword, value)
        case "reference":
            if isinstance(value, Mapping) and len(value) != 1:
                raise SpecificationError("reference= takes one level, or {column: level}.")
            return value
        case "bounds":
            pairs = value if isinstance(value, Mapping) else {None: value}
            return {name: _bounds(pair) for name, pair in pairs.items()}
        case "bandwidth":
            return _bandwidth(value)
        case "moments":
            if not callable(value):
                raise SpecificationError("moments= takes a function of (data, beta, theta).")
            return value
        case "moments_start":
            return tuple(number_between(keyword, v, -np.inf) for v in np.ravel(value).tolist())
        case "jobs":
            return None if value == -1 else whole_number(keyword, value, 1)
        case "working_mechanism":
            return Expression.parse(value, keyword)
        case "covariate_law":
            return _covariate_law(value)
        case "mechanism" | "selection_equation" | "propensity_model":
            return parse_predictors(value, keyword)
        case "mechanism_link":
            return _choice(keyword, value, ("logit", "probit"))
        case "engine":
            return _choice(keyword, value, ("auto", "chained", "compatible"))
        case "sampler":
            return _choice(keyword, value, ("nuts", "laplace"))
        case "cov_type":
            return _choice(keyword, value, ("auto", "model", "robust", "bootstrap"))
        case "missing_draws" | "plug_in":
            return _choice(keyword, value, (False, True))
        case "dispersion":
            return number_between(keyword, value, 0)
        case "target_accept":
            return number_between(keyword, value, 0, 1)
        case "priors":
            return _priors(value)
    return whole_number(keyword, value, {"seed": 0, "chains": 1, "imputations": 2}.get(keyword, 20))


def _choice(keyword: str, value: Any, choices: tuple[Any, ...]) -> Any:
    if value not in choices:
        raise SpecificationError(f"{keyword}= cannot be {value!r}. {suggestion(value, choices)}")
    return value


def _covariate_law(value: Any) -> Any:
    if isinstance(value, Mapping) or callable(value) or hasattr(value, "dist"):
        return value
    texts = text_list("covariate_law", value)
    if len(texts) == 1 and "~" not in texts[0]:
        return _choice("covariate_law", texts[0], ("empirical", "kernel", "parametric"))
    return tuple(parse_formula(text, "covariate_law") for text in texts)


def _bounds(pair: Any) -> tuple[float, float]:
    with suppress(TypeError, ValueError):
        low, high = pair
        low, high = -np.inf if low is None else float(low), np.inf if high is None else float(high)
        if low < high:
            return low, high
    raise SpecificationError(
        f"bounds= takes (lowest, highest), or a dict of those by column, not {pair!r}. Use None "
        "for an open end."
    )


def _bandwidth(value: Any) -> dict[str, float]:
    if not isinstance(value, Mapping):
        raise SpecificationError(
            f"bandwidth= takes half-widths by column, such as {{'w': 0.5}}, not {value!r}."
        )
    return {name: number_between(f"The bandwidth of '{name}'", h, 0) for name, h in value.items()}


def _priors(value: Any) -> Priors:
    try:
        priors = {
            part: {term: (float(mean), float(sd)) for term, (mean, sd) in terms.items()}
            for part, terms in value.items()
        }
    except (AttributeError, TypeError, ValueError):
        raise SpecificationError(
            "priors= takes a normal prior's (mean, sd) by part and term, such as "
            f"{{'outcome': {{'u': (0, 1)}}}}, not {value!r}."
        ) from None
    for terms in priors.values():
        for term, (mean, sd) in terms.items():
            if not np.isfinite(mean):
                raise SpecificationError(f"The prior mean of '{term}' must be finite, not {mean}.")
            number_between(f"The prior sd of '{term}'", sd, 0)
    return priors
