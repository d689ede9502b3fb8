"""What a result remembers of its problem."""

import hashlib
import platform
import re
from dataclasses import dataclass
from functools import cache, cached_property
from importlib.metadata import version

import numpy as np
import pandas as pd

from bayesmiss.data.profile import Profile
from bayesmiss.data.rows import describe_gaps
from bayesmiss.data.suspect_rows import skip_patterns, stacked_imputations
from bayesmiss.data.suspect_values import suspect_values
from bayesmiss.data.table import Table
from bayesmiss.errors import SpecificationError
from bayesmiss.families import FAMILIES
from bayesmiss.fitting.call import Call
from bayesmiss.formulas.names import left_side
from bayesmiss.numerics.linalg import Array
from bayesmiss.problem.findings import Findings
from bayesmiss.problem.problem import Problem, Roles
from bayesmiss.problem.quantities import Quantities
from bayesmiss.problem.sampling import Sampling
from bayesmiss.records.display import Display
from bayesmiss.version import __version__

_FEW_CLUSTERS = 30
POOLED = "pooled"  # stands for the family of a model that was fitted elsewhere


@cache
def versions() -> dict[str, str]:
    """Of the software that the numbers depend on."""
    found = {"bayesmiss": __version__, "Python": platform.python_version()}
    return found | {
        name: version(name) for name in ("numpy", "scipy", "pandas", "formulaic", "pymc", "nutpie")
    }


@dataclass(frozen=True, eq=False)
class Columns:
    """The columns in use."""

    table: Table
    own: tuple[str, ...]  # those that are the user's, and not derived from them
    others: tuple[Array | None, ...]  # the weights, the clusters and the strata

    @classmethod
    def of(cls, problem: Problem, call: Call) -> "Columns":
        own = tuple(name for name in problem.table if name in call.frame.columns)
        sampling = problem.sampling
        strata = None if sampling.strata is None else sampling.strata.stratum[sampling.strata.psu]
        return cls(problem.table, own, (problem.weights, sampling.clusters, strata))

    @cached_property
    def profile(self) -> Profile:
        return Profile.of({name: self.table[name] for name in self.own})

    @cached_property
    def digest(self) -> str:
        """In single precision, so that a trip through a text file does not change it."""
        arrays = [*(self.table[name].values for name in sorted(self.own)), *self.others]
        digest = hashlib.sha256()
        for array in (each for each in arrays if each is not None):
            digest.update((np.nan_to_num(array, nan=-1.5e38) + 0.0).astype("<f4").tobytes())
        return digest.hexdigest()


@dataclass(frozen=True, eq=False)
class Summarised:
    """What a saved result keeps of them."""

    profile: Profile
    digest: str


@dataclass(frozen=True, eq=False)
class Setting:
    formula: str
    family: str
    quantities: Quantities
    roles: Roles
    index: pd.Index
    positions: Array
    n_complete: int
    missing: dict[str, int]
    n_dropped: int
    facts: tuple[str, ...]  # the event, the weights and the like
    cautions: tuple[str, ...]
    sampling: Sampling
    call: Call
    columns: "Columns | Summarised"
    versions: dict[str, str]

    @classmethod
    def of(cls, problem: Problem, call: Call) -> "Setting":
        gaps = {n: int(np.isnan(problem.table[n].values).sum()) for n in problem.incomplete}
        return cls(
            problem.formula,
            problem.family.name,
            problem.targets.quantities,
            problem.roles,
            problem.index,
            problem.positions,
            int(problem.seen.sum()),
            gaps,
            problem.n_dropped + problem.n_weightless,
            _facts(problem),
            problem.shared("cautions", Findings(), lambda _: _cautions(problem, call.frame)),
            problem.sampling,
            call,
            problem.shared("columns", Findings(), lambda _: Columns.of(problem, call)),
            versions(),
        )

    @classmethod
    def of_pooled(cls, title: str, terms: tuple[str, ...], n: int) -> "Setting":
        """For fits that were made elsewhere, of which only the terms and the rows are known."""
        profile = Profile.of({}, {"rows": np.zeros(max(n, 1), dtype=bool)})
        return cls(
            formula=title,
            family=POOLED,
            quantities=Quantities.from_names(terms),
            roles=Roles(),
            index=pd.RangeIndex(n),
            positions=np.arange(n),
            n_complete=n,
            missing={},
            n_dropped=0,
            facts=(),
            cautions=(),
            sampling=Sampling(np.ones(n)),
            call=Call(title, (), {}, None),
            columns=Summarised(profile, ""),
            versions=versions(),
        )

    @property
    def terms(self) -> tuple[str, ...]:
        return self.quantities.names

    @property
    def warnings(self) -> list[str]:
        """What holds for every method on these rows."""
        return list(self.cautions)

    @property
    def profile(self) -> Profile:
        return self.columns.profile

    @property
    def digest(self) -> str:
        return self.columns.digest

    @property
    def table(self) -> Table:
        _ = self.call.frame
        assert isinstance(self.columns, Columns)
        return self.columns.table

    def has_same_data(self, other: "Setting") -> bool:
        """The same rows, event and weights, and the same values in the columns that both use."""
        same = np.array_equal(self.positions, other.positions) and self.facts == other.facts
        if not (isinstance(self.columns, Columns) and isinstance(other.columns, Columns)):
            # A saved result has one digest for all its columns, which may be other columns.
            if self.roles == other.roles:
                return same and self.digest == other.digest
            return same and self.missing == other.missing
        return same and all(
            np.allclose(self.table[name].values, other.table[name].values, equal_nan=True, atol=0)
            for name in {*self.columns.own} & {*other.columns.own}
        )

    @property
    def outcome(self) -> str:
        """As the formula writes it."""
        return left_side(self.formula)

    @property
    def is_pooled(self) -> bool:
        return self.family == POOLED

    @property
    def is_linear(self) -> bool:
        return not self.is_pooled and FAMILIES[self.family].law.is_normal

    @property
    def model_name(self) -> str:
        return f"{POOLED if self.is_pooled else FAMILIES[self.family].regression} regression"

    @property
    def ratio_name(self) -> str:
        """Of the exponential of a coefficient."""
        return "ratio" if self.is_pooled else FAMILIES[self.family].ratio

    @property
    def is_prevalence(self) -> bool:
        """Whether the one coefficient is the log odds of a binary outcome."""
        return self.terms == ("Intercept",) and self.ratio_name == "odds ratio"

    def plural(self, ratios: bool) -> str:
        """What to call all the terms, at the start of a caption."""
        if not self.quantities.are_coefficients:
            return "Estimates"
        return f"{self.ratio_name.capitalize()}s" if ratios else "Coefficients"

    def display(self, term: str, ratios: bool) -> Display:
        if ratios:
            self.require_ratios()
        scale = self.quantities.scale_of(term)
        is_ratio = ratios and scale in ("coefficient", "log ratio")
        return Display(term, scale, is_ratio, self.ratio_name)

    def require_ratios(self) -> None:
        if not self.quantities.are_coefficients:
            if "log ratio" not in self.quantities.scales:
                raise SpecificationError(
                    "None of these terms is the logarithm of a ratio. Leave out exponentiate."
                )
        elif self.is_linear and not re.match(r"\s*(np\.)?log\(", self.formula):
            raise SpecificationError(
                "The coefficients of a linear regression are differences, so their exponentials "
                "are not ratios. Leave out exponentiate, or write the outcome as np.log(y)."
            )
        elif not self.ratio_name:
            raise SpecificationError(
                f"The exponentials of the coefficients of a {self.model_name} are not ratios. "
                "Leave out exponentiate, or take a risk ratio from marginal()."
            )


