"""Whose curve it is: the method that is refitted at each delta, and the words for that delta."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayesmiss.analysis.sensitivity.censoring import censoring_model
from bayesmiss.analysis.sensitivity.model import CurveModel, Refitter
from bayesmiss.analysis.sensitivity.subgroups import DeltaGroup, subgroups
from bayesmiss.analysis.sensitivity.trial import TRIAL_METHODS_BY_KIND, trial_model
from bayesmiss.errors import ConvergenceError, DataError, SpecificationError, quoted, suggestion
from bayesmiss.estimators.imputation.chained.estimator import ShiftedChain, TiltedChain
from bayesmiss.estimators.imputation.compatible.estimators import CompatibleImputation
from bayesmiss.estimators.imputation.engines import choose_engine
from bayesmiss.estimators.weighting.at_random import Calibration
from bayesmiss.families.family import Family
from bayesmiss.fitting.plan import plan
from bayesmiss.fitting.registry import BUILT_IN
from bayesmiss.fitting.replication import ReplicatedCalibration
from bayesmiss.fitting.task import Task, method
from bayesmiss.problem.findings import Findings
from bayesmiss.problem.variable import MissingVariable
from bayesmiss.progress import Notify, silent
from bayesmiss.request.curve_keywords import CurveRequest
from bayesmiss.request.options import COMPATIBLE_OPTIONS
from bayesmiss.request.request import MethodSpec, Request

METHODS_BY_KIND = {
    "selection": ("calibrated_ipw", "selection_mle", "mi"),
    "shift": ("mi",),
    "censoring": ("mi",),
}
_FAILURES = (ConvergenceError, np.linalg.LinAlgError)


@dataclass(frozen=True, eq=False)
class MissingValueModel(CurveModel):
    shifted_family: Family | None = None  # the law by which a shifted variable is imputed

    @property
    def variable(self) -> MissingVariable:
        return MissingVariable(self.task.problem)

    @property
    def reach(self) -> float:
        variable = self.variable
        observed = variable.in_steps(variable.observed)
        if (family := self.shifted_family) is None:
            return (
                3 / float(np.ptp(observed))
                if len(variable.levels) == 2
                else 2 / float(observed.std())
            )
        if family.distribution.has_levels:
            return 3.0
        return (
            1.0 if family.distribution.is_count else 1.5 * float(family.transformed(observed).std())
        )

    @property
    def is_rough(self) -> bool:
        return self.kind == "selection" and self.method == "mi"

    @property
    def moves_in_steps(self) -> bool:
        shifted = self.shifted_family
        return self.is_rough or (shifted is not None and not shifted.distribution.is_continuous)

    @property
    def meaning(self) -> str:
        variable = self.variable
        name = f"'{self.variable.name}'"
        if (family := self.shifted_family) is not None:
            what = name
            if family.distribution.is_binary:
                scale = "log odds" if family.distribution.is_canonical else "probit"
                what = f"the {scale} of {name} = {variable.upper_level}"
            elif family.distribution.is_ordinal:
                what = f"the log odds of each higher level of {name}"
            elif family.is_logged:
                what = f"the logarithm of {name}"
            elif family.distribution.is_count:
                what = f"the log mean of {name}"
            return f"added to {what} where it is missing"
        unit = f"one unit more of {name}"
        if variable.is_ordered:
            unit = f"one step up in {name}"
        elif len(variable.levels) and np.ptp(variable.levels) == 1:
            unit = f"{name} = {variable.upper_level}"
        scale = "probit" if self.task.options.mechanism_link == "probit" else "log odds"
        return f"the change in the {scale} of being observed for {unit}"


@dataclass(frozen=True, eq=False)
class CurvePlanner:
    """The curve's method is one more method of the request, and so has the same rows."""

    request: Request
    asked: CurveRequest
    entry: MethodSpec  # holds the keywords that are for the curve's method alone
    notify: Notify = silent

    @property
    def kind(self) -> str:
        return self.asked.kind

    @property
    def has_prior(self) -> bool:
        return self.asked.delta_prior is not None

    def model(self) -> CurveModel:
        """The curve of the method that is named, or else of the one that suits."""
        name = self.asked.method
        if self.asked.cumulative and not (self.request.has_visits and self.kind == "shift"):
            raise SpecificationError(
                "cumulative= is for kind='shift' with subject= and visit=. Leave it out."
            )
        if self.request.has_visits:
            return self._trial_model()
        self._require_among(METHODS_BY_KIND[self.kind])
        if self.kind == "censoring":
            return self._censoring_model()
        if self.asked.follow_up is not None:
            raise SpecificationError(
                "follow_up= is for kind='censoring'. Add that, or leave it out."
            )
        if name is not None or self.kind == "shift":
            return self._model(self._task(name or "mi"))
        if (reason := self._reason_for_likelihood()) is None:
            task = self._task("mi")
            if not task.problem.has_several_incomplete:
                task = self._task("calibrated_ipw")
            try:
                return self._model(task)
            except _NoCurveError as error:
                if task.problem.sampling.replicates is not None:
                    raise
                reason = f"the fit by {task.label} fails at 0. {error.cause}"
        model = self._model(self._task("selection_mle"))
        model.refitter.findings.note_first(
            "setup", f"The curve is that of selection_mle, because {reason}"
        )
        return model

    def trial_task(self) -> Task:
        choices = TRIAL_METHODS_BY_KIND.get(self.kind, ())
        if self.asked.follow_up is not None or not choices:
            raise SpecificationError("A trial's visits have no censoring. Use kind='shift'.")
        self._require_among(choices)
        task = self._planned(self.request, self.asked.method or choices[0], self.entry.keywords)
        task.require_applicable()
        return task

    def _require_among(self, choices: Sequence[str]) -> None:
        if (name := self.asked.method) is not None and name not in choices:
            raise SpecificationError(
                f"method= cannot be {name!r} for kind='{self.kind}'. {suggestion(name, choices)}"
            )

    def _trial_model(self) -> CurveModel:
        task = self.trial_task()
        asked = self.asked
        try:
            return trial_model(task, self.request.frame, self.kind, asked.where, asked.cumulative)
        except _FAILURES as error:
            raise _NoCurveError(str(error)) from None

    def _censoring_model(self) -> CurveModel:
        if self.has_prior:
            raise SpecificationError("delta_prior= is not for kind='censoring'. Leave it out.")
        task = self._task("mi")
        _require_refits(task)
        return censoring_model(task, self.request.frame, self.asked.where, self.asked.follow_up)

    def _reason_for_likelihood(self) -> str | None:
        given = set(self.request.named(self.entry))
        if self.request.specs and "mechanism" not in self.entry.named:
            given.discard("mechanism")
        if named := [name for name in BUILT_IN["selection_mle"].options if name in given]:
            return f"{named[0]}= is given."
        of_sampler = [name for name in BUILT_IN["selection_bayes"].options if name in given]
        if of_sampler and self.has_prior and not self.request.specs:
            raise SpecificationError(
                f"{of_sampler[0]}= is not used, as the default curve is averaged over delta_prior= "
                "without sampling. Leave it out, or give method='selection_mle'."
            )
        return None

    def _task(self, label: str) -> Task:
        request = self.request
        own = dict(self.entry.keywords)
        if self.kind == "selection":
            # There bounds only say which implied values are impossible.
            own.pop("bounds", None)
            if not request.specs:
                request = request.updated({"bounds": None})
        name = "selection_bayes" if label == "selection_mle" and self.has_prior else label
        task = self._planned(request, name, own)
        if task.problem.complete.all() and self.kind != "censoring":
            said = "Nothing is missing in the rows in use, so there is nothing to vary."
            if task.problem.distribution.is_hazard:
                said += " For the censored, give kind='censoring'."
            raise DataError(said)
        return replace(task, label=label)

    def _planned(self, request: Request, name: str, own: Mapping[str, Any]) -> Task:
        spec = method(name, **{**self._unlike_the_comparison(name), **own})
        task = plan(request.with_methods([spec, *request.specs]))[0]
        if task.options.cov_type == "bootstrap":
            raise SpecificationError("A curve cannot be bootstrapped. Use cov_type='robust'.")
        return task.reporting_to(self.notify)

    def _unlike_the_comparison(self, name: str) -> dict[str, Any]:
        """Overrides of a comparison's options that are meant for its own fits."""
        request = self.request
        if not request.specs:
            return {}
        if request.has_visits and self.kind == "shift":
            return {"strategy": request.value("strategy") or "mar"}
        if request.has_visits:
            return {"mechanism": None, "fixed_delta": None}
        overrides: dict[str, Any] = {}
        if self.kind == "selection" and name == "mi":
            # Only the chain can be tilted.
            overrides = {**dict.fromkeys(COMPATIBLE_OPTIONS), "engine": "chained"}
        if BUILT_IN[name].takes("mechanism"):
            # A comparison's mechanism holds the missing value, whose coefficient a curve fixes.
            overrides["mechanism"] = None
        if request.value("cov_type") == "bootstrap":
            overrides["cov_type"] = None
        if name == "selection_bayes" and (priors := request.value("priors")):
            overrides["priors"] = {part: v for part, v in priors.items() if part != "mechanism"}
        return overrides

    def _model(self, task: Task) -> CurveModel:
        name = task.label
        problem = task.problem
        _require_refits(task)
        task.require_applicable()
        missing = np.isnan(problem.table[problem.not_at_random].values)
        lacking = f"'{problem.not_at_random}' is missing"
        groups = subgroups(self.asked.where, self.request.frame, problem, missing, lacking)
        _require_a_direction(MissingVariable(problem), self.kind)
        found = Findings()
        fitted = replace(task, problem=task.method.prepared(problem, task.options, found))
        try:
            if self.kind == "shift":
                shifted = _shifted(fitted)
                shifted.findings.prepend(found)
                return MissingValueModel(name, self.kind, task, shifted, groups, shifted.family)
            tilted = _tilted(name, fitted, groups)
            tilted.findings.prepend(found)
            return MissingValueModel(name, self.kind, task, tilted, groups)
        except _FAILURES as error:
            raise _NoCurveError(str(error)) from None


