"""``selection_bayes`` beside the same model written by hand, which samples the missing values.

Run as ``python -m comparisons.posterior``. Both get the hand-written model's Normal(0, 5) priors
on the coefficients. The priors on the covariate's deviation differ, but both are flat where the
posterior lies.
"""

import arviz as az
import numpy as np
import pymc as pm
import xarray as xr

import bayesmiss as bm
from comparisons.peers import handwritten_pymc as peer
from comparisons.replicates import publish

DRAWS = 5000
TERMS = {
    "outcome": ["Intercept", "u", "z"],
    "covariate": ["Intercept", "z"],
    "mechanism": ["Intercept", "y", "u"],
}
PEER_NAMES = {"outcome": "beta", "covariate": "gamma", "mechanism": "alpha"}


def monte_carlo_errors(draws: xr.DataArray) -> tuple[float, float]:
    """Of the mean and of the SD, in posterior SDs."""
    data = xr.Dataset({"x": draws / draws.std()})
    return float(az.mcse(data, method="mean")["x"]), float(az.mcse(data, method="sd")["x"])


def main() -> None:
    data = peer.simulate()
    theirs = peer.fit(data, draws=DRAWS)[0].posterior
    priors = {part: dict.fromkeys(terms, (0, 5)) for part, terms in TERMS.items()}
    fit = bm.fit(
        "y ~ u + z",
        data,
        method="selection_bayes",
        family="binomial",
        instrument="z",
        priors=priors,
        draws=DRAWS,
    )
    ours = fit.idata.posterior
    summary = {("outcome", row.term): row for row in fit.tidy().itertuples()}
    summary |= {(row.part, row.term): row for row in fit.nuisance.itertuples()}
    pairs = {
        (part, term): (ours[f"{part}_std"][:, :, k], theirs[PEER_NAMES[part]][:, :, k])
        for part, terms in TERMS.items()
        for k, term in enumerate(terms)
    }
    pairs["covariate", "sigma"] = ours["covariate_sigma_std"], theirs["sigma"]
    rows = []
    for (part, term), (our_draws, their_draws) in pairs.items():
        row, mean, sd = summary[part, term], float(their_draws.mean()), float(their_draws.std())
        errors = sd * np.hypot(monte_carlo_errors(our_draws), monte_carlo_errors(their_draws))
        rows.append(
            {"part": part, "term": term, "mean": row.estimate, "peer_mean": mean}
            | {"mean_gap_in_mcse": (row.estimate - mean) / errors[0]}
            | {"sd": row.std_error, "peer_sd": sd}
            | {"sd_gap_in_mcse": (row.std_error - sd) / errors[1]}
        )
    publish("posterior", rows)

    thinned = fit.idata.sel(draw=slice(None, None, 10))
    replicated = pm.sample_posterior_predictive(
        thinned, model=fit.model, random_seed=0, progressbar=False
    )
    means = replicated.posterior_predictive["rows"].mean("row")
    observed = fit.idata.observed_data["rows"].mean("row")
    publish(
        "posterior_predictive",
        [
            {"column": name, "data_mean": float(observed.sel(column=name))}
            | {"replicated_mean": float(means.sel(column=name).mean())}
            | {"replicated_sd": float(means.sel(column=name).std())}
            for name in observed["column"].to_numpy()
        ],
    )


if __name__ == "__main__":
    main()
