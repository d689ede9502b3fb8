"""Bias and coverage of each method where its assumptions hold.

Run as ``python -m comparisons.coverage [GROUP ...]``. A study with any coverage outside 92-98% in
its 300 replicates is run once more with 1,000 fresh ones, and both are reported.
"""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit, ndtr

import bayesmiss as bm
from comparisons.agreement import study_one
from comparisons.imputation import with_product
from comparisons.replicates import draw_outcome, publish, replicate

COMPATIBLE = bm.method("mi", engine="compatible")


@dataclass(frozen=True)
class Study:
    name: str
    generate: Callable[[np.random.Generator], pd.DataFrame]
    formula: str
    truth: tuple[float, ...]
    methods: tuple[Any, ...]
    keywords: dict[str, Any]


def blanked(
    chance: np.ndarray, name: str, rng: np.random.Generator, **columns: Any
) -> pd.DataFrame:
    """The columns, with one of them seen only with the given chance."""
    data = pd.DataFrame(columns)
    return data.assign(**{name: data[name].where(rng.random(len(data)) < chance)})


def paper(case: str, rng: np.random.Generator, n: int = 500) -> pd.DataFrame:
    """Cases of Fang, Zhao and Shao."""
    z = rng.random(n) if case == "A2" else rng.normal(1, 1, n)
    if case == "A2":
        u = rng.normal(2 - 4 * z**2)
        y = rng.normal(-2 + u + z)
        probit = 1 - u + np.abs(y)
    elif case == "noisy":
        # Not the paper's: here the variance's equation crosses zero the other way.
        u = rng.normal(-1 + 0.7 * z**2, 1.8)
        y = rng.normal(-1 + 0.7 * u + z)
        probit = 0.6 + 0.2 * (u - y)
    elif case == "C2":
        u = rng.binomial(1, expit(-2 + 4 * z**2))
        y = rng.normal(-1 + u + z)
        probit = 0.5 - u + y
    else:
        u = rng.normal(-2 + 2 * z**2)
        y = rng.binomial(1, expit(-1 - u + {"B1": 0.1, "B3": 2}[case] * z))
        probit = 2 + u - y
    return blanked(ndtr(probit), "u", rng, y=y, u=u, z=z)


def covariate(family: str, tilt: float, rng: np.random.Generator, n: int = 800) -> pd.DataFrame:
    """A covariate whose being seen depends on the outcome and, by ``tilt``, on itself."""
    z = rng.normal(size=n)
    w = 0.5 * z + rng.normal(size=n)
    u = z + 0.3 * w + 0.7 * rng.normal(size=n)
    y = draw_outcome(family, -0.5 + 0.4 * u + 0.3 * w, rng)
    return blanked(expit(0.8 + 0.4 * y + tilt * u), "u", rng, y=y, u=u, w=w, z=z)


def outcome(family: str, rng: np.random.Generator, n: int = 1500) -> pd.DataFrame:
    """An outcome whose being seen depends on itself, with the shadow variable z."""
    w, z = rng.normal(size=(2, n))
    y = draw_outcome(family, 0.2 + 0.3 * w + (0.5 if family == "poisson" else 1.5) * z, rng)
    return blanked(expit(1.2 - 0.5 * y + 0.5 * w), "y", rng, y=y, w=w, z=z)


def with_surrogate(family: str, rng: np.random.Generator, n: int = 500) -> pd.DataFrame:
    """Cases A1, B1 and C1 of Fang."""
    s = rng.normal(size=n)
    z = rng.normal(1 + 2 * s)
    u = rng.normal(1 - z + 3 * s)
    y = draw_outcome(family, -1 + 0.5 * (u - z) if family == "poisson" else 1 + u + z, rng)
    probit = -2 + y + np.abs(u) + z
    if family == "gaussian":
        probit = -1 + y**2 + 2 * u + np.abs(y) * z
    return blanked(ndtr(probit), "u", rng, y=y, u=u, z=z, s=s)


def counts(binary: bool, slope: float, rng: np.random.Generator, n: int = 1000) -> pd.DataFrame:
    """A Poisson outcome, and a covariate whose being seen depends on z."""
    z = rng.normal(size=n)
    x = rng.binomial(1, expit(slope * z)) if binary else rng.normal(slope * z)
    y = rng.poisson(np.exp(0.2 + 0.5 * x + slope * z))
    return blanked(expit(0.3 + 0.7 * z), "x", rng, y=y, x=x, z=z)


