"""A paper's simulation tables, rerun, with ours beside the published figures.

Run as ``python -m comparisons.tables instrument|surrogate|shadow|augmented [STORE]``.
"""

import re
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayesmiss as bm
from comparisons.replicates import publish

PUBLISHED = Path(__file__).parent / "published"
REPLICATES = 1000
# The fits whose assumptions hold, as "scenario method".
RIGHT = re.compile(
    r".* (full|FULL|full_data)|instrument-(?!A5|B4).* (PL|proposed)|instrument-A4 MLE-MAR"
    r"|surrogate-.* (PRO|PRO_N|MLE)|surrogate-[BC]2 CC|shadow-.*"
    r"|augmented-. CC|augmented-1 (?!EL-2).*"
)


def measure(fits: pd.DataFrame, truth: float, name: str, published: float) -> tuple[float, float]:
    """Our figure, and the Monte Carlo error of its difference from one of 1,000 replicates."""
    both = np.sqrt(1 / len(fits) + 1 / REPLICATES)
    errors = fits.estimate - truth
    if name == "coverage_pct":
        ours = ((fits.conf_low <= truth) & (truth <= fits.conf_high)).mean()
        pooled = np.clip((ours + published / 100) / 2, 0.001, 0.999)
        return 100 * ours, 100 * both * np.sqrt(pooled * (1 - pooled))
    if name in ("sd", "rmse"):
        # From the spread of the squares, so that it allows for kurtosis.
        squares = (errors - errors.mean() * (name == "sd")) ** 2
        ours = errors.std() if name == "sd" else np.sqrt(squares.mean())
        return ours, both * squares.std() / (2 * ours)
    values = {"bias": errors, "mean_se": fits.std_error}.get(name)
    values = 100 * errors / abs(truth) if values is None else values
    return values.mean(), both * values.std()


def why_excluded(cell: Any, rules: pd.DataFrame) -> str:
    for rule in rules.itertuples():
        if all(re.fullmatch(getattr(rule, k), getattr(cell, k)) for k in rules.columns[:-1]):
            return rule.reason
    return ""


def beside(study: bm.Study, cells: pd.DataFrame, truth: dict[str, float]) -> list[dict[str, Any]]:
    rules, rows = pd.read_csv(PUBLISHED / "excluded.csv"), []
    groups = study.estimates[study.estimates.converged].groupby(["n", "method", "term"])
    for cell in cells.itertuples():
        fits = groups.get_group((cell.n, cell.method, cell.term))
        ours, error = measure(fits, truth[cell.term], cell.measure, cell.value)
        digits = 1 if cell.measure.endswith("pct") else 4 if "shadow" in cell.scenario else 3
        gap = (
            np.sign(ours - cell.value) * max(abs(ours - cell.value) - 0.5 * 10**-digits, 0) / error
        )
        reason = why_excluded(cell, rules)
        rows.append(
            {name: getattr(cell, name) for name in cells.columns[:-1]}
            | {"published": cell.value, "ours": ours, "failed": REPLICATES - len(fits)}
            | {"gap_in_errors": round(gap, 2), "excluded_because": reason}
            | {"status": "excluded" if reason else "match" if abs(gap) <= 3 else "differs"}
        )
    return rows


def quiet_coverage(name: str, study: bm.Study) -> list[dict[str, Any]]:
    """Coverage among the fits with no warning, for the methods whose assumptions hold."""
    keys, truth = ["n", "replicate", "method"], bm.scenarios[name].truth
    fits = study.estimates.merge(study.messages[[*keys, "message"]], how="left", on=keys)
    fits = fits[fits.message.isna()]
    covered = fits.term.map(truth).between(fits.conf_low, fits.conf_high)
    return [
        {
            "scenario": name,
            "n": n,
            "method": method,
            "term": term,
            "fits": len(own),
            "coverage": own.mean(),
        }
        for (n, method, term), own in covered.groupby([fits.n, fits.method, fits.term], sort=False)
        if RIGHT.fullmatch(f"{name} {method}")
    ]


def main(paper: str, store: str | None = None) -> None:
    warnings.simplefilter("ignore", bm.BayesmissWarning)
    published = pd.read_csv(PUBLISHED / "simulations.csv")
    began, rows, quiet = time.perf_counter(), [], []
    for name, cells in published[published.scenario.str.startswith(paper)].groupby("scenario"):
        folder = store and Path(store) / name
        study = bm.simulate(
            name, n=cells.n.unique(), replicates=REPLICATES, store=folder, progress=True
        )
        rows += beside(study, cells, bm.scenarios[name].truth)
        quiet += quiet_coverage(name, study)
    publish(f"tables_{paper}", rows)
    publish(f"tables_{paper}_coverage", quiet)
    counts = pd.DataFrame(rows).status.value_counts().to_dict()
    print(f"{paper}: {counts} in {(time.perf_counter() - began) / 60:.1f} minutes")


if __name__ == "__main__":
    main(*sys.argv[1:])
