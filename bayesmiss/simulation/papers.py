"""The scenarios of the four papers, each with its methods under the labels of its tables."""

from collections.abc import Iterator
from functools import partial
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.special import expit, ndtr

from bayesmiss.fitting.task import method
from bayesmiss.numerics.linalg import Array
from bayesmiss.simulation.scenario import Scenario, with_missing

_BETAS = {"1": 0.1, "2": 1.0, "3": 2.0, "4": 1.0, "5": 1.0}
_ALPHAS = {"A": (-2.0, 1.0), "B": (-1.0, -1.0), "C": (-1.0, 1.0), "D": (-1.0, 1.0)}


def _outcome(family: str, eta: Array, rng: Generator) -> Array:
    """Stored studies are known by their data, so these draws must never change."""
    draws = {
        "gaussian": lambda: rng.normal(eta),
        "binomial": lambda: rng.binomial(1, expit(eta)),
        "poisson": lambda: rng.poisson(np.exp(eta)),
    }
    return draws[family]()


def _instrument_data(case: str, n: int, rng: Generator) -> pd.DataFrame:
    letter = case[0]
    number = case[1]
    z = rng.random(n) if letter == "A" else rng.normal(1, 1, n)
    # D follows the preprint. The journal's -1 in place of +1 does not give its tables.
    base, slope = {"A": (2, -4), "B": (-2, 2), "C": (-2, 4), "D": (1, -2)}[letter]
    u = _outcome("gaussian" if letter in "AB" else "binomial", base + slope * z**2, rng)
    eta = _ALPHAS[letter][0] + _ALPHAS[letter][1] * u + _BETAS[number] * z
    y = _outcome("gaussian" if letter in "AC" else "binomial", eta, rng)
    if letter == "A":
        # A4 is printed with +1, which would keep 96% of rows where its table has 60%.
        probit = np.abs(y) + (-1 if case == "A4" else 1 - u)
    elif letter == "B":
        probit = 2 + u - y
    elif letter == "C":
        probit = {"1": 1.5, "2": 0.5, "3": 0}[number] - u + y
    else:
        probit = {"1": 0.1, "2": -0.3, "3": -0.5}[number] + y + y * u
    probit = probit + (z if case in ("A5", "B4") else 0 * z)
    return with_missing("u", rng.random(n) < ndtr(probit), y=y, u=u, z=z)


def _instrument() -> Iterator[Scenario]:
    """Fang, Zhao and Shao. In A5 and B4 the instrument affects being observed."""
    counts = {"A": 5, "B": 4, "C": 3, "D": 3}
    for case in (f"{letter}{k + 1}" for letter, count in counts.items() for k in range(count)):
        labels = {"CC": "complete_case", "PL": "pseudo_likelihood", "proposed": "adjusted_score"}
        labels |= {"MLE-MAR": "mar_mle"} if case < "A5" else {}
        distribution: dict[str, Any] = (
            {"dispersion": 1} if case[0] in "AC" else {"family": "binomial"}
        )
        yield Scenario(
            partial(_instrument_data, case),
            "y ~ u + z",
            dict(zip(["Intercept", "u", "z"], [*_ALPHAS[case[0]], _BETAS[case[1]]], strict=True)),
            name=f"instrument-{case}",
            methods=[method(name, label) for label, name in labels.items()],
            yardstick="full",
            instrument="z",
            covariate_model="u ~ I(z**2)",
            cov_type="model",
            **distribution,
        )


_SURROGATE_FAMILIES = {"A": "gaussian", "B": "binomial", "C": "poisson"}


def _surrogate_data(case: str, n: int, rng: Generator) -> pd.DataFrame:
    s = rng.normal(size=n)
    z = rng.normal(1 + 2 * s)
    u = rng.normal(1 - z + 3 * s)
    eta = -1 + 0.5 * (u - z) if case[0] == "C" else 1 + u + z
    y = _outcome(_SURROGATE_FAMILIES[case[0]], eta, rng)
    if case[0] == "A":
        probit = -1 + y**2 + (2 if case == "A1" else 0.5) * u + np.abs(y) * z
    else:
        probit = np.abs(u) + z + (y - 2 if case[1] == "1" else -1)
    return with_missing("u", rng.random(n) < ndtr(probit), y=y, u=u, z=z, s=s)


def _surrogate() -> Iterator[Scenario]:
    """Fang. MU marks a wrong model of the covariate, MR a wrong mechanism, and M both."""
    wrong = ["u ~ np.sin(z / 4) + s", "z ~ s"]
    selection = partial(method, "selection_mle", mechanism_link="probit")
    right = "I(y**2) + u + np.abs(y):z"
    linear = "y + u + z"
    for case in ["A1", "A2", "B1", "B2", "C1", "C2"]:
        methods = [
            method("complete_case", "CC"),
            method("surrogate_substitution", "SURRO"),
            method("single_imputation", "SIMP"),
            method("surrogate", "PRO"),
            method("surrogate", "PRO_MU", covariate_model=wrong),
        ]
        if case[0] == "A":
            methods += [
                selection("MLE", mechanism=right),
                selection("MLE_MU", mechanism=right, covariate_model=wrong),
                selection("MLE_MR", mechanism=linear),
                selection("MLE_M", mechanism=linear, covariate_model=wrong),
                method("mar_mle", "MAR"),
            ]
        methods += [method("surrogate_kernel", "PRO_N")] if case[0] == "B" else []
        truth = (-1.0, 0.5, -0.5) if case[0] == "C" else (1.0, 1.0, 1.0)
        yield Scenario(
            partial(_surrogate_data, case),
            "y ~ u + z",
            dict(zip(["Intercept", "u", "z"], truth, strict=True)),
            name=f"surrogate-{case}",
            methods=methods,
            yardstick="FULL",
            family=_SURROGATE_FAMILIES[case[0]],
            surrogate="s",
            covariate_model=["u ~ z + s", "z ~ s"],
            cov_type="model",
        )


