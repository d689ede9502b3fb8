"""The flags that several commands share."""

import json
import re
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from cyclopts import Parameter

import bayesmiss as bm

_SAVED = (".bayesmiss", ".zip")
_OUTPUTS = (".html", ".htm", ".docx", ".tex", ".md", ".csv", *_SAVED)
Numbers = Annotated[list[str] | None, Parameter(allow_leading_hyphen=True)]


@Parameter(name="*")
@dataclass
class Keywords:
    """The keywords of ``bm.fit`` and ``bm.compare``.

    Parameters
    ----------
    family
        gaussian, binomial or poisson.
    event
        The value of a binary outcome that counts as the event.
    not_at_random
        Of several incomplete columns, the one that mechanisms and delta are about.
    weights
        A column of sampling weights.
    cluster
        A column of cluster labels.
    offset
        A Poisson outcome's log exposure: a column, or an expression such as "np.log(years)".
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
    auxiliary_gaps
        keep (the default) or drop: what becomes of a row that lacks an auxiliary.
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
    engine
        For mi: chained, or compatible, which takes the formula for the true law.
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
        auto (the default: the sandwich where the data need it), model, robust or bootstrap.
    bootstrap
        Number of resamples for --cov-type bootstrap; 200 by default.
    jobs
        Processes for the bootstrap or a comparison; by default several, if the job is long.
    priors
        Normal priors as JSON, such as '{"outcome": {"u": [0, 1]}}'.
    sampler
        nuts (the default), or laplace, which is quicker and falls back on nuts if it is poor.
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
    event: str | None = None
    not_at_random: str | None = None
    weights: str | None = None
    cluster: str | None = None
    offset: str | None = None
    incomplete: list[str] | None = None
    instrument: list[str] | None = None
    surrogate: list[str] | None = None
    exclusion: list[str] | None = None
    auxiliary: list[str] | None = None
    auxiliary_gaps: str | None = None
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
    engine: str | None = None
    imputations: int | None = None
    by: str | None = None
    reference: str | None = None
    bounds: Numbers = None
    dispersion: float | None = None
    cov_type: str | None = None
    bootstrap: int | None = None
    jobs: int | None = None
    priors: str | None = None
    sampler: str | None = None
    draws: int | None = None
    chains: int | None = None
    tune: int | None = None
    target_accept: float | None = None
    seed: int = 0
    progress: bool | None = None

    @property
    def mentions(self) -> list[Any]:
        """The flags' values that may name columns."""
        skipped = (
            "family",
            "event",
            "reference",
            "covariate_family",
            "working_family",
            "cov_type",
            "engine",
            "auxiliary_gaps",
        )
        return [v for k, v in vars(self).items() if isinstance(v, str | list) and k not in skipped]

    def given(self) -> dict[str, Any]:
        """Those that differ from the defaults."""
        return {k: v for k, v in self.as_dict().items() if v != getattr(Keywords(), k)}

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
        if None in bounds and len(bounds) > 1:
            raise bm.SpecificationError(
                "With several --bounds, give each its column, as in --bounds score=0,100."
            )
        parsed = {"priors": priors, "bandwidth": pairs("bandwidth", self.bandwidth)}
        return vars(self) | parsed | {"bounds": bounds.pop(None, None) or bounds or None}


@Parameter(name="*", group="Reading the file")
@dataclass
class Reading:
    """The keywords of ``bm.read``.

    Parameters
    ----------
    na_values
        A code for missing, such as 999, or COLUMN=CODE for one column. Repeat it, or use commas.
    sheet
        A workbook's sheet; by default the one with the largest table.
    encoding
        Such as cp1252. By default it is found from the file, as are the next three.
    sep
        The character between cells, or "tab".
    decimal
        The decimal mark.
    header
        The line with the column names, counted from 1.
    labels
        Whether value labels make categories.
    """

    na_values: Numbers = None
    sheet: str | None = None
    encoding: str | None = None
    sep: str | None = None
    decimal: str | None = None
    header: int | None = None
    labels: bool = True

    def read(self, file: Path, *mentions: Any) -> Any:
        """The table, with its names put in the case and spacing that ``mentions`` gives them."""
        codes: dict[str | None, list[str]] = {}
        for text in self.na_values or []:
            name, _, own = text.rpartition("=")
            codes.setdefault(name.strip() or None, []).extend(own.split(","))
        frame = bm.read(file, **{**vars(self), "na_values": codes})
        commas = self.decimal == "," or any("decimal marks" in n for n in frame.attrs["notes"])
        for text in self.na_values or [] if commas else ():
            if re.search(r"(^|=)[-+]?\d+,\d+$", text):
                raise bm.SpecificationError(
                    f"--na-values {text} may be one code or two, since the file has decimal "
                    "commas. Write a decimal code with a point, and repeat the flag for several."
                )
        text, renamed = repr(mentions), {}
        for word in set(re.findall(r"(?<![\w.])[^\W\d]\w*(?![\w.(])", text)) - set(frame.columns):
            alike = [name for name in frame.columns if _folded(name) == _folded(word)]
            if len(alike) == 1 and not re.search(rf"(?<!\w){re.escape(alike[0])}(?!\w)", text):
                renamed[alike[0]] = word
        notes = [
            f"The column '{old}' was taken for '{new}'." for old, new in sorted(renamed.items())
        ]
        for sentence in [*frame.attrs["notes"], *notes]:
            say(f"Note: {sentence}")
        return frame.rename(columns=renamed)


