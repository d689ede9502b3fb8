"""Sensitivity curves and tipping points."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, logit

import bayesmiss as bm
from bayesmiss.cli.commands import main
from comparisons.sensitivity import SHIFTS, family_of, selected, shifted, truth_of
from tests.samples import hide, missing_covariate, missing_outcome, says, trial, two_arms

KINDS = pytest.mark.parametrize("kind", ["selection", "shift"])
AT_RANDOM = {"calibrated_ipw": "calibrated_ipw", "selection_mle": "mar_mle", "mi": "mi"}


def gappy_trial(n=300):
    data = trial(n)
    return hide(
        data.assign(y=data.y - 0.5 * (data.arm == "treated")), "y", 0.7, np.random.default_rng(1)
    )


def curve(kind, **keywords):
    return bm.sensitivity(
        "y ~ arm + base", gappy_trial(), term="arm[T.treated]", kind=kind, **keywords
    )


@pytest.mark.parametrize("method", AT_RANDOM)
@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
@pytest.mark.parametrize(
    ("make", "formula"), [(missing_covariate, "y ~ u * w"), (missing_outcome, "y ~ w")]
)
def test_zero_is_the_fit_at_random(method, family, make, formula):
    kind = "shift" if method == "mi" else "selection"
    data, roles = make(family=family), {"auxiliary": "z"}
    if (kind, family, formula) == ("shift", "poisson", "y ~ w"):
        roles = {}
    fit = bm.fit(formula, data, method=AT_RANDOM[method], family=family, **roles)

    table = bm.sensitivity(
        formula, data, term="w", delta=[0, 1e-4], kind=kind, method=method, family=family, **roles
    ).tidy()

    own = fit.tidy().set_index("term").loc["w"]
    for name in ("estimate", "std_error", "conf_low", "conf_high"):
        assert abs(table[name][0] - own[name]) < 1e-3 * own.std_error
    assert table.implied_mean[0] == pytest.approx(fit.diagnostics["implied_mean"], abs=1e-4)
    assert abs(table.estimate[1] - table.estimate[0]) < 0.02 * own.std_error


@pytest.mark.parametrize("method", ["calibrated_ipw", "selection_mle"])
def test_selection_matches_a_table_worked_by_hand(method):
    # With delta = log 3 the odds of a one among the unseen are a third of those among the seen.
    data = {"y": np.repeat([1.0, 0.0, np.nan], [30, 30, 40])}

    options = {"family": "binomial", "method": method, "cov_type": "robust"}

    s = bm.sensitivity("y ~ 1", data, term="Intercept", delta=np.log(3), **options)

    (row,) = s.tidy().itertuples()
    assert (row.estimate, row.implied_mean) == pytest.approx((logit(0.4), 0.25), abs=1e-4)
    variance = 0.9**2 * 0.25 / 60 + 0.25**2 * 0.24 / 100
    assert row.std_error == pytest.approx(np.sqrt(variance) / 0.24, rel=1e-3)


def test_selection_at_the_true_delta_recovers_the_truth_in_any_units():
    data = selected(0.8, 20_000, np.random.default_rng(0))

    wrong, right = (
        bm.sensitivity("y ~ x", data, term="Intercept", delta=[0, 0.8]).tidy().itertuples()
    )
    scaled = bm.sensitivity("y ~ x", data.assign(y=100 * data.y), term="Intercept", delta=0.008)

    assert abs(right.estimate) < 3 * right.std_error < wrong.estimate / 3
    assert scaled.tidy().estimate[0] == pytest.approx(100 * right.estimate, abs=right.std_error)


@pytest.mark.parametrize("case", SHIFTS)
@pytest.mark.slow
def test_shift_at_the_true_delta_recovers_the_fit_before_deletion(case):
    data, truth = shifted(case, 20_000, np.random.default_rng(1))[1], truth_of(case, 400_000)

    for term in ("Intercept", "u"):
        options = {"kind": "shift", "family": family_of(case), "imputations": 10, "delta": 1}
        (row,) = bm.sensitivity("y ~ u + z", data, term=term, **options).tidy().itertuples()
        assert abs(row.estimate - truth[term]) < 3.5 * row.std_error


def test_a_shifted_outcome_moves_by_the_closed_form():
    data = gappy_trial()
    x = np.column_stack([np.ones(len(data)), data.arm == "treated", data.base])
    slope = np.linalg.lstsq(x, data.y.isna() & (data.arm == "treated"), rcond=None)[0][1]

    s = curve("shift", where="arm == 'treated'")

    table = s.tidy()
    assert s.slope == pytest.approx(slope)
    np.testing.assert_allclose(np.diff(table.estimate) / np.diff(table.delta), slope)
    np.testing.assert_allclose(np.diff(table.implied_mean), np.diff(table.delta))
    assert table.observed_mean[0] == pytest.approx(data.y[data.arm == "treated"].mean())


@KINDS
@pytest.mark.parametrize("binary", [False, True])
def test_a_refit_at_a_tipping_point_puts_the_interval_on_the_null(kind, binary):
    data, null = gappy_trial(), 0.5
    data = data.assign(y=(data.y > 0).where(data.y.notna())) if binary else data
    options = {"term": "arm[T.treated]", "kind": kind, "where": {"arm": "treated"}, "null": null}
    options |= {"family": "binomial" if binary else "gaussian"}

    wide = None if binary else np.arange(-4, 4.1, 0.5)

    tips = bm.sensitivity("y ~ arm + base", data, delta=wide, **options).tipping_points
    table = bm.sensitivity("y ~ arm + base", data, delta=tips, **options).tidy()

    assert len(tips) >= 1 + (not binary)
    gaps = np.abs(table[["conf_low", "conf_high"]] - null).min(axis=1) / table.std_error
    assert (gaps < (0.1 if binary and kind == "shift" else 0.01)).all()


@KINDS
def test_none_in_this_range_is_an_answer(kind):
    s = curve(kind, delta=[-0.01, 0.01])

    assert s.tipping_points == []
    assert "No tipping point lies between delta = -0.01 and 0.01" in s.summary()


@KINDS
def test_two_groups_give_a_grid_whose_edges_are_the_single_curves(kind):
    groups, deltas = ["arm == 'treated'", "arm == 'control'"], [-1.5, 0, 1.5]

    s = curve(kind, where=groups, delta=deltas)

    grid = s.tidy()
    assert list(grid)[:3] == ["delta", "delta_2", "term"] and len(grid) == 9
    for group, other in zip(groups, ["delta_2", "delta"], strict=True):
        single = curve(kind, where=group, delta=deltas).tidy()
        np.testing.assert_allclose(grid[grid[other] == 0].estimate, single.estimate, atol=1e-4)
    first, second = s.tipping_points[0]
    (row,) = curve(kind, where=groups, delta=[[first], [second]]).tidy().itertuples()
    assert min(abs(row.conf_low), abs(row.conf_high)) < 0.01 * row.std_error
    s.plot().savefig(io.BytesIO())


def test_a_group_with_no_gaps_beside_the_one_that_has_them():
    data = gappy_trial()
    data["y"] = data.y.where(data.arm == "treated", data.y.fillna(0.1))

    s = bm.sensitivity("y ~ arm + base", data, term="base", where="arm == 'treated'", delta=[0, 1])

    assert s.tidy().converged.all()


@KINDS
@pytest.mark.slow
def test_the_prior_is_averaged_over_and_not_updated(kind):
    # Skewed errors would pull a free delta far from 0.
    rng = np.random.default_rng(0)
    x = rng.normal(size=400)
    data = hide(
        pd.DataFrame({"y": 0.5 * x + rng.gamma(2, size=400), "x": x}), "y", expit(0.5 + x), rng
    )
    deltas = stats.norm(0.2, 0.4).ppf((np.arange(40) + 0.5) / 40)
    options = {"term": "Intercept", "kind": kind}

    s = bm.sensitivity("y ~ x", data, delta=deltas, delta_prior=(0.2, 0.4), **options)

    table, fit = s.tidy(), s.posterior
    sd = np.sqrt(np.mean(table.std_error**2) + table.estimate.var(ddof=0))
    assert fit.params["Intercept"] == pytest.approx(table.estimate.mean(), abs=0.1 * sd)
    assert fit.bse["Intercept"] == pytest.approx(sd, rel=0.05)
    assert "Averaged over the prior" in " ".join(s.summary().split())
    assert fit.idata is None


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        pytest.param({"method": "selection_mle", "cov_type": "robust"}, marks=pytest.mark.slow),
    ],
)
def test_a_prior_changes_neither_the_curve_nor_its_standard_errors(keywords):
    rng = np.random.default_rng(0)
    x = rng.normal(size=1000)
    data = hide(pd.DataFrame({"y": x + x * rng.normal(size=1000), "x": x}), "y", 0.7, rng)
    keywords = keywords | {"term": "x", "delta": 0.2}

    plain = bm.sensitivity("y ~ x", data, **keywords)
    averaged = bm.sensitivity("y ~ x", data, delta_prior=(0.2, 0), **keywords)

    pd.testing.assert_frame_equal(averaged.tidy(), plain.tidy())
    assert averaged.posterior.params["x"] == pytest.approx(plain.tidy().estimate[0])
    assert averaged.posterior.bse["x"] == pytest.approx(plain.tidy().std_error[0])


def test_a_prior_at_the_true_delta_recovers_a_skewed_outcomes_mean():
    rng = np.random.default_rng(1)
    y = rng.exponential(2, 4000)
    data = hide(pd.DataFrame({"y": y}), "y", expit(2 - 0.4 * y), rng)

    fit = bm.sensitivity("y ~ 1", data, delta=0, delta_prior=(-0.4, 0.005)).posterior

    assert fit.params["Intercept"] == pytest.approx(2, abs=3 * fit.bse["Intercept"])
    assert fit.bse["Intercept"] < 0.1


@pytest.mark.slow
def test_a_likelihoods_own_posterior_is_sampled_at_each_quantile_of_the_prior():
    deltas = stats.norm(0.2, 0.4).ppf((np.arange(40) + 0.5) / 40)
    keywords = {"method": "selection_mle", "cov_type": "model", "delta_prior": (0.2, 0.4)}

    s = curve("selection", delta=deltas, **keywords)

    table = s.tidy()
    sd = np.sqrt(np.mean(table.std_error**2) + table.estimate.var(ddof=0))
    assert s.posterior.params[s.term] == pytest.approx(table.estimate.mean(), abs=0.1 * sd)
    assert s.posterior.bse[s.term] == pytest.approx(sd, rel=0.05)
    np.testing.assert_allclose(s.posterior.idata.posterior["delta"].mean("draw"), deltas)


@pytest.mark.slow
def test_a_comparison_places_its_methods_on_the_curve():
    data = missing_outcome()
    c = bm.compare("y ~ w + z", data, instrument="z", methods=["mar_mle", "selection_mle"])

    s = c.sensitivity("Intercept", method="selection_mle")

    own = c["selection_mle"].nuisance.set_index(["part", "term"]).estimate["mechanism", "y"]
    np.testing.assert_allclose(s.implied.delta, [0, own], atol=0.01)
    labels = [text.get_text() for text in s.plot().axes[1].get_yticklabels()]
    assert {"Maximum likelihood", "Selection model"} <= set(labels)
    assert pickle.loads(pickle.dumps(s)).summary() == s.summary()


def test_a_comparisons_curve_keeps_its_rows():
    data = missing_covariate()
    data.loc[:9, "z"] = np.nan
    c = bm.compare("y ~ u + w", data, methods=["mi", bm.method("ipw", auxiliary="z")])

    s = c.sensitivity("u", kind="shift", delta=0)

    assert s.tidy().estimate[0] == pytest.approx(c["mi"].params["u"])


def test_huge_deltas_say_what_is_wrong():
    steep, far = (curve(kind, delta=[0, 1e6]) for kind in ("selection", "shift"))

    assert list(steep.tidy().converged) == [True, False] and says(steep, "a step in 'y'")
    assert "did not converge" in steep.summary()
    assert far.tidy().converged.all() and says(far, "outside the observed range")
    steep.plot().savefig(io.BytesIO())


@pytest.mark.parametrize(
    ("how", "delta"), [({"kind": "shift"}, -3), ({"method": "selection_mle"}, 2)]
)
@pytest.mark.slow
def test_impossible_values_are_warned_of(how, delta):
    data = gappy_trial()
    data["y"] = data.y.abs()

    mild, wild = (
        bm.sensitivity("y ~ arm + base", data, term="base", delta=d, **how) for d in (0.01, delta)
    )

    assert says(wild, "would be below 0") and not says(mild, "impossible")


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"term": "bas"}, "no term 'bas'.*Did you mean 'base'"),
        ({"where": "base > 99"}, "missing in none"),
        ({"where": "y > 0"}, "'y', which is missing"),
        ({"where": "arn == 1"}, "Did you mean 'arm'"),
        ({"where": "base"}, "true or false"),
        ({"where": ["base > 0", "base > 1"]}, "share"),
        ({"delta": [0, np.inf]}, "finite number"),
        ({"kind": "tilt"}, "cannot be 'tilt'"),
        ({"mechanism": "y + base"}, "would not be missing at random"),
        ({"imputations": 5}, "not used by"),
        ({"delta_prior": 3}, "mean, sd"),
        ({"delta_prior": (0, 1), "draws": 200}, "without sampling"),
        ({"cov_type": "bootstrap"}, "cannot be bootstrapped"),
    ],
)
def test_bad_requests_are_refused(keywords, words):
    with pytest.raises(bm.BayesmissError, match=words):
        bm.sensitivity("y ~ arm + base", gappy_trial(), **{"term": "base", **keywords})


def test_the_command_prints_the_same_curve(tmp_path, capsys):
    gappy_trial().to_csv(path := tmp_path / "trial.csv", index=False)
    flags = (
        "--term arm[T.treated] --kind shift --delta -1,0 --delta 1 --by arm --bounds -9, "
        "--format csv"
    )

    main(
        ["sensitivity", str(path), "y ~ arm + base", *flags.split(), "--where", "arm == 'treated'"]
    )

    same = curve("shift", delta=[-1, 0, 1], by="arm", bounds=(-9, None), where="arm == 'treated'")
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(capsys.readouterr().out)), same.tidy())


def test_a_curve_starts_from_the_comparisons_own_imputation(tmp_path):
    methods = ["complete_case", bm.method("mi", by="arm", reference=0)]
    c = bm.compare("ym ~ arm + w", two_arms(), methods=methods, seed=1)

    s = c.sensitivity("arm", kind="shift", delta=[0])

    assert s.tidy().estimate.item() == pytest.approx(c["mi"].params["arm"])
    assert "At random" not in s.summary() and "like the reference group" in c.summary()
    assert "reference group" in c.report(tmp_path / "r.md", sensitivity=s).read_text()


@pytest.mark.parametrize("event", [1, 2])
def test_delta_is_about_the_event_as_the_user_coded_it(event):
    data = two_arms()
    s = bm.sensitivity(
        "bm ~ arm", data, family="binomial", event=event, term="arm", kind="shift", delta=[0, 3]
    )
    assert f"log odds of bm = {event}" in " ".join(s.summary().split())
    assert s.tidy().observed_mean[0] == pytest.approx((data.bm.dropna() == event).mean())


def test_a_tipping_point_between_zero_and_the_grid_is_found():
    s = bm.sensitivity(
        "ym ~ arm + w", two_arms(), term="arm", kind="shift", where="arm == 1", delta=[-30, -25]
    )
    assert len(s.tipping_points) == 2 and all(-25 < delta < 0 for delta in s.tipping_points)


def test_a_column_modelled_as_a_category_cannot_be_shifted():
    data = missing_covariate().assign(u=lambda d: d.u.clip(-1, 1).round())

    with pytest.raises(bm.SpecificationError, match="modelled as a category"):
        bm.sensitivity("y ~ u", data, term="u", kind="shift", covariate_family="categorical")