def shadowed(family: str, rng: np.random.Generator, n: int = 1000) -> pd.DataFrame:
    """A shadow z that depends on a continuous w, and a mechanism that is not logistic."""
    w = rng.normal(size=n)
    z = rng.normal(0.5 * w)
    y = draw_outcome(family, 0.2 + 0.3 * w + (0.5 if family == "poisson" else 1.2) * z, rng)
    return blanked(0.2 + 0.75 * ndtr(0.8 - 0.5 * y + 0.4 * w), "y", rng, y=y, w=w, z=z)


def law_of_z(data: pd.DataFrame) -> Any:
    return stats.norm(0.5 * data["w"])


def selected(rho: float, rng: np.random.Generator, n: int = 1000) -> pd.DataFrame:
    """Heckman's model, with the exclusion e."""
    w, e, error, other = rng.normal(size=(4, n))
    seen = 0.4 + 0.5 * w + e + rho * error + np.sqrt(1 - rho**2) * other > 0
    return blanked(seen, "y", rng, y=1 + 0.5 * w + 2 * error, w=w, e=e)


def outcome_studies() -> list[Study]:
    laws = {"empirical": None, "kernel": "kernel", "parametric": "parametric", "known": law_of_z}
    # The default working mechanism omits the outcome. The other gives it the wrong sign.
    mechanisms = {"": None, ", wrong sign": "1 + 0.3*y"}
    variants = tuple(
        bm.method(
            "shadow", f"shadow, {label} law{said}", covariate_law=law, working_mechanism=given
        )
        for said, given in mechanisms.items()
        for label, law in laws.items()
        if law or given
    )
    found = [
        Study(
            f"shadow, {family}",
            partial(shadowed, family),
            "y ~ w + z",
            (0.2, 0.3, 0.5 if family == "poisson" else 1.2),
            ("shadow", "pseudo_likelihood", *variants * (family == "poisson")),
            {"family": family, "instrument": "z"},
        )
        for family in ("poisson", "binomial", "gaussian")
    ]
    both, role = ("heckman", "heckman_two_step"), {"exclusion": "e"}
    return found + [
        Study(f"Heckman, rho {rho}", partial(selected, rho), "y ~ w", (1, 0.5), both, role)
        for rho in (-0.4, 0.8)
    ]


def curved(wrong: str, missing: str, rng: np.random.Generator, n: int = 1000) -> pd.DataFrame:
    """Data in which the default propensity or the default working model lacks a square."""
    a, z = rng.normal(size=(2, n))
    bend = 0.7 * (a**2 - 1)
    x = rng.normal(0.5 * z + (missing == "x") * (bend if wrong == "working" else a))
    y = rng.normal(0.5 * x + 0.5 * z + (missing == "y") * (bend if wrong == "working" else a))
    # Being seen follows the square in both cases; only one propensity model says so.
    chance = expit(0.3 + 0.4 * a + 0.4 * z + 0.8 * bend)
    return blanked(chance, missing, rng, y=y, x=x, z=z, a=a)


def at_random_studies() -> list[Study]:
    found = [
        Study(
            f"product, {family}",
            partial(with_product, family),
            "y ~ x * z",
            (0, *[0.25 if family == "poisson" else 0.5] * 3),
            (COMPATIBLE,),
            {"family": family},
        )
        for family in ("gaussian", "binomial", "poisson")
    ]
    for missing in "xy":
        right = {"propensity_model": f"{'y + z' if missing == 'x' else 'x + z'} + a + I(a**2)"}
        for wrong, methods, keywords in [
            ("working", ("aipw", "ipw"), right),
            ("propensity", ("aipw",), {}),
        ]:
            name, generate = (
                f"{missing} missing, {wrong} model wrong",
                partial(curved, wrong, missing),
            )
            keywords = keywords | {"auxiliary": "a"}
            found.append(Study(name, generate, "y ~ x + z", (0, 0.5, 0.5), methods, keywords))
    return found


