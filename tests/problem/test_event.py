"""Which level of a binary outcome, or of Surv()'s, is the event."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import bayesmiss as bm
from tests.samples import FILES

pytestmark = pytest.mark.filterwarnings("ignore::bayesmiss.BayesmissWarning")
LOGISTIC = {"method": "complete_case", "family": "binomial"}


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    x = rng.normal(size=300)
    time = rng.exponential(np.exp(-x))
    return pd.DataFrame({"x": x, "t": np.minimum(time, 1), "y": 1 * (time < 1)})


def slope(data):
    return pytest.approx(smf.logit("y ~ x", data).fit(disp=0).params["x"])


def coded(data, no, yes):
    return data.assign(y=data.y.map({0: no, 1: yes}))


def from_stata(data, path, no, yes, **others):
    data.to_stata(path / "a.dta", value_labels={"y": {0: no, 1: yes}}, **others)
    return bm.read(path / "a.dta")


@pytest.mark.parametrize("pair", [(0, 1), (False, True), ("No", "Yes"), ("N", "Y"), ("0", "1")])
def test_a_plain_coding_stands(data, pair):
    assert bm.fit("y ~ x", coded(data, *pair), **LOGISTIC).params["x"] == slope(data)


@pytest.mark.parametrize("pair", [(2, 1), (-1, 1), ("alive", "dead"), ("other", "yes")])
def test_another_coding_needs_the_event_and_the_first_sentence_names_it(data, pair):
    own = coded(data, *pair)
    for formula, keywords in [("y ~ x", LOGISTIC), ("Surv(t, y) ~ x", {})]:
        with pytest.raises(bm.DataError, match=r"'y'.*event="):
            bm.fit(formula, own, **keywords)

    fit = bm.fit("y ~ x", own, event=pair[1], **LOGISTIC)

    assert fit.params["x"] == slope(data)
    for result in (fit, fit.marginal("x", at=[0, 1])):
        assert f"y = {pair[1]}" in " ".join(str(result).split("\n\n")[0].split())


def test_the_event_is_saved(data, tmp_path):
    fit = bm.fit("y ~ x", coded(data, 2, 1), event=1, **LOGISTIC)
    setting = bm.load(fit.save(tmp_path / "a.bm"))._record.setting
    assert (setting.event, setting.non_event) == ("1", "2")


def test_a_labelled_column_keeps_its_1(data, tmp_path):
    own = from_stata(data, tmp_path, "Well", "Ill")
    assert bm.fit("y ~ x", own[own.t > 0], **LOGISTIC).params["x"] == slope(data)


@pytest.mark.parametrize("pair", [("Yes", "No"), ("Died", "Censored"), ("Dead", "Alive")])
def test_labels_that_deny_the_1_need_the_event(data, tmp_path, pair):
    with pytest.raises(bm.DataError, match="event="):
        bm.fit("Surv(t, y) ~ x", from_stata(data, tmp_path, *pair))


def test_a_censoring_flag_needs_the_event(data):
    expected = bm.fit("Surv(t, y) ~ x", data).params["x"]
    flagged = data.assign(CNSR=1 - data.y, census=data.y)
    titled = data.copy()
    titled.attrs["labels"] = {"y": "Censoring indicator"}

    for formula, own in [("Surv(t, CNSR) ~ x", flagged), ("Surv(t, y) ~ x", titled)]:
        with pytest.raises(bm.DataError, match="event=0 or event=1"):
            bm.fit(formula, own)
    for event, keywords in [("CNSR", {"event": 0}), ("CNSR == 0", {}), ("census", {})]:
        assert bm.fit(f"Surv(t, {event}) ~ x", flagged, **keywords).params["x"] == expected


def test_a_flag_that_censors_no_one_is_every_rows_event(data):
    expected = bm.fit("Surv(t, y) ~ x", data.assign(y=1)).params["x"]
    assert bm.fit("Surv(t, CNSR) ~ x", data.assign(CNSR=0), event=0).params["x"] == expected


@pytest.mark.parametrize("end", ["end", 0.5])
def test_follow_up_cannot_end_before_a_rows_own_time(data, end):
    with pytest.raises(bm.DataError, match=r"follow_up=.*own time"):
        bm.sensitivity("Surv(t, y) ~ x", data.assign(end=0.5), kind="censoring", follow_up=end)


def test_a_description_asks_for_the_event_and_goes_on(data):
    description = bm.describe(coded(data, 1, 2), "y ~ x", family="binomial")
    assert any("event=1 or event=2" in said for said in description.warnings)


def test_a_released_file_keeps_the_event_that_was_guessed():
    data = pd.read_csv(FILES / "release-0.2" / "event.csv")

    fit = bm.load(FILES / "release-0.2" / "event.bayesmiss", data=data)

    assert fit.params["x"] == slope(data.assign(y=data.y - 1))
    assert fit.marginal().params["mean"] == pytest.approx((data.y == 2).mean())
