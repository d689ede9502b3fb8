"""What must hold for every method in the registry."""

import pickle
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import bayesmiss as bm
from bayesmiss.methods.request import plan
from tests.samples import missing_covariate, reference, says

REGISTRY = bm.available_methods().set_index("method")
EVERY = pytest.mark.parametrize("method", REGISTRY.index)
DATA = reference("instrument_3").assign(w=lambda d: np.cos(np.arange(len(d))) + 0.3 * d.z)


def keywords_for(method, u="u", z="z", w="w"):
    keywords = {"instrument": z.strip("`")}
    if "covariate_model" in REGISTRY.options[method]:
        keywords["covariate_model"] = f"{u} ~ {w} + I({z}**2)"
    return keywords


def fit_to(data, method, y="y", u="u", z="z", w="w"):
    formula = f"{y} ~ {u} + {w} + {z}"
    fit = bm.fit(formula, data, method=method, **keywords_for(method, u, z, w))
    assert fit.converged
    return fit


@cache
def baseline(method):
    return fit_to(DATA, method)


def assert_same(fit, base, factors=1.0):
    # Two runs of 2,000 draws differ by about 0.03 SD in the mean and 3% in the SD.
    slack = 0.15 if REGISTRY.sampled[base.method] else 1e-4
    params, bse = fit.params.to_numpy() / factors, fit.bse.to_numpy() / factors
    np.testing.assert_allclose((params - base.params) / base.bse, 0, atol=slack)
    np.testing.assert_allclose(bse / base.bse, 1, atol=slack)


@EVERY
@pytest.mark.parametrize("change", ["y", "u", "w", "z", "order", "index", "names"])
def test_no_answer_changes_with_units_row_order_index_or_names(method, change):
    base = baseline(method)
    if change in DATA:
        fit = fit_to(DATA.assign(**{change: DATA[change] * 1e6}), method)
        factors = 1e6 if change == "y" else np.where(base.params.index == change, 1e-6, 1)
        assert_same(fit, base, factors)
    elif change == "order":
        fit = fit_to(DATA.sample(frac=1, random_state=1), method)
        assert_same(fit, base)
        if not REGISTRY.sampled[method]:
            np.testing.assert_allclose(fit.influence.sort_index(), base.influence, atol=1e-6)
    elif change == "index":
        fit = fit_to(DATA.set_axis(np.arange(len(DATA)) % 7), method)
        assert_same(fit, base)
        assert list(fit.influence.index[:8]) == [0, 1, 2, 3, 4, 5, 6, 0]
    else:
        names = {"y": "observed", "u": "body fat", "z": "größe", "w": "lambda"}
        fit = fit_to(
            DATA.rename(columns=names), method, "observed", "`body fat`", "größe", "`lambda`"
        )
        assert_same(fit, base)
        assert list(fit.params.index) == ["Intercept", "body fat", "lambda", "größe"]


@EVERY
def test_units_of_a_continuous_missing_covariate_change_nothing(method):
    data = reference("instrument_1").assign(w=lambda d: np.cos(np.arange(len(d))))
    keywords = keywords_for(method) | {"dispersion": 1.0}
    base, fit = (
        bm.fit("y ~ u + w + z", each, method=method, **keywords)
        for each in (data, data.assign(u=data.u * 1e6))
    )
    assert_same(fit, base, np.array([1, 1e-6, 1, 1]))


@EVERY
def test_result_has_the_promised_shape(method):
    fit = baseline(method)
    columns = "method assumption term estimate std_error conf_low conf_high p_value converged"
    assert list(fit.tidy()) == columns.split()
    assert (fit.nobs, fit.n_missing) == (len(DATA), DATA.u.isna().sum())
    assert fit.influence.shape == (len(DATA), 4)
    np.testing.assert_allclose(np.diag(fit.cov_params()), fit.bse**2)
    assert (fit.conf_int(0.5)[0] > fit.conf_int()[0]).all()
    assert fit.method in fit.summary()
    assert len(fit.plot().axes) == 3


@EVERY
def test_complete_data_give_the_ordinary_glm_and_say_so(method):
    data = missing_covariate().dropna()
    ordinary = smf.ols("y ~ u + w", data).fit()

    with pytest.warns(bm.BayesmissWarning, match="no missing values"):
        fit = bm.fit("y ~ u + w", data, method=method)

    pd.testing.assert_series_equal(fit.params, ordinary.params)
    pd.testing.assert_series_equal(fit.bse, ordinary.bse)
    assert says(fit, "ordinary GLM")
    assert "ordinary GLM" in " ".join(fit.summary().split())


@EVERY
def test_a_result_can_be_sent_to_another_process(method):
    assert pickle.loads(pickle.dumps(baseline(method))).summary() == baseline(method).summary()


@EVERY
def test_the_data_are_not_modified(method):
    data = DATA.copy()
    fit_to(data, method)
    pd.testing.assert_frame_equal(data, DATA)


@pytest.mark.parametrize("method", REGISTRY.index[~REGISTRY.sampled])
def test_influence_is_the_derivative_in_a_rows_weight(method):
    (task,) = plan("y ~ u + w + z", DATA, [bm.method(method)], keywords_for(method))
    direction = 1e-3 * np.random.default_rng(0).normal(size=len(DATA))

    up, down = (
        task.method.run(replace(task.problem, weights=1 + sign * direction), task.options).params
        for sign in (1, -1)
    )

    np.testing.assert_allclose((up - down) / 2, direction @ baseline(method).influence, atol=2e-7)


@pytest.mark.parametrize("method", REGISTRY.index[~REGISTRY.sampled])
def test_repeated_rows_are_whole_number_weights(method):
    (task,) = plan("y ~ u + w + z", DATA, [bm.method(method)], keywords_for(method))
    counts = 1 + np.arange(len(DATA)) % 3

    weighted = task.method.run(replace(task.problem, weights=counts * 1.0), task.options)
    repeated = task.method.run(task.problem.take(np.repeat(DATA.index, counts)), task.options)

    np.testing.assert_allclose(weighted.params, repeated.params, atol=1e-6)
