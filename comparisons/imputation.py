"""``mi``'s compatible engine beside R's mice and smcfcs, on the same data.

Run as ``python -m comparisons.imputation``. It needs Rscript, with mice, smcfcs and jsonlite.
"""

import json
import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import bayesmiss as bm
from comparisons.replicates import draw_outcome, publish
from comparisons.sensitivity import SHIFTS, family_of, shifted

IMPUTATIONS = 200
CURVED = {
    "product, gaussian": ("y ~ x * z", "gaussian"),
    "product, binomial": ("y ~ x * z", "binomial"),
    "square, gaussian": ("y ~ x + z + I(x**2)", "gaussian"),
    "product, poisson": ("y ~ x * z", "poisson"),
}


def with_product(
    family: str, rng: np.random.Generator, n: int = 1000, square: bool = False
) -> pd.DataFrame:
    """The intercept is 0 and the slopes 0.5 (0.25 if Poisson). x is missing at random."""
    z = rng.normal(size=n)
    x = rng.normal(0.5 * z)
    size = 0.25 if family == "poisson" else 0.5
    y = draw_outcome(family, size * (x + z + x * (x if square else z)), rng)
    seen = rng.random(n) < expit(0.5 + 0.5 * np.tanh(y) - 0.5 * z)
    return pd.DataFrame({"y": y, "x": np.where(seen, x, np.nan), "z": z})


def case_of(name: str) -> tuple[str, pd.DataFrame, str]:
    rng = np.random.default_rng(0)
    if name in SHIFTS:
        return "y ~ u + z", shifted(name, 500, rng)[1], family_of(name)
    formula, family = CURVED[name]
    return formula, with_product(family, rng, 500, square="square" in name), family


def run_peer(script: str, data: pd.DataFrame, *arguments: str) -> Any:
    with TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder) / "data.csv", index=False)
        command = ["Rscript", str(Path(__file__).parent / "peers" / script), str(path), *arguments]
        return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)


def ours(name: str, delta: float, term: str) -> tuple[float, float]:
    formula, data, family = case_of(name)
    options = {"family": family, "imputations": IMPUTATIONS, "kind": "shift", "delta": delta}
    options |= {"engine": "compatible", "cov_type": "model"}
    row = bm.sensitivity(formula, data, term=term, **options).tidy().iloc[0]
    return row.estimate, row.std_error


def main() -> None:
    rows = []
    for name in (*SHIFTS, *CURVED):
        formula, data, family = case_of(name)
        arguments = formula.replace("**", "^"), family, f"m={IMPUTATIONS}"
        if name in SHIFTS:
            column = data.columns[data.isna().any()][0]
            fits = run_peer("mice.R", data, *arguments, f"shift={column}", "delta=-1,0,1")["fits"]
        else:
            fits = [run_peer("smcfcs.R", data, *arguments) | {"delta": 0}]
        for fit in fits:
            for theirs, estimate in fit["estimate"].items():
                term = {"(Intercept)": "Intercept", "I(x^2)": "I(x ** 2)"}.get(theirs, theirs)
                own, error = ours(name, fit["delta"], term)
                noise = np.sqrt(2) * fit["monte_carlo_se"][theirs]
                rows.append(
                    {"case": name, "peer": "mice" if name in SHIFTS else "smcfcs"}
                    | {"delta": fit["delta"], "term": term, "ours": own, "theirs": estimate}
                    | {"our_se": error, "their_se": fit["se"][theirs], "noise": noise}
                    | {"gap_in_noise": (own - estimate) / noise}
                )
    publish("imputation", rows)


if __name__ == "__main__":
    main()
