"""The studies of one incomplete column, with and without an instrument."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import bayesmiss as bm
from comparisons.real_data.measures import REPLICATES, rows_of, summarised
from comparisons.real_data.populations import (
    ONE_COLUMN,
    WITH_INSTRUMENT,
    Population,
    sample,
    true_delta,
)
from comparisons.replicates import publish, replicate

POPULATIONS = {population.name: population for population in [*ONE_COLUMN, *WITH_INSTRUMENT]}


def with_one_column(name: str, rule: str, rng: np.random.Generator) -> pd.DataFrame:
    population = POPULATIONS[name]
    data = sample(population, rule, 1000, rng)
    if rule.startswith("mnar"):
        methods = ("calibrated_ipw", "selection_mle")
        return pd.concat(_on_curve(population, rule, data, method) for method in methods)
    methods = ["complete_case", "xz2", "mar_mle", "calibrated_ipw"]
    c = bm.compare(
        population.formula,
        data,
        family=population.family,
        methods=methods,
        robustness=False,
        jobs=1,
    )
    return pd.concat(map(rows_of, c.fits.values()))


def _on_curve(population: Population, rule: str, data: pd.DataFrame, method: str) -> pd.DataFrame:
    curve = bm.sensitivity(
        population.formula,
        data,
        family=population.family,
        term=population.term,
        delta=true_delta(population, rule),
        method=method,
    )
    said = " ".join(curve.warnings)
    marks = {"warned": bool(said), "impossible": "impossible" in said}
    return curve.tidy().assign(method=f"curve by {method}", **marks)


def with_instrument(name: str, rule: str, rng: np.random.Generator) -> pd.DataFrame:
    """The default comparison under the rule that its mechanisms assume; else the weights alone."""
    population = POPULATIONS[name]
    methods: list[Any] = ["instrumented_ipw"]
    if rule == "logit":
        papers = "shadow" if population.incomplete == "y" else "adjusted_score"
        methods += ["complete_case", "calibrated_ipw", "selection_mle", papers]
    data = sample(population, rule, 1500, rng)
    keywords = {"family": population.family, "instrument": "z", "jobs": 1}
    c = bm.compare(population.formula, data, methods=methods, robustness=False, **keywords)
    return pd.concat(map(rows_of, c.fits.values()))


def study(name: str, populations: list[Population], one: Any) -> None:
    rows = []
    for population in populations:
        for rule in population.rules:
            function = partial(one, population.name, rule)
            found = pd.concat(replicate(function, f"{population.name} {rule}", REPLICATES))
            rows += summarised(population, rule, found[found.term == population.term])
    publish(f"real_{name}", rows)


GROUPS = {
    "one_column": partial(study, "one_column", ONE_COLUMN, with_one_column),
    "instrument": partial(study, "instrument", WITH_INSTRUMENT, with_instrument),
}