def _facts(problem: Problem) -> tuple[str, ...]:
    survey, event, said = problem.survey, problem.event, []
    if event is not None:
        said.append(f"Event: {problem.outcome.label} = {event.label(1)}, against {event.label(0)}.")
    if problem.has_several_incomplete:
        said.append(f"Mechanisms and deltas are about: {problem.not_at_random}.")
    named = {
        "Sampling weights": survey.weights,
        "Clusters": survey.cluster,
        "Strata": survey.design_strata,
        "Subpopulation": survey.subpopulation,
        "Offset": survey.offset,
    }
    said += [f"{what}: {name}." for what, name in named.items() if name is not None]
    return tuple(said)


def _cautions(problem: Problem, frame: pd.DataFrame) -> tuple[str, ...]:
    said = [*suspect_values(problem.table), *_suspect_rows(problem, frame)]
    event = problem.event
    total = problem.n + problem.n_dropped + problem.n_weightless
    if event is not None and event.guessed:
        said.append(
            f"The event was taken to be '{problem.outcome.label}' = {event.label(1)}. If it is "
            f"{event.label(0)}, every sign is reversed: say so in event=."
        )
    if problem.family_asked is not None:
        said.append(
            f"The {problem.family_asked} model of '{problem.outcome.label}' has its maximum at the "
            f"limit where it becomes the {problem.family} one, so that is what was fitted."
        )
    if problem.n_weightless:
        said.append(f"{problem.n_weightless} of {total} rows were dropped for a weight of 0.")
    if problem.n_undecided:
        said.append(
            f"{problem.n_undecided} rows were left out of the subpopulation, for a gap in a column "
            "that defines it."
        )
    if problem.n_dropped:
        said.append(
            f"{problem.n_dropped} of {total} rows were dropped for gaps in "
            f"{describe_gaps(problem.dropped_for)}."
        )
    if problem.sampling.is_clustered and (count := problem.sampling.n_units) < _FEW_CLUSTERS:
        said.append(f"With only {count} clusters, the standard errors may be too small.")
    if not problem.incomplete:
        said.append(
            "The rows in use have no missing values, so this is the ordinary GLM by maximum "
            "likelihood, whatever the method. No working model or prior was used."
        )
    return tuple(said)


def _suspect_rows(problem: Problem, frame: pd.DataFrame) -> list[str]:
    rows = frame if problem.n == len(frame) else frame.iloc[problem.positions]
    said = stacked_imputations(rows)
    for name in problem.incomplete:
        # Outside the analysis, a column such as "employed" only says that the outcome is missing.
        in_use = rows.columns.isin(list(problem.table))
        gates = rows.loc[:, in_use] if name in problem.outcome_columns else rows
        said += skip_patterns(gates, {name: problem.table[name]})
    return said
