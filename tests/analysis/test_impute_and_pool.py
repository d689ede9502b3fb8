"""``bm.impute`` and ``bm.pool``, for models that are fitted elsewhere."""

import json
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit

import bayesmiss as bm
from bayesmiss.cli.commands import main
from tests.samples import REFERENCE, assert_recovers, hide, missing_covariate, says

MICE = REFERENCE / "mice"


def survey(n=600):
    rng = np.random.default_rng(0)
    data = missing_covariate(n).assign(
        id=np.arange(n) + 100,
        remark=[f"said {k}" for k in range(n)],
        seen=pd.date_range("2020", periods=n),
        wave=1,
        region=rng.choice(["north", "south", "Île"], n),
        smokes=pd.array(rng.random(n) < 0.4),
    )
    for name in ("remark", "region", "smokes"):
        data[name] = data[name].mask(rng.random(n) < 0.1)
    return data.set_axis(data.index[::-1])


def test_every_usable_column_is_imputed_and_the_others_are_named():
    data = survey()

    result = bm.impute(data, imputations=3)

    assert len(result) == 3 and set(result.passed_over) == {"id", "remark", "seen", "wave"}
    assert says(result, "'remark' are not filled") and "free text" in result.summary()
    for frame in result:
        assert frame.drop(columns="remark").notna().all(axis=None)
        assert list(frame) == list(data) and frame.index.equals(data.index)
        assert (frame == data).where(data.notna(), True).all(axis=None)
    assert not result[0].u.equals(result[1].u)
    assert len(result.trace_plot().axes) == len(result.imputed_plot().axes) == 3
    pd.testing.assert_frame_equal(data, survey())


def test_a_model_that_we_do_not_have():
    rng, n = np.random.default_rng(0), 3000
    w = rng.normal(size=n)
    u = rng.normal(0.5 * w)
    data = pd.DataFrame({"y": 1 * (rng.normal(0.5 * u - 0.5 * w) > 0), "u": u, "w": w})
    data = hide(data, "u", expit(1 - data.y + w), rng)

    frames = bm.impute(data, imputations=20)
    pooled = bm.pool(smf.probit("y ~ u + w", frame).fit(disp=0) for frame in frames)

    assert_recovers(pooled, {"Intercept": 0, "u": 0.5, "w": -0.5})


def test_with_a_formula_the_imputations_are_those_of_mi(tmp_path):
    data = missing_covariate()

    frames = bm.impute(data, "y ~ u * w", imputations=5)
    pooled = bm.pool(smf.ols("y ~ u * w", frame).fit() for frame in frames)

    fit = bm.fit("y ~ u * w", data, method="mi", imputations=5, cov_type="model")
    numbers = ["estimate", "std_error", "conf_low", "p_value"]
    np.testing.assert_allclose(pooled.tidy()[numbers], fit.tidy()[numbers])
    assert bm.load(pooled.save(tmp_path / "p")).summary() == pooled.summary()
    assert "Rubin" in pooled.report(tmp_path / "p.html").read_text() and pooled.plot().axes


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_pool_equals_that_of_mice(family):
    stack, answers = pd.read_csv(MICE / "stack.csv"), json.loads((MICE / "pooled.json").read_text())
    theirs = pd.DataFrame(answers[family])
    frames = [frame for k, frame in stack.groupby(".imp") if k]
    model = smf.ols if family == "gaussian" else smf.logit
    formula, quiet = ("y ~ u + w", {}) if family == "gaussian" else ("high ~ u + w", {"disp": 0})

    pooled = bm.pool([model(formula, frame).fit(**quiet) for frame in frames])

    np.testing.assert_allclose(pooled.params, theirs.estimate, rtol=1e-6)
    np.testing.assert_allclose(pooled.bse**2, theirs.t, rtol=1e-4)
    np.testing.assert_allclose(list(pooled.diagnostics["df"].values()), theirs.df, rtol=1e-4)
    np.testing.assert_allclose(
        list(pooled.diagnostics["missing_information"].values()), theirs.fmi, rtol=1e-4
    )


def like_lifelines(estimates, terms="ab"):
    names = list(terms)
    return SimpleNamespace(
        params_=pd.Series(estimates, names),
        variance_matrix_=pd.DataFrame(
            np.diag([4.0 if t == "a" else 1.0 for t in names]), names, names
        ),
        standard_errors_=pd.Series({t: 2.0 if t == "a" else 1.0 for t in names}),
        event_observed=np.arange(100) < 30,
        model=None,
    )


def test_terms_are_matched_by_name_and_a_survival_fit_counts_its_events():
    pooled = bm.pool([like_lifelines([1.0, 5]), like_lifelines([5.0, 3], "ba")])

    assert pooled.params.to_dict() == {"a": 2, "b": 5}
    assert "SimpleNamespace: pooled" in pooled.summary()
    assert pooled.bse.to_dict() == pytest.approx({"a": np.sqrt(4 + 1.5 * 2), "b": 1})
    assert pooled.diagnostics["df"]["b"] == pytest.approx(28 * 29 / 31)


@pytest.mark.parametrize(
    ("fits", "words"),
    [
        ([like_lifelines([1.0, 2])], "at least two"),
        ([like_lifelines([1.0, 2]), like_lifelines([1.0, 2], "ac")], "differ in the terms"),
        ([like_lifelines([1.0, 2]), like_lifelines([np.nan, 2])], "Fit 2 did not converge"),
        ([pd.DataFrame(), pd.DataFrame()], "Fit 1 is a DataFrame"),
    ],
)
def test_what_cannot_be_pooled_is_refused(fits, words):
    with pytest.raises(bm.BayesmissError, match=words):
        bm.pool(fits)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"auxiliary": "z"}, "needs a formula"),
        ({"by": "region"}, "has missing values"),
        ({"seeed": 1}, "seed"),
    ],
)
def test_bad_requests_to_impute_are_refused(keywords, words):
    with pytest.raises(bm.SpecificationError, match=words):
        bm.impute(survey(), **keywords)


def test_the_command_writes_the_stack_that_mice_reads(tmp_path, capsys):
    data = survey().drop(columns="seen")
    data.to_csv(path := tmp_path / "in.csv", index=False)

    main(["impute", str(path), "--imputations", "2", "--output", str(tmp_path / "out.csv")])

    stack = pd.read_csv(tmp_path / "out.csv")
    assert (
        list(stack) == [".imp", ".id", *data]
        and "2 imputations of 600 rows" in capsys.readouterr().out
    )
    assert list(stack[".imp"]) == [0] * 600 + [1] * 600 + [2] * 600
    assert list(stack[".id"]) == list(range(1, 601)) * 3
    assert list(stack.groupby(".imp").u.count()) == [data.u.count(), 600, 600]
    with pytest.raises(SystemExit):
        main(["impute", str(path), "--output", str(path)])
