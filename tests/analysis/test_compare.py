"""Choosing methods, sharing rows, and the printed and plotted comparison."""

import io
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import bayesmiss as bm
from bayesmiss.report.formats.terminal import WIDTH
from tests.samples import missing_covariate, missing_outcome, tight_covariate

DATA = missing_covariate()
QUICK = ["complete_case", "adjusted_score"]


def flat(result):
    return " ".join(result.summary(full=True).split())


@pytest.mark.slow
def test_the_default_is_the_recommended_methods_of_each_assumption():
    c = bm.compare("y ~ u + w", DATA, instrument="z")

    assert list(c.fits) == [
        "complete_case",
        "xz2",
        "mar_mle",
        "mi",
        "calibrated_ipw",
        "selection_mle",
        "instrumented_ipw",
        "adjusted_score",
    ]
    assert list(c.skipped) == ["heckman", "shadow", "surrogate"]
    assert len(c.tidy()) == 24
    columns = "term method_a method_b difference std_error p_value p_adjusted verdict"
    table = c.agreement()
    assert (list(table), len(table)) == (columns.split(), 84)
    assert table.difference[0] == c["complete_case"].params.iloc[0] - c["xz2"].params.iloc[0]
    text = flat(c)
    assert f"Missing: u in {DATA.u.isna().sum()}" in text
    assert "It is above 0 by each method fitted" in text
    assert "Agreement does not prove an assumption" in text
    assert max(map(len, c.summary().splitlines())) <= WIDTH


@pytest.mark.slow
def test_what_is_skipped_says_what_would_make_it_apply():
    c = bm.compare("y ~ u + w", DATA)

    assert list(c.fits) == ["complete_case", "xz2", "mar_mle", "mi", "calibrated_ipw"]
    assert "instrument=" in c.skipped["adjusted_score"]
    assert "skewness" in c.skipped["selection_mle"]
    assert c.skipped["adjusted_score"] in flat(c)
    with pytest.raises(KeyError, match="was skipped"):
        c["adjusted_score"]


@pytest.mark.slow
def test_all_takes_every_method_that_applies():
    c = bm.compare("y ~ w + z", missing_outcome(300), instrument="z", methods="all", draws=200)

    registry = bm.available_methods().set_index("method").query("assumption != 'naive'")
    registry = registry.query("needs != 'visit'")
    assert list(c.fits) == list(registry.index[registry.missing_outcome])
    assert list(c.skipped) == list(registry.index[~registry.missing_outcome])


@pytest.mark.slow
def test_one_method_under_several_specifications_shares_the_rows():
    data = DATA.assign(z=DATA.z.mask(DATA.index < 8))
    methods = ["mar_mle", bm.method("mar_mle", label="with z", instrument="z")]

    with pytest.warns(bm.BayesmissWarning, match="8 of 400 rows were dropped"):
        c = bm.compare("y ~ u + w", data, methods=methods, incomplete="u")

    alone = bm.fit("y ~ u + w", data, method="mar_mle", instrument="z", incomplete="u")
    pd.testing.assert_series_equal(c["with z"].params, alone.params)
    assert c["mar_mle"].nobs == c["with z"].nobs == 392
    assert "auxiliary" not in set(c["mar_mle"].nuisance.part)
    assert "8 of 400 rows were dropped for missing values in 'z' (8)" in flat(c)


@pytest.mark.slow
def test_a_failed_fit_is_marked_everywhere_and_stops_nothing():
    data = missing_outcome().assign(site=lambda d: d.y.notna() & (d.index % 5 == 0))

    c = bm.compare("y ~ w + z + site", data, instrument="z")

    assert c.tidy().groupby("method").converged.all().to_dict() == {
        "complete_case": True,
        "mar_mle": True,
        "mi": True,
        "calibrated_ipw": True,
        "selection_mle": False,
        "instrumented_ipw": True,
        "shadow": True,
    }
    assert set(c.agreement().query("method_b == 'selection_mle'").verdict) == {"untested"}
    assert "Left out for not converging: the selection model" in flat(c)
    labels = [tick.get_text() for tick in c.plot().axes[0].get_yticklabels()]
    assert "Selection model (did not converge)" in labels


def test_a_conclusion_that_depends_on_the_method_is_said_to():
    # y has no true relation to w, but being seen depends on both.
    rng = np.random.default_rng(0)
    y, w, z = rng.normal(size=(3, 3000))
    data = pd.DataFrame({"y": y, "w": w, "z": z, "u": (z + rng.normal(size=3000))})
    data.loc[y + w < 0, "u"] = np.nan

    c = bm.compare("y ~ u + w", data, instrument="z", methods=QUICK)

    assert "below 0 by complete cases, but not distinguishable from 0 by the adjusted" in flat(c)
    assert "disagree by more than chance (complete cases against the adjusted score" in flat(c)


def test_complete_data_give_one_fit():
    c = bm.compare("y ~ u + w", DATA.dropna(), instrument="z")

    assert list(c.fits) == ["complete_case"]
    assert "no missing values" in flat(c)
    assert c.agreement().empty


