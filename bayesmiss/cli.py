"""The ``bayesmiss`` command. Heavy imports wait until a command runs."""

import json
import sys
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from cyclopts import App, CycloptsError, Parameter

import bayesmiss as bm

Format = Literal["table", "csv", "json"]
Numbers = Annotated[list[str] | None, Parameter(allow_leading_hyphen=True)]
_DEMOS: dict[str, dict[str, Any]] = {
    "nhanes_bodyfat": {
        "formula": "hypertension ~ body_fat + male + age",
        "family": "binomial",
        "instrument": "bmi",
        "methods": [
            "complete_case",
            "mar_mle",
            "mar_bayes",
            "selection_mle",
            "selection_bayes",
            "adjusted_score",
        ],
    },
    "mroz": {
        "formula": "lwage ~ educ + exper + I(exper**2)",
        "exclusion": ["nwifeinc", "age", "kidslt6", "kidsge6"],
        "methods": ["complete_case", "mar_mle", "selection_mle", "heckman", "heckman_two_step"],
    },
}
app = App(
    name="bayesmiss",
    help="Regression with missing data under several assumptions, and whether they agree.",
    version=bm.__version__,
    default_parameter=Parameter(negative_iterable=()),
    result_action="return_value",
)


@Parameter(name="*")
@dataclass
class Keywords:
    """The keywords of ``bm.fit`` and ``bm.compare``.

    Parameters
    ----------
    family
        gaussian, binomial or poisson.
    incomplete
        A column to treat as missing, or "all". By default, the one with the most gaps.
    instrument
        A column that predicts the missing value, but not whether it is seen.
    surrogate
        A column outside the formula that stands in for the missing covariate.
    exclusion
        A column outside the formula that predicts only whether a value is seen.
    auxiliary
        A column outside the formula that may predict anything.
    covariate_model
        A covariate's model, such as "u ~ w + z". Repeat it for a chain.
    covariate_family
        The family of each covariate model: gaussian, binomial, categorical, lognormal or poisson.
    auxiliary_model
        An auxiliary's model, such as "a ~ y + u + z".
    mechanism
        What being observed depends on in a selection model, such as "y + u".
    mechanism_link
        logit (the default) or probit.
    selection_equation
        What being observed depends on in Heckman's model, such as "w + e".
    propensity_model
        What being observed depends on among fully observed columns, such as "y + w".
    working_model
        The missing covariate among the complete rows, such as "u ~ y + w".
    working_family
        Its family: those of --covariate-family, truncated_normal or negative_binomial.
    plug_in
        For el: estimate the two working models separately.
    working_mechanism
        For shadow: a guess at the log odds of being observed, such as "1 - 0.5*y".
    covariate_law
        For shadow: empirical (the default), kernel, parametric, or a model such as "z ~ w".
    strata
        A column that the kernel matches exactly.
    bandwidth
        COLUMN=VALUE: the kernel's half-width.
    imputations
        For mi: their number; 50 by default.
    by
        For mi: a column, such as the trial's arm, within whose levels to impute.
    reference
        For mi: the level of --by from whose model everyone is imputed.
    bounds
        For mi: LOW,HIGH or COLUMN=LOW,HIGH. Leave an end blank to keep it open.
    dispersion
        The Gaussian error variance, if it is known.
    cov_type
        model (each method's own; the default), robust or bootstrap.
    bootstrap
        Number of resamples for --cov-type bootstrap; 200 by default.
    jobs
        Processes for the bootstrap; by default every core, if the job is long.
    priors
        Normal priors as JSON, such as '{"outcome": {"u": [0, 1]}}'.
    draws
        Posterior draws in each chain; 1000 by default.
    chains
        Number of chains; 2 by default.
    tune
        Warm-up draws in each chain; 200 by default.
    target_accept
        The sampler's target acceptance rate; 0.8 by default.
    seed
        Seed of the sampler, the imputations and the bootstrap.
    progress
        Report progress on stderr; by default only on a terminal.
    """

    family: str = "gaussian"
    incomplete: list[str] | None = None
    instrument: list[str] | None = None
    surrogate: list[str] | None = None
    exclusion: list[str] | None = None
    auxiliary: list[str] | None = None
    covariate_model: list[str] | None = None
    covariate_family: list[str] | None = None
    auxiliary_model: list[str] | None = None
    mechanism: str | None = None
    mechanism_link: str | None = None
    selection_equation: str | None = None
    propensity_model: str | None = None
    working_model: str | None = None
    working_family: str | None = None
    plug_in: Annotated[bool | None, Parameter(negative=())] = None
    working_mechanism: str | None = None
    covariate_law: list[str] | None = None
    strata: list[str] | None = None
    bandwidth: list[str] | None = None
    imputations: int | None = None
    by: str | None = None
    reference: str | None = None
    bounds: Numbers = None
    dispersion: float | None = None
    cov_type: str | None = None
    bootstrap: int | None = None
    jobs: int | None = None
    priors: str | None = None
    draws: int | None = None
    chains: int | None = None
    tune: int | None = None
    target_accept: float | None = None
    seed: int = 0
    progress: bool | None = None

    def as_dict(self) -> dict[str, Any]:
        try:
            priors = self.priors and json.loads(self.priors)
        except json.JSONDecodeError as error:
            raise bm.SpecificationError(
                f"--priors is not JSON ({error.msg}). Write it as "
                """'{"outcome": {"u": [0, 1]}}'."""
            ) from None
        bounds = {}
        for text in self.bounds or []:
            name, _, ends = text.rpartition("=")
            bounds[name or None] = [end.strip() or None for end in ends.split(",")]
        parsed = {"priors": priors, "bandwidth": _pairs("bandwidth", self.bandwidth)}
        return vars(self) | parsed | {"bounds": bounds.pop(None, None) or bounds or None}


