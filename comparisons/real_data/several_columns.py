"""Populations with gaps in several columns: three real, and two whose formula is the true law."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit

from comparisons.real_data.populations import STRENGTH, Population, in_sds, table, with_mean

RULES = ("mcar", "mar")


@cache
def chance_missing(population: Population, rule: str) -> dict[str, np.ndarray]:
    """Under "mar", by the ranks of two complete columns; the second's sign alternates."""
    first, second = (in_sds(table(population)[name].rank()) for name in population.drivers)
    found = {}
    for k, (name, share) in enumerate(population.gaps.items()):
        score = STRENGTH * (first + (-1) ** k * second) if rule == "mar" else 0 * first
        found[name] = with_mean(lambda constant, score=score: expit(constant + score), share)
    return found


def sample(population: Population, rule: str, n: int, rng: np.random.Generator) -> pd.DataFrame:
    rows = rng.integers(len(table(population)), size=n)
    drawn = table(population).iloc[rows].reset_index(drop=True)
    for name, chance in chance_missing(population, rule).items():
        drawn[name] = drawn[name].mask(rng.random(n) < chance[rows])
    return drawn


def _in_order(steps: pd.Series) -> pd.Categorical:
    return pd.Categorical("L" + steps.astype(str), ordered=True)


def _simulated() -> pd.DataFrame:
    rng, n = np.random.default_rng(0), 200_000
    x, z, w, v, t = rng.multivariate_normal(np.zeros(5), 0.7 * np.eye(5) + 0.3, n).T
    group = np.array(list("abc"))[np.digitize(t, [-0.5, 0.5])]
    rest = 0.5 * (w + (v > 0) + (group == "b")) + rng.normal(size=n)
    return pd.DataFrame({"x": x, "z": z, "w": w, "b": v > 0, "group": group, "rest": rest})


_SIMULATED_GAPS = {"x": 0.3, "z": 0.25, "b": 0.15, "group": 0.1}
SEVERAL_COLUMNS = [
    Population(
        "cancer",
        ("survival", "rotterdam"),
        lambda d: {
            **d[["recur", "nodes", "age", "chemo"]],
            "pgr": d.pgr / 100,
            "high": d.grade == 3,
            "extent": _in_order(1 * (d["size"] == "20-50") + 2 * (d["size"] == ">50")),
        },
        "recur ~ nodes + pgr + extent + high + chemo + age",
        "binomial",
        drivers=("recur", "age"),
        rules=RULES,
        gaps={"nodes": 0.3, "pgr": 0.25, "extent": 0.2, "high": 0.15},
    ),
    Population(
        "earnings",
        ("AER", "CPS1988"),
        lambda d: {
            "lwage": np.log(d.wage),
            "school": d.education,
            "exper": d.experience / 10,
            "region": d.region,
            "part": d.parttime == "yes",
            "city": d.smsa == "yes",
            "black": d.ethnicity == "afam",
        },
        "lwage ~ exper + I(exper**2) + school + region + part + city + black",
        "gaussian",
        drivers=("lwage", "city"),
        rules=RULES,
        gaps={"exper": 0.3, "school": 0.2, "region": 0.1, "part": 0.15},
    ),
    Population(
        "gems",
        ("ggplot2", "diamonds"),
        lambda d: {
            **d[["carat", "depth", "table"]],
            "lprice": np.log(d.price),
            "length": d.x,
            "ideal": d.cut == "Ideal",
            "tint": _in_order(1 * (d.color > "F") + 1 * (d.color > "H")),
            "flawed": d.clarity.str[0] == "S",
        },
        "lprice ~ carat + tint + flawed + ideal + depth + table",
        "gaussian",
        drivers=("lprice", "depth"),
        rules=RULES,
        gaps={"carat": 0.3, "length": 0.2, "tint": 0.2, "flawed": 0.15, "table": 0.1},
        auxiliary=("length",),
    ),
    Population(
        "product",
        _simulated,
        lambda d: {**d.drop(columns="rest"), "y": d.x + d.z + d.x * d.z + d.rest},
        "y ~ x * z + w + b + group",
        "gaussian",
        drivers=("y", "w"),
        rules=RULES,
        gaps=_SIMULATED_GAPS,
    ),
    Population(
        "square",
        _simulated,
        lambda d: {**d.drop(columns="rest"), "y": d.x + d.x**2 + 0.5 * d.z + d.rest},
        "y ~ x + I(x**2) + z + w + b + group",
        "gaussian",
        drivers=("y", "w"),
        rules=RULES,
        gaps=_SIMULATED_GAPS,
    ),
]
