"""What a curve varies by default, and what it says of that."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesmiss as bm
from bayesmiss.designs.survival.analysis import CoxAnalysis
from bayesmiss.request import parsers
from tests.samples import hide

SHIFT = {"kind": "shift", "imputations": 5}


def sample(n=300, **observed):
    """Each named column is observed with that probability."""
    rng = np.random.default_rng(0)
    x, w = rng.normal(size=(2, n))
    a = np.arange(n) % 2
    g = np.array(["p", "q", "r"])[np.arange(n) % 3]
    data = pd.DataFrame({"y": rng.normal(0.5 * a + x + w), "x": x, "w": w, "a": a, "g": g})
    for name, probability in observed.items():
        data = hide(data, name, probability, rng)
    return data


def opening(curve):
    return " ".join(curve.summary().split("\n\n")[0].split())


@pytest.mark.parametrize(
    ("keywords", "column"),
    [
        ({"term": "w"}, "w"),
        ({"term": "x"}, "x"),
        ({"term": "a"}, "x"),
        ({"term": "w", "not_at_random": "y"}, "y"),
        ({"estimand": "2*w + a"}, "w"),
        ({"estimand": bm.marginal("w", at=[0, 1]), "term": "difference[w=1]"}, "w"),
        ({"estimand": bm.marginal()}, "y"),
    ],
)
def test_the_terms_own_column_is_varied_or_else_the_most_missing(keywords, column):
    data = sample(x=0.6, w=0.85, y=0.9)

    for formula in ("y ~ w + x + a", "y ~ a + x + w"):
        curve = bm.sensitivity(formula, data, delta=0, **SHIFT, **keywords)
        assert curve.tidy().observed_mean.item() == pytest.approx(data[column].mean())


def test_the_formulas_order_does_not_break_a_tie():
    data = sample()
    data.loc[:49, "x"] = np.nan
    data.loc[50:99, "w"] = np.nan

    for formula in ("y ~ w + x + a", "y ~ a + x + w"):
        curve = bm.sensitivity(formula, data, term="a", delta=0, **SHIFT)
        assert curve.tidy().observed_mean.item() == pytest.approx(data.x.mean())


def test_a_comparisons_curve_varies_another_column_and_nothing_else_changes(tmp_path):
    data = sample(x=0.6, w=0.85)
    data["x"] = data.x.abs()
    c = bm.compare("y ~ x + w", data, methods=["mi"], imputations=5, bounds=(0, None), jobs=1)

    own = c.sensitivity("w", kind="shift", delta=[-1, 0])
    named = c.sensitivity("x", kind="shift", delta=[-1, 0], not_at_random="w")

    for curve in (own, named):
        table = curve.tidy()
        assert table.observed_mean[0] == pytest.approx(data.w.mean())
        # The bounds are still those of x, so they do not clip the shift of w.
        assert np.diff(table.implied_mean) == pytest.approx(1)
        assert table.estimate[1] == pytest.approx(c["mi"].params[curve.term])
    report = c.report(tmp_path / "r.md", sensitivity=named).read_text()
    assert report.index("c.sensitivity(") < report.index("not_at_random='w'")
    with pytest.raises(bm.SpecificationError, match="not_at_random= names 'y'"):
        c.sensitivity("x", not_at_random="y")


@pytest.mark.parametrize(
    ("formula", "keywords", "groups"),
    [
        ("y ~ a + x", {"term": "a"}, ["a == 1", "a == 0"]),
        ("y ~ g + x", {"term": "g[T.r]"}, ["g == 'r'", "g == 'p'"]),
        (
            "y ~ C(g, Treatment('q'))",
            {"term": "C(g, Treatment('q'))[T.p]"},
            ["g == 'p'", "g == 'q'"],
        ),
        ("y ~ g + x", {"estimand": "g[T.q] - g[T.r]"}, ["g == 'q'", "g == 'r'"]),
        (
            "y ~ g + x",
            {"estimand": bm.marginal("g"), "term": "difference[g=r]"},
            ["g == 'r'", "g == 'p'"],
        ),
        (
            "y ~ a + x",
            {"estimand": [bm.marginal(by="a"), "mean[a=0] - mean[a=1]"]},
            ["a == 0", "a == 1"],
        ),
        ("y ~ a + x", {"term": "x"}, [""]),
        ("y ~ a + x", {"term": "Intercept"}, [""]),
        ("y ~ 0 + g", {"term": "g[q]"}, [""]),
        ("y ~ a + x", {"estimand": bm.marginal("a"), "term": "mean[a=1]"}, [""]),
    ],
)
def test_a_missing_outcome_gets_a_delta_in_each_group_that_the_term_compares(
    formula, keywords, groups
):
    data = sample(120, y=0.7)

    curve = bm.sensitivity(formula, data, kind="shift", imputations=2, null=99, **keywords)

    assert list(curve._record.question.groups) == groups
    assert "alike" not in opening(curve)


def test_a_group_with_no_missing_outcome_gets_no_delta():
    data = sample(y=0.7)
    data["y"] = data.y.where(data.a == 1, sample().y)

    curve = bm.sensitivity("y ~ a", data, term="a", **SHIFT)

    assert curve._record.question.groups == ("a == 1",)
    assert "alike" not in opening(bm.sensitivity("y ~ a", data, term="a", delta=1, **SHIFT))


@pytest.mark.parametrize("name", ["a", "study arm"])
@pytest.mark.parametrize("missing", ["y", "x"])
def test_a_curve_that_moves_both_groups_alike_gives_the_where_to_paste(name, missing, tmp_path):
    data = sample(**{missing: 0.7}).rename(columns={"a": name})
    call = {"formula": f"y ~ `{name}` + x", "data": data, "term": name, "delta": [0, 1], **SHIFT}

    curve = bm.sensitivity(**call)

    said = opening(curve)
    assert "moves both groups alike" in said
    assert opening(bm.load(curve.save(tmp_path / "s.bayesmiss"))) == said
    grid = bm.sensitivity(**call, where=eval(re.search(r"where=(\[.*\])", said)[1]))
    means = data.groupby(name)[missing].mean()
    assert grid.tidy().observed_mean[0] == pytest.approx(means[1])
    assert grid.tidy().observed_mean_2[0] == pytest.approx(means[0])
    assert "alike" not in opening(grid)


def test_every_tipping_point_is_named_on_both_sides_and_for_each_group_alone():
    data = sample(y=0.7)
    call = {"term": "a", "null": 0.5, "delta": [-3, 3], **SHIFT}
    groups = ["a == 1", "a == 0"]

    grid = bm.sensitivity("y ~ a + x + w", data, where=groups, **call)

    said = " ".join(grid.summary().split())
    for k, group in enumerate(groups):
        single = bm.sensitivity("y ~ a + x + w", data, where=group, **call)
        low, high = single.tipping_points
        assert low < 0 < high
        alone = [pair[k] for pair in grid.tipping_points if pair[1 - k] == 0]
        assert alone == pytest.approx([low, high], abs=1e-3)
        assert all(f"delta = {delta:.3g}" in said for delta in alone)
        for curve in (single, grid):
            assert '"above 0.5"' in opening(curve) and '"below 0.5"' in opening(curve)
        assert opening(grid).count(f"where a is {1 - k}") == 2


@pytest.mark.parametrize(
    ("prior", "means", "sds"),
    [
        ((0.5, 2), [0.5, 0.5], [2, 2]),
        ([(-1, 2), stats.norm(0.5, 1)], [-1, 0.5], [2, 1]),
        ([-1, 2, 0.5, 0], [-1, 0.5], [2, 0]),
    ],
)
def test_two_priors_mix_as_a_shift_of_a_normal_outcome_must(prior, means, sds):
    # Delta moves a group's mean by its share of missing values. An outcome with a large SD keeps
    # the standard error nearly constant, so the mixture is normal.
    data = sample(2000, y=0.6)
    data["y"] *= 8
    slopes = data.y.isna().groupby(data.a).mean()[[1, 0]].to_numpy() * [1, -1]
    where = ["a == 1", "a == 0"]

    curve = bm.sensitivity(
        "y ~ a", data, term="a", where=where, delta=0, delta_prior=prior, **SHIFT
    )

    (origin,) = curve.tidy().itertuples()
    mean = origin.estimate + slopes @ means
    sd = np.sqrt(origin.std_error**2 + np.sum((slopes * sds) ** 2))
    assert curve.posterior.params["a"] == pytest.approx(mean, abs=1e-6)
    # Forty quantiles hold 98% of a normal prior's SD.
    assert curve.posterior.bse["a"] == pytest.approx(sd, rel=0.025)
    limits = curve.posterior.conf_int().loc["a"].to_numpy()
    assert limits == pytest.approx(stats.norm(mean, sd).interval(0.95), abs=0.1 * sd)


@pytest.mark.slow
def test_a_likelihoods_posterior_is_sampled_at_pairs_of_deltas(monkeypatch):
    # These priors have no spread, so two quantiles serve, and save 76 runs of the sampler.
    monkeypatch.setattr(parsers, "prior_quantiles", lambda _, prior: np.full(2, prior[0]))
    call = {"term": "a", "where": ["a == 1", "a == 0"], "method": "selection_mle"}
    call |= {"cov_type": "model", "delta": [[0.5], [-0.3]], "tune": 200, "draws": 400}

    # The tilt moves a mean by delta times the variance, so that must be well estimated for the
    # posterior mean to be near the maximum.
    curve = bm.sensitivity("y ~ a", sample(900, y=0.7), delta_prior=[(0.5, 0), (-0.3, 0)], **call)

    (point,) = curve.tidy().itertuples()
    assert curve.posterior.params["a"] == pytest.approx(point.estimate, abs=0.15 * point.std_error)
    assert curve.posterior.idata.posterior["delta_2"].mean() == pytest.approx(-0.3)


def test_two_priors_need_two_groups():
    with pytest.raises(bm.SpecificationError, match="two priors"):
        bm.sensitivity("y ~ x", sample(y=0.7), term="x", delta_prior=[(0, 1), (0, 2)])


def test_the_curve_of_a_bootstrapped_comparison_says_that_it_is_not():
    call = {"methods": ["complete_case"], "jobs": 1}
    plain = bm.compare("y ~ x", sample(y=0.7), **call)
    resampled = bm.compare("y ~ x", sample(y=0.7), cov_type="bootstrap", bootstrap=50, **call)

    curves = [c.sensitivity("x", delta=0) for c in (plain, resampled)]

    pd.testing.assert_frame_equal(curves[0].tidy(), curves[1].tidy())
    assert ["bootstrapped" in " ".join(curve.notes) for curve in curves] == [False, True]


@pytest.mark.parametrize(
    "keywords",
    [
        {"kind": "shift", "engine": "chained"},
        {"kind": "shift", "engine": "compatible"},
        {"kind": "censoring", "follow_up": 9},
    ],
)
def test_a_cox_curve_fits_an_identical_data_set_once(keywords, monkeypatch):
    rng = np.random.default_rng(0)
    data = sample(a=0.7).assign(t=rng.uniform(0, 9, 300), e=rng.integers(2, size=300))
    calls = []
    refit = CoxAnalysis.refit
    monkeypatch.setattr(CoxAnalysis, "refit", lambda *given: calls.append(1) or refit(*given))

    def refits(deltas):
        calls.clear()
        bm.sensitivity("Surv(t, e) ~ a", data, delta=deltas, null=99, imputations=5, **keywords)
        return len(calls)

    assert refits([1, 1 + 1e-9, 1 + 2e-9]) == refits([1]) < refits([1, 2])
