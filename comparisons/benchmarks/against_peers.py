"""Each piece of work beside what users would run instead, with the answers checked to agree."""

import subprocess
import time
from functools import partial
from importlib.metadata import version
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd

import bayesmiss as bm
from comparisons.benchmarks import as_printed
from comparisons.benchmarks.timing import cpu, figures, in_new_process
from comparisons.imputation import run_peer, with_product

Rows = list[dict[str, str]]
PYMC = f"PyMC {version('pymc').split('.')[0]}"


def row(work: str, peer: str, ours: float, theirs: float, gap: float | None) -> dict[str, str]:
    """``gap`` is the largest difference between the answers, in standard errors."""
    if gap is not None and not gap < 0.5:
        raise AssertionError(f"{work}: the answers differ by {gap:.2f} standard errors")
    return {
        "Work": work,
        "Beside": peer,
        "Ours, s": figures(ours),
        "Theirs, s": figures(theirs),
        "Times faster": figures(theirs / ours),
        "Difference, SEs": "" if gap is None else f"{gap:.2f}",
    }


def gap(fit: bm.Fit, theirs: Any) -> float:
    return float(np.abs((fit.params - np.array(theirs)) / fit.bse).max())


def drawn(scenario: str, n: int) -> pd.DataFrame:
    return bm.scenarios[scenario].draw(n, np.random.default_rng(0))[0]


def one_posterior(ours: bool, seed: int) -> tuple[float, list[float], list[float]]:
    """CPU seconds for each 1,000 effective draws of the slowest parameter, imports apart."""
    import arviz  # noqa: F401
    import nutpie  # noqa: F401

    from comparisons.peers import handwritten_pymc as peer

    data = peer.simulate()
    if not ours:
        idata, seconds, ess = peer.fit(data, seed)
        beta = np.asarray(idata.posterior["beta"]).reshape(-1, 3)
        return 1000 * seconds / ess, beta.mean(axis=0).tolist(), beta.std(axis=0).tolist()
    began = peer.cpu_seconds()
    fit = bm.fit(
        "y ~ u + z", data, method="selection_bayes", family="binomial", instrument="z", seed=seed
    )
    return (
        1000 * (peer.cpu_seconds() - began) / fit.diagnostics["ess_bulk"],
        list(fit.params),
        list(fit.bse),
    )


def posterior() -> Rows:
    # The first run fills the cache of the model by hand.
    ours, theirs = (
        [in_new_process(one_posterior, who, k) for k in range(4)][1:] for who in (True, False)
    )
    seconds, means = (
        [np.median([run[k] for run in runs], axis=0) for runs in (ours, theirs)] for k in (0, 1)
    )
    work = f"`selection_bayes`, 1,000 effective draws, n = 1,500, {PYMC}"
    return [
        row(
            work,
            "the model by hand",
            *seconds,
            np.abs((means[0] - means[1]) / ours[0][2]).max(),
        )
    ]


def instrument() -> Rows:
    data, keywords = drawn("instrument-B3", 5000), bm.scenarios["instrument-B3"].keywords
    ours, fit = cpu(lambda: bm.fit("y ~ u + z", data, method="adjusted_score", **keywords))
    theirs, (params, errors) = cpu(
        lambda: as_printed.adjusted_score(data, np.random.default_rng(0)), 3
    )
    np.testing.assert_allclose(errors, fit.bse, rtol=0.02)
    return [
        row(
            "`adjusted_score`, instrument-B3, n = 5,000",
            "the algorithm as printed",
            ours,
            theirs,
            gap(fit, params),
        )
    ]


def likelihood_ratio() -> Rows:
    data = drawn("augmented-1", 1000)
    ours, fit = cpu(lambda: bm.fit("y ~ x + z", data, method="el"), 21)
    with TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder) / "data.csv", index=False)
        command = [
            "Rscript",
            str(Path(__file__).parents[1] / "peers" / "gel_peer.R"),
            str(path),
            "nlminb",
            "3",
        ]
        lines = subprocess.run(
            command, capture_output=True, check=True, text=True
        ).stdout.splitlines()
    said = {line.split()[0]: np.array(line.split()[1:], dtype=float) for line in lines[1:]}
    return [
        row(
            "`el`, Study 1, n = 1,000",
            "`gmm::gel`",
            ours,
            said["cpu"][0],
            gap(fit, said["params"]),
        )
    ]


