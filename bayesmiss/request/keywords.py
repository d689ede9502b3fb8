"""Every keyword, declared once.

Validation, the search for columns, the docstrings, the command line and a type checker's view of
the public functions all come from this file, and from that of a trial's keywords.
"""

import inspect
import textwrap
from collections.abc import Callable, Iterable, Mapping
from typing import Annotated, Any, TypeVar, get_type_hints

from bayesmiss.request import parsers
from bayesmiss.request.estimands import parse_estimand
from bayesmiss.request.keyword import Keyword, Scope
from bayesmiss.request.trial_keywords import TrialKeywords

Names = str | Iterable[str]
Function = TypeVar("Function", bound=Callable[..., Any])


class Keywords(TrialKeywords, total=False):
    """Those of a function that has ``family`` and ``term`` as its own. None means the default."""

    # What is shown
    estimand: Annotated[
        Any,
        Keyword(
            "What to show in place of the coefficients: a contrast() or a marginal(), or a list "
            "of contrasts.",
            parse_estimand,
            scope="call",
            flag=list[str],
            flag_help="Write 'u + u:a', 'marginal()' or 'marginal(a, at=[0, 1], by=sex)'.",
        ),
    ]
    labels: Annotated[
        Mapping[str, str] | None,
        Keyword(
            "What tables, plots and reports call each column or term. A Stata, SPSS or SAS file's "
            "own labels are the default.",
            parsers.labels,
            scope="call",
            flag=list[str],
            flag_name="--label",
            flag_help="Write COLUMN=TEXT.",
        ),
    ]
    per: Annotated[
        Mapping[str, float] | None,
        Keyword(
            "By column, the number of its units for which to show its effect.",
            parsers.per,
            scope="call",
            flag=list[str],
            flag_help="Write COLUMN=NUMBER.",
        ),
    ]

    # The rows and the outcome
    event: Annotated[
        Any,
        Keyword(
            "The value of a binary outcome, or of Surv()'s last column, that counts as the event.",
            scope="call",
            is_word=True,
        ),
    ]
    ties: Annotated[
        str | None,
        Keyword(
            "A Cox model's rule for tied times: efron or breslow.",
            parsers.one_of("efron", "breslow"),
            scope="call",
            default="efron",
            is_word=True,
        ),
    ]
    incomplete: Annotated[
        Names | None,
        Keyword(
            "The only columns that may be missing; rows that lack another are dropped. By default, "
            "any of the formula's.",
            parsers.text_list,
            scope="call",
            flag=list[str],
        ),
    ]
    as_is: Annotated[
        Names | bool | None,
        Keyword(
            "Columns whose values mean what they show, though they look suspect; or True for all.",
            parsers.as_is,
            scope="call",
            default=False,
            flag=list[str],
            flag_help="Write COLUMN, or True.",
        ),
    ]
    not_at_random: Annotated[
        str | None,
        Keyword(
            "Of several incomplete columns, the one that mechanisms and delta are about. By "
            "default, the one with the most missing values.",
            parsers.column_name,
            scope="call",
        ),
    ]
    weights: Annotated[
        str | None, Keyword("A column of sampling weights.", parsers.column_name, scope="call")
    ]
    cluster: Annotated[
        str | None, Keyword("A column of cluster labels.", parsers.column_name, scope="call")
    ]
    design_strata: Annotated[
        str | None,
        Keyword(
            "A column of a survey's strata, within which the clusters are its PSUs.",
            parsers.column_name,
            scope="call",
        ),
    ]
    lonely_psu: Annotated[
        str | None,
        Keyword(
            "For a stratum with one PSU: fail, certainty, adjust or average.",
            parsers.one_of("fail", "certainty", "adjust", "average"),
            scope="call",
            default="fail",
            is_word=True,
        ),
    ]
    replicate_weights: Annotated[
        Names | None,
        Keyword(
            "A survey's replicate weights: their columns, or the part of their names before the "
            "number.",
            parsers.distinct_names,
            scope="call",
            flag=list[str],
        ),
    ]
    replicate_type: Annotated[
        str | None,
        Keyword(
            "How the replicate weights were made: JK1, JKn, JK2, BRR, Fay, SDR, ACS or other.",
            parsers.replicate_type,
            scope="call",
            is_word=True,
        ),
    ]
    replicate_rho: Annotated[
        float | None,
        Keyword(
            "Fay's coefficient, for replicate weights of that type.",
            parsers.between(0, 1),
            scope="call",
            flag=float,
        ),
    ]
    replicate_scale: Annotated[
        float | Iterable[float] | None,
        Keyword(
            "For replicate weights of the type JKn or other, the multiplier of a squared "
            "deviation: one number, or one for each replicate.",
            parsers.numbers,
            scope="call",
            is_word=True,
            flag=list[str],
            flag_help="Separate them with commas.",
        ),
    ]
    frequency_weights: Annotated[
        str | None,
        Keyword(
            "A column that says how many identical observations each row stands for.",
            parsers.column_name,
            scope="call",
        ),
    ]
    subpopulation: Annotated[
        str | None,
        Keyword(
            "The rows to analyse, such as 'age >= 65'. The others still count in a survey's "
            "design.",
            parsers.condition,
            scope="call",
        ),
    ]
    offset: Annotated[
        str | None,
        Keyword(
            "A count's log exposure: a column, or an expression such as 'np.log(years)'.",
            parsers.column_name,
            scope="call",
        ),
    ]

    # Roles
    instrument: Annotated[
        Names | None,
        Keyword(
            "A column that predicts the missing value, but not whether it is seen.",
            parsers.distinct_names,
            scope="role",
            flag=list[str],
        ),
    ]
    surrogate: Annotated[
        Names | None,
        Keyword(
            "A column outside the formula that stands in for the missing covariate.",
            parsers.distinct_names,
            scope="role",
            flag=list[str],
        ),
    ]
    exclusion: Annotated[
        Names | None,
        Keyword(
            "A column outside the formula that predicts only whether a value is seen.",
            parsers.distinct_names,
            scope="role",
            flag=list[str],
        ),
    ]
    auxiliary: Annotated[
        Names | None,
        Keyword(
            "A column outside the formula that may predict anything.",
            parsers.distinct_names,
            scope="role",
            flag=list[str],
        ),
    ]
    auxiliary_gaps: Annotated[
        str | None,
        Keyword(
            "What becomes of a row that lacks an auxiliary: keep or drop.",
            parsers.one_of("keep", "drop"),
            scope="call",
            default="keep",
            is_word=True,
        ),
    ]

    # Working models
    covariate_model: Annotated[
        Names | None,
        Keyword(
            "A covariate's model, such as 'u ~ w + z'. Give several for a chain.",
            parsers.formulas,
            is_formula=True,
            brings_columns=True,
            flag=list[str],
        ),
    ]
    covariate_family: Annotated[
        Names | None,
        Keyword(
            "The family of each covariate model, such as gaussian, binomial, categorical, "
            "lognormal or poisson.",
            parsers.covariate_families,
            is_word=True,
            flag=list[str],
        ),
    ]
    auxiliary_model: Annotated[
        Names | None,
        Keyword(
            "An auxiliary's model, such as 'a ~ y + u + z'.",
            parsers.formulas,
            is_formula=True,
            brings_columns=True,
            flag=list[str],
        ),
    ]
    mechanism: Annotated[
        str | None,
        Keyword(
            "What being observed depends on in a selection model, such as 'y + u'.",
            parsers.right_hand_side,
            is_formula=True,
            brings_columns=True,
        ),
    ]
    mechanism_link: Annotated[
        str | None,
        Keyword(
            "The mechanism's link: logit or probit.",
            parsers.one_of("logit", "probit"),
            default="logit",
            is_word=True,
        ),
    ]
    selection_equation: Annotated[
        str | None,
        Keyword(
            "What being observed depends on in Heckman's model, such as 'w + e'.",
            parsers.right_hand_side,
            is_formula=True,
            brings_columns=True,
        ),
    ]
    propensity_model: Annotated[
        str | None,
        Keyword(
            "What being observed depends on among fully observed columns, such as 'y + w'.",
            parsers.right_hand_side,
            is_formula=True,
            brings_columns=True,
        ),
    ]
    working_model: Annotated[
        str | None,
        Keyword(
            "The missing covariate among the complete rows, such as 'u ~ y + w'.",
            parsers.formula,
            is_formula=True,
            brings_columns=True,
        ),
    ]
    working_family: Annotated[
        str | None,
        Keyword(
            "The working model's family: a covariate's, or truncated_normal.",
            parsers.working_family,
            is_word=True,
        ),
    ]
    dispersion: Annotated[
        float | None,
        Keyword("The Gaussian error variance, if it is known.", parsers.between(0), flag=float),
    ]
    baseline_pieces: Annotated[
        int | None,
        Keyword(
            "In a Cox model's full likelihood, the pieces of each stratum's baseline hazard.",
            parsers.whole(1, 1000),
            flag=int,
        ),
    ]

    # The papers' estimators
    plug_in: Annotated[
        bool | None,
        Keyword(
            "For el: estimate the two working models separately.",
            parsers.one_of(False, True),
            default=False,
            flag=bool,
        ),
    ]
    moments: Annotated[
        Callable[..., Any] | None,
        Keyword(
            "For el: your own equations, as a function of (data, beta, theta).",
            parsers.moments,
            flag=None,
        ),
    ]
    moments_start: Annotated[
        Any, Keyword("For el: the starting values of that theta.", parsers.numbers, flag=None)
    ]
    working_mechanism: Annotated[
        str | float | None,
        Keyword(
            "For shadow: a guess at the log odds of being observed, such as '1 - 0.5*y'.",
            parsers.expression,
            is_formula=True,
        ),
    ]
    covariate_law: Annotated[
        Any,
        Keyword(
            "For shadow: empirical, kernel, parametric, a model such as 'z ~ w', or in Python a "
            "scipy distribution.",
            parsers.covariate_law,
            default="empirical",
            is_formula=True,
            flag=list[str],
        ),
    ]
    strata: Annotated[
        Names | None,
        Keyword("The columns that a kernel matches exactly.", parsers.text_list, flag=list[str]),
    ]
    bandwidth: Annotated[
        Mapping[str, float] | None,
        Keyword(
            "By column, the kernel's half-width.",
            parsers.bandwidth,
            flag=list[str],
            flag_help="Write COLUMN=VALUE.",
        ),
    ]

    # Multiple imputation
    engine: Annotated[
        str | None,
        Keyword(
            "For mi: auto, chained, or compatible, which takes the formula for the true law.",
            parsers.one_of("auto", "chained", "compatible"),
            default="auto",
            is_word=True,
        ),
    ]
    imputations: Annotated[
        int | None, Keyword("For mi: their number.", parsers.whole(2, 10_000), default=50, flag=int)
    ]
    by: Annotated[
        str | None,
        Keyword(
            "For mi: a column, such as the trial's arm, within whose levels to impute.",
            parsers.column_name,
        ),
    ]
    reference: Annotated[
        Any,
        Keyword(
            "The reference group for imputing: a level of by=, or {column: level}.",
            parsers.reference,
            flag_help="In a trial, write COLUMN=LEVEL.",
            brings_columns=True,
            is_word=True,
        ),
    ]
    bounds: Annotated[
        Any,
        Keyword(
            "For mi: the lowest and highest values to impute, alone or by column.",
            parsers.bounds,
            flag=list[str],
            flag_help="Write LOW,HIGH or COLUMN=LOW,HIGH, with an open end blank.",
        ),
    ]

    # Posteriors
    priors: Annotated[
        Mapping[str, Mapping[str, Any]] | None,
        Keyword(
            "Normal priors' means and SDs, by part of the model and term.",
            parsers.priors,
            flag_help="""Write JSON, such as '{"outcome": {"u": [0, 1]}}'.""",
        ),
    ]
    sampler: Annotated[
        str | None,
        Keyword(
            "nuts, or laplace, which is quicker and falls back on nuts if it is poor.",
            parsers.one_of("nuts", "laplace"),
            default="nuts",
            is_word=True,
        ),
    ]
    draws: Annotated[
        int | None,
        Keyword(
            "Posterior draws in each chain.", parsers.whole(20, 1_000_000), default=1000, flag=int
        ),
    ]
    chains: Annotated[
        int | None, Keyword("The number of chains.", parsers.whole(1, 100), default=2, flag=int)
    ]
    tune: Annotated[
        int | None,
        Keyword(
            "Warm-up draws in each chain.", parsers.whole(20, 1_000_000), default=200, flag=int
        ),
    ]
    target_accept: Annotated[
        float | None,
        Keyword(
            "The sampler's target acceptance rate.", parsers.between(0, 1), default=0.8, flag=float
        ),
    ]
    missing_draws: Annotated[
        bool | None,
        Keyword(
            "Whether to draw the missing values too, into idata.",
            parsers.one_of(False, True),
            default=False,
            flag=None,
        ),
    ]

    # Errors, and how the work is done
    cov_type: Annotated[
        str | None,
        Keyword(
            "auto (the sandwich where the data need it), model, robust or bootstrap; or, for "
            "conditional_mean, anchored.",
            parsers.one_of("auto", "model", "robust", "bootstrap", "anchored"),
            scope="every method",
            default="auto",
            is_word=True,
        ),
    ]
    bootstrap: Annotated[
        int | None,
        Keyword(
            "The number of resamples, if the errors are by the bootstrap.",
            parsers.whole(20, 100_000),
            scope="every method",
            default=200,
            flag=int,
        ),
    ]
    seed: Annotated[
        int | None,
        Keyword(
            "The seed of the sampler, the imputations and the bootstrap.",
            parsers.whole(0),
            scope="every method",
            default=0,
            flag=int,
        ),
    ]
    jobs: Annotated[
        int | None,
        Keyword(
            "Processes for the bootstrap or a comparison; by default several, if the job is long.",
            parsers.jobs,
            scope="call",
            flag=int,
        ),
    ]
    progress: Annotated[
        bool | None,
        Keyword(
            "Whether to report progress on stderr; by default only on a terminal.",
            scope="call",
            flag=bool,
        ),
    ]


