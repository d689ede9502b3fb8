"""One study's replicates: everything that a worker needs, and what it sends back."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesmiss.analysis.compare import Methods, left_out, specs_of
from bayesmiss.errors import BayesmissError, DataError, SpecificationError, quoted, suggestion
from bayesmiss.fitting.call import Call
from bayesmiss.fitting.defaults import TODAY, Defaults
from bayesmiss.fitting.estimating import estimate_of
from bayesmiss.fitting.method import Method
from bayesmiss.fitting.registry import BUILT_IN, METHODS, lookup, methods_for
from bayesmiss.fitting.running import one_thread
from bayesmiss.fitting.task import MethodSpec, Task, assumption_of, method
from bayesmiss.fitting.validation import has_visits, is_option, is_shared
from bayesmiss.simulation.scenario import Scenario

_PILOTS = 5


class Era(NamedTuple):
    """What a study began with, and keeps when it is resumed under a later release."""

    defaults: Defaults = TODAY
    methods: tuple[str, ...] = tuple(BUILT_IN)  # from which "all" and the default choose


class Outcome(NamedTuple):
    """One method in one replicate."""

    numbers: list[list[float]] | None  # MEASURED by term; None if it failed
    said: str  # why it failed; or its first warning, if it has one


class Replicate(NamedTuple):
    n: int
    number: int
    outcomes: dict[str, Outcome]


@dataclass(frozen=True, eq=False)
class Job:
    scenario: Scenario
    seed: int
    specs: tuple[MethodSpec, ...] = ()
    terms: tuple[str, ...] = ()
    has_yardstick: bool = False
    registered: Mapping[str, Method] | None = None  # the user's own, which workers do not have
    defaults: Defaults = TODAY

    @classmethod
    def prepare(cls, scenario: Scenario, methods: Methods, n: int, seed: int, era: Era) -> "Job":
        """Settle the methods on a first data set, so that a bad request fails at once."""
        job = cls(scenario, seed, defaults=era.defaults)
        for number in range(_PILOTS):
            data, whole, _ = job.draw(n, number)
            try:
                pilot = job.plain_task(data)
            except DataError:
                # One data set can be separated by chance.
                if number + 1 < _PILOTS:
                    continue
                raise
            if not pilot.problem.complete.all():
                break
        specs = job._chosen(methods, data, pilot, era)
        if whole is not None and any(spec.label == scenario.yardstick for spec in specs):
            raise SpecificationError(
                f"'{scenario.yardstick}' labels the yardstick. Choose another label."
            )
        own = {spec.name: entry for spec in specs if (entry := lookup(spec.name)).function}
        terms = pilot.problem.names
        return replace(
            job, specs=specs, terms=terms, has_yardstick=whole is not None, registered=own
        )

    @cached_property
    def truth(self) -> dict[str, float]:
        truth = self.scenario.truth
        if not isinstance(truth, Mapping):
            if np.size(truth) != len(self.terms):
                raise SpecificationError(
                    f"truth needs a value for each of {quoted(self.terms)}, or a dict by term."
                )
            return dict(zip(self.terms, np.ravel(truth).tolist(), strict=True))
        for term in truth:
            if term not in self.terms:
                raise SpecificationError(
                    f"truth names '{term}', which is no term. {suggestion(term, self.terms)}"
                )
        return {term: float(truth[term]) for term in self.terms if term in truth}

    @property
    def assumptions(self) -> dict[str, str]:
        """By label, in the order of the results."""
        first = {self.scenario.yardstick: "full_data"} if self.has_yardstick else {}
        entries = methods_for(visits=has_visits(self.scenario.keywords))
        return first | {
            spec.label: assumption_of(
                entries.get(spec.name) or lookup(spec.name),
                spec.keywords.get("reference"),
                spec.keywords.get("strategy"),
            )
            for spec in self.specs
        }

    @property
    def _plain_method(self) -> str:
        """That for data with no gaps."""
        if not has_visits(self.scenario.keywords):
            return "complete_case"
        return "mmrm" if self.scenario.keywords.get("family", "gaussian") == "gaussian" else "ipw"

    def draw(self, n: int, number: int) -> tuple[pd.DataFrame, pd.DataFrame | None, int]:
        """A replicate's data, the same before deletion, and its methods' seed."""
        for_data, for_methods = np.random.SeedSequence(self.seed, spawn_key=(n, number)).spawn(2)
        data, whole = self.scenario.draw(n, np.random.default_rng(for_data))
        return data, whole, int(for_methods.generate_state(1)[0])

    def plain_task(self, data: Any) -> Task:
        return self._call(data, [self._spec(method(self._plain_method), None)], 0).plan()[0]

    def call(self, n: int, number: int) -> Call:
        data, _, seed = self.draw(n, number)
        return self._call(data, self.specs, seed)

    def run(self, batch: tuple[int, Iterable[int]]) -> list[Replicate]:
        """``batch`` is a number of rows, and some replicates."""
        n, numbers = batch
        METHODS.update(self.registered or {})
        with one_thread(), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return [self._replicate(n, number) for number in numbers]

    def _replicate(self, n: int, number: int) -> Replicate:
        data, whole, seed = self.draw(n, number)
        outcomes = self._fit(self._call(data, self.specs, seed))
        if self.has_yardstick:
            spec = self._spec(method(self._plain_method, self.scenario.yardstick), None)
            outcomes |= self._fit(self._call(whole, [spec], seed))
        return Replicate(n, number, outcomes)

    def _fit(self, call: Call) -> dict[str, Outcome]:
        try:
            tasks = call.plan()
            if (terms := tasks[0].problem.names) != self.terms:
                raise DataError(
                    f"The terms were {quoted(terms)} in these data, as a level is absent or new."
                )
        except BayesmissError as error:
            return {spec.label: Outcome(None, str(error)) for spec in call.specs}
        return {task.label: _outcome(task) for task in tasks}

    def _call(self, data: Any, specs: Iterable[MethodSpec], seed: int) -> Call:
        shared = {key: value for key, value in self.scenario.keywords.items() if is_shared(key)}
        keywords = shared | {"seed": seed}
        return Call(self.scenario.formula, tuple(specs), keywords, data, defaults=self.defaults)

    def _spec(self, spec: MethodSpec, pilot: Task | None) -> MethodSpec:
        """With those of the scenario's keywords that the method takes."""
        entry = lookup(spec.name).variant(pilot.problem) if pilot else lookup(spec.name)
        inherited = {
            key: value
            for key, value in self.scenario.keywords.items()
            if not is_shared(key) and (not is_option(key) or entry.takes(key))
        }
        return replace(spec, keywords={**inherited, **spec.keywords})

    def _chosen(self, methods: Methods, data: Any, pilot: Task, era: Era) -> tuple[MethodSpec, ...]:
        own = (
            {spec.label: spec for spec in specs_of(self.scenario.methods, self.scenario.keywords)}
            if self.scenario.methods
            else {}
        )
        methods = self.scenario.methods if methods is None else methods
        entries = [methods] if isinstance(methods, str | MethodSpec) else methods
        if isinstance(entries, Iterable):
            entries = [
                own.get(entry, entry) if isinstance(entry, str) else entry for entry in entries
            ]
        asked = entries if isinstance(entries, list) else []
        named = [e.label if isinstance(e, MethodSpec) else e for e in asked]
        specs = [
            self._spec(spec, pilot)
            for spec in specs_of(entries, self.scenario.keywords)
            if spec.label in named or spec.name in era.methods or lookup(spec.name).function
        ]
        tasks = self._call(data, specs, 0).plan()
        if entries is None:
            return tuple(
                s
                for s, t in zip(specs, tasks, strict=True)
                if (t.method.recommended or t.problem.trial) and not left_out(t)
            )
        kept = []
        for spec, task in zip(specs, tasks, strict=True):
            try:
                task.require_applicable()
                kept.append(spec)
            except BayesmissError as error:
                if "all" not in entries:
                    raise SpecificationError(
                        f"{spec.label} does not apply to this scenario. {error}"
                    ) from None
        return tuple(kept)


def _outcome(task: Task) -> Outcome:
    try:
        fit = estimate_of(task)
    # No method's fault in one replicate may end a study. It is counted, with its message.
    except Exception as error:
        return Outcome(None, str(error) if isinstance(error, BayesmissError) else repr(error))
    said = next(iter(fit.findings.warnings), "")
    if not fit.converged:
        return Outcome(None, said)
    return Outcome(
        np.vstack([fit.params, fit.std_errors, fit.interval(0.05), fit.p_values]).T.tolist(), said
    )