def clustered(rng: np.random.Generator, count: int = 100, size: int = 10) -> pd.DataFrame:
    """Clusters share part of the instrument, of the covariate's error and of the outcome's."""
    site = np.arange(count).repeat(size)
    z, e, error = np.sqrt(0.5) * (
        rng.normal(size=(3, count))[:, site] + rng.normal(size=(3, len(site)))
    )
    w = rng.normal(size=len(site))
    u = z + 0.3 * w + 0.7 * e
    y = -0.5 + 0.4 * u + 0.3 * w + error
    return blanked(expit(0.8 + 0.4 * y), "u", rng, y=y, u=u, w=w, z=z, site=site)


def oversampled(rng: np.random.Generator, n: int = 1600) -> pd.DataFrame:
    """Rows with a low outcome are kept with the chance 1/4."""
    data = covariate("gaussian", 0.0, rng, n)
    chance = np.where(data["y"] < -0.5, 0.25, 1)
    return data.assign(weight=1 / chance)[rng.random(n) < chance]


def survey_studies() -> list[Study]:
    methods, truth = ("mar_mle", "adjusted_score", COMPATIBLE, "aipw"), (-0.5, 0.4, 0.3)
    return [
        Study(
            "100 clusters",
            clustered,
            "y ~ u + w",
            truth,
            methods,
            {"instrument": "z", "cluster": "site"},
        ),
        Study(
            "sampling weights",
            oversampled,
            "y ~ u + w",
            truth,
            methods,
            {"instrument": "z", "weights": "weight"},
        ),
    ]


def surrogate_studies() -> list[Study]:
    return [
        Study(
            f"surrogate {case}",
            partial(with_surrogate, family),
            "y ~ u + z",
            (-1, 0.5, -0.5) if family == "poisson" else (1, 1, 1),
            ("surrogate", "surrogate_kernel") if case == "B1" else ("surrogate",),
            {"family": family, "surrogate": "s"},
        )
        for case, family in [("A1", "gaussian"), ("B1", "binomial"), ("C1", "poisson")]
    ]


def augmented_studies() -> list[Study]:
    four = ("acc", "acc2", "xz1", "xz2")
    five, poisson = (
        (*four, "el", bm.method("el", label="el, plug_in", plug_in=True)),
        {"family": "poisson"},
    )
    # By Bayes's rule these working models are exactly right; the default normal one is not.
    exact, small = {"working_model": "x ~ y + z + np.exp(0.3 * z)"}, {"working_model": "x ~ y"}
    cases = [
        ("Study 1", study_one, (0, 0.2, 0.2), five, {}),
        ("poisson, binary x", partial(counts, True, 0.3), (0.2, 0.5, 0.3), five, poisson | exact),
        ("poisson, z idle", partial(counts, True, 0), (0.2, 0.5, 0), ("el2",), poisson | small),
        ("poisson, normal x", partial(counts, False, 0.3), (0.2, 0.5, 0.3), four, poisson),
    ]
    return [Study(name, generate, "y ~ x + z", *rest) for name, generate, *rest in cases]


def instrument_and_likelihood_studies() -> list[Study]:
    curved = {"instrument": "z", "covariate_model": "u ~ I(z**2)"}
    logistic, both = curved | {"family": "binomial"}, ("adjusted_score", "pseudo_likelihood")
    cases = [
        ("A2", (-2, 1, 1), ("adjusted_score", "adjusted_score_tied"), curved | {"dispersion": 1}),
        ("B1", (-1, -1, 0.1), ("adjusted_score_tied",), logistic),
        ("B3", (-1, -1, 2), ("adjusted_score",), logistic),
        ("C2", (-1, 1, 1), both, curved),
        ("noisy", (-1, 0.7, 1), ("adjusted_score",), curved),
    ]
    found = [Study(name, partial(paper, name), "y ~ u + z", *rest) for name, *rest in cases]
    for family in ("gaussian", "binomial", "poisson"):
        plain = {"family": family}
        with_z = plain | {"instrument": "z"}
        # With z in the covariate's model, every working model is exactly right.
        right = with_z | {"covariate_model": "u ~ w + z"}
        for name, tilt, methods in [
            ("at random", 0.0, ("mar_mle",)),
            ("not at random", -0.7, ("selection_mle", "adjusted_score")),
        ]:
            generate, truth = partial(covariate, family, tilt), (-0.5, 0.4, 0.3)
            found.append(Study(f"{family}, u {name}", generate, "y ~ u + w", truth, methods, right))
        truth = (0.2, 0.3, 0.5 if family == "poisson" else 1.5)
        name, generate = f"{family}, y not at random", partial(outcome, family)
        found.append(Study(name, generate, "y ~ w + z", truth, ("selection_mle",), with_z))
    return found