# By scenario: its rows, its truth, and the right and the wrong log odds of being observed.
_SHADOW = {
    1: (500, {"Intercept": 0.25, "x": -0.5}, "1 + y", "1 - y"),
    2: (1000, {"Intercept": 0.0, "x1": 0.1, "x2": -0.2, "x3": -0.3}, "1 + y", "1 - y"),
    3: (1000, {"Intercept": 0.0, "u": 0.3, "z": -0.3}, "1 + y + u", "1 - y - u"),
    4: (2000, {"Intercept": -0.5, "u": 0.2, "z": 0.7}, "1 - 2*y + 0.3*u", "1 + 2*y + 0.3*u"),
}
_BESIDE = np.sqrt(0.75)  # the deviation of a standard normal, given one that correlates 0.5 with it


def _shadow_data(case: int, n: int, rng: Generator) -> pd.DataFrame:
    (intercept, *_) = _SHADOW[case][1].values()
    names = list(_SHADOW[case][1])[1:]
    columns = [
        rng.binomial(1, 0.5, n) if case == 4 else rng.normal(*[0.5] * 2 * (case == 1), size=n)
    ]
    for _name in names[1:]:
        last = columns[-1]
        columns.append(
            rng.binomial(1, expit(0.2 * last - 1.5)) if case == 4 else rng.normal(last / 2, _BESIDE)
        )
    x = dict(zip(names, columns, strict=True))
    eta = intercept + np.column_stack(columns) @ [_SHADOW[case][1][name] for name in names]
    y = _outcome("gaussian" if case < 3 else "binomial", eta, rng)
    logit = 1 - 2 * y + 0.3 * x["u"] if case == 4 else 1 + y + x.get("u", 0)
    return with_missing("y", rng.random(n) < expit(logit), y=y, **x)


def _true_distribution(case: int, name: str, given: pd.DataFrame) -> Any:
    from scipy import stats

    if case == 4:
        return stats.bernoulli(expit(0.2 * given["u"] - 1.5))
    if name in ("x", "x1"):
        return stats.norm(0.5, 0.5) if case == 1 else stats.norm()
    return stats.norm(given[{"x2": "x1", "x3": "x2", "z": "u"}[name]] / 2, _BESIDE)


def _shadow() -> Iterator[Scenario]:
    """Zhao and Ma. Their Gaussian variance is known, though the paper does not say so."""
    for case, (n, truth, right, wrong) in _SHADOW.items():
        shadows = [name for name in truth if name not in ("Intercept", "u")]
        distributions: dict[str, Any] = {
            "oracle": {name: partial(_true_distribution, case, name) for name in shadows}
        }
        distributions |= {"empirical": "empirical", "parametric": "parametric"}
        distributions |= {"nonparametric": "kernel"} if case < 3 else {}
        distribution: dict[str, Any] = {"dispersion": 1} if case < 3 else {"family": "binomial"}
        yield Scenario(
            partial(_shadow_data, case),
            f"y ~ {' + '.join(list(truth)[1:])}",
            truth,
            n=n,
            name=f"shadow-{case}",
            methods=[
                method("shadow", f"{label}/{kind}", covariate_law=each, working_mechanism=guess)
                for label, each in distributions.items()
                for kind, guess in (("correct", right), ("incorrect", wrong))
            ],
            instrument=shadows,
            cov_type="model",
            **distribution,
        )


def _augmented_data(case: int, n: int, rng: Generator) -> pd.DataFrame:
    if case == 1:
        observed = rng.random(n) < 0.5
        noise = np.sqrt(0.75) * rng.normal(size=(3, n)) + 0.5 * rng.normal(size=n)
        y, x, z = noise + np.outer([0.2, 1, 0], observed)
        return with_missing("x", observed, y=y, x=x, z=z)
    x = rng.exponential(2, n)
    w = rng.normal(size=n)
    z = rng.normal(w)
    # The paper prints an error SD of 1, but its table's complete cases need 2.
    y = rng.normal(x + z + w, 2)
    return with_missing("x", rng.random(n) < expit(1 - 0.5 * x + z + w), y=y, x=x, z=z, w=w)


def _augmented() -> Iterator[Scenario]:
    """Che, Han and Lawless, whose tables have 400 and 1,000 rows. Numbers mark working models."""
    positive = "truncated_normal"
    working = {
        1: [("x ~ y + z", "gaussian"), ("x ~ I(y**2) + I(z**2)", "gaussian")],
        2: [("x ~ y + z + w", positive), ("x ~ y", positive), ("x ~ y", "gaussian")],
    }
    truths = {
        1: {"Intercept": 0.0, "x": 0.2, "z": 0.2},
        2: {"Intercept": 0.0, "x": 1.0, "z": 1.0, "w": 1.0},
    }
    for case, truth in truths.items():
        methods = [
            method(name, f"{name.upper()}-{k + 1}", working_model=model, working_family=family)
            for name in ("acc", "acc2", "xz1", "xz2", "el", "el2")
            for k, (model, family) in enumerate(working[case])
            if name != "el2" or model == "x ~ y"
        ]
        yield Scenario(
            partial(_augmented_data, case),
            f"y ~ {' + '.join(list(truth)[1:])}",
            truth,
            n=1000,
            name=f"augmented-{case}",
            methods=[method("complete_case", "CC"), *methods],
            cov_type="model",
        )


scenarios = MappingProxyType(
    {
        each.name: each
        for paper in (_instrument, _surrogate, _shadow, _augmented)
        for each in paper()
    }
)