def test_the_forest_plot_draws_the_intervals_of_the_table():
    data = DATA.rename(columns={"w": "$w_{$"})
    c = bm.compare("y ~ u + `$w_{$`", data, instrument="z", methods=QUICK)

    figure = c.plot()

    assert [panel.get_title() for panel in figure.axes] == ["u", "$w_{$"]
    drawn = [list(line.get_xdata()) for line in figure.axes[0].lines]
    for row in c.tidy().query("term == 'u'").itertuples():
        assert [row.conf_low, row.conf_high] in drawn
        assert [row.estimate] in drawn
    figure.savefig(io.BytesIO(), format="png")


def test_pymc_is_imported_only_by_the_methods_that_need_it():
    program = (
        "import sys, bayesmiss as bm; assert 'pandas' not in sys.modules;"
        "data = bm.datasets.load('nhanes_bodyfat'); bm.available_methods();"
        f"print(bm.compare('sbp ~ body_fat', data, instrument='bmi', methods={QUICK}));"
        "assert not {'pymc', 'arviz', 'pytensor', 'matplotlib'} & set(sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    ("name", "formula", "rows", "slope"),
    [
        ("nhanes_bodyfat", "sbp ~ body_fat + male + age", 3047, ("body_fat", 0.354)),
        ("mroz", "lwage ~ educ + exper + I(exper**2)", 753, ("educ", 0.1075)),
        ("nhefs", "sbp ~ np.log(alcoholhowmuch) + age + sex + wt71", 1629, ("sex", -2.943)),
    ],
)
def test_shipped_data_give_their_known_fits(name, formula, rows, slope):
    data = bm.datasets.load(name)

    fit = bm.fit(formula, data, method="complete_case", incomplete="all")

    assert fit.nobs == rows
    assert fit.params[slope[0]] == pytest.approx(slope[1], abs=5e-4)
    assert "Credit:" in bm.datasets.info(name)
    assert all(column in bm.datasets.info(name) for column in data)


def test_the_two_nhefs_tables_code_their_shared_columns_alike():
    plain, timed = bm.datasets.load("nhefs"), bm.datasets.load("nhefs_survival")
    shared = plain.columns.intersection(timed.columns)

    pd.testing.assert_frame_equal(plain[shared], timed[shared], check_dtype=False)
    assert {"sex", "death"} <= set(shared)
    assert all(column in bm.datasets.info("nhefs_survival") for column in timed)


@pytest.mark.parametrize("seen", [np.arange(400) >= 4, np.arange(400) < 20])
@pytest.mark.slow
def test_too_few_rows_of_one_kind_for_a_propensity(seen):
    data = DATA.assign(u=DATA.u.fillna(0).where(seen))

    assert "10 for each coefficient" in bm.compare("y ~ u + w", data).skipped["xz2"]
    assert bm.fit("y ~ u + w", data, method="acc2").weakly_identified


@pytest.mark.slow
def test_a_handful_of_complete_rows_is_flagged():
    data = DATA.assign(u=DATA.u.where(DATA.index < 12))

    assert bm.fit("y ~ u + w", data, method="mar_mle").weakly_identified


@pytest.mark.parametrize(
    ("data", "keywords"),
    [(DATA, {"mechanism_link": "probit"}), (missing_outcome(), {"propensity_model": "w"})],
)
def test_a_keyword_for_methods_that_the_default_leaves_out_is_refused(data, keywords):
    with pytest.raises(bm.SpecificationError, match="would not be used"):
        bm.compare("y ~ " + " + ".join(data.columns[1:]), data, **keywords)


@pytest.mark.slow
def test_a_shared_prior_on_the_mechanism_is_for_the_selection_model_alone():
    priors, methods = {"mechanism": {"u": (0, 0.5)}}, ["mar_bayes", "selection_bayes"]

    c = bm.compare("y ~ u + w", DATA, methods=methods, priors=priors, draws=200)

    assert ["mechanism 'u'" in " ".join(c[label].notes) for label in methods] == [False, True]
    assert pickle.loads(pickle.dumps(c)).summary() == c.summary()


@pytest.mark.slow
def test_a_method_is_the_same_alone_in_company_and_in_another_process():
    data, names = (
        tight_covariate(400),
        ["complete_case", "acc2", "xz2", "aipw", "mi", "adjusted_score"],
    )
    one, two = (
        bm.compare("y ~ u + w", data, methods=names, instrument="z", seed=1, jobs=jobs)
        for jobs in (1, 2)
    )

    pd.testing.assert_frame_equal(one.tidy(), two.tidy())
    for name in names:
        alone = bm.fit("y ~ u + w", data, method=name, instrument="z", seed=1)
        np.testing.assert_allclose([alone.params, alone.bse], [one[name].params, one[name].bse])
        assert alone.warnings == one[name].warnings


def test_pymc_is_imported_only_for_its_own_methods():
    script = """
import sys, numpy as np, bayesmiss as bm
data = bm.scenarios["augmented-1"].draw(300, np.random.default_rng(0))[0]
bm.compare("y ~ x + z", data, methods=["complete_case", "xz2", "mi", "aipw"]).summary()
print(sorted({"pymc", "pytensor", "arviz", "numba"} & set(sys.modules)))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"