def visits(missing: str, rng: np.random.Generator, n: int = 1000) -> pd.DataFrame:
    """An over-dispersed count over unequal years, and a covariate of three levels."""
    years, z = rng.lognormal(0, 0.5, n), rng.normal(size=n)
    level = np.digitize(z + rng.normal(size=n), [-0.6, 0.6])
    u = rng.normal(z)
    y = rng.poisson(years * np.exp(0.3 * u + 0.2 * level) * rng.gamma(2, 0.5, n))
    driver = u if missing == "y" else np.log1p(y) - 1
    chance = expit(0.8 - 0.6 * driver + 0.3 * np.log(years))
    group = np.array(list("abc"))[level]
    return blanked(chance, missing, rng, y=y, u=u, group=group, z=z, years=years)


def calibrated_studies() -> list[Study]:
    both, truth = ("calibrated_ipw", "instrumented_ipw"), (-0.5, 0.4, 0.3)
    found = [
        Study(name, generate, "y ~ u + w", truth, both, {"instrument": "z", **design})
        for name, generate, design in [
            ("clusters", clustered, {"cluster": "site"}),
            ("weights", oversampled, {"weights": "weight"}),
        ]
    ]
    for family in ("gaussian", "binomial", "poisson"):
        keywords = {"family": family, "instrument": "z"}
        name, generate = f"{family}, u not at random", partial(covariate, family, -0.7)
        found.append(Study(name, generate, "y ~ u + w", truth, both[1:], keywords))
        own = (0.2, 0.3, 0.5 if family == "poisson" else 1.5)
        name, generate = f"{family}, y not at random", partial(outcome, family)
        found.append(Study(name, generate, "y ~ w + z", own, both[1:], keywords))
    rates = {"family": "poisson", "offset": "np.log(years)", "auxiliary": "z"}
    for missing in ("y", "u", "group"):
        name, generate = f"rates, {missing} missing", partial(visits, missing)
        found.append(Study(name, generate, "y ~ u + group", (0, 0.3, 0.2, 0.4), both[:1], rates))
    return found


def two_arms(rng: np.random.Generator, n: int = 600) -> pd.DataFrame:
    """The baseline's slope is 0 in one arm and 2 in the other, which the formula averages."""
    arm, base = rng.random(n) < 0.5, rng.normal(size=n)
    y = rng.normal(arm + 2 * arm * base)
    return blanked(expit(1 + arm * base), "y", rng, y=y, arm=1.0 * arm, base=base)


def with_more_gaps(generate: Callable[..., pd.DataFrame], rng: np.random.Generator) -> pd.DataFrame:
    data = generate(rng)
    return data.assign(w=data.w.mask(rng.random(len(data)) < 0.25))


def clustered_outcome(rng: np.random.Generator) -> pd.DataFrame:
    site = np.arange(100).repeat(10)
    u, w, error = rng.normal(size=(3, 100))[:, site] + 0.7 * rng.normal(size=(3, len(site)))
    y = -0.5 + 0.4 * u + 0.3 * w + error
    return blanked(expit(0.5 + 0.5 * u), "y", rng, y=y, u=u, w=w, site=site)


def chained_studies() -> list[Study]:
    mi, truth = (bm.method("mi", imputations=20),), (-0.5, 0.4, 0.3)
    designs = [
        ("clusters", clustered, {"cluster": "site"}),
        ("clusters, the outcome missing", clustered_outcome, {"cluster": "site"}),
        ("clusters, two columns", partial(with_more_gaps, clustered), {"cluster": "site"}),
        ("weights", oversampled, {"weights": "weight"}),
        ("weights, two columns", partial(with_more_gaps, oversampled), {"weights": "weight"}),
    ]
    found = [
        Study(name, generate, "y ~ u + w", truth, mi, {"incomplete": "all", **design})
        for name, generate, design in designs
    ]
    found.append(Study("by arm", two_arms, "y ~ arm + base", (0, 1, 1), mi, {"by": "arm"}))
    rates = {"family": "poisson", "offset": "np.log(years)"}
    for missing in ("y", "u"):
        name, generate = f"rates, {missing} missing", partial(visits, missing)
        found.append(Study(name, generate, "y ~ u + group", (0, 0.3, 0.2, 0.4), mi, rates))
    return found


