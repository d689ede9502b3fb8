"""The data, formula and roles of one analysis, checked once for every method."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayesmiss.data.rows import choose_rows
from bayesmiss.data.table import Column, Table, as_frame, find_gaps, make_table
from bayesmiss.errors import DataError, SpecificationError, quoted, suggestion
from bayesmiss.model.design import Design
from bayesmiss.model.formula import ModelFormula, parse_formula, require_columns, unique
from bayesmiss.model.options import Options
from bayesmiss.model.regression import Regression
from bayesmiss.numerics.glm import Glm
from bayesmiss.numerics.linalg import Array, sum_by

FAMILIES = ("gaussian", "binomial", "poisson")
_NOT_IN_FORMULA = {
    "surrogate": "a surrogate must say nothing about the outcome once the true value is known "
    "(an instrument may)",
    "exclusion": "an exclusion must not predict the outcome",
    "auxiliary": "its covariates are used already",
}


@dataclass(frozen=True)
class Roles:
    """Fully observed columns that have a part in the missingness assumptions."""

    instrument: tuple[str, ...] = ()
    surrogate: tuple[str, ...] = ()
    exclusion: tuple[str, ...] = ()
    auxiliary: tuple[str, ...] = ()

    @property
    def columns(self) -> tuple[str, ...]:
        return (*self.instrument, *self.surrogate, *self.exclusion, *self.auxiliary)


@dataclass(frozen=True, eq=False)
class Problem:
    """What every method is given. All arrays run over the rows in use, in the data's order."""

    formula: str
    parsed: ModelFormula
    outcome: Regression
    incomplete: tuple[str, ...]
    weights: Array
    index: pd.Index  # the rows' labels in the user's data
    positions: Array  # and their positions there
    roles: Roles = Roles()
    n_dropped: int = 0
    dropped_for: dict[str, int] = field(default_factory=dict)
    weighted: bool = False  # whether the weights are a survey's
    cluster: Array | None = None  # codes 0, 1, ...
    singled_out: str | None = None  # the incomplete column that may be missing not at random

    @property
    def table(self) -> Table:
        """The columns in use. A transformed outcome is there too, under its expression."""
        return self.outcome.design.table

    @property
    def family(self) -> str:
        return self.outcome.family

    @property
    def n(self) -> int:
        return len(self.weights)

    @property
    def covariates(self) -> tuple[str, ...]:
        return self.parsed.predictors.columns

    @property
    def outcome_columns(self) -> tuple[str, ...]:
        return unique([self.outcome.column, *self.parsed.response.columns])

    @property
    def outcome_is_missing(self) -> bool:
        return bool(np.isnan(self.outcome.v).any())

    @property
    def missing_covariates(self) -> tuple[str, ...]:
        return tuple(name for name in self.covariates if name in self.incomplete)

    @property
    def auxiliaries(self) -> tuple[str, ...]:
        """The columns outside the formula that may predict the missing values."""
        names = unique([*self.roles.instrument, *self.roles.surrogate, *self.roles.auxiliary])
        return tuple(name for name in names if name not in self.covariates)

    @property
    def not_at_random(self) -> str:
        """The column of the table that mechanisms and deltas are about."""
        name = self.singled_out or self.incomplete[0]
        return name if name in self.covariates else self.outcome.column

    @property
    def columns_with_gaps(self) -> tuple[str, ...]:
        """The incomplete columns, and the outcome as the formula writes it if that is one."""
        return unique([*self.incomplete, *[self.outcome.column] * self.outcome_is_missing])

    @property
    def is_survey(self) -> bool:
        """Whether only a sandwich gives right errors."""
        return self.weighted or self.cluster is not None

    def by_cluster(self, influence: Array, rows: Array | slice = slice(None)) -> Array:
        """Influence values summed to independent units."""
        if self.cluster is None:
            return influence
        return sum_by(self.cluster[rows], int(self.cluster.max()) + 1, influence)

    def sandwich(self, influence: Array, rows: Array | slice = slice(None)) -> Array:
        units = self.by_cluster(influence, rows)
        return units.T @ units

    @cached_property
    def seen(self) -> Array:
        """Mask of the complete rows."""
        seen = np.ones(self.n, dtype=bool)
        for name in self.incomplete:
            seen &= ~np.isnan(self.table[name].values)
        return seen

    @cached_property
    def complete_case_fit(self) -> Glm:
        return self.outcome.fit(self.seen, self.weights)

    def is_category(self, name: str) -> bool:
        return self.table[name].levels is not None or name in self.parsed.predictors.categories

    def is_discrete(self, name: str) -> bool:
        """Whether a column is matched exactly, where others are smoothed over."""
        return self.is_category(name) or len(np.unique(self.table[name].values)) <= 10

    def with_columns(self, columns: Table) -> "Problem":
        """The same problem, with more columns for working models to read."""
        design = replace(self.outcome.design, table={**self.table, **columns})
        return replace(self, outcome=replace(self.outcome, design=design))

    def take(self, rows: Array) -> "Problem":
        """The same problem on other rows, which may repeat. The terms keep their meaning."""
        return replace(
            self,
            outcome=self.outcome.take(rows),
            weights=self.weights[rows],
            index=self.index[rows],
            positions=self.positions[rows],
        )


