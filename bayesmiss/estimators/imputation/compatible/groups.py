"""The keywords for trials: which rows are imputed from which, and within what limits."""

from collections.abc import Collection, Mapping

import numpy as np

from bayesmiss.data.table import Table
from bayesmiss.errors import DataError, SpecificationError, quoted, suggestion
from bayesmiss.estimators.imputation.compatible.chains import Group
from bayesmiss.estimators.imputation.compatible.draws import Limits
from bayesmiss.nuisance.joint import JointModel
from bayesmiss.numerics.linalg import Array
from bayesmiss.problem.findings import Findings
from bayesmiss.problem.problem import Problem
from bayesmiss.request.options import Options

_MOST_GROUPS = 50


def groups(problem: Problem, options: Options, findings: Findings) -> list[list[Group]]:
    """For each fitted model, the group that it is fitted to and then any that borrow it."""
    observed = problem.complete
    name = options.by
    if isinstance(options.reference, Mapping):
        if name not in (None, *options.reference):
            raise SpecificationError("by= and reference= name different columns. Keep one.")
        (name,) = options.reference
    if name is None:
        if options.reference is not None:
            raise SpecificationError(
                "reference= needs its column: pass by='arm' as well, or reference={'arm': level}."
            )
        return [[Group(np.flatnonzero(observed), np.flatnonzero(~observed), {})]]
    column = problem.table[name]
    levels = levels_of(problem, name)

    def group(level: float) -> Group:
        own = column.values == level
        return Group(np.flatnonzero(own & observed), np.flatnonzero(own & ~observed), {})

    if options.reference is None:
        findings.note("setup", f"Imputed separately for each level of '{name}'.")
        return [[group(level)] for level in levels if len(group(level).rows)]
    given = options.reference[name] if isinstance(options.reference, Mapping) else options.reference
    labels = {column.label(level): level for level in levels}
    text = column.text_of(given, "reference")
    if text not in labels:
        raise SpecificationError(f"'{name}' has no level '{text}'. {suggestion(text, labels)}")
    if problem.missing_covariates:
        # The reference model would explain a treated row's outcome by its missing covariate.
        raise SpecificationError(
            f"reference= is for a missing outcome, but the covariate "
            f"{quoted(problem.missing_covariates)} has missing values. In a randomised trial, "
            "fill a baseline covariate's missing values with its overall mean first."
        )
    findings.note(
        "assumption",
        f"Every missing value is imputed from the model of the rows with '{name}' = {text}, as if "
        "its row were one of them. That is not missing at random. Rubin's standard errors keep "
        "the loss of information of a missing-at-random analysis, so they exceed the sampling "
        "error.",
    )
    control = group(labels[text])
    rest = np.flatnonzero((column.values != labels[text]) & ~observed)
    return [[control, Group(control.complete, rest, {name: labels[text]})]]


def levels_of(problem: Problem, name: str) -> Array:
    """Those of a column by which the rows are to be imputed apart."""
    if name in problem.incomplete or name in problem.outcome_columns:
        raise SpecificationError(
            f"'{name}' is incomplete or the outcome, so it cannot group the rows for imputation. "
            "Use a fully observed column, such as the trial's arm."
        )
    return few_levels(name, problem.table[name].values)


def few_levels(name: str, values: Array) -> Array:
    levels = np.unique(values)
    if len(levels) > _MOST_GROUPS:
        raise DataError(
            f"'{name}' has {len(levels)} values, and at most {_MOST_GROUPS} groups can be imputed "
            "apart. Use a column of a few levels."
        )
    return levels


def checked_bounds(
    table: Table, imputed: Collection[str], default: str, options: Options, findings: Findings
) -> dict[str, Limits]:
    """``bounds=`` by column. A pair with no name is for the column ``default``."""
    found = {}
    for given, (low, high) in options.bounds.items():
        name = default if given is None else given
        observed = table[name].values[~np.isnan(table[name].values)] if name in imputed else None
        if observed is None or table[name].levels is not None or len(np.unique(observed)) < 3:
            raise SpecificationError(
                f"bounds= names '{name}', which is not an incomplete continuous column or count "
                f"(the incomplete ones, as the formula writes them, are {quoted(imputed)})."
            )
        if (outside := (observed < low) | (observed > high)).any():
            raise DataError(
                f"{outside.sum()} observed value(s) of '{name}' lie outside bounds= ({low:g} to "
                f"{high:g}). Widen the bounds, or correct the data."
            )
        found[name] = low, high
        findings.note(
            "setup",
            f"Imputed values of '{name}' are kept from {low:g} to {high:g}.",
            columns=[name],
        )
    return found


def limits(joint: JointModel, options: Options, findings: Findings) -> dict[str, Limits]:
    """The same on the working scale."""
    links = {part.regression.column: part.regression for part in joint.incomplete_parts}
    numeric = [name for name, link in links.items() if not len(link.levels)]
    bounds = checked_bounds(joint.problem.table, numeric, joint.missing.column, options, findings)
    found = {}
    for name, (low, high) in bounds.items():
        floor = 0 if links[name].family.is_logged else -np.inf
        ends = links[name].on_scale(np.array([max(low, floor), high]))
        found[name] = float(ends[0]), float(ends[1])
    return found