def over_dispersed(missing: str, rng: np.random.Generator, n: int = 600) -> pd.DataFrame:
    """A negative binomial outcome of shape 1.5, with ``missing`` missing at random."""
    w, z = rng.normal(size=(2, n))
    u = rng.normal(0.5 * w + z, 0.7)
    y = rng.poisson(np.exp(0.5 + 0.3 * u + 0.3 * w) * rng.gamma(1.5, 1 / 1.5, n))
    driver = w if missing == "y" else np.log1p(y) - 1
    return blanked(expit(0.8 - 0.7 * driver), missing, rng, y=y, u=u, w=w, z=z)


def over_dispersed_covariate(rng: np.random.Generator, n: int = 600) -> pd.DataFrame:
    w = rng.normal(size=n)
    u = rng.poisson(np.exp(1 + 0.5 * w) * rng.gamma(1.5, 1 / 1.5, n))
    y = rng.normal(0.5 + 0.3 * u + 0.3 * w)
    return blanked(expit(1.6 - 0.5 * y), "u", rng, y=y, u=u, w=w)


def family_studies() -> list[Study]:
    truth, counts = (0.5, 0.3, 0.3), {"family": "negative_binomial"}
    chained = bm.method("mi", imputations=20)
    compatible = bm.method("mi", "compatible", engine="compatible", imputations=20)
    selection = bm.method("selection_mle", instrument="z", mechanism="np.log1p(y) + u")
    return [
        Study(
            "negative binomial, u missing",
            partial(over_dispersed, "u"),
            "y ~ u + w",
            truth,
            ("mar_mle", chained, compatible, selection),
            counts,
        ),
        Study(
            "negative binomial, y missing",
            partial(over_dispersed, "y"),
            "y ~ u + w",
            truth,
            ("complete_case", "mar_mle", chained, compatible),
            counts,
        ),
        Study(
            "negative binomial covariate",
            over_dispersed_covariate,
            "y ~ u + w",
            truth,
            ("mar_mle", compatible),
            {"covariate_family": "negative_binomial"},
        ),
    ]


def fit_once(study: Study, method: Any, rng: np.random.Generator) -> pd.DataFrame:
    fit = bm.fit(study.formula, study.generate(rng), method=method, **study.keywords)
    warned = bool(fit.warnings)
    return fit.tidy().assign(truth=study.truth, weak=fit.weakly_identified, warned=warned)


def summarise(study: Study, method: Any, count: int, first: int = 0) -> list[dict[str, Any]]:
    table = pd.concat(replicate(partial(fit_once, study, method), study.name, count, first))
    return [
        {
            "study": study.name,
            "method": rows.method.iloc[0],
            "term": term,
            "replicates": count,
            "failed": count - len(rows),
            "weak": int(rows.weak.sum()),
            "warned": int(rows.warned.sum()),
            "bias": (rows.estimate - rows.truth).mean(),
            "sd": rows.estimate.std(),
            "median_se": rows.std_error.median(),
            "coverage": rows.truth.between(rows.conf_low, rows.conf_high).mean(),
        }
        for term, rows in table[table.converged].groupby("term", sort=False)
    ]


GROUPS = {
    "instrument_likelihood": instrument_and_likelihood_studies,
    "surrogate": surrogate_studies,
    "augmented": augmented_studies,
    "outcome": outcome_studies,
    "at_random": at_random_studies,
    "survey": survey_studies,
    "calibrated": calibrated_studies,
    "chained": chained_studies,
    "families": family_studies,
}


def main() -> None:
    for group in sys.argv[1:] or GROUPS:
        rows = []
        for study in GROUPS[group]():
            for method in study.methods:
                rows += (found := summarise(study, method, 300))
                if not all(0.92 <= row["coverage"] <= 0.98 for row in found):
                    rows += summarise(study, method, 1000, first=300)
        publish(f"coverage_{group}", rows)


if __name__ == "__main__":
    main()
