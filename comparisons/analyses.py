"""A paper's data analysis, rerun, with ours beside the published figures.

Run as ``python -m comparisons.analyses instrument|surrogate|shadow|augmented FOLDER``. The README
beside this file says how to build the folder's files from the public ones.
"""

import sys
import warnings
from collections.abc import Callable
from pathlib import Path

import pandas as pd

import bayesmiss as bm
from comparisons.replicates import publish
from comparisons.tables import PUBLISHED


def instrument(folder: Path) -> bm.Comparison:
    own = "dxa ~ np.log(bmi) + male + age"
    by_age = {
        "instrument": "age",
        "auxiliary": "bmi",
        "covariate_model": [own, "male ~ 1", "bmi ~ 1"],
    }
    methods = [
        bm.method("complete_case", "CC"),
        bm.method("mar_mle", "MLE-MAR", auxiliary="bmi", covariate_model=own),
        bm.method(
            "adjusted_score",
            "proposed, bmi",
            instrument="bmi",
            covariate_model=[own, "male ~ 1", "age ~ 1"],
        ),
        bm.method("adjusted_score", "proposed, age", **by_age),
        bm.method("pseudo_likelihood", "PL, age", **by_age),
    ]
    data = bm.read(folder / "nhanes2005_dxa_age45.csv")
    return bm.compare("hypertension ~ dxa + male + age", data, family="binomial", methods=methods)


def surrogate(folder: Path) -> bm.Comparison:
    chain = ["dxa ~ np.log(bmi)", "male ~ np.log(bmi)", "np.log(age) ~ male + np.log(bmi)"]
    methods = [
        bm.method("complete_case", "CC"),
        bm.method("surrogate", "proposed", surrogate="bmi", covariate_model=chain),
        bm.method("mar_mle", "MAR", auxiliary="bmi", covariate_model=chain[0]),
    ]
    data = bm.read(folder / "nhanes2005_dxa_age20.csv")
    return bm.compare(
        "hypertension ~ dxa + male + np.log(age)", data, family="binomial", methods=methods
    )


def shadow(folder: Path) -> bm.Comparison:
    guess = {"instrument": "father", "working_mechanism": "1.013 - 2.139*teacher + 0.303*health"}
    methods = [
        bm.method("complete_case", "CC"),
        bm.method("selection_mle", "parEM", instrument="father"),
        bm.method("mar_mle", "ILH", auxiliary="parent"),
        bm.method("shadow", "proposed", **guess),
        bm.method("shadow", "parametric", covariate_law="father ~ health", **guess),
    ]
    data = bm.read(folder / "connecticut_children.csv")
    return bm.compare("teacher ~ health + father", data, family="binomial", methods=methods)


def augmented(folder: Path) -> bm.Comparison:
    data = bm.read(folder / "nhanes2003_alcohol_sbp.csv")
    return bm.compare(
        "I(sbp - 125) ~ np.log1p(extra) + I(bmi - 25) + a + I(a**2)",
        data.assign(extra=data.drinks - 1, a=(data.age - 50) / 10),
        methods=[bm.method("complete_case", "CC"), bm.method("acc", "ACC"), bm.method("el", "EL")],
        propensity_model="a + bmi + sbp + I(sbp**2)",
        working_model="extra ~ a + I(a**2) + bmi + I(bmi**2) + sbp + I(sbp**2)",
        cov_type="robust",
    )


PAPERS: dict[str, Callable[[Path], bm.Comparison]] = {
    each.__name__: each for each in (instrument, surrogate, shadow, augmented)
}


def main(paper: str, folder: str) -> None:
    warnings.simplefilter("ignore", bm.BayesmissWarning)
    c, published = PAPERS[paper](Path(folder)), pd.read_csv(PUBLISHED / "analyses.csv")
    table = published[published.paper == paper].drop(columns="paper")
    table = table.merge(c.tidy()[["method", "term", "estimate", "std_error"]], how="left")
    table["gap_in_errors"] = (table.estimate - table.published) / table.std_error
    said = {label: " ".join(fit.warnings) for label, fit in c.fits.items()} | c.skipped
    table["warnings"] = table.method.map(said).where(table.term == "Intercept")
    publish(f"analysis_{paper}", table.to_dict("records"))


if __name__ == "__main__":
    main(*sys.argv[1:])