def say(line: str) -> None:
    """To stderr, with any control characters from a user's file spelt out."""
    print(
        "".join(c if c.isprintable() or c.isspace() else repr(c)[1:-1] for c in line),
        file=sys.stderr,
    )


def _folded(name: str) -> str:
    return name.casefold().replace(" ", "_")


@Parameter(name="*", group="Output")
@dataclass
class Showing:
    """How a result is given.

    Parameters
    ----------
    format
        The summary as a table, or the estimates as csv or json.
    exponentiate
        Give odds or rate ratios.
    output
        Also write a report (.html, .docx, .tex, .md), the table (.csv), or the result for bm.load
        (.bayesmiss). Repeat it for several.
    """

    format: Literal["table", "csv", "json"] = "table"
    exponentiate: Annotated[bool, Parameter(negative=())] = False
    output: list[Path] | None = None

    def check(self, *inputs: Path) -> None:
        """Before a long fit, not after it."""
        for path in self.output or []:
            if path.suffix.lower() not in _OUTPUTS:
                raise bm.SpecificationError(
                    f"--output must end in one of {', '.join(_OUTPUTS)}, unlike '{path}'."
                )
            if not path.expanduser().parent.is_dir():
                raise bm.SpecificationError(
                    f"--output names '{path}', whose folder does not exist."
                )
            if any(path.exists() and each.exists() and path.samefile(each) for each in inputs):
                raise bm.SpecificationError(
                    f"--output would overwrite the data, '{path}'. Choose another name."
                )

    def write(self, result: Any, **options: Any) -> None:
        """``options`` are those of the result's report."""
        options |= {"exponentiate": True} if self.exponentiate else {}
        for path in self.output or []:
            written = (
                result.save(path)
                if path.suffix.lower() in _SAVED
                else result.report(path, **options)
            )
            print(f"Wrote {written.expanduser().resolve()}", file=sys.stderr)

    def require_no_ratios(self) -> None:
        if self.exponentiate:
            raise bm.SpecificationError("--exponentiate does not apply here. Leave it out.")

    def show(self, result: Any, report: dict[str, Any] | None = None, **options: Any) -> None:
        """``options`` are those of the summary, and ``report`` any more of the report's."""
        scale = {"exponentiate": True} if self.exponentiate else {}
        summary = result.summary(**options, **scale)
        if self.format == "table":
            print(summary)
        elif self.format == "csv":
            from bayesmiss.report.formats.spreadsheet import csv_text

            print(csv_text(result.tidy(**scale)), end="")
        else:
            # pandas' own JSON keeps a fixed number of decimals, which would turn 1e-20 into 0.
            table = result.tidy(**scale).astype(object)
            print(json.dumps(table.where(table.notna(), None).to_dict("records"), indent=2))
        # On a terminal the summary has just shown all of these.
        if self.format != "table" or not sys.stdout.isatty():
            from bayesmiss.report.summaries.estimates import cautions

            for line in cautions(result):
                print(line, file=sys.stderr)
        self.write(result, **options, **(report or {}))


def numbers(flag: str, texts: list[str] | None) -> list[float] | None:
    try:
        return [float(part) for text in texts or [] for part in text.split(",")] or None
    except ValueError:
        raise bm.SpecificationError(
            f"--{flag} takes numbers, not '{','.join(texts or [])}'."
        ) from None


def pairs(flag: str, texts: list[str] | None) -> dict[str, float] | None:
    pairs = {}
    for text in texts or []:
        name, _, value = text.rpartition("=")
        try:
            pairs[name.strip()] = float(value)
        except ValueError:
            raise bm.SpecificationError(f"--{flag} takes NAME=NUMBER, not '{text}'.") from None
    return pairs or None
