"""Data whose meaning is clear are read as they are meant, and a note says so."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import bayesmiss as bm

pytestmark = pytest.mark.filterwarnings("ignore::bayesmiss.BayesmissWarning")
ANCOVA = "change ~ C(week) * (arm + base)"
VISITS = {"subject": "id", "visit": "week"}
JUMP = {
    "method": "conditional_mean",
    "strategy": "jump_to_reference",
    "reference": {"arm": "control"},
    **VISITS,
}


def noted(result, column):
    items = result._record.estimate.findings.items
    return any((i.kind, i.severity) == ("data", "note") and column in i.columns for i in items)


def assert_same(found, expected):
    np.testing.assert_allclose(np.sort(found.params), np.sort(expected.params), atol=1e-5)
    np.testing.assert_allclose(np.sort(found.bse), np.sort(expected.bse), rtol=1e-4)


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(400, 3)), columns=["x", "w", "y"])
    data["g"] = rng.choice(["a", "b"], 400)
    data["site"] = rng.choice([f"s{k}" for k in range(40)], 400)
    data["y"] += data.x * (1 + data.w) + (data.g == "b")
    return data.assign(u=data.x.mask(rng.random(400) < 0.3))


@pytest.fixture(scope="module")
def planned():
    """A row for everyone at every visit. The first few subjects are never observed."""
    rng = np.random.default_rng(1)
    grid = pd.MultiIndex.from_product([range(70), [2, 4, 8, 12]], names=["id", "week"])
    data = grid.to_frame(index=False)
    lags = np.abs(np.arange(4) - np.arange(4)[:, None])
    noise = rng.multivariate_normal(np.zeros(4), 0.7**lags, 70).ravel()
    last = np.append([0, 0, 0], rng.choice([4, 8, 12, 12, 12], 67))
    data["arm"] = np.where(data.id % 2, "drug", "control")
    data["base"] = rng.normal(20, 3, 70)[data.id]
    data["change"] = (noise + data.id % 2 * data.week / 6).where(data.week <= last[data.id])
    return data


def spaced(column):
    return column.where(column.index % 7 > 0, " " + column).where(
        column.index % 5 > 0, column + " "
    )


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_stray_spaces_make_no_level_and_no_cluster(rows, dtype):
    messy = rows.assign(g=spaced(rows.g).astype(dtype), site=spaced(rows.site).astype(dtype))
    before = messy.copy()

    fit = bm.fit("y ~ g", messy, cluster="site")

    assert fit.params.to_dict() == pytest.approx(smf.ols("y ~ g", rows).fit().params.to_dict())
    assert_same(fit, bm.fit("y ~ g", rows, cluster="site"))
    assert noted(fit, "g") and noted(fit, "site")
    assert messy.equals(before)


def test_a_column_taken_as_it_is_keeps_its_spaces(rows):
    assert len(bm.fit("y ~ g", rows.assign(g=spaced(rows.g)), as_is=["g"]).params) == 6


@pytest.mark.parametrize("level", ["b", " b"])
def test_a_level_is_found_with_or_without_its_spaces(rows, level):
    messy = rows.assign(g=spaced(rows.g))
    curve = {"where": f"g == {level!r}", "delta": [0, 1], "term": "u"}

    assert bm.fit("y ~ x", messy, subpopulation=curve["where"]).nobs == (rows.g == "b").sum()
    assert_same(bm.fit(f"y ~ I(g != {level!r})", messy), bm.fit("y ~ I(g != 'b')", rows))
    found = bm.sensitivity("y ~ u", messy, **curve)
    expected = bm.sensitivity("y ~ u", rows, **curve | {"where": "g == 'b'"})
    np.testing.assert_allclose(found.tidy()["estimate"], expected.tidy()["estimate"])


def test_stray_spaces_make_no_subject(planned):
    messy = planned.assign(id=spaced("p" + planned.id.astype(str)), arm=spaced(planned.arm))
    assert_same(bm.fit(ANCOVA, messy, **JUMP), bm.fit(ANCOVA, planned, **JUMP))


@pytest.mark.parametrize(
    "names",
    [
        ["Week 2", "Week 4", "Week 8", "Week 12"],
        ["Day 3", "Week 2", "Month 3", "Month 12"],
        ["Screening", "Baseline", "Week 2", "Week 12"],
    ],
)
def test_visits_ordered_by_the_alphabet_go_by_time(planned, names):
    labels = planned.week.map(dict(zip([2, 4, 8, 12], names, strict=True)))
    formula = "change ~ week + week:arm"

    fit = bm.fit(formula, planned.assign(week=pd.Categorical(labels, ordered=True)), **JUMP)

    assert_same(fit, bm.fit("change ~ C(week) + C(week):arm", planned, **JUMP))
    assert noted(fit, "week")


@pytest.mark.parametrize("covariance", ["ar1", "toeplitz"])
def test_a_planned_visit_with_no_rows_keeps_the_lags(planned, covariance):
    data = planned.assign(week=pd.Categorical(planned.week))
    how = {"method": "mmrm", "covariance": covariance, **VISITS}

    fit = bm.fit("change ~ arm", data[data.week != 4], **how)

    blank = data.assign(change=data.change.mask(data.week == 4))
    assert_same(fit, bm.fit("change ~ arm", blank, **how))
    assert noted(fit, "week")


def test_an_autoregression_is_fitted_where_no_two_visits_are_adjacent(planned):
    data = planned[planned.week != 12]
    data = data.assign(week=pd.Categorical(data.week, [2, 3, 4, 5, 6, 8]))
    fit = bm.fit("change ~ arm", data, method="mmrm", covariance="ar1", **VISITS)
    cov = np.array(fit.diagnostics["covariance"])
    correlation = cov / cov[0, 0]
    assert correlation[0, 1] > 0.5
    assert correlation[0, 1] ** 3 == pytest.approx(correlation[1, 2] ** 2)


def with_baseline_rows(planned, change=0.0):
    """Those who were never observed afterwards have this row alone."""
    first = planned.drop_duplicates("id").assign(week=0, change=change)
    data = pd.concat([first, planned.dropna()], ignore_index=True)
    return data.assign(y=data.base + data.change)


@pytest.mark.parametrize(
    ("outcome", "change"), [("change", 0.0), ("change", np.nan), ("y", 0.0), ("I(y - base)", 0.0)]
)
def test_baseline_rows_are_no_visit_and_their_subjects_stay(planned, outcome, change):
    formula = ANCOVA.replace("change", outcome)

    fit = bm.fit(formula, with_baseline_rows(planned, change), **JUMP)

    assert_same(fit, bm.fit(formula, planned.assign(y=planned.base + planned.change), **JUMP))
    assert noted(fit, "week") and fit._record.setting.design.n_subjects == 70


def test_a_baseline_that_is_a_response_stays(planned):
    fit = bm.fit("y ~ C(week) + arm", with_baseline_rows(planned), method="mmrm", **VISITS)
    assert fit._record.setting.design.labels[0] == "0" and not noted(fit, "week")


@pytest.mark.parametrize("engine", ["compatible", "chained"])
@pytest.mark.parametrize(
    "code", ["u * w", "u**2", "(u - 3) * (w + 2) / 10", "u * (g == 'b')", "u * (g != 'b')"]
)
def test_a_stored_term_is_imputed_as_the_written_one_is(rows, code, engine):
    how = {"method": "mi", "imputations": 2, "seed": 1, "engine": engine}

    fit = bm.fit("y ~ u + w + g + d", rows.assign(d=rows.eval(code)), **how)

    written = bm.fit(f"y ~ u + w + g + I({code})", rows, **how)
    np.testing.assert_allclose(fit.params, written.params, atol=1e-6)
    filled = fit.completed()[0]
    np.testing.assert_allclose(filled.d, filled.eval(code), atol=1e-8)
    assert fit.params.index[-1] == "d" and noted(fit, "d")
    assert "d" in str(fit.summary())


def test_a_marginal_mean_moves_stored_powers(rows, tmp_path):
    data = rows.assign(x2=rows.x**2, x3=rows.x**3)
    ols = smf.ols("y ~ x + x2 + x3", data).fit().params

    fit = bm.fit("y ~ x + x2 + x3", data).marginal("x", at=[0, 2])

    assert fit.params["difference[x=2]"] == pytest.approx(ols @ [0, 2, 4, 8])
    assert bm.load(fit.save(tmp_path / "a.bm"), data=data).params.equals(fit.params)
    held = bm.fit("y ~ x + x2 + x3", data, as_is=True).marginal("x", at=[0, 2])
    assert held.params["difference[x=2]"] == pytest.approx(2 * ols["x"])


def test_a_rounded_square_stops_only_what_would_move_it(rows):
    data = rows.assign(d=(rows.u**2).round(2))
    fit = bm.fit("y ~ u + d", data, method="complete_case")
    for call in (lambda: bm.fit("y ~ u + d", data, method="mi"), lambda: fit.marginal("u")):
        with pytest.raises(bm.DataError, match=r"'d'.*I\(u\*\*2\)"):
            call()


def test_a_strategy_moves_stored_products_even_at_absent_visits(planned):
    data = planned[planned.change.notna() | (planned.week == 2)]
    stored = {f"d{week}": 1 * ((data.arm == "drug") & (data.week == week)) for week in (4, 8, 12)}

    fit = bm.fit("change ~ C(week) * base + arm + d4 + d8 + d12", data.assign(**stored), **JUMP)

    assert_same(fit, bm.fit(ANCOVA, data, **JUMP))
    assert noted(fit, "d12")


def test_a_strategy_refuses_a_term_of_the_arm_that_it_cannot_move(planned):
    data = planned.assign(d=(planned.arm == "drug") * np.sqrt(planned.week))
    with pytest.raises(bm.DataError, match=r"'d'.*as_is"):
        bm.fit("change ~ C(week) + arm + d", data, **JUMP)


def test_imputing_every_column_strips_levels_and_recomputes_a_product(rows):
    data = rows[["y", "u", "w"]].assign(g=spaced(rows.g), d=rows.u * rows.w)
    filled = bm.impute(data, imputations=2)[0]
    assert set(filled.g) == {"a", "b"}
    np.testing.assert_allclose(filled.d, filled.u * filled.w)


def test_a_description_doubts_the_order_of_visits_and_goes_on(planned):
    words = planned.week.map({2: "start", 4: "early", 8: "late", 12: "end"}).astype("category")
    for formula in (None, ANCOVA):
        said = bm.describe(planned.assign(week=words), formula, **VISITS).warnings
        assert any("as_is=['week']" in each for each in said)