class AllKeywords(Keywords, total=False):
    term: Annotated[
        str | None,
        Keyword("The term of interest.", parsers.column_name, scope="call", flag=None),
    ]
    family: Annotated[
        str | None,
        Keyword(
            "The outcome's law, such as gaussian, binomial or poisson.",
            parsers.outcome_family,
            scope="call",
            default="gaussian",
            is_word=True,
        ),
    ]


KEYWORDS: dict[str, Keyword] = {
    name: annotated.__metadata__[0]
    for name, annotated in get_type_hints(AllKeywords, include_extras=True).items()
}


def keywords_of_scope(scope: Scope) -> tuple[str, ...]:
    return tuple(name for name, keyword in KEYWORDS.items() if keyword.scope == scope)


def parsed(name: str, given: Mapping[str, Any]) -> Any:
    """One keyword's checked value among those given, or else its default's."""
    value = given.get(name, KEYWORDS[name].default)
    return None if value is None else KEYWORDS[name].parser(name, value)


def explains_keywords(function: Function) -> Function:
    """Add every keyword to a function's docstring."""
    lines = ["Other Parameters", "----------------"]
    for name, keyword in KEYWORDS.items():
        if name not in inspect.signature(function).parameters:
            lines += [name, textwrap.indent(textwrap.fill(keyword.explanation, 84), "    ")]
    function.__doc__ = "\n".join([inspect.cleandoc(function.__doc__ or ""), "", *lines])
    return function
