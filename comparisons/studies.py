"""Coverage and false disagreements of several methods, on replicates with a known truth."""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayesmiss as bm
from comparisons.replicates import publish, replicate


@dataclass(frozen=True)
class Study:
    generate: Callable[[np.random.Generator], pd.DataFrame]
    formula: str
    truth: dict[str, float]
    methods: tuple[Any, ...]
    keywords: dict[str, Any]
    replicates: int = 500
    curve: dict[str, Any] | None = None  # the keywords of a curve at its true delta


def once(study: Study, rng: np.random.Generator) -> tuple[pd.DataFrame, bool]:
    data, seed = study.generate(rng), int(rng.integers(2**31))
    c = bm.compare(
        study.formula,
        data,
        methods=study.methods,
        robustness=False,
        seed=seed,
        jobs=1,
        **study.keywords,
    )
    tables = [c.tidy()]
    if study.curve is not None:
        tables.append(c.sensitivity(**study.curve).tidy().assign(method="curve"))
    return pd.concat(tables), bool((c.agreement()["verdict"] == "disagree").any())


def summarise(name: str, study: Study, first: int) -> list[dict[str, Any]]:
    count = study.replicates
    tables, disagreed = zip(*replicate(partial(once, study), name, count, first), strict=True)
    table = pd.concat(tables)
    table = table[table.term.isin(list(study.truth))]
    return [
        {
            "study": name,
            "first": first,
            "method": method,
            "term": term,
            "replicates": count,
            "failed": count - len(rows),
            "bias": rows.estimate.mean() - study.truth[term],
            "sd": rows.estimate.std(),
            "median_se": rows.std_error.median(),
            "coverage": np.mean(
                (rows.conf_low <= study.truth[term]) & (study.truth[term] <= rows.conf_high)
            ),
            "disagreed": np.mean(disagreed),
        }
        for (method, term), rows in table[table.converged].groupby(["method", "term"], sort=False)
    ]


def run_studies(output: str, every: dict[str, Study]) -> None:
    """Those named on the command line, or all. ``--again`` takes fresh replicates."""
    path = Path(__file__).parent / "output" / f"{output}.csv"
    rows = pd.read_csv(path).to_dict("records") if path.exists() else []
    first = 1000 if "--again" in sys.argv else 0
    for name in [each for each in sys.argv[1:] if each != "--again"] or every:
        rows = [row for row in rows if (row["study"], row["first"]) != (name, first)]
        rows += summarise(name, every[name], first)
        publish(output, rows)
