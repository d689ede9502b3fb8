"""Bias and coverage over all fits, warned of or not. A fit that failed counts as a miss."""

from typing import Any

import pandas as pd

import bayesmiss as bm
from comparisons.real_data.populations import Population, table, truth

REPLICATES = 200


def rows_of(fit: bm.Fit) -> pd.DataFrame:
    return fit.tidy().assign(warned=bool(fit.warnings))


def summarised(
    population: Population, rule: str, fits: pd.DataFrame, replicates: int = REPLICATES
) -> list[dict[str, Any]]:
    rows = []
    for (method, term), own in fits.groupby(["method", "term"], sort=False):
        true = table(population).y.mean() if term == "mean" else truth(population)[term]
        covered = (own.conf_low <= true) & (true <= own.conf_high)
        rows.append(
            {
                "population": population.name,
                "rule": rule,
                "method": method,
                "term": term,
                "replicates": replicates,
                "failed": replicates - own.converged.sum(),
                "bias_in_sds": (own.estimate.mean() - true) / own.estimate.std(),
                "sd": own.estimate.std(),
                "coverage": covered.sum() / replicates,
                "warned": own.warned.sum(),
                "covered_unwarned": (covered & ~own.warned).sum(),
            }
        )
        if "impossible" in own:
            rows[-1]["called_impossible"] = own.impossible.sum()
    return rows
