"""What the studies share: seeded replicates on every core, and a table written to ``output/``."""

import warnings
import zlib
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayesmiss as bm

_pool = ProcessPoolExecutor(mp_context=get_context("spawn"))


def replicate(
    function: Callable[[np.random.Generator], Any], name: str, count: int, first: int = 0
) -> list[Any]:
    """Call ``function`` with random streams that depend only on ``name`` and their number."""
    seeds = [(zlib.crc32(name.encode()), k) for k in range(first, first + count)]
    return list(_pool.map(partial(_one, function), seeds, chunksize=5))


def _one(function: Callable[[np.random.Generator], Any], seed: tuple[int, int]) -> Any:
    warnings.simplefilter("ignore", bm.BayesmissWarning)
    return function(np.random.default_rng(seed))


def draw_outcome(family: str, eta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    if family == "gaussian":
        return rng.normal(eta)
    if family == "poisson":
        return rng.poisson(np.exp(eta))
    return rng.binomial(1, 1 / (1 + np.exp(-eta)))


def publish(name: str, rows: list[dict[str, Any]]) -> None:
    """Print the rows, and write them to ``output/<name>.csv``."""
    table = pd.DataFrame(rows).round(4)
    print(table.to_string(index=False))
    table.to_csv(Path(__file__).parent / "output" / f"{name}.csv", index=False)
