"""``mi`` on real populations, and R's mice on the same samples."""

import re
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

import bayesmiss as bm
from comparisons.imputation import run_peer
from comparisons.real_data import populations, several_columns
from comparisons.real_data.measures import REPLICATES, rows_of, summarised
from comparisons.real_data.populations import STRENGTH, Population, in_sds, table, truth, with_mean
from comparisons.replicates import publish, replicate

IMPUTATIONS = 20
POPULATIONS = {p.name: p for p in [*populations.ONE_COLUMN, *several_columns.SEVERAL_COLUMNS]}
SETTINGS = [
    (population, rule)
    for population in POPULATIONS.values()
    for rule in population.rules
    if rule in ("mcar", "mar", "rank")
]


def drawn(name: str, rule: str, rng: np.random.Generator) -> pd.DataFrame:
    population = POPULATIONS[name]
    return (several_columns if population.gaps else populations).sample(population, rule, 1000, rng)


def _keywords(population: Population, rng: np.random.Generator) -> dict[str, object]:
    return {
        "family": population.family,
        "incomplete": "all",
        "auxiliary": population.auxiliary,
        "imputations": IMPUTATIONS,
        "seed": int(rng.integers(2**31)),
    }


def by_mi(name: str, rule: str, rng: np.random.Generator) -> pd.DataFrame:
    population, data = POPULATIONS[name], drawn(name, rule, rng)
    methods = ["complete_case", "mi"]
    c = bm.compare(
        population.formula, data, methods=methods, robustness=False, **_keywords(population, rng)
    )
    return rows_of(c["mi"]).assign(disagrees=(c.agreement().verdict == "disagree").any())


def at_random() -> None:
    rows = []
    for population, rule in SETTINGS:
        function = partial(by_mi, population.name, rule)
        found = pd.concat(replicate(function, f"{population.name} {rule}", REPLICATES))
        against = {"disagrees_with_complete_case": found.disagrees[found.term == "Intercept"].sum()}
        rows += [row | against for row in summarised(population, rule, _slopes(found))]
    publish("real_imputation", rows)


def mice() -> None:
    rows = []
    for population, rule in SETTINGS:
        function = partial(drawn, population.name, rule)
        samples = replicate(function, f"{population.name} {rule}", REPLICATES)
        stack = pd.concat(sample.assign(replicate=k) for k, sample in enumerate(samples))
        ordered = [name for name in stack.select_dtypes("category") if stack[name].cat.ordered]
        arguments = (
            population.formula.replace("**", "^"),
            population.family,
            ",".join([*ordered, "-"]),
        )
        found = pd.DataFrame(run_peer("mice_replicates.R", stack, *arguments))
        ours = {_bare(term): term for term in truth(population).index}
        found = found.assign(term=found.term.map(_bare).map(ours), method="mice")
        rows += summarised(population, rule, _slopes(found).assign(converged=True, warned=False))
    publish("real_mice", rows)


def on_curve(name: str, rng: np.random.Generator) -> pd.DataFrame:
    """High values of the first column go missing; the others' gaps are by chance."""
    population = POPULATIONS[name]
    whole, column = table(population), next(iter(population.gaps))
    score = -STRENGTH * (in_sds(whole[column]) + in_sds(whole[population.drivers[1]]))
    chance = with_mean(lambda constant: expit(constant + score), 1 - population.gaps[column])
    rows = rng.integers(len(whole), size=1000)
    data = whole.iloc[rows].reset_index(drop=True)
    for each, share in population.gaps.items():
        data[each] = data[each].where(
            rng.random(1000) < (chance[rows] if each == column else 1 - share)
        )
    curve = bm.sensitivity(
        population.formula,
        data,
        term=column,
        not_at_random=column,
        delta=-STRENGTH / whole[column].std(),
        **_keywords(population, rng) | {"imputations": 10},
    )
    return curve.tidy().assign(method=f"curve by {curve.method}", warned=bool(curve.warnings))


def tilted() -> None:
    rows = []
    for population in several_columns.SEVERAL_COLUMNS:
        found = replicate(
            partial(on_curve, population.name), f"{population.name} curve", REPLICATES
        )
        rows += summarised(population, "mnar_high", pd.concat(found))
    publish("real_tilted_chain", rows)


def _slopes(fits: pd.DataFrame) -> pd.DataFrame:
    return fits[fits.term != "Intercept"]


def _bare(term: str) -> str:
    """A term's name without what R and formulaic write differently."""
    return re.sub(r"\[T\.|[\W_]", "", term)


GROUPS = {"imputation": at_random, "tilted_chain": tilted, "mice": mice}
