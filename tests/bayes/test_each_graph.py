"""A small maximum and a small posterior for each PyMC graph, against a likelihood in scipy.

Each model below gives the arguments of a fit, its log-likelihood, and a start for the search. The
parameters begin with the formula's coefficients. Missing values are summed out on an even grid.
"""

from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
from pytensor.graph.replace import clone_replace
from scipy import stats
from scipy.optimize import minimize
from scipy.special import expit, log_expit, log_ndtr, softmax
from statsmodels.tools.numdiff import approx_hess

import bayesmiss as bm
from bayesmiss.bayes.uncompiled import uncompiled
from comparisons.generators import selected
from comparisons.trials import VISITS, trial
from tests.samples import hide, missing_covariate, missing_outcome

STEP = 0.25
GRID = np.arange(-8, 8, STEP)[:, None]


def log_normal(v, mean, log_sd):
    return -0.5 * ((v - mean) / np.exp(log_sd)) ** 2 - log_sd - 0.5 * np.log(2 * np.pi)


def integrated(log_density, values):
    """The log-likelihood, where ``log_density(theta, rows, v)`` is that of complete data."""
    observed = ~np.isnan(values)

    def loglik(theta):
        missing = STEP * np.exp(log_density(theta, ~observed, GRID)).sum(axis=0)
        return log_density(theta, observed, values[observed]).sum() + np.log(missing).sum()

    return loglik


def joint():
    data = missing_covariate(200, tilt=0.3)
    y, u, w = data[["y", "u", "w"]].to_numpy().T

    def log_density(t, rows, u):
        outcome = log_normal(y[rows], t[0] + t[1] * u + t[2] * w[rows], t[3])
        return outcome + log_normal(u, t[4] + t[5] * w[rows], t[6])

    return {"formula": "y ~ u + w", "data": data}, integrated(log_density, u), np.zeros(7)


def mechanism():
    data = missing_outcome(400)
    y, w, z = data[["y", "w", "z"]].to_numpy().T
    sign = np.where(np.isnan(y), -1, 1)

    def log_density(t, rows, y):
        outcome = log_normal(y, t[0] + t[1] * w[rows] + t[2] * z[rows], t[3])
        return outcome + log_expit(sign[rows] * (t[4] + t[5] * y + t[6] * w[rows]))

    call = {"formula": "y ~ w + z", "data": data, "instrument": "z"}
    return call, integrated(log_density, y), np.zeros(7)


def cox():
    """The rows are in order of time. The baseline has three pieces on the Nelson-Aalen clock."""
    rng = np.random.default_rng(0)
    u, w = rng.normal(size=(2, 200))
    time = rng.exponential(np.exp(0.4 * w - 0.5 * u))
    end = rng.uniform(0, 3, 200)
    data = pd.DataFrame({"time": np.minimum(time, end), "event": 1 * (time < end), "u": u, "w": w})
    data = hide(data, "u", expit(1.5 - data.event), rng).sort_values("time")
    event, u, w = data[["event", "u", "w"]].to_numpy().T
    hazard = event / np.arange(200, 0, -1)
    place = sum((each.cumsum() - each) / each.sum() for each in (event, hazard)) / 2
    piece = np.minimum(3 * place, 2).astype(int)

    def log_density(t, rows, u):
        baseline = t[2:5][piece]
        cumulative = np.cumsum(hazard * np.exp(baseline))[rows]
        eta = t[0] * u + t[1] * w[rows]
        outcome = event[rows] * (baseline[rows] + eta) - cumulative * np.exp(eta)
        return outcome + log_normal(u, t[5] + t[6] * w[rows], t[7])

    call = {"formula": "Surv(time, event) ~ u + w", "data": data, "baseline_pieces": 3}
    return call, integrated(log_density, u), np.zeros(8)


def correlated_errors():
    """Heckman's model. The last parameter is atanh(rho)."""
    data = selected(0.5, np.random.default_rng(0), 400)
    y, w, e = data[["y", "w", "e"]].to_numpy().T
    observed = ~np.isnan(y)

    def loglik(t):
        mean = t[0] + t[1] * w
        index = t[3] + t[4] * w + t[5] * e
        rho = np.tanh(t[6])
        given_y = (index + rho * (y - mean) / np.exp(t[2])) / np.sqrt(1 - rho**2)
        both = log_normal(y, mean, t[2]) + log_ndtr(given_y)
        return np.where(observed, both, log_ndtr(-index)).sum()

    return {"formula": "y ~ w", "data": data, "exclusion": "e"}, loglik, np.zeros(7)


