"""A level, a row, a data set or a function is never taken for another."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

import bayesmiss as bm
from bayesmiss.cli import main
from bayesmiss.methods.registry import METHODS

pytestmark = pytest.mark.filterwarnings("ignore::bayesmiss.BayesmissWarning")


def trial(seed=0, n=300):
    rng = np.random.default_rng(seed)
    arm, w, u = rng.integers(2, size=n), *rng.normal(size=(2, n))
    y = rng.normal(2 * arm + w + u)
    data = pd.DataFrame({"y": y, "arm": arm, "w": w, "u": u, "b": 1 + (y > 1.5)})
    return data.assign(**{f"{c}m": data[c].where(rng.random(n) < 0.7) for c in "yub"})


@pytest.fixture
def own_method():
    yield partial(bm.register, "mine", assumption="mar")
    del METHODS["mine"]


def least_squares(formula, data, k=1):
    fit = bm.fit(formula, data, method="complete_case")
    return bm.Estimate(k * fit.params, np.diag(fit.bse**2))


def test_reference_refuses_an_incomplete_covariate():
    with pytest.raises(bm.SpecificationError, match="covariate 'um' has gaps"):
        bm.fit("ym ~ arm + um", trial(), method="mi", incomplete="all", by="arm", reference=0)


@pytest.mark.parametrize(
    ("codes", "named"), [((1000001, 1000002), 1000001), ((False, True), "False")]
)
def test_reference_finds_its_level_however_it_is_coded(codes, named):
    data = trial()
    data["g"] = np.array(codes)[data.arm]
    plain, coded = (
        bm.fit(f"ym ~ C({by}) + w", data, method="mi", by=by, reference=level, seed=1)
        for by, level in [("arm", 0), ("g", named)]
    )
    assert coded.assumption == "reference"
    np.testing.assert_allclose(coded.params, plain.params, atol=0.05)


def test_a_curve_starts_from_the_comparisons_own_imputation(tmp_path):
    methods = ["complete_case", bm.method("mi", by="arm", reference=0)]
    c = bm.compare("ym ~ arm + w", trial(), methods=methods, seed=1)

    s = c.sensitivity("arm", kind="shift", delta=[0])

    assert s.tidy().estimate.item() == pytest.approx(c["mi"].params["arm"])
    assert "At random" not in s.summary() and "like the reference group" in c.summary()
    assert "reference group" in c.report(tmp_path / "r.md", sensitivity=s).read_text()


@pytest.mark.parametrize("event", [1, 2])
def test_delta_is_about_the_event_as_the_user_coded_it(event):
    data = trial()
    s = bm.sensitivity(
        "bm ~ arm", data, family="binomial", event=event, term="arm", kind="shift", delta=[0, 3]
    )
    assert f"log odds of 'bm' = {event}" in " ".join(s.summary().split())
    assert s.tidy().observed_mean[0] == pytest.approx((data.bm.dropna() == event).mean())


def test_a_tipping_point_between_zero_and_the_grid_is_found():
    s = bm.sensitivity(
        "ym ~ arm + w", trial(), term="arm", kind="shift", where="arm == 1", delta=[-30, -25]
    )
    assert len(s.tipping_points) == 2 and all(-25 < delta < 0 for delta in s.tipping_points)


def test_a_report_takes_a_curve_of_its_own_data_only(tmp_path):
    data = trial()
    c = bm.compare("ym ~ arm", data, methods=["complete_case", "mi"])
    own, other = (
        bm.sensitivity("ym ~ arm", d, term="arm", kind="shift", delta=[0, 1])
        for d in (data, data.assign(ym=-data.ym))
    )
    assert c.report(tmp_path / "r.md", sensitivity=own).exists()
    with pytest.raises(bm.SpecificationError, match="other rows or values"):
        c.report(tmp_path / "r.md", sensitivity=other)


def test_a_registered_method_gets_the_event_and_is_marked_if_blind_to_the_family(own_method):
    own_method(least_squares)
    data = trial()

    fit = bm.fit("b ~ um", data, method="mine", family="binomial", event=1)

    rows = data.dropna(subset="um")
    assert fit.params["um"] == pytest.approx(np.polyfit(rows.um, rows.b == 1, 1)[0])
    assert "no parameter called family" in " ".join(fit.warnings)


@pytest.mark.parametrize(
    "made", [lambda k: partial(least_squares, k=k), lambda k: lambda f, d: least_squares(f, d, k)]
)
def test_a_store_notices_what_is_bound_to_a_function(own_method, made, tmp_path):
    run = partial(
        bm.simulate, "augmented-1", methods=["mine"], replicates=2, store=tmp_path, jobs=1
    )
    for _ in range(2):
        own_method(made(1))
        run()
    own_method(made(100))
    with pytest.raises(bm.BayesmissError, match="functions"):
        run()


def test_plasmode_keeps_the_columns_that_its_models_name():
    data = trial().assign(w_full=lambda d: d.w**2)
    methods = [bm.method("mi", auxiliary="b")]
    scenario = bm.plasmode("y ~ um + w + w_full", data, observed_logit=1, methods=methods)

    assert bm.simulate(scenario, replicates=2, jobs=1).estimates.converged.all()
    with pytest.raises(bm.SpecificationError, match="learns from the data"):
        bm.plasmode("y ~ scale(um)", data, observed_logit=1)


def test_arguments_of_the_wrong_type_are_named():
    fit = partial(bm.fit, data=trial(), method="mi")
    for words, call in [
        ("reference=", lambda: fit("ym ~ arm", by="arm", reference=[0])),
        ("event=", lambda: fit("bm ~ arm", family="binomial", event=[1])),
        ("name of a file", lambda: fit("ym ~ arm").save(None)),
        ("name of a file", lambda: fit("ym ~ arm").report(None)),
    ]:
        with pytest.raises(bm.SpecificationError, match=words):
            call()


@pytest.fixture
def read(tmp_path):
    def read(text, **keywords):
        (tmp_path / "d.csv").write_text(text)
        return bm.read(tmp_path / "d.csv", **keywords)

    return read


ROWS = "".join(f"p{k},{k},{k % 3}\n" for k in range(1, 10))


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        (f"id,a,b\np0,<5,<0.1\n{ROWS}", 10),
        (f"id,a,b\n{ROWS}average,3,4\n", 10),
        (f"id,a,b\n{ROWS}average,5,1.0\n", 9),
    ],
)
def test_data_are_not_taken_for_units_or_means(read, text, rows):
    assert len(read(text)) == rows


def test_a_row_with_gaps_is_not_taken_for_the_header(read):
    rows = "p1,k,m,NA\n" + "".join(f"p{k},k,f,{k}\n" for k in range(2, 9))
    assert list(read(f"id,,sex,x\n{rows}").columns) == ["id", "column_2", "sex", "x"]
    with pytest.raises(bm.DataError, match="no column names"):
        read(rows)


def test_a_list_of_codes_does_not_turn_thousands_into_decimals(read):
    frame = read('income,drugs,age\n"1,200","1,2",30\n950,2,41\n"12,500","2,3",52\n')
    assert frame.income[0] == "1,200" and "'income' was left as text" in str(frame.attrs["notes"])


def test_a_code_with_a_decimal_comma(read, tmp_path, capsys):
    frame = read("x;y\n1,5;1\n-9,90;2\n9;3\n2,5;4\n", na_values=["-9,9"])
    assert frame.x.isna().tolist() == [False, True, False, False]
    with pytest.raises(SystemExit):
        main(["describe", str(tmp_path / "d.csv"), "--na-values", "x=-9,9"])
    assert "one code or two" in capsys.readouterr().err


def test_a_workbooks_numbers_stay_numbers_under_a_decimal_comma(tmp_path):
    pd.DataFrame({"a": [1.5, 2.25, 1.234], "b": ["1,5", "2", "3"]}).to_excel(
        tmp_path / "t.xlsx", index=False
    )
    assert bm.read(tmp_path / "t.xlsx", decimal=",").to_numpy().tolist() == [
        [1.5, 1.5],
        [2.25, 2],
        [1.234, 3],
    ]
