"""Tables as analysts have them give the answers of clean ones."""

import io
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.special import expit

import bayesmiss as bm
from bayesmiss.cli.commands import main
from tests.fitting.test_every_method import REGISTRY, keywords_for, sample
from tests.samples import missing_covariate

ODD = {"y": "blood pressure", "u": "a.b", "w": "lambda", "z": "größe µg"}


def options(method, **names):
    few = {"draws": 100, "chains": 1, "tune": 100} if "bayes" in method else {}
    return keywords_for(method, **names) | few


@cache
def clean(method):
    return bm.fit("y ~ u + w + z", sample(method), method=method, **options(method))


def as_objects(data):
    return data.astype(object).where(data.notna(), None)


FORMS = {
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "objects": as_objects,
    "polars": lambda d: pl.DataFrame(as_objects(d).to_dict("list")).with_columns(extra=pl.lit([1])),
    "arrays": lambda d: {name: column.to_numpy() for name, column in d.items()},
    "clutter": lambda d: d.assign(a=[{}] * len(d), b=np.nan, c=pd.Timestamp(0), d=np.inf).rename(
        columns={"a": 7, "b": "c"}
    ),
    "boolean": lambda d: d.astype({"u": "boolean"}),
    "unused level": lambda d: d.assign(
        u=pd.Categorical(d.u.map({0: "no", 1: "yes"}), ["never", "no", "yes"])
    ),
}


@pytest.mark.parametrize("method", REGISTRY.index)
@pytest.mark.slow
def test_every_form_gives_the_clean_answer(method):
    def check(fit):
        np.testing.assert_allclose(
            [fit.params, fit.bse], [clean(method).params, clean(method).bse], rtol=1e-6
        )

    for name, form in FORMS.items():
        if (name, method) != ("unused level", "surrogate_substitution"):
            check(bm.fit("y ~ u + w + z", form(sample(method)), method=method, **options(method)))

    formula = "blood pressure ~ a.b + lambda + größe µg"
    fit = bm.fit(
        formula, sample(method).rename(columns=ODD), method=method, **options(method, **ODD)
    )
    check(fit)
    assert (
        list(fit.params.index) == ["Intercept", "a.b", "lambda", "größe µg"]
        and formula in fit.summary()
    )


@pytest.mark.parametrize("method", REGISTRY.index[REGISTRY.families.str.contains("binomial")])
def test_a_binary_outcome_in_any_coding_names_its_event(method):
    data, rng = sample(method), np.random.default_rng(1)
    data = data.assign(y=(rng.random(len(data)) < expit(data.y)) + 0 * data.y)

    def fit_to(coding, **event):
        coded = data.assign(y=data.y.map(dict(enumerate(coding))))
        return bm.fit(
            "y ~ u + w + z", coded, method=method, family="binomial", **options(method), **event
        )

    plain = fit_to([0, 1])
    for coding, event in [
        ([False, True], {}),
        (["No", "Yes"], {}),
        ([1, 2], {"event": 2}),
        ([2, 1], {"event": 1}),
    ]:
        fit = fit_to(coding, **event)
        np.testing.assert_allclose(fit.params, plain.params, rtol=1e-6)
        assert f"Event: y = {coding[1] * 1}, against {coding[0] * 1}." in fit.summary()


@pytest.mark.slow
def test_log_with_or_without_np_is_the_same_in_every_keyword():
    data = missing_covariate().assign(u=lambda d: np.exp(d.u), y=lambda d: np.exp(d.y))
    methods = [name for name in REGISTRY.index if "bayes" not in name]
    one, other = (
        bm.compare(
            f"{a}(y) ~ {a}(u) + w",
            data,
            methods=methods,
            instrument="z",
            mechanism=f"{b}(y) + {b}(u)",
        )
        for a, b in [("np.log", "log"), ("log", "np.log")]
    )

    assert len(one.fits) >= 10
    np.testing.assert_allclose(one.tidy().estimate, other.tidy().estimate)
    np.testing.assert_allclose(one.tidy(exponentiate=True).estimate, np.exp(one.tidy().estimate))


def test_odd_names_serve_in_the_keywords_about_rows():
    data = missing_covariate().assign(
        **{"wt 1": 2.0, "class": lambda d: d.index % 50, "a.b": lambda d: d.w > 0}
    )

    s = bm.sensitivity(
        "y ~ u + w",
        data,
        term="u",
        kind="shift",
        weights="wt 1",
        cluster="class",
        by="a.b",
        where="a.b == True",
        delta=0,
    )

    assert s.tidy().converged.all() and "Sampling weights: wt 1." in s.summary()


