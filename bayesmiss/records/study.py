"""A simulation study's estimates, and the measures that are taken of them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesmiss.numerics.linalg import Array

MEASURED = ("estimate", "std_error", "conf_low", "conf_high", "p_value")
_MEASURES = ("bias", "sd", "mean_se", "rmse", "coverage")


@dataclass(frozen=True)
class StudyPlan:
    """What was run, in terms that can be saved."""

    name: str
    formula: str
    truth: dict[str, float]
    seed: int
    keywords: dict[str, object]
    methods: dict[str, list[Any]]  # by label, the method's name and its keywords
    notes: list[str]
    versions: dict[str, str]
    is_built_in: bool = False  # whether the name is that of one of our scenarios


class StudyRecord:
    """What a :class:`bayesmiss.Study` holds."""

    record_name = "Study"

    def __init__(self, plan: StudyPlan, estimates: pd.DataFrame, messages: pd.DataFrame) -> None:
        self.plan = plan
        self.estimates = estimates
        self.messages = messages
        failed = messages[~messages["converged"]]
        count = len(estimates.groupby(["n", "replicate"]))
        self.warnings = [
            f"{label} failed in {len(own):,} of {count:,} replicates, which its measures leave "
            f"out. The commonest reason: {own['message'].mode().iloc[0]}"
            for label, own in failed.groupby("method", sort=False)
        ]

    def tidy(self) -> pd.DataFrame:
        warned = self.messages[self.messages["converged"]].value_counts(["n", "method"])
        rows = []
        for (n, label, term), own in self.estimates.groupby(["n", "method", "term"], sort=False):
            truth = self.plan.truth.get(term, np.nan)
            kept = own[own["converged"]]
            measures = _measures(kept[list(MEASURED[:4])].to_numpy().T, truth)
            counts = len(own) - len(kept), warned.get((n, label), 0)
            rows.append([n, label, term, truth, *measures, *counts, *_model_se(kept["std_error"])])
        names = [f"{name}{tail}" for name in _MEASURES for tail in ("", "_mcse")]
        names += ["failures", "warned", "model_se", "model_se_mcse"]
        return pd.DataFrame(rows, columns=["n", "method", "term", "truth", *names])


def _model_se(errors: pd.Series) -> tuple[float, float]:
    """That of Morris, White and Crowther (2019), and its Monte Carlo error."""
    variances = errors**2
    mean = variances.mean()
    return np.sqrt(mean), np.sqrt(variances.var() / (4 * len(errors) * mean))


def _measures(fits: Array, truth: float) -> list[float]:
    """With their Monte Carlo errors. All but the mean error follow Morris and others (2019)."""
    estimate, error, low, high = fits
    count = fits.shape[1]
    if count == 0:
        return [np.nan] * 2 * len(_MEASURES)

    def spread(values: Array) -> float:
        return float(values.std(ddof=1)) if count > 1 else np.nan

    root = np.sqrt(count)
    sd = spread(estimate)
    squares = (estimate - truth) ** 2
    rmse = np.sqrt(squares.mean())
    covered = np.nan if np.isnan(truth) else np.mean((low <= truth) & (truth <= high))
    return [
        *(estimate.mean() - truth, sd / root),
        *(sd, sd / np.sqrt(2 * max(count - 1, 1))),
        *(error.mean(), spread(error) / root),
        *(rmse, spread(squares) / root / (2 * rmse) if rmse else 0.0),
        *(covered, np.sqrt(covered * (1 - covered) / count)),
    ]
