"""The result of a simulation study."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesmiss.comparison.compare import compared
from bayesmiss.comparison.result import Comparison
from bayesmiss.errors import SpecificationError, listing
from bayesmiss.methods.request import plain_keywords
from bayesmiss.methods.result import Printable
from bayesmiss.methods.setting import versions
from bayesmiss.model.options import whole_number
from bayesmiss.numerics.linalg import Array
from bayesmiss.simulation.job import MEASURED, Job, Replicate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MEASURES = ("bias", "sd", "mean_se", "rmse", "coverage")


@dataclass(frozen=True)
class Plan:
    """What was run, in terms that can be saved."""

    name: str
    formula: str
    truth: dict[str, float]
    seed: int
    keywords: dict[str, object]
    methods: dict[str, list[Any]]  # by label, the method's name and its keywords
    notes: list[str]
    versions: dict[str, str]
    defaults: dict[str, str]


class Study(Printable):
    """Several methods over many simulated data sets.

    Attributes
    ----------
    estimates : DataFrame
        ``n``, ``replicate`` and the columns of ``Fit.tidy()``. A failed fit has its rows, with NaN.
    messages : DataFrame
        For each fit that failed, the reason; for each that warned, its first warning.
    warnings : list of str
    """

    def __init__(
        self, plan: Plan, estimates: pd.DataFrame, messages: pd.DataFrame, job: Job | None = None
    ) -> None:
        self._plan, self._job, self.estimates, self.messages = plan, job, estimates, messages
        failed, count = messages[~messages["converged"]], len(estimates.groupby(["n", "replicate"]))
        self.warnings = [
            f"{label} failed in {len(own):,} of {count:,} replicates, which its measures leave "
            "out. "
            f"The commonest reason: {own['message'].mode().iloc[0]}"
            for label, own in failed.groupby("method", sort=False)
        ]

    @classmethod
    def of(cls, job: Job, replicates: Sequence[Replicate]) -> "Study":
        assumptions, terms, scenario = job.assumptions, job.terms, job.scenario
        fits = pd.DataFrame(
            [
                (r.n, r.number, label, *r.outcomes[label])
                for r in replicates
                for label in assumptions
            ],
            columns=["n", "replicate", "method", "numbers", "message"],
        )
        fits.insert(3, "converged", fits["numbers"].notna())
        blank = np.full((len(terms), len(MEASURED)), np.nan)
        numbers = np.vstack([each if each is not None else blank for each in fits.pop("numbers")])
        long = fits.loc[fits.index.repeat(len(terms))].reset_index(drop=True)
        estimates = long[["n", "replicate", "method"]].assign(
            assumption=long["method"].map(assumptions),
            term=list(terms) * len(fits),
            **dict(zip(MEASURED, numbers.T, strict=True)),
            converged=long["converged"],
        )
        notes = list(scenario.notes)
        notes.append(
            f"'{scenario.yardstick}' is the fit to the data before deletion."
            if job.has_yardstick
            else "There is no yardstick: for one, generate a column such as u_full beside u."
        )
        if restored := job.defaults.to_restore:
            keywords = listing(f"{name}={value!r}" for name, value in restored.items())
            notes.append(f"The study goes on with the defaults that it began with: {keywords}.")
        if unknown := [term for term in terms if term not in job.truth]:
            notes.append(f"No truth was given for {listing(unknown)}.")
        methods: dict[str, list[object]] = {
            s.label: [s.name, plain_keywords(s.keywords)] for s in job.specs
        }
        plan = Plan(
            scenario.name,
            scenario.formula,
            job.truth,
            job.seed,
            plain_keywords(scenario.keywords),
            methods,
            notes,
            versions(),
            asdict(job.defaults),
        )
        return cls(plan, estimates, fits[fits["message"] != ""].reset_index(drop=True), job)

    def tidy(self) -> pd.DataFrame:
        """Each measure by n, method and term, with its Monte Carlo error in ``*_mcse``.

        The measures are over the fits that converged. ``failures`` counts the others, and
        ``warned`` those that converged with a warning.
        """
        warned = self.messages[self.messages["converged"]].value_counts(["n", "method"])
        rows = []
        for (n, label, term), own in self.estimates.groupby(["n", "method", "term"], sort=False):
            truth, kept = self._plan.truth.get(term, np.nan), own[own["converged"]]
            measures = _measures(kept[list(MEASURED[:4])].to_numpy().T, truth)
            rows.append(
                [n, label, term, truth, *measures, len(own) - len(kept), warned.get((n, label), 0)]
            )
        names = [f"{name}{tail}" for name in _MEASURES for tail in ("", "_mcse")]
        return pd.DataFrame(
            rows, columns=["n", "method", "term", "truth", *names, "failures", "warned"]
        )

    def regenerate(self, replicate: int, n: int | None = None) -> pd.DataFrame:
        """One replicate's data, as the methods saw them."""
        return self._live_job.draw(self._size(replicate, n), replicate)[0]

    def refit(self, replicate: int, n: int | None = None) -> Comparison:
        """One replicate's fits again, with all their warnings and diagnostics."""
        return compared(self._live_job.call(self._size(replicate, n), replicate))

    def summary(self) -> str:
        """The measures and the failures, as text."""
        from bayesmiss.report.study_text import study_summary

        return study_summary(self)

    def plot(self, terms: str | list[str] | None = None) -> "Figure":
        """Each method's estimates against the truth, and its coverage; by default for all terms."""
        from bayesmiss.report.study_plot import study_plot

        return study_plot(self, terms)

    def __getstate__(self) -> dict[str, object]:
        # A generator defined in a notebook cannot be pickled.
        return {**vars(self), "_job": None}

    @property
    def _live_job(self) -> Job:
        if self._job is None:
            raise SpecificationError(
                "This study no longer holds its scenario. Run simulate() with the same scenario "
                "and seed, and replicates=1: any replicate can be regenerated from that."
            )
        return self._job

    def _size(self, replicate: int, n: int | None) -> int:
        sizes = self.estimates["n"].unique().tolist()
        if n is None and len(sizes) > 1:
            raise SpecificationError(f"Say which n: {listing(sizes)}.")
        whole_number("replicate", replicate, 0)
        return int(sizes[0]) if n is None else whole_number("n", n, 2)


def _measures(fits: Array, truth: float) -> list[float]:
    """With the Monte Carlo errors of Morris, White and Crowther (2019)."""
    (estimate, error, low, high), count = fits, fits.shape[1]
    if count == 0:
        return [np.nan] * 2 * len(_MEASURES)

    def spread(values: Array) -> float:
        return float(values.std(ddof=1)) if count > 1 else np.nan

    root, sd, squares = np.sqrt(count), spread(estimate), (estimate - truth) ** 2
    rmse, covered = np.sqrt(squares.mean()), np.mean((low <= truth) & (truth <= high)) + 0 * truth
    return [
        *(estimate.mean() - truth, sd / root),
        *(sd, sd / np.sqrt(2 * max(count - 1, 1))),
        *(error.mean(), spread(error) / root),
        *(rmse, spread(squares) / root / (2 * rmse) if rmse else 0.0),
        *(covered, np.sqrt(covered * (1 - covered) / count)),
    ]