def test_ratios_in_tables_summaries_plots_and_the_command(tmp_path, capsys):
    data = missing_covariate(family="binomial")
    c = bm.compare("y ~ u + w", data, family="binomial", methods=["complete_case", "mi"])
    ends = ["estimate", "conf_low", "conf_high"]

    for result in (c, c["mi"], c.sensitivity("u", kind="shift")):
        ratios = result.tidy(exponentiate=True)
        np.testing.assert_allclose(ratios[ends], np.exp(result.tidy()[ends]))
        assert "(odds ratios)" in result.summary(exponentiate=True)
    assert "above 1" in c.summary(exponentiate=True)
    panel = c.plot("u", exponentiate=True).axes[0]
    np.testing.assert_allclose(
        panel.lines[0].get_xdata(), np.exp(c["complete_case"].conf_int().loc["u"])
    )
    data.to_csv(path := tmp_path / "d.csv", index=False)
    main(
        [
            "fit",
            str(path),
            "y ~ u + w",
            *["--family", "binomial", "--method", "mi", "--exponentiate", "--format", "csv"],
        ]
    )
    pd.testing.assert_frame_equal(
        pd.read_csv(io.StringIO(capsys.readouterr().out)), c["mi"].tidy(True)
    )
    with pytest.raises(bm.SpecificationError, match="not ratios"):
        bm.fit("y ~ u", data, method="mi").tidy(exponentiate=True)


def test_an_identifier_as_a_category_is_refused_before_any_matrix_is_made():
    data = pd.DataFrame({"y": np.arange(200_000) % 7, "id": np.arange(200_000)})

    with pytest.raises(bm.DataError, match="'id' is a category with 200000 levels"):
        bm.fit("y ~ C(id)", data, method="mi")


def test_a_code_for_missing_is_doubted_and_an_old_age_is_not():
    data = missing_covariate().assign(age=lambda d: np.clip(60 + 15 * d.z, 18, 99).round())
    data.loc[3, "age"], coded = 99, data.assign(w=data.w.mask(data.index < 3, -999))

    assert not bm.fit("y ~ u + age", data, method="complete_case").warnings
    with pytest.raises(bm.DataError, match="'w' is -999 in 3 row"):
        bm.fit("y ~ u + w", coded, method="complete_case")


def test_describe_counts_patterns_and_contrasts():
    data = pd.DataFrame(
        {
            "a": [1, None, None, 4, 5],
            "b": ["x", "", "y", "y", "y"],
            "c": [1, 4, 6, 2, 3],
            "when": pd.NaT,
        }
    )

    d = bm.describe(data.drop(columns="when"))

    assert d.tidy().missing.tolist() == [2, 1, 0]
    assert dict(zip(d.patterns.missing, d.patterns.rows, strict=True)) == {
        (): 3,
        ("a",): 1,
        ("a", "b"): 1,
    }
    row = d.contrast.set_index("variable").loc["c"]
    assert list(row) == pytest.approx([2, 5, 3 / np.sqrt((2 / 3 + 1) / 2)])
    assert "when" in bm.describe(data).summary()
    d.plot().savefig(io.BytesIO())


def test_describe_with_a_formula_ranks_instruments_and_lists_methods(tmp_path, capsys):
    data = bm.datasets.load("nhanes_bodyfat")[
        ["hypertension", "body_fat", "male", "age", "bmi", "income_ratio"]
    ]
    formula, rows = "hypertension ~ body_fat + male + age", data.dropna(subset="body_fat")
    x = np.column_stack([np.ones(len(rows)), rows[["male", "age"]]])
    left = (
        rows[["body_fat", "bmi"]] - x @ np.linalg.lstsq(x, rows[["body_fat", "bmi"]], rcond=None)[0]
    )

    d = bm.describe(data, formula, family="binomial")

    bmi, income = (d.instruments.set_index("column").loc[name] for name in ("bmi", "income_ratio"))
    assert bmi.partial_r == pytest.approx(left.corr().iloc[0, 1])
    assert bmi.strong and bmi.p_outcome < 0.001 and not income.strong
    applies = d.methods.set_index("method").applies
    assert applies["mi"] and not applies["adjusted_score"] and not applies["heckman"]
    data.to_csv(path := tmp_path / "d.csv", index=False)
    main(["describe", str(path), formula, "--family", "binomial"])
    assert capsys.readouterr().out == d.summary() + "\n"