def visits(delta=None):
    """Three visits. With a delta, it is Diggle and Kenward's model of dropout."""
    data = trial(np.random.default_rng(0), 200).query("visit < 4")
    y = data.pivot(index="id", columns="visit", values="y").to_numpy()
    arm = np.arange(200) % 2
    observed = ~np.isnan(y)

    def loglik(t):
        means = t[:3] + np.outer(arm, t[3:6])
        on_earlier = np.array([[0, t[9], t[10]], [0, 0, t[11]], [0, 0, 0]])
        given_past = means + np.nan_to_num(y - means) @ on_earlier
        total = log_normal(y, given_past, t[6:9])[observed].sum()
        for j in [] if delta is None else [1, 2]:
            level = t[11 + j] + t[14] * y[:, j - 1] + t[15] * arm
            leaves = observed[:, j - 1] & ~observed[:, j]
            density = np.exp(log_normal(GRID, given_past[leaves, j], t[6 + j]))
            total += log_expit(level + delta * y[:, j])[observed[:, j]].sum()
            total += np.log(STEP * (density * expit(-level[leaves] - delta * GRID)).sum(0)).sum()
        return total

    call = {"formula": "y ~ 0 + C(visit) + C(visit):arm", "data": data, **VISITS}
    if delta is None:
        return call, loglik, np.zeros(12)
    return call | {"fixed_delta": delta}, loglik, np.zeros(16)


dropout = partial(visits, -0.6)


def maximum(log_density, start):
    """The maximum, the value there, and the inverse of the observed information."""
    with np.errstate(all="ignore"):
        found = minimize(lambda t: -log_density(t) / 200, start, jac="3-point", tol=1e-7)
    return found.x, log_density(found.x), np.linalg.inv(-approx_hess(found.x, log_density))


@cache
def solved(model):
    call, loglik, start = model()
    return call, loglik, *maximum(loglik, start)


def posterior_moments(log_density, mode, cov, quantities=lambda theta: theta):
    """Means and SDs, by importance sampling from a t distribution."""
    proposal = stats.multivariate_t(mode, cov, df=12, seed=0)
    draws = proposal.rvs(2000)
    weights = softmax([log_density(theta) for theta in draws] - proposal.logpdf(draws))
    assert 1 / (weights @ weights) > 400
    values = np.array([quantities(theta) for theta in draws])
    mean = weights @ values
    return mean, np.sqrt(weights @ (values - mean) ** 2)


def assert_same_posterior(mean, sd, expected):
    """With 400 effective draws on each side, these are 3.5 Monte Carlo standard errors."""
    expected_mean, expected_sd = (each[: len(mean)] for each in expected)
    np.testing.assert_allclose((mean - expected_mean) / expected_sd, 0, atol=0.25)
    np.testing.assert_allclose(sd / expected_sd, 1, atol=0.175)


# The ids leave out the methods' names, which would mark a test as slow.
@pytest.mark.parametrize(
    ("model", "method"),
    [
        pytest.param(joint, "mar_mle", id="joint"),
        pytest.param(mechanism, "selection_mle", id="mechanism"),
        pytest.param(cox, "mar_mle", id="cox"),
        pytest.param(correlated_errors, "heckman", id="correlated errors"),
        pytest.param(dropout, "selection_mle", id="dropout"),
    ],
)
def test_the_maximum_is_that_of_the_likelihood_written_out(model, method):
    call, _, theta, value, cov = solved(model)

    fit = bm.fit(**call, method=method, cov_type="model")

    errors = np.sqrt(np.diag(cov))[: len(fit.params)]
    np.testing.assert_allclose((fit.params - theta[: len(errors)]) / errors, 0, atol=2e-3)
    np.testing.assert_allclose(fit.bse, errors, rtol=2e-3)
    assert fit.llf == pytest.approx(value, abs=2e-3)


@pytest.mark.parametrize(
    ("model", "method"),
    [
        pytest.param(joint, "mar_bayes", id="joint"),
        pytest.param(mechanism, "selection_bayes", id="mechanism"),
        pytest.param(cox, "mar_bayes", id="cox"),
        pytest.param(visits, "mar_bayes", id="visits"),
        pytest.param(dropout, "selection_bayes", id="dropout"),
    ],
)
def test_the_posterior_is_that_of_the_likelihood_written_out(model, method):
    # Beside 200 rows, the default priors are as good as flat.
    call, loglik, theta, _, cov = solved(model)

    fit = bm.fit(**call, method=method, cov_type="model", draws=400, tune=150, chains=1)

    assert_same_posterior(fit.params, fit.bse, posterior_moments(loglik, theta, cov))


def test_the_model_that_a_fit_of_correlated_errors_carries_has_their_posterior():
    call, loglik, theta, _, cov = solved(correlated_errors)
    model = bm.fit(**call, method="heckman").model
    outputs = [model.logp(), *model.replace_rvs_by_values([model["beta"]])]
    shared = [*model.data_vars, *model.dim_lengths.values()]
    data = {each: each.type.filter_variable(each.get_value()) for each in shared}
    run = uncompiled(model.value_vars, clone_replace(outputs, data))

    def log_density(t):
        return run(t[:2], np.array(t[2]), t[3:6], np.array(t[6]))[0]

    def beta(t):
        return run(t[:2], np.array(t[2]), t[3:6], np.array(t[6]))[1]

    mode, _, own_cov = maximum(log_density, np.zeros(7))
    mean, sd = posterior_moments(log_density, mode, own_cov, beta)

    expected = posterior_moments(lambda t: loglik(t) + log_normal(t[6], 0, 0), theta, cov)
    assert_same_posterior(mean, sd, expected)