def make_problem(
    formula: str,
    data: object,
    *,
    family: str = "gaussian",
    incomplete: Sequence[str] | None = None,
    roles: Sequence[Roles] = (Roles(),),
    options: Sequence[Options] = (),
) -> Problem:
    """Check the input and decide the rows.

    ``roles`` and ``options`` have an entry for each method. The columns of all of them count in
    choosing rows, so that every method gets the same ones.
    """
    if family not in FAMILIES:
        raise SpecificationError(f"There is no family {family!r}. {suggestion(family, FAMILIES)}")
    parsed = parse_formula(formula)
    frame = as_frame(data)
    require_columns(parsed.columns, frame.columns, "the formula")
    also = unique(name for each in options for name in each.columns)
    require_columns(also, frame.columns, "a working model")
    for each in roles:
        _check_roles(each, parsed, frame)
    with_role = unique(name for each in roles for name in each.columns)
    in_use = unique([*parsed.columns, *with_role, *also])

    gaps = {name: find_gaps(frame, name) for name in in_use}
    candidates = [name for name in parsed.columns if name not in with_role]
    modelled = [model.label for each in options for model in each.covariate_model]
    rows = choose_rows(gaps, candidates, incomplete, modelled)
    table = dict(
        make_table(frame.loc[rows.kept, list(in_use)], in_use, parsed.predictors.categories)
    )
    _add_outcome(table, parsed, family, rows.incomplete)
    design = Design.learn(parsed.predictors, table)
    label = parsed.label
    problem = Problem(
        formula=formula,
        parsed=parsed,
        outcome=Regression.build(label, label, table[label].values, family, design),
        incomplete=rows.incomplete,
        weights=np.ones(rows.kept.sum()),
        index=frame.index[rows.kept],
        positions=np.flatnonzero(rows.kept),
        roles=roles[0],
        n_dropped=int((~rows.kept).sum()),
        dropped_for=rows.dropped_for,
    )
    # Every method starts from this fit, so separation is refused here, once for all.
    _ = problem.complete_case_fit
    return problem


def _check_roles(roles: Roles, parsed: ModelFormula, frame: pd.DataFrame) -> None:
    for role, names in vars(roles).items():
        require_columns(names, frame.columns, f"{role}=")
        for name in names:
            if roles.columns.count(name) > 1:
                raise SpecificationError(f"Column '{name}' is given two roles. Keep one of them.")
            if name in parsed.response.columns:
                raise SpecificationError(
                    f"Column '{name}' cannot be the {role}: it is the outcome. Choose another."
                )
            if role in _NOT_IN_FORMULA and name in parsed.columns:
                raise SpecificationError(
                    f"Column '{name}' cannot be the {role}: it is in the formula, and "
                    f"{_NOT_IN_FORMULA[role]}. Take it out of the formula, or out of {role}=."
                )
            if frame[name].ndim == 1 and frame[name].nunique() == 1:
                raise DataError(
                    f"Column '{name}' cannot be the {role}: it has one value. Choose another."
                )
    others = [find_gaps(frame, name).sum() for name in parsed.columns if name not in roles.columns]
    for name in roles.instrument:
        count = find_gaps(frame, name).sum()
        if name in parsed.columns and count and not any(others):
            raise DataError(
                f"Column '{name}' cannot be the instrument: it is the formula's incomplete column, "
                f"missing in {count} of {len(frame)} rows. The instrument is another column, "
                "fully observed, that predicts it. Choose one, or leave out instrument=."
            )


def _add_outcome(
    table: dict[str, Column], parsed: ModelFormula, family: str, incomplete: Sequence[str]
) -> None:
    """Put the outcome, as the formula writes it, in the table as plain numbers."""
    label, columns = parsed.label, parsed.response.columns
    repeated = [name for name in columns if name in parsed.predictors.columns]
    if repeated and (len(columns) == 1 or set(repeated) & set(incomplete)):
        raise SpecificationError(
            f"Column {quoted(repeated)} is on both sides of the formula. Take it off one side, "
            "or make the outcome a column of its own."
        )
    if label in columns:
        levels, values = table[label].levels, table[label].values
        if levels is not None:
            raise DataError(
                f"The outcome '{label}' is text or a category ({quoted(levels, most=4)}), which "
                f"does not fit the {family} family. Recode it as numbers: 0 and 1 if binary."
            )
    else:
        matrix = Design.learn(parsed.response, table).matrix
        if matrix.shape[1] != 1:
            raise SpecificationError(
                f"The outcome '{label}' makes {matrix.shape[1]} columns. Write it as one number."
            )
        values = matrix[:, 0]
    other = np.setdiff1d(values[~np.isnan(values)], [0, 1])
    if family == "binomial" and len(other):
        raise DataError(
            f"The outcome '{label}' does not fit the binomial family, which needs 0 and 1: it "
            f"also holds {quoted((f'{value:g}' for value in other), most=3)}. Recode it with 1 "
            "for the event, or choose another family."
        )
    table[label] = Column(values)