@app.command
def demo(
    *,
    data: Literal["nhanes_bodyfat", "mroz"] = "nhanes_bodyfat",
    format: Format = "table",
    progress: bool = True,
) -> None:
    """Compare several assumptions on real data.

    Parameters
    ----------
    data
        nhanes_bodyfat, where a covariate is missing for 29% of adults, or mroz, where the outcome
        (a wage) is missing for the 43% of women who did not work.
    format
        The summary as a table, or the estimates as csv or json.
    progress
        Report progress on stderr.
    """
    result = bm.compare(data=bm.datasets.load(data), progress=progress, **_DEMOS[data])
    _show(result, result.summary(), format)


@app.command
def fit(
    file: Path,
    formula: str,
    /,
    *,
    method: str,
    format: Format = "table",
    keywords: Keywords | None = None,
) -> None:
    """Fit one method. The exit status is 1 if it does not converge.

    Parameters
    ----------
    file
        A CSV file with a header row; blank cells and NA are missing.
    formula
        Such as "y ~ u + z".
    method
        Such as complete_case, mar_mle, selection_bayes or adjusted_score.
    format
        The summary as a table, or the estimates as csv or json.
    """
    result = bm.fit(formula, _read(file), method=method, **(keywords or Keywords()).as_dict())
    _show(result, result.summary(), format)
    if not result.converged:
        sys.exit(1)


@app.command
def compare(
    file: Path,
    formula: str,
    /,
    *,
    method: list[str] | None = None,
    margin: list[str] | None = None,
    format: Format = "table",
    keywords: Keywords | None = None,
) -> None:
    """Fit several methods to the same rows, and say whether they agree.

    Parameters
    ----------
    file
        A CSV file with a header row; blank cells and NA are missing.
    formula
        Such as "y ~ u + z".
    method
        Repeat it for each method, or give "all". By default, one for each assumption.
    margin
        TERM=VALUE: the largest difference in that coefficient that would not matter.
    format
        The summary as a table, or the estimates as csv or json.
    """
    margins = _pairs("margin", margin)
    result = bm.compare(formula, _read(file), methods=method, **(keywords or Keywords()).as_dict())
    _show(result, result.summary(margins), format)


@app.command
def sensitivity(
    file: Path,
    formula: str,
    /,
    *,
    term: str,
    kind: Literal["selection", "shift"] = "selection",
    delta: Numbers = None,
    where: list[str] | None = None,
    null: float = 0.0,
    delta_prior: Numbers = None,
    format: Format = "table",
    keywords: Keywords | None = None,
) -> None:
    """Find how far from missing at random the truth must be to change a conclusion.

    Parameters
    ----------
    file
        A CSV file with a header row; blank cells and NA are missing.
    formula
        Such as "y ~ u + z".
    term
        The coefficient to follow.
    kind
        selection: delta changes the log odds of being observed. shift: it moves imputed values.
    delta
        Values to try, such as -1,0,1. By default, a range that suits the data.
    where
        The rows to which delta applies, such as "arm == 1". Give it twice for two groups.
    null
        The value against which tipping points are found.
    delta_prior
        MEAN,SD of a normal prior over which to average.
    format
        The summary as a table, or the curve as csv or json.
    """
    result = bm.sensitivity(
        formula,
        _read(file),
        term=term,
        kind=kind,
        delta=_numbers("delta", delta),
        where=where,
        null=null,
        delta_prior=_numbers("delta-prior", delta_prior),
        **(keywords or Keywords()).as_dict(),
    )
    _show(result, result.summary(), format)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command. Bad input gives one message and exit status 2."""
    try:
        with warnings.catch_warnings():
            # _show prints these, without Python's file and line.
            warnings.simplefilter("ignore", bm.BayesmissWarning)
            app(arguments, exit_on_error=False, print_error=False)
    except (bm.BayesmissError, CycloptsError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)


def _read(file: Path) -> Any:
    from bayesmiss.data.plain_csv import read_plain_csv

    return read_plain_csv(file)


def _numbers(flag: str, texts: list[str] | None) -> list[float] | None:
    try:
        return [float(part) for text in texts or [] for part in text.split(",")] or None
    except ValueError:
        raise bm.SpecificationError(
            f"--{flag} takes numbers, not '{','.join(texts or [])}'."
        ) from None


def _pairs(flag: str, texts: list[str] | None) -> dict[str, float] | None:
    pairs = {}
    for text in texts or []:
        name, _, value = text.rpartition("=")
        try:
            pairs[name.strip()] = float(value)
        except ValueError:
            raise bm.SpecificationError(f"--{flag} takes NAME=NUMBER, not '{text}'.") from None
    return pairs or None


def _show(result: Any, summary: str, format: Format) -> None:
    if format == "table":
        print(summary)
    elif format == "csv":
        print(result.tidy().to_csv(index=False, lineterminator="\n"), end="")
    else:
        # pandas' own JSON keeps a fixed number of decimals, which would turn 1e-20 into 0.
        table = result.tidy().astype(object)
        print(json.dumps(table.where(table.notna(), None).to_dict("records"), indent=2))
    # On a terminal the summary has just shown all of these.
    if format != "table" or not sys.stdout.isatty():
        from bayesmiss.report.text import cautions

        for line in cautions(result):
            print(line, file=sys.stderr)
