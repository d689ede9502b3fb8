"""Files as trials, surveys and registries lay them out."""

import shlex

import numpy as np
import pandas as pd
import pytest

import bayesmiss as bm
from bayesmiss.cli.commands import main

PLAIN = {"method": "complete_case"}


def people(n=600):
    rng = np.random.default_rng(0)
    school = rng.integers(8, 21, n)
    data = pd.DataFrame({"school": school, "x": rng.normal(size=n), "luck": rng.random(n)})
    data["y"] = 0.3 * school + data.x * (school >= 16) + rng.normal(size=n)
    return data.assign(time=rng.exponential(np.exp(-data.x)), died=1 * (data.luck < 0.7))


def test_several_reasons_for_censoring_are_all_censoring():
    data = people().assign(CNSR=lambda d: (1 - d.died) * (1 + d.index % 3))

    with pytest.raises(bm.DataError, match="event=0"):
        bm.fit("Surv(time, CNSR) ~ x", data, **PLAIN)
    told = bm.fit("Surv(time, CNSR) ~ x", data, event=0, **PLAIN)

    assert told.params["x"] == pytest.approx(bm.fit("Surv(time, died) ~ x", data).params["x"])


def test_being_alive_is_not_taken_for_the_event():
    with pytest.raises(bm.DataError, match="event=0"):
        bm.fit("Surv(time, alive) ~ x", people().assign(alive=lambda d: 1 - d.died), **PLAIN)


@pytest.mark.parametrize("label", ["Not applicable", "IAP", "Can't choose", "Skipped on web"])
def test_a_labelled_non_answer_is_no_amount(label, tmp_path):
    data = people().assign(band=lambda d: (d.school // 3 - 1).mask(d.luck < 0.2, 0))
    data.to_stata(tmp_path / "s.dta", value_labels={"band": {0: label, 1: "low", 5: "high"}})

    with pytest.raises(bm.DataError, match=label):
        bm.fit("y ~ band", bm.read(tmp_path / "s.dta"), **PLAIN)


def test_a_code_does_not_put_rows_in_a_subpopulation():
    data = people().assign(school=lambda d: d.school.mask(d.luck < 0.2, 99))

    with pytest.raises(bm.DataError, match=r"'school'.*99"):
        bm.fit("y ~ x", data, subpopulation="school >= 16", **PLAIN)


def test_two_parameters_of_an_adam_file_are_not_pooled():
    data = pd.concat([people().assign(PARAMCD="SBP"), people().assign(PARAMCD="BMI", y=1.0)])

    with pytest.raises(bm.DataError, match="PARAMCD == 'SBP'"):
        bm.fit("y ~ x", data, **PLAIN)

    assert bm.fit("y ~ x", data, subpopulation="PARAMCD == 'SBP'", **PLAIN).nobs == 600


def test_visits_are_found_where_subjects_are_numbered_within_centres():
    data = people().assign(center=lambda d: d.index // 300, id=lambda d: d.index % 300 // 4)

    with pytest.raises(bm.DataError, match="within each 'center'"):
        bm.fit("y ~ x", data.assign(visit=data.index % 4), **PLAIN)


def test_codes_that_look_like_numbers_stay_as_typed(tmp_path):
    columns = {"patient_id": ["1E1", "10E0", "2E1"], "icd9": ["038.9", "250.10", "250.1"]}
    pd.DataFrame(columns | {"dose": ["1E1", "2.5", "3"]}).to_csv(tmp_path / "r.csv", index=False)

    read = bm.read(tmp_path / "r.csv")

    assert read[list(columns)].to_dict("list") == columns
    assert read.dose.tolist() == [10, 2.5, 3]


@pytest.mark.parametrize(
    ("term", "advice"),
    [
        ("I(died == 1 & x > 0)", "in brackets"),
        ("I(school %in% c(8, 9))", "isin"),
        ("I(!(x > 0))", "Write ~"),
        ("poly(x, 2, raw=TRUE)", "True or False"),
    ],
)
def test_an_r_operator_gets_our_spelling(term, advice):
    with pytest.raises(bm.BayesmissError, match=advice):
        bm.fit(f"y ~ {term}", people(), **PLAIN)


def test_the_commands_remedy_can_be_pasted(tmp_path, capsys):
    people().assign(school=lambda d: d.school.mask(d.luck < 0.2, 99)).to_csv(tmp_path / "p.csv")
    command = ["fit", str(tmp_path / "p.csv"), "y ~ school", "--method", "complete_case"]

    with pytest.raises(SystemExit):
        main(command)

    said = " ".join(capsys.readouterr().err.split())
    for remedy in ("--na-values school=99", "--as-is school"):
        assert remedy in said
        main([*command, *shlex.split(remedy)])
