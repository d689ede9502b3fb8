"""An estimand, once it has met the data: the terms that a result will have."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from bayesmiss.data.table import Column, Table
from bayesmiss.errors import SpecificationError, quoted, suggestion
from bayesmiss.numerics.linalg import Array
from bayesmiss.problem.quantities import Quantities
from bayesmiss.problem.regression import Regression
from bayesmiss.request.estimands import Estimand, Marginal
from bayesmiss.request.parsers import number_between

_GRID = 9
_MOST_GROUPS = 50
_FEWEST_FOR_CURVE = 4


@dataclass(frozen=True, eq=False)
class Means:
    """Marginal means. Their *cells* run over the groups, an ordinal outcome's levels and ``at``."""

    column: str | None
    at: tuple[float, ...]  # as the table has them; one NaN if there is no column
    by: str | None
    groups: tuple[float, ...]  # likewise
    over_complete: bool
    has_ratios: bool
    quantities: Quantities

    def derived(self, cells: Array) -> tuple[Array, Array]:
        """The terms from the cells' means, and their derivatives in those."""
        values, blocks, count = [], [], len(self.at)
        against_first = np.eye(count)[1:] - np.eye(count)[0]
        for own in cells.reshape(-1, count):
            values += [own, against_first @ own]
            blocks.append(np.vstack([np.eye(count), against_first]))
            if self.has_ratios:
                values.append(against_first @ np.log(own))
                blocks[-1] = np.vstack([blocks[-1], against_first / own])
        return np.concatenate(values), block_diag(*blocks)


@dataclass(frozen=True, eq=False)
class Targets:
    quantities: Quantities
    means: Means | None = None
    matrix: Array | None = None  # that makes them from the means' terms, or else the coefficients

    @property
    def are_coefficients(self) -> bool:
        return self.means is None and self.matrix is None

    @classmethod
    def of(
        cls,
        estimand: Estimand,
        outcome: Regression,
        categories: Collection[str],
        visit: str | None = None,
        *,
        ratios: bool = True,
    ) -> "Targets":
        """``categories`` are the columns that the formula wraps in ``C()``.

        A trial's means may go by its ``visit`` even if the formula lacks that column.
        """
        model_matrix, means, matrix = outcome.model_matrix, None, None
        if estimand.marginal is not None and outcome.distribution.is_hazard:
            raise SpecificationError(
                "marginal() is not available for a Cox model, which leaves the baseline hazard "
                "out. Use contrast() for hazard ratios between any two kinds of row."
            )
        if estimand.marginal is not None:
            means = _means(estimand.marginal, outcome, categories, visit, ratios)
            quantities = means.quantities
        else:
            kept = list(range(outcome.width))
            if outcome.distribution.is_ordinal:
                # Its intercept is a cut point, and is shown with the others.
                kept = np.flatnonzero(~outcome.intercept).tolist()
                matrix = np.eye(outcome.width)[kept]
            if not kept:
                raise SpecificationError(
                    "An ordinal model with no covariate has no coefficient. For each level's "
                    "share, give estimand=bm.marginal()."
                )
            names, columns = (
                [model_matrix.names[j] for j in kept],
                [model_matrix.sources[j] for j in kept],
            )
            quantities = Quantities.of_coefficients(names, columns)
        if estimand.contrasts:
            quantities, weights = quantities.contrasted(estimand.contrasts)
            matrix = weights if matrix is None else weights @ matrix
        return cls(quantities, means, matrix)


