"""What a method returns."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtr, stdtrit

from bayesmiss.numerics.linalg import Array, sum_by
from bayesmiss.problem.regression import Regression


class Nuisance(NamedTuple):
    """A parameter other than the formula's coefficients, in the user's units."""

    part: str
    response: str
    term: str
    estimate: float
    std_error: float


class Implied(NamedTuple):
    """The law that a fit gives one column's missing values, as weighted points."""

    rows: Array
    values: Array  # as the problem's table has them
    mass: Array  # how many missing values each point stands for


class Imputed(NamedTuple):
    """One column's imputations."""

    rows: Array
    values: Array  # (imputations, rows), as numbers or as codes of the levels
    levels: tuple[Any, ...] | None


@dataclass(frozen=True, eq=False)
class FailedCheck:
    """A working model that the data reject. A refit with more terms will show if that matters."""

    sentence: str  # without its full stop
    keyword: str  # that sets the model
    model: Regression
    terms: tuple[str, ...]  # to add to it
    of_assumption: bool = False  # whether the model is what the method assumes about the gaps


@dataclass(frozen=True, eq=False)
class Extrapolation:
    """Incomplete rows that lie beyond the complete ones. Their influence shows if that matters."""

    sentence: str
    rows: Array


@dataclass(eq=False)
class Findings:
    """What a method has to say beside its numbers. Checks add to it as they go."""

    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # models used, and what they imply
    diagnostics: dict[str, Any] = field(default_factory=dict)
    weak: bool = False
    set_aside: bool = False  # whether the data reject what the method assumes
    # Each of these becomes a warning or a note before any result shows it.
    failed_checks: list[FailedCheck] = field(default_factory=list)
    extrapolations: list[Extrapolation] = field(default_factory=list)

    def extend(self, other: "Findings") -> None:
        self.warnings += other.warnings
        self.notes += other.notes
        self.diagnostics |= deepcopy(other.diagnostics)
        self.weak |= other.weak
        self.set_aside |= other.set_aside
        self.failed_checks += other.failed_checks
        self.extrapolations += other.extrapolations

    def prepend(self, other: "Findings") -> None:
        merged = Findings()
        merged.extend(other)
        merged.extend(self)
        vars(self).update(vars(merged))

    def warn_assumption(self, sentence: str) -> None:
        """Warn that the data reject what the method assumes, so that no verdict counts it."""
        self.warnings.append(sentence)
        self.set_aside = True

    def warn_weak(self, sentence: str) -> None:
        """Warn that the data barely determine the answer."""
        self.warnings.append(sentence)
        self.weak = True

    def warn_rival(self, gap: float, sentence: str) -> None:
        """Warn of a second maximum; within 3 in log density, the data do not rule it out."""
        self.warnings.append(sentence)
        self.weak |= gap < 3

    def note_implied(self, what: str, implied: float, observed: float) -> None:
        """Put what the fit implies of the missing values beside the same of the observed ones."""
        self.diagnostics |= {
            "implied_mean": implied,
            "observed_mean": observed,
            "implied_quantity": what,
        }
        self.notes.append(
            f"Implied {what} where it is missing: {implied:.4g}; where it is observed: "
            f"{observed:.4g}."
        )


@dataclass(frozen=True, eq=False)
class Estimate:
    """The formula's coefficients in the user's units, and each row's influence on them."""

    params: Array
    cov: Array
    influence: Array | None = None  # (rows, terms); its cross-product is the sandwich covariance
    extra_cov: Array | None = None  # noise that is independent of the rows and of other fits
    noise_is_own: bool = False  # whether a sandwich must include that, as for imputations
    influence_scale: Array | None = None  # by term, a correction for any sandwich made from it
    converged: bool = True
    allows_for_weights: bool = False  # whether ``cov`` holds under sampling weights as it is
    allows_for_clusters: bool = False
    model_based: bool = False  # whether ``cov`` holds only if the outcome's law is the true one
    scale: float = 1.0
    df: Array | float = np.inf  # of the t law that intervals use
    draws: Array | None = None  # posterior draws, which then give the intervals
    nuisance: tuple[Nuisance, ...] = ()
    findings: Findings = field(default_factory=Findings)
    llf: float | None = None
    build_model: Callable[[], Any] | None = None
    idata: Any = None
    imputed: dict[str, Imputed] = field(default_factory=dict)

    @property
    def std_errors(self) -> Array:
        return np.sqrt(np.diag(self.cov))

    @property
    def p_values(self) -> Array:
        if self.draws is None:
            return 2 * stdtr(self.df, -np.abs(self.params / self.std_errors))
        # Counting one more draw in the tail keeps a finite sample from claiming p = 0.
        tail = np.minimum((self.draws > 0).sum(axis=0), (self.draws < 0).sum(axis=0))
        return np.minimum(2 * (tail + 1) / (len(self.draws) + 1), 1)

    def interval(self, alpha: float) -> Array:
        """The lower ends and the upper ends, as (2, terms)."""
        if self.draws is not None:
            return np.quantile(self.draws, [alpha / 2, 1 - alpha / 2], axis=0)
        return self.params + np.outer([-1, 1], stdtrit(self.df, 1 - alpha / 2) * self.std_errors)

    def by_cluster(self, codes: Array | None) -> "Estimate":
        """With one row of influence for each independent unit."""
        if codes is None or self.influence is None:
            return self
        return replace(self, influence=sum_by(codes, int(codes.max()) + 1, self.influence))

    def gap_error(self, other: "Estimate") -> Array:
        """The standard error of the difference from another estimate on the same rows."""
        assert self.influence is not None and other.influence is not None
        variance = np.sum((self.influence - other.influence) ** 2, axis=0)
        variance += sum(np.diag(e.extra_cov) for e in (self, other) if e.extra_cov is not None)
        # The difference of two equivalent estimators is second order and not normal, so its
        # error has a floor: a tenth of the larger of their own.
        return np.sqrt(variance + (0.1 * np.maximum(self.std_errors, other.std_errors)) ** 2)

    @classmethod
    def failed(cls, width: int, reason: str, findings: Findings, **kept: Any) -> "Estimate":
        """No numbers, and the reason as the first warning."""
        findings.warnings.insert(0, reason)
        blank = np.full((width, width), np.nan)
        return cls(blank[0], blank, converged=False, scale=np.nan, findings=findings, **kept)


def nuisance_rows(part: str, regression: Regression, theta: Array, cov: Array) -> list[Nuisance]:
    """One regression's parameters, from their estimate and covariance on the working scale."""
    values, jacobian = regression.in_user_units(theta)
    errors = np.sqrt(np.diag(jacobian @ cov @ jacobian.T))
    return [
        Nuisance(part, regression.label, name, float(value), float(error))
        for name, value, error in zip(regression.parameter_names, values, errors, strict=False)
    ]