class _NoCurveError(DataError):
    def __init__(self, cause: str) -> None:
        super().__init__(f"There is no curve, because the fit at random fails. {cause}")
        self.cause = cause


def _require_refits(task: Task) -> None:
    if task.problem.sampling.replicates is not None and task.method.name != "calibrated_ipw":
        raise SpecificationError(
            f"This curve would be that of {task.method.name}, which is not refitted with "
            "replicate_weights=. Only calibrated_ipw's is: kind='selection', with one incomplete "
            "column."
        )


def _shifted(task: Task) -> ShiftedChain | CompatibleImputation:
    chosen = Findings()
    shifted: ShiftedChain | CompatibleImputation
    if choose_engine(task.problem, task.options, chosen) == "chained":
        shifted = ShiftedChain(task.problem, task.options)
    else:
        shifted = CompatibleImputation(task.problem, task.options)
        shifted.prepare_to_shift()
    shifted.findings.prepend(chosen)
    return shifted


def _tilted(name: str, task: Task, groups: Sequence[DeltaGroup]) -> Refitter:
    problem = task.problem
    masks = [group.mask for group in groups if group.label]
    if name == "calibrated_ipw":
        kind = Calibration if problem.sampling.replicates is None else ReplicatedCalibration
        calibration = kind(problem, masks)
        calibration.at(np.zeros(problem.n))
        return calibration
    tilted: Refitter
    if name == "mi":
        chosen = Findings()
        if choose_engine(problem, task.options, chosen) != "chained":
            raise ConvergenceError(
                f"Only the chained engine can be tilted. {chosen.notes[0]} Use "
                "method='selection_mle'."
            )
        tilted = TiltedChain(problem, task.options)
        tilted.findings.prepend(chosen)
    else:
        from bayesmiss.bayes.tilted import TiltedModel

        tilted = TiltedModel(problem, task.options, masks)
    modelled = {problem.outcome.column, *problem.covariates, *problem.roles.auxiliary}
    if outside := [name for group in groups for name in group.columns if name not in modelled]:
        tilted.findings.note(
            "assumption",
            f"where= uses {quoted(dict.fromkeys(outside))}, which is taken to say nothing about "
            f"'{problem.not_at_random}' beyond the formula. If it does, name it in auxiliary=.",
            columns=outside,
        )
    return tilted


def _require_a_direction(variable: MissingVariable, kind: str) -> None:
    if variable.is_unordered:
        raise SpecificationError(
            f"'{variable.name}' has more than two levels and no order, so one delta has no meaning "
            "for it. Make it binary or an ordered category (pd.Categorical(..., ordered=True)), or "
            "name another column in not_at_random=."
        )
    problem = variable.problem
    has_log_odds = problem.distribution.is_ordinal and variable.name == problem.outcome.column
    if variable.is_ordered and kind == "shift" and not has_log_odds:
        raise SpecificationError(
            f"'{variable.name}' has more than two levels, so nothing can be added to it. Use "
            "kind='selection', where delta is for one step up."
        )