def _means(
    asked: Marginal,
    outcome: Regression,
    categories: Collection[str],
    visit: str | None,
    ratios: bool,
) -> Means:
    table, covariates = outcome.model_matrix.table, outcome.model_matrix.terms.columns
    for name in filter(None, [asked.column, None if asked.by == visit else asked.by]):
        if name not in covariates:
            remedy = suggestion(name, covariates) if covariates else "Add it to the formula."
            raise SpecificationError(
                f"marginal() names '{name}', which is not a covariate of the formula, so the fit "
                f"says nothing of it. {remedy}"
            )
    if asked.by is not None and asked.by == asked.column:
        raise SpecificationError(f"marginal() cannot both set '{asked.by}' and group by it.")
    at = _values(asked, outcome, categories)
    groups = (np.nan,) if asked.by is None else _distinct(table[asked.by])
    if len(groups) > _MOST_GROUPS:
        raise SpecificationError(
            f"by= names '{asked.by}', which has {len(groups)} values. Use a column of a few levels."
        )

    def labels(name: str | None, values: Iterable[float]) -> list[str]:
        return [""] if name is None else [f"{name}={table[name].label(value)}" for value in values]

    distribution, observed = outcome.distribution, table[outcome.column].values
    is_share = outcome.family.is_binary or distribution.is_ordinal
    has_ratios = ratios and (not distribution.is_normal or bool(np.nanmin(observed) > 0))
    level, difference = (
        ("proportion", "proportion difference") if is_share else ("mean", "difference")
    )
    kinds: list[Any] = [("mean", level, 0), ("difference", difference, 1)]
    if has_ratios:
        kinds.append(("log_ratio", "log ratio", 1))
    names, scales, columns = [], [], []
    lines: dict[str, list[str]] = {}
    levels = labels(outcome.column if distribution.is_ordinal else None, outcome.levels)
    for cell in product(labels(asked.by, groups), levels):
        for kind, scale, first in kinds:
            insides = [
                ", ".join(filter(None, [v, *cell])) for v in labels(asked.column, at)[first:]
            ]
            own = [f"{kind}[{inside}]" if inside else kind for inside in insides]
            lines.setdefault(", ".join(filter(None, cell)), own)
            names += own
            scales += [scale] * len(own)
            # A joint test of the column is one of its differences.
            columns += [(str(asked.column),) if kind == "difference" else ()] * len(own)
    curve = None
    if (
        asked.column
        and len(at) >= _FEWEST_FOR_CURVE
        and not _is_category(asked.column, table, categories)
    ):
        curve = asked.column, list(at), lines
    said = _description(asked, outcome.label, is_share)
    quantities = Quantities(tuple(names), tuple(scales), tuple(columns), said, curve)
    return Means(
        asked.column, at, asked.by, groups, asked.over == "complete", has_ratios, quantities
    )


def _description(asked: Marginal, outcome: str, is_share: bool) -> str:
    share = "prevalence" if asked.column is None else "probability"
    said = f"Shown: the {share if is_share else 'mean'} of {outcome}"
    said += " in the complete rows' population" if asked.over == "complete" else " in all the rows"
    if asked.by is not None:
        said += f" of each level of {asked.by}"
    if asked.column is not None:
        said += f", with {asked.column} set to each value"
        said += ". Differences and ratios are against the first"
        said += " (pp: percentage points)" if is_share else ""
    return f"{said}."


def _distinct(column: Column) -> tuple[float, ...]:
    return tuple(np.unique(column.values[~np.isnan(column.values)]).tolist())


def _is_category(name: str, table: Table, categories: Collection[str]) -> bool:
    return table[name].levels is not None or name in categories


def _values(asked: Marginal, outcome: Regression, categories: Collection[str]) -> tuple[float, ...]:
    if (name := asked.column) is None:
        return (np.nan,)
    model_matrix = outcome.model_matrix
    column, distinct = model_matrix.table[name], _distinct(model_matrix.table[name])
    if _is_category(name, model_matrix.table, categories):
        by_label = {column.label(value): value for value in distinct}
        texts = list(by_label) if asked.at is None else [column.text_of(v, "at") for v in asked.at]
        if unknown := [text for text in texts if text not in by_label]:
            raise SpecificationError(
                f"'{name}' is never {quoted(unknown)}. {suggestion(unknown[0], by_label)}"
            )
        return tuple(by_label[text] for text in texts)
    if asked.at is not None:
        at = tuple(
            float(v)
            if isinstance(v, bool)
            else number_between(f"Each value of '{name}' in at=", v, -np.inf)
            for v in asked.at
        )
    elif len(distinct) <= _GRID:
        at = distinct
    else:
        low, high = np.nanquantile(column.values, [0.02, 0.98])
        digits = 1 - int(np.floor(np.log10(high - low or 1)))
        at = tuple(dict.fromkeys(np.linspace(low, high, _GRID).round(digits).tolist()))
    own = model_matrix.reads([name])
    row = np.isfinite(model_matrix.values[:, own]).sum(axis=1).argmax()
    found = model_matrix.at(np.full(len(at), row), {name: np.array(at)})
    if (bad := (~np.isfinite(found) & np.isfinite(model_matrix.values[row])).any(axis=1)).any():
        raise SpecificationError(
            f"The formula is undefined at {name} = {at[bad.argmax()]:g}. Change at=."
        )
    return at
