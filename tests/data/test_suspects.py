"""Data that are not what they seem stop an analysis, if they can change its answer."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import bayesmiss as bm
from tests.samples import hide, missing_covariate, says

DATA = missing_covariate(2000)
N = len(DATA)
TRIAL = bm.datasets.load("trial")
ANCOVA = "change ~ baseline + arm * C(week)"
VISITS = {"subject": "patient", "visit": "week"}


def rng(seed=0):
    return np.random.default_rng(seed)


def with_item(values):
    item = rng().permutation(np.resize(values, N))
    return DATA.assign(item=item)


def tallied(counts):
    return np.repeat(list(counts), list(counts.values()))


def coded(values, *codes, share=0.05):
    values = np.array(values, dtype=float)
    count = int(share * len(values))
    values[:count] = np.resize(codes, count)
    return values


def plain(formula, data, **keywords):
    return bm.fit(formula, data, method="complete_case", **keywords)


def noted(result, words):
    return any(words in sentence for sentence in result.notes)


BMI = 27 + 4 * DATA.w
CODED = DATA.assign(bmi=coded(BMI, -999))


@pytest.mark.parametrize(
    "values",
    [
        *(coded(BMI, code) for code in (-999, -888, -4, -2, -1, 99, 999, 99.9, 9999)),
        coded(BMI, -9, -1),
        coded(BMI, 99.9).astype("float32"),
        coded(DATA.w, -9),
        coded(DATA.w, -99),
        coded(rng().exponential(3, N), -1),
        coded(rng().integers(18, 81, N), 99),
        coded(rng().integers(0, 60, N), -9, -8),
        coded(rng().integers(1, 6, N), -1, -2),
        coded(rng().integers(0, 11, N), 77, 88),
        coded(rng().poisson(6, N), -1),
        coded(rng().geometric(0.3, N) - 1, -1),
        coded(rng().lognormal(10, 1, N), 9999999),
        tallied({1: 1700, 2: 288, 7: 8, 9: 4}),
        tallied({0: 900, 1: 1079, 9: 21}),
        tallied(dict.fromkeys(range(1, 6), 380) | {8: 100}),
        tallied(dict.fromkeys(range(1, 8), 260) | {9: 180}),
    ],
)
def test_a_code_for_missing_stops_a_fit_and_is_described(values):
    data = with_item(values)
    data["y"] += 5 * data.item.rank(pct=True)

    with pytest.raises(bm.DataError, match=r"(?s)'item'.*na_values=.*as_is=\['item'\]"):
        plain("y ~ u + item", data)
    assert says(bm.describe(data), "code for missing")
    assert "na_values=" in bm.describe(data, "y ~ u + item").summary()
    assert not plain("y ~ u", data).notes


@pytest.mark.parametrize(
    "values",
    [
        np.minimum(rng().normal(78, 8, N).round(), 99),
        np.append(rng().integers(60, 93, N - 1), 99),
        rng().integers(0, 100, N),
        np.minimum(100 * rng().beta(5, 1, N), 99).round(),
        [-2, -1, 0, 1, 2],
        [-2, -1, 1, 2],
        [-1, 1],
        [-1, 0, 1],
        [-3, -1, 1, 3],
        [-5, 0, 5, 10, 15, 20],
        range(-1, 11),
        [1, 2, 4, 8],
        [0, 1, 2, 4, 8],
        [99, 199, 299, 499, 999],
        rng().poisson(3, N) - rng(1).poisson(2, N),
        rng().normal(5, 2, N).round(),
        tallied({-1: 60, 0: 1400, 1: 400, 2: 110, 3: 30}),
        *(np.minimum(rng(k).poisson(0.5 + k / 10, N), 9) for k in range(20)),
    ],
)
def test_true_values_are_not_taken_for_codes(values):
    assert not says(bm.describe(with_item(values)), "code for missing")


def test_the_time_of_a_visit_is_never_a_code():
    weeks = dict(zip(sorted(TRIAL.week.unique()), [-1, 1, 2, 99], strict=True))
    trial = TRIAL.assign(week=TRIAL.week.map(weeks))

    assert not noted(bm.fit(ANCOVA, trial, **VISITS), "code")
    assert not noted(plain(ANCOVA, trial, cluster="patient"), "code")


@pytest.mark.parametrize("count", [1, 2, 5, 30, 100])
def test_a_code_stops_just_when_it_moves_the_fit_by_a_quarter_of_a_standard_error(count):
    data = with_item(tallied({1: 1000, 2: 1000}))
    data.loc[: count - 1, "y"] = data.y.median()
    data["y"] = (data.y / data.y.std()).clip(-2, 2)
    data.loc[: count - 1, "y"] = -9
    fits = [smf.ols("y ~ item", rows).fit(cov_type="HC0") for rows in (data, data[count:])]
    moves = np.abs([fits[0].params - fits[1].params, fits[0].bse - fits[1].bse])
    matters = (moves > np.minimum(fits[0].bse, fits[1].bse).to_numpy() / 4).any()

    assert matters == (count > 1)
    if matters:
        with pytest.raises(bm.DataError, match="-9 in"):
            plain("y ~ item", data)
    else:
        assert noted(plain("y ~ item", data), "-9 in 1 row")


def test_a_note_is_printed_and_saved(tmp_path):
    data = DATA.assign(age=rng().integers(20, 50, N))
    data.loc[(data.y - data.y.mean()).abs().idxmin(), "age"] = 99
    fit = plain("y ~ age", data)
    fit.save(tmp_path / "fit.bm")

    assert not says(fit, "code for missing")
    assert "na_values=" in fit.summary(full=True)
    assert noted(bm.load(tmp_path / "fit.bm"), "code for missing")


def test_a_code_outside_the_rows_in_use_is_no_concern():
    data = CODED.assign(late=CODED.index >= 100)

    assert not noted(plain("y ~ bmi", data, subpopulation="late == True"), "code")


def test_a_code_in_an_auxiliary_stops_a_method_that_reads_it():
    with pytest.raises(bm.DataError, match="'bmi' is -999"):
        bm.fit("y ~ u + z", hide(CODED, "u", 0.8, rng()), auxiliary="bmi")


@pytest.mark.parametrize(
    ("formula", "column", "family"),
    [
        ("y ~ np.log(item)", coded(BMI, -9), "gaussian"),
        ("item ~ w", coded(DATA.y > DATA.y.median(), 9), "binomial"),
        ("item ~ w", coded(DATA.y > DATA.y.median(), -1), "binomial"),
        ("item ~ w", coded(rng().poisson(1, N), -1), "poisson"),
        ("I(item < 0) ~ w", coded(BMI, -9), "binomial"),
        ("first ~ C(item)", coded(rng().integers(1, 3, N), 9), "binomial"),
    ],
)
def test_a_code_does_not_hide_behind_the_error_that_it_causes(formula, column, family):
    data = DATA.assign(item=column, first=1 * ((DATA.index < 100) | (DATA.index % 2 == 0)))

    with pytest.raises(bm.DataError, match="code for missing"):
        plain(formula, data, family=family)
    assert says(bm.describe(data, formula, family=family), "code for missing")


def test_an_error_that_a_code_did_not_cause_is_left_as_it_is():
    with pytest.raises(bm.SpecificationError, match="event= is for"):
        plain("y ~ bmi", CODED, event=1)


def test_one_error_names_every_problem_and_as_is_answers_each():
    data = CODED.assign(sex=np.resize(["Male", "male", "Female"], N))

    with pytest.raises(bm.DataError, match=r"(?s)-999.*'male'.*as_is=\['bmi', 'sex'\]"):
        plain("y ~ bmi + sex", data)
    with pytest.raises(bm.DataError, match=r"^Column 'sex'.*as_is=\['bmi', 'sex'\]"):
        plain("y ~ bmi + sex", data, as_is="bmi")
    expected = smf.ols("y ~ bmi + sex", data).fit().params["bmi"]
    for as_is in (["bmi", "sex"], True):
        assert plain("y ~ bmi + sex", data, as_is=as_is).params["bmi"] == pytest.approx(expected)
    with pytest.raises(bm.SpecificationError, match="'bni', named in as_is="):
        plain("y ~ u", data, as_is="bni")


@pytest.mark.parametrize(
    "analysis",
    [
        lambda data, **k: bm.compare("y ~ u + bmi", data, methods=["complete_case", "ipw"], **k),
        lambda data, **k: bm.sensitivity("y ~ u + bmi", data, term="u", delta=[0, 0.1], **k),
        lambda data, **k: bm.impute(data, "y ~ u + bmi", imputations=2, **k),
        lambda data, **k: bm.impute(data, imputations=2, **k),
        lambda data, **k: bm.plasmode("y ~ u + bmi", data, observed_logit=1, **k),
    ],
)
def test_every_analysis_stops_and_takes_as_is(analysis):
    data = hide(CODED[["y", "u", "bmi"]], "u", 0.8, rng())

    with pytest.raises(bm.DataError, match="-999"):
        analysis(data)
    assert analysis(data, as_is="bmi") is not None


def test_generated_data_are_taken_as_they_are():
    def generate(n, rng):
        x = coded(rng.normal(27, 4, n), -999)
        return pd.DataFrame(
            {"x": x, "y": np.where(rng.random(n) < 0.2, np.nan, rng.normal(size=n))}
        )

    scenario = bm.Scenario(generate, "y ~ x", {"Intercept": 0, "x": 0}, n=200)
    study = bm.simulate(scenario, methods=["complete_case"], replicates=2, jobs=1)

    assert study.refit(0).fits["complete_case"].converged


@pytest.mark.parametrize(
    "label",
    [
        "Refused",
        "-9. Refused",
        "Don't know",
        "(8) DON\u2019T KNOW",
        "DK/Refused",
        "Prefer not to say",
    ],
)
def test_a_labelled_refusal_always_stops(label):
    data = with_item([label] + ["Low", "High"] * N)

    with pytest.raises(bm.DataError, match="category of its own"):
        plain("y ~ item", data)


@pytest.mark.parametrize(
    "levels",
    [
        ["+", "-"],
        ["NA", "EU", "AS"],
        ["AA", "Aa", "aa"],
        ["improved", "declined"],
        ["Yes", "No/don't know"],
        ["-1. Disagree", "0. Neutral", "1. Agree"],
        ["None", "Some"],
    ],
)
def test_levels_that_mean_something_do_not(levels):
    assert not bm.describe(with_item(levels)[["y", "item"]]).warnings


def test_a_refusal_that_a_file_labels_among_plain_numbers_stops(tmp_path):
    data = with_item(range(1, 99))[["y", "item"]].astype({"item": "int32"})
    data.to_stata(tmp_path / "d.dta", value_labels={"item": {98: "Refused"}}, write_index=False)

    with pytest.raises(bm.DataError, match=r"98 \('Refused'\)"):
        plain("y ~ item", bm.read(tmp_path / "d.dta"))
    assert plain("y ~ item", bm.read(tmp_path / "d.dta", na_values={"item": [98]})).n_missing


def test_formulas_that_were_never_calculated_stop_only_in_a_column_in_use(tmp_path):
    data = DATA[["y", "w"]][:60].assign(twice=[f"=2*B{k + 2}" if k % 3 else k for k in range(60)])
    data.to_excel(tmp_path / "d.xlsx", index=False, startrow=2, startcol=1)
    frame = bm.read(tmp_path / "d.xlsx")

    with pytest.raises(bm.DataError, match=r"'twice', 40 cell.*never calculated"):
        plain("y ~ twice", frame)
    assert not plain("y ~ w", frame).notes
    assert not plain("y ~ twice", frame.assign(twice=2 * frame.w)).notes


@pytest.mark.parametrize("marker", ["Imputation_", "_mi_m", ".imp", "implicate"])
def test_stacked_imputations_stop(marker):
    stack = pd.concat([DATA.fillna(k).assign(**{marker: k}) for k in range(1, 4)])

    with pytest.raises(bm.DataError, match=f"'{marker}' has 3 values.*bm.pool"):
        plain("y ~ u", stack)
    assert not plain("y ~ u", stack[stack[marker] == 1]).notes


def test_a_skipped_question_is_named_with_its_gate():
    smoker = np.where(DATA.z > 0, "yes", "no")
    data = DATA.assign(
        smoker=smoker, cigs=(15 + DATA.w).where((smoker == "yes") & (DATA.index > 50))
    )

    for formula in ("y ~ cigs", "y ~ smoker + cigs"):
        with pytest.raises(bm.DataError, match="'cigs' is blank wherever 'smoker' is no"):
            bm.fit(formula, data)
    assert not plain("y ~ cigs", data, subpopulation="smoker == 'yes'").notes


@pytest.mark.parametrize(
    ("gate", "levels"),
    [
        ("w_missing", [0, 1]),
        ("reason", ["none", "tube broke"]),
        ("dropout", [0, 1]),
        ("w_status", [1, 2]),
        ("scan", ["fine", "too_heavy"]),
        ("lab", ["ok", "sample lost"]),
        ("LBSTAT", ["DONE", "NOT DONE"]),
        ("site", ["Leeds", "York"]),
    ],
)
def test_a_record_of_why_a_value_is_missing_is_no_skipped_question(gate, levels):
    lacking = (DATA.z > 0).to_numpy()
    data = DATA.assign(w=DATA.w.mask(lacking), **{gate: np.take(levels, 1 * lacking)})

    assert not bm.describe(data).warnings


def test_values_that_are_merely_missing_more_often_in_one_group_are_no_skipped_question():
    data = hide(DATA.assign(g=DATA.z > 0), "w", np.where(DATA.z > 0, 0.1, 0.98), rng())

    assert not bm.describe(data).warnings


def test_repeated_visits_stop_unless_the_call_allows_for_them():
    with pytest.raises(
        bm.DataError, match=r"subject='patient' and visit='week'.*cluster='patient'"
    ):
        plain("change ~ arm + week", TRIAL)
    assert plain("change ~ arm + week", TRIAL, cluster="patient").converged
    assert not plain("change ~ arm", TRIAL[TRIAL.week == TRIAL.week.max()]).notes


def test_visits_that_are_not_correlated_are_a_note():
    data = DATA.assign(id=DATA.index // 4, week=DATA.index % 4)

    assert noted(plain("y ~ w + week", data), "repeated visits")


def test_matched_pairs_and_periods_at_risk_are_not_visits():
    pairs = DATA.assign(id=DATA.index // 2, exposed=DATA.index % 2)
    periods = pairs.assign(period=pairs.exposed, end=pairs.exposed + rng().random(N))
    periods["died"] = periods.period * (DATA.w > 0)

    assert not noted(plain("y ~ exposed", pairs), "visits")
    assert not noted(plain("Surv(period, end, died) ~ y", periods), "visits")


def test_a_table_of_counts_stops_until_its_frequencies_are_named():
    table = pd.DataFrame({"y": [0, 0, 1, 1], "x": [0, 1, 0, 1], "Freq": [40, 25, 10, 30]})

    with pytest.raises(bm.DataError, match="frequency_weights="):
        plain("y ~ x", table, family="binomial")
    fit = plain("y ~ x", table, family="binomial", frequency_weights="Freq")
    assert fit.params["x"] == pytest.approx(np.log(40 * 30 / (25 * 10)))


def test_rows_that_were_carried_forward_stop_a_trial():
    cells = pd.MultiIndex.from_product([TRIAL.patient.unique(), sorted(TRIAL.week.unique())])
    full = TRIAL.set_index(["patient", "week"]).reindex(cells.rename(["patient", "week"]))
    carried = full.groupby("patient").ffill()
    trial = carried.assign(DTYPE=np.where(full.change.isna(), "LOCF", "")).reset_index()

    with pytest.raises(bm.DataError, match="'DTYPE' is 'LOCF'"):
        bm.fit(ANCOVA, trial, **VISITS)
    kept = bm.fit(ANCOVA, trial[trial.DTYPE == ""], **VISITS)
    assert kept.n_missing == bm.fit(ANCOVA, TRIAL, **VISITS).n_missing