def imputation() -> Rows:
    def peer(script: str, data: pd.DataFrame, *arguments: str) -> tuple[float, list[Any]]:
        runs = [run_peer(script, data, *arguments, f"seed={seed}") for seed in (1, 2, 3)]
        runs = [run.get("fits", [run]) for run in runs]
        return float(np.median([sum(fit["cpu_seconds"] for fit in run) for run in runs])), runs[0]

    rows, binary, linear = (
        [],
        with_product("binomial", np.random.default_rng(0)),
        drawn("augmented-1", 1000),
    )
    for what, script, formula, data, family in [
        ("logistic with a product", "smcfcs", "y ~ x * z", binary, "binomial"),
        ("linear", "mice", "y ~ x + z", linear, "gaussian"),
    ]:
        ours, fit = cpu(
            partial(bm.fit, formula, data, method="mi", family=family, engine="compatible"), 15
        )
        theirs, (found,) = peer(f"{script}.R", data, formula, family)
        work = f"`mi`, compatible, 50 imputations, n = 1,000, {what}"
        rows.append(row(work, script, ours, theirs, gap(fit, list(found["estimate"].values()))))
    deltas = np.linspace(-2, 2, 9)
    ours, curve = cpu(
        lambda: bm.sensitivity(
            "y ~ x + z", linear, term="x", kind="shift", delta=deltas, engine="compatible"
        )
    )
    theirs, fits = peer(
        "mice.R", linear, "y ~ x + z", "gaussian", "shift=x", f"delta={','.join(map(str, deltas))}"
    )
    gaps = (curve.tidy().estimate - [fit["estimate"]["x"] for fit in fits]) / curve.tidy().std_error
    selection, _ = cpu(lambda: bm.sensitivity("y ~ x + z", linear, term="x"))
    return [
        *rows,
        # Its delta means something else than mice's, so the answers are not compared.
        row(
            "a default selection curve, with tipping points",
            "mice, nine deltas",
            selection,
            theirs,
            None,
        ),
        row(
            "a nine-point delta adjustment, compatible, with tipping points",
            "mice",
            ours,
            theirs,
            gaps.abs().max(),
        ),
    ]


PAPER = (
    "death ~ exercise * sex + bs(age, df=4) + race + smokeintensity + bmi + income + hbp "
    "+ log(cholesterol) + alcohol + sbp"
)


def paper_data() -> pd.DataFrame:
    """NHEFS with 11 predictors, five of which have gaps."""
    raw = pd.read_csv(Path(__file__).parent / "nhefs.csv")
    data = raw[["death", "sex", "age", "race", "smokeintensity", "cholesterol", "sbp"]]
    return data.assign(
        exercise=pd.Categorical(raw.exercise.map("level{:.0f}".format)),
        bmi=raw.wt71 / (raw.ht / 100) ** 2,
        income=pd.cut(raw.income, [0, 15, 18, 20, 30], labels=["band1", "band2", "band3", "band4"]),
        hbp=raw.hbp.where(raw.hbp != 2),
        alcohol=pd.Categorical(
            raw.alcoholfreq.where(raw.alcoholfreq != 5).map("level{:.0f}".format, "ignore")
        ),
    )


def paper() -> Rows:
    data, rows = paper_data(), []
    formula = PAPER.replace("bs(", "splines::bs(")
    runs = [run_peer("mice.R", data, formula, "binomial", "m=20", f"seed={k}") for k in (1, 2, 3)]
    theirs = float(np.median([run["fits"][0]["cpu_seconds"] for run in runs]))
    found = runs[0]["fits"][0]["estimate"]
    for engine in ("chained", "compatible"):
        keywords = {"family": "binomial", "incomplete": "all", "imputations": 20, "engine": engine}
        ours, fit = cpu(partial(bm.fit, PAPER, data, method="mi", **keywords), 3)
        plain = ["race", "smokeintensity", "bmi", "log(cholesterol)", "sbp"]
        largest = max(abs(fit.params[term] - found[term]) / fit.bse[term] for term in plain)
        work = f"`mi`, {engine}, 20 imputations of NHEFS with five incomplete columns"
        rows.append(row(work, "mice", ours, theirs, largest))
    return rows


def refit() -> Rows:
    import statsmodels.api as sm
    import statsmodels.formula.api as smf

    from comparisons.peers.handwritten_pymc import simulate

    data, rows = simulate(500), []
    plain, theirs = cpu(
        lambda: smf.glm("y ~ u + z", data.dropna(), family=sm.families.Binomial()).fit(), 31
    )
    np.testing.assert_allclose(
        bm.fit("y ~ u + z", data, method="complete_case", family="binomial").params, theirs.params
    )
    for method, starts in [("mar_mle", 2), ("selection_mle", 3)]:
        ours, _ = cpu(
            partial(bm.fit, "y ~ u + z", data, method=method, family="binomial", instrument="z"), 15
        )
        work = f"`{method}`, a refit at n = 500, for each of its {starts} starts"
        rows.append(row(work, "statsmodels' GLM on complete rows", ours / starts, plain, None))
    return rows


def one_study(jobs: int) -> tuple[float, float]:
    began = time.perf_counter()
    study = bm.simulate("instrument-A2", methods=["CC", "proposed"], replicates=2000, jobs=jobs)
    return time.perf_counter() - began, study.estimates.estimate.sum()


def workers() -> Rows:
    (one, first), (two, second) = (in_new_process(one_study, jobs) for jobs in (1, 2))
    work = "`bm.simulate`, 2,000 replicates on two workers, by the clock"
    return [row(work, "one worker", two, one, abs(first - second))]


GROUPS = {
    each.__name__: each
    for each in (posterior, instrument, likelihood_ratio, imputation, paper, refit, workers)
}
