"""Curves for a trial: a shift of the imputed values, or a selection model of dropout."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesmiss.analysis.sensitivity.model import CurveModel, Refitter, Varied
from bayesmiss.analysis.sensitivity.subgroups import DeltaGroup, subgroups
from bayesmiss.data.spaces import stripped, with_stray_spaces
from bayesmiss.errors import DataError, SpecificationError
from bayesmiss.estimators.trial.imputed import ConditionalMean, MultipleImputation, TrialImputation
from bayesmiss.fitting.task import Task
from bayesmiss.nuisance.dropout import cut_records
from bayesmiss.nuisance.panel import Panel
from bayesmiss.numerics.linalg import Array
from bayesmiss.problem.conditions import EXAMPLE, Condition
from bayesmiss.problem.estimate import Estimate, Implied
from bayesmiss.problem.findings import Findings

TRIAL_METHODS_BY_KIND = {"shift": ("conditional_mean", "mi"), "selection": ("selection_mle",)}


@dataclass(frozen=True, eq=False)
class LastVisit:
    """Means are those of the last visit at which a delta acts, since outcomes change with time."""

    panel: Panel
    varied: Array  # mask of the rows on which delta acts

    @property
    def name(self) -> str:
        return self.panel.problem.outcome.label

    @property
    def quantity(self) -> str:
        return f"mean of '{self.name}' at the last visit"

    def mean(self, distribution: Implied, mask: Array | bool = True) -> float:
        return float(distribution.values[self._at_last(mask)[distribution.rows]].mean())

    def observed_mean(self, mask: Array | bool = True) -> float:
        problem = self.panel.problem
        observed = problem.table[problem.outcome.column].values[
            self._at_last(mask) & problem.complete
        ]
        return float(observed.mean()) if len(observed) else np.nan

    def _at_last(self, mask: Array | bool) -> Array:
        visits = np.arange(len(self.varied)) % self.panel.trial.n_visits
        return mask & (visits == visits[self.varied & mask].max())


@dataclass(frozen=True, eq=False)
class TrialModel(CurveModel):
    last_visit: LastVisit
    cumulative: bool = False

    @property
    def variable(self) -> Varied:
        return self.last_visit

    @property
    def reach(self) -> float:
        panel = self.last_visit.panel
        residuals = panel.y - np.nanmean(panel.y, axis=0)
        sd = float(np.nanstd(residuals)) * panel.unit
        if self.kind == "selection":
            return 2 / sd
        return (1.5 if self.cumulative else 3) * sd

    @property
    def meaning(self) -> str:
        name = f"'{self.variable.name}'"
        if self.kind == "selection":
            return (
                f"the change in the log odds of being seen at a visit for one unit more of {name}"
            )
        if self.cumulative:
            return f"added to the imputed {name} once more at each visit after leaving"
        return f"added to each imputed {name} after leaving"


class _Shift:
    def __init__(self, imputation: TrialImputation, *, cumulative: bool) -> None:
        self._imputation = imputation
        self.findings = imputation.findings
        steps = imputation.strategies.steps * ~imputation.panel.observed
        self.steps = steps if cumulative else np.minimum(steps, 1)

    def at(self, deltas: Array, /, *, influence: bool) -> tuple[Estimate, Implied]:
        panel = self._imputation.panel
        rows = np.flatnonzero(self.steps)
        shifts = self.steps * deltas.reshape(self.steps.shape) / panel.unit
        estimate, values = self._imputation.shifted(shifts)
        imputed = panel.problem.outcome.column_values(values.ravel()[rows])
        return estimate, Implied(rows, imputed, np.ones(len(rows)))


def trial_model(
    task: Task, frame: pd.DataFrame, kind: str, where: Any, cumulative: bool
) -> CurveModel:
    problem = task.problem
    name = task.method.name
    panel = Panel.of(task.problem)
    refitter: Refitter
    if kind == "shift":
        imputation = (MultipleImputation if name == "mi" else ConditionalMean)(
            problem, task.options
        )
        refitter = shift = _Shift(imputation, cumulative=cumulative)
        varied = shift.steps.ravel() > 0
        groups = _groups(where, frame, panel, varied)
    else:
        from bayesmiss.bayes.dropout.estimators import SelectionCurve

        kept = cut_records(problem, Findings())
        varied = (np.cumsum(~kept, axis=1) == 1).ravel()
        groups = _groups(where, frame, panel, varied)
        refitter = SelectionCurve(problem, task.options, [g.mask for g in groups if g.label])
    return TrialModel(name, kind, task, refitter, groups, LastVisit(panel, varied), cumulative)


def _groups(where: Any, frame: pd.DataFrame, panel: Panel, varied: Array) -> list[DeltaGroup]:
    if not varied.any():
        raise DataError(
            "No outcome is missing after a dropout or an intercurrent event, so there is nothing "
            "to vary."
        )
    entries = [] if where is None else where if isinstance(where, list | tuple) else [where]
    if not all(isinstance(entry, str | dict) for entry in entries):
        raise SpecificationError(
            f"where= cannot be a mask, as absent visits have no row. {EXAMPLE}"
        )
    names = {name for entry in entries for name in Condition.of(entry, frame, "where").columns}
    frame = stripped(frame, with_stray_spaces(frame, names, panel.problem.as_is))
    padded = panel.trial.grid.padded(frame, names)
    return subgroups(where, padded, panel.problem, varied, "an outcome is missing after leaving")
