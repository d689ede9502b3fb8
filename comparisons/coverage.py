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

import bayesmiss as bm
from comparisons.agreement import study_one
from comparisons.generators import (
    clustered,
    clustered_outcome,
    counts,
    covariate,
    curved,
    law_of_z,
    outcome,
    over_dispersed,
    over_dispersed_covariate,
    oversampled,
    paper,
    selected,
    shadowed,
    two_arms,
    visits,
    with_more_gaps,
    with_surrogate,
)
from comparisons.imputation import with_product
from comparisons.replicates import publish, replicate

COMPATIBLE = bm.method("mi", engine="compatible")


@dataclass(frozen=True)
class Study:
    name: str
    generate: Callable[[np.random.Generator], pd.DataFrame]
    formula: str
    truth: tuple[float, ...]
    methods: tuple[Any, ...]
    keywords: dict[str, Any]


def outcome_studies() -> list[Study]:
    distributions = {
        "empirical": None,
        "kernel": "kernel",
        "parametric": "parametric",
        "known": law_of_z,
    }
    # The default working mechanism omits the outcome. The other gives it the wrong sign.
    mechanisms = {"": None, ", wrong sign": "1 + 0.3*y"}
    variants = tuple(
        bm.method(
            "shadow",
            f"shadow, {label} law{said}",
            covariate_law=distribution,
            working_mechanism=given,
        )
        for said, given in mechanisms.items()
        for label, distribution in distributions.items()
        if distribution or given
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
