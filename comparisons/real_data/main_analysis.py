"""The main analysis, ``mi`` with its default settings, in simple and stratified samples.

A survey's mean is also estimated by ``calibrated_ipw``. The population ``api`` needs R's survey.
"""

import io
import subprocess
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import bayesmiss as bm
from comparisons.real_data.measures import REPLICATES, rows_of, summarised
from comparisons.real_data.populations import STRENGTH, Population, in_sds, table, with_mean
from comparisons.replicates import publish, replicate

ROWS = 1000


@dataclass(frozen=True)
class Deletion:
    """The log odds that a value is missing are linear in the standardised ranks of the drivers."""

    column: str
    share: float
    drivers: dict[str, float] = field(default_factory=dict)  # each one's multiple of STRENGTH


@dataclass(frozen=True, eq=False)
class Setting:
    population: Population
    rules: dict[str, list[Deletion]]
    allocation: tuple[float, ...] = ()  # a survey's shares of its sample, in strata 0, 1, ...


def _plain_rules(second: str) -> dict[str, list[Deletion]]:
    by_outcome = Deletion("x", 0.35, {"y": 1, "w": 1})
    return {
        "mcar": [Deletion("x", 0.35)],
        "mar": [by_outcome],
        "mcar60": [Deletion("x", 0.6)],
        "mar60": [Deletion("x", 0.6, {"y": 1, "w": 1})],
        "mar_low": [Deletion("x", 0.35, {"y": -1, "w": 1})],
        "y_mar": [Deletion("y", 0.35, {"x": 1, "w": 1})],
        "two": [by_outcome, Deletion(second, 0.25, {"y": 1, "w": -1})],
    }


_SURVEY_RULES = {
    "y_mar": [Deletion("y", 0.35, {"x": 1, "w": 1})],
    "y_stratum": [Deletion("y", 0.35, {"stratum": 2})],
    "y_stratum_mild": [Deletion("y", 0.2, {"stratum": 1})],
    "x_mar": [Deletion("x", 0.35, {"y": 1, "w": 1})],
    "x_stratum": [Deletion("x", 0.35, {"stratum": 1, "y": 1})],
}


def _california_schools() -> pd.DataFrame:
    script = 'data("api", package = "survey"); write.csv(apipop)'
    return pd.read_csv(io.BytesIO(subprocess.check_output(["Rscript", "-e", script])))


PLAIN = [
    Setting(
        Population(
            "maths",
            ("wooldridge", "catholic"),
            lambda d: {
                "y": d.math12,
                "x": d.lfaminc,
                "w": d.read12,
                "mother": d.motheduc,
                "a": d.female,
            },
            "y ~ x + w + mother + a",
            "gaussian",
        ),
        _plain_rules("mother"),
    ),
    Setting(
        Population(
            "assets",
            ("wooldridge", "k401ksubs"),
            lambda d: {"y": d.nettfa, "x": d.inc, "w": d.age, "a": d.e401k, "size": d.fsize},
            "y ~ x + w + size + a",
            "gaussian",
        ),
        _plain_rules("size"),
    ),
    Setting(
        Population(
            "crashes",
            ("DAAG", "nassCDS"),
            lambda d: {
                "y": d.dead == "dead",
                "x": d.dvcat.map({"25-39": 1, "40-54": 2, "55+": 3}).fillna(0),
                "w": d.ageOFocc / 10,
                "a": d.seatbelt == "belted",
                "frontal": d.frontal,
            },
            "y ~ x + w + a + frontal",
            "binomial",
        ),
        _plain_rules("a"),
    ),
]
SURVEYS = [
    Setting(
        Population(
            "api",
            _california_schools,
            lambda d: {
                "y": d.api00,
                "x": d.meals,
                "w": d.mobility,
                "a": d.ell > 20,
                "stratum": d.stype.map({"E": 0, "M": 1, "H": 2}),
            },
            "y ~ x + a + w",
            "gaussian",
        ),
        _SURVEY_RULES,
        (0.5, 0.25, 0.25),
    ),
    Setting(
        Population(
            "insured",
            ("stevedata", "mm_nhis"),
            lambda d: {
                "y": d.hi,
                "x": d.yedu,
                "w": d.age / 10,
                "a": d.nwhite,
                "stratum": 1 * (d.inc < 80_000) + 1 * (d.inc < 40_000),
            },
            "y ~ x + a + w",
            "binomial",
        ),
        _SURVEY_RULES,
        (0.25, 0.25, 0.5),
    ),
]
SETTINGS = {setting.population.name: setting for setting in [*PLAIN, *SURVEYS]}


@cache
def probabilities_missing(setting: Setting, rule: str) -> dict[str, np.ndarray]:
    whole = table(setting.population)
    found = {}
    for deletion in setting.rules[rule]:
        score = np.zeros(len(whole))
        for name, multiple in deletion.drivers.items():
            score += multiple * STRENGTH * in_sds(whole[name].rank())
        found[deletion.column] = with_mean(lambda c, s=score: expit(c + s), deletion.share)
    return found


def sample(setting: Setting, rule: str, rng: np.random.Generator) -> pd.DataFrame:
    """Rows drawn with replacement, within strata if it is a survey, and then deleted from."""
    whole = table(setting.population)
    if setting.allocation:
        sizes = np.round(ROWS * np.array(setting.allocation)).astype(int)
        members = [np.flatnonzero(whole.stratum == h) for h in range(len(sizes))]
        rows = np.concatenate(list(map(rng.choice, members, sizes)))
        weights = np.repeat([len(each) for each in members] / sizes, sizes)
        drawn = whole.iloc[rows].assign(weight=weights)
    else:
        rows = rng.integers(len(whole), size=ROWS)
        drawn = whole.iloc[rows]
    drawn = drawn.reset_index(drop=True)
    for column, probability in probabilities_missing(setting, rule).items():
        drawn[column] = drawn[column].mask(rng.random(len(rows)) < probability[rows])
    return drawn


def one_replicate(name: str, rule: str, rng: np.random.Generator) -> pd.DataFrame:
    setting = SETTINGS[name]
    data = sample(setting, rule, rng)
    keywords: dict[str, Any] = {"family": setting.population.family}
    if setting.allocation:
        keywords |= {"weights": "weight", "design_strata": "stratum"}
    keywords["seed"] = int(rng.integers(2**31))

    def row(term: str, method: str, estimand: Any = None) -> pd.DataFrame:
        formula = setting.population.formula
        try:
            fit = bm.fit(formula, data, method=method, estimand=estimand, **keywords)
        except bm.DataError:
            # A refusal, as for separated complete rows, is a failure and so a miss.
            failure = {"converged": False, "warned": True}
            numbers = dict.fromkeys(["estimate", "conf_low", "conf_high"], np.nan)
            return pd.DataFrame([{"method": method, "term": term, **failure, **numbers}])
        rows = rows_of(fit)
        return rows[rows.term == term]

    found = [row("x", "mi")]
    if setting.allocation:
        found += [row("mean", method, bm.marginal()) for method in ("mi", "calibrated_ipw")]
    return pd.concat(found)


def study(name: str, settings: list[Setting]) -> None:
    rows = []
    for setting in settings:
        population = setting.population
        for rule in setting.rules:
            function = partial(one_replicate, population.name, rule)
            found = pd.concat(replicate(function, f"{population.name} {rule}", REPLICATES))
            rows += summarised(population, rule, found)
    publish(f"real_{name}", rows)


GROUPS = {
    "plain": partial(study, "plain", PLAIN),
    "survey": partial(study, "survey", SURVEYS),
}
