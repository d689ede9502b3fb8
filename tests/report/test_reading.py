"""What a reader meets first: one screen, the journal's table, and a report's body."""

import re
import sys

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import statsmodels.formula.api as smf

import bayesmiss as bm
from bayesmiss.cli.commands import main
from bayesmiss.errors import significant
from bayesmiss.report.formats.terminal import WIDTH
from tests.report.test_reports import SUFFIXES, Page, assert_shows_tidy, contents
from tests.samples import missing_covariate

LABELS = {"y": "Death <5 y>", "u": "Body fat (%) & more", "g": "=Region_1", "w": "Pressure"}
LEVELS = ["north", "south", "west"]


def cohort():
    data = missing_covariate(600, family="binomial")
    return data.assign(g=np.resize(LEVELS, 600), w=data.w.mask(data.index % 20 == 0))


@pytest.fixture(scope="module")
def c():
    return bm.compare(
        "y ~ u + w + g",
        cohort(),
        family="binomial",
        methods=["complete_case", "mi"],
        incomplete="all",
        labels=LABELS,
        per={"w": 10},
    )


def numbers_in(text):
    return [float(number) for number in re.findall(r"-?\d[\d.]*", text.replace(",", ""))]


def test_the_first_sentence_gives_the_ratio_for_the_term_of_interest(c):
    opening = " ".join(c.summary(term="u").split("\n\n")[0].split())

    row = c["mi"].tidy(exponentiate=True).set_index("term").loc["u"]
    assert ", the odds ratio of Death <5 y> per unit of Body fat (%) & more is" in opening
    _, estimate, _, low, high, _ = numbers_in(opening.split(". ")[0])
    np.testing.assert_allclose(
        [estimate, low, high], [row.estimate, row.conf_low, row.conf_high], atol=0.0051
    )


@pytest.mark.parametrize("full", [False, True])
def test_few_degrees_of_freedom_are_shown_and_account_for_the_interval(full):
    data = missing_covariate(200).dropna()
    small, large = (
        bm.fit("y ~ u", rows, method="complete_case", cov_type="model").summary(full=full)
        for rows in (data.head(6), data)
    )

    (line,) = re.findall(r"^ *u  .*", small, re.MULTILINE)
    _, error, low, high, _, df = numbers_in(line)
    assert df == 4
    assert (high - low) / (2 * error) == pytest.approx(2.776, rel=0.05)  # t's 97.5% point
    assert re.search(r" df$", small, re.MULTILINE) and not re.search(r" df$", large, re.MULTILINE)


def test_rounding_error_does_not_move_a_mark_in_the_text_plot():
    # A lone interval far from the null fills the plot, with its estimate between two cells.
    data, drawn = missing_covariate(5000, family="binomial"), set()

    for unit in range(1, 21):
        rescaled = data.assign(u=data.u * unit)
        c = bm.compare("y ~ u", rescaled, family="binomial", methods="complete_case")
        drawn |= set(re.findall(r"-+o-+$", c.summary(), re.MULTILINE))

    assert len(drawn) == 1


def test_every_view_has_the_same_headline_and_verdict(c, tmp_path):
    headline, *rest = (" ".join(part.split()) for part in c.summary().split("\n\n"))
    (verdict,) = (part for part in rest if part.startswith("Verdict: "))

    views = [c.summary(full=True), Page(c._repr_html_()).text]
    views += [contents(c.report(tmp_path / name))[0] for name in ("r.html", "r.md")]

    for view in views:
        assert headline in " ".join(view.split()) and verdict in " ".join(view.split())


def test_the_full_summary_has_every_note_warning_and_term():
    c = bm.compare("y ~ u + g", cohort(), family="binomial", methods=["ipw", "mi", "heckman"])

    text = c.summary(full=True)

    said = [each for fit in c.fits.values() for each in [*fit.notes, *fit.warnings]]
    for words in [*said, *c.skipped.values(), *c["mi"].params.index]:
        assert words in " ".join(text.split())
    assert max(map(len, text.splitlines())) <= WIDTH


def test_a_summary_draws_no_figure(c, monkeypatch):
    monkeypatch.setattr("bayesmiss.report.plots.figures.NotebookFigure", None)

    assert c.summary() and c.summary(full=True) and c._repr_html_()


def test_pooled_linear_fits_are_not_called_ratios():
    copies = bm.impute(missing_covariate(), imputations=2)

    pooled = bm.pool([smf.ols("y ~ u", rows).fit() for rows in copies])

    assert "ratio" not in pooled.summary() + pooled.summary(full=True)


def test_per_rescales_what_is_shown_and_nothing_else(c):
    (cell,) = c.table().filter(like="Pressure", axis=0)["Complete cases"]

    fit = c["complete_case"]
    expected = np.exp(10 * np.array([fit.params["w"], *fit.conf_int().loc["w"]]))
    np.testing.assert_allclose(numbers_in(cell), expected, rtol=0.02)
    plain = bm.fit(
        "y ~ u + w + g", cohort(), family="binomial", method="complete_case", incomplete="all"
    )
    np.testing.assert_allclose(fit.params, plain.params)


def test_a_category_has_a_row_for_each_level(c):
    rows = c.table().filter(like="=Region_1", axis=0)

    assert list(rows.index) == [f"=Region_1: {level}" for level in LEVELS]
    assert set(rows.iloc[0]) == {"1 (reference)"}


@SUFFIXES
def test_the_journals_table_has_the_numbers_of_tidy_in_each_format(c, suffix, tmp_path):
    path = tmp_path / f"table{suffix}"

    c.table(path, exponentiate=False, per={"w": 1})

    methods = {"Complete cases": "complete_case", "Multiple imputation": "mi"}
    terms = {"Intercept": "Intercept", LABELS["u"]: "u", "Pressure": "w"}
    terms |= {f"=Region_1: {level}": f"g[T.{level}]" for level in LEVELS[1:]}
    assert_shows_tidy(contents(path)[1], c, methods, terms)


def test_a_label_is_no_formula_in_a_spreadsheet(c, tmp_path):
    c.table(tmp_path / "table.csv")

    assert "'=Region_1: south" in set(pd.read_csv(tmp_path / "table.csv").iloc[:, 0])


def test_table_one_sets_the_complete_rows_against_the_others():
    data = cohort()
    is_complete = data[["u", "w"]].notna().all(axis=1)

    table = bm.describe(data[["z", "u", "w", "g"]]).table()

    for column, rows in zip(
        table.columns[:2], (data[is_complete], data[~is_complete]), strict=True
    ):
        assert f"n = {len(rows)}" in column
        shown = numbers_in(table.loc["z", column])
        np.testing.assert_allclose(shown, [rows.z.mean(), rows.z.std()], atol=0.0051)
        assert numbers_in(table.loc["g: west", column])[0] == (rows.g == "west").sum()


def test_the_body_has_no_code_and_counts_each_columns_gaps(c, tmp_path):
    html = c.report(tmp_path / "r.html").read_text(encoding="utf-8")

    body, _ = Page(html[html.index("<main") :]).text.split("Appendix", 1)
    for code in ("complete_case", "[T.", " ~ ", "incomplete=", "(mi)"):
        assert code not in body
    for name in ("u", "w"):
        assert f"{cohort()[name].isna().sum()} (" in body


def test_a_files_variable_labels_are_the_default(tmp_path):
    path = tmp_path / "data.sav"
    pyreadstat.write_sav(missing_covariate(), path, column_labels={"u": "Body fat"})

    fit = bm.fit("y ~ u + w", bm.read(path), method="complete_case")

    assert "per unit of Body fat" in " ".join(fit.summary().split())
    assert list(fit.params.index) == ["Intercept", "u", "w"]


def test_the_command_takes_labels_units_a_term_and_a_table(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    missing_covariate().to_csv("d.csv", index=False)
    command = ["compare", "d.csv", "y ~ u + w", "--method", "complete_case", "--method", "ipw"]
    command += ["--label", "w=Age, years", "--per", "w=10", "--term", "w"]

    main([*command, "--table", "t.md"])
    brief = capsys.readouterr().out
    main([*command, "--full"])

    fit = bm.fit("y ~ u + w", missing_covariate(), method="complete_case")
    assert f"Age, years is {10 * fit.params['w']:.2f}" in brief
    assert "Age, years" in (tmp_path / "t.md").read_text(encoding="utf-8")
    assert len(capsys.readouterr().out) > len(brief)


def test_a_terminal_is_told_what_it_waits_for(c, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("TTY_COMPATIBLE", "1")
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)

    c.report(tmp_path / "r.md")
    bm.fit("y ~ u + w", missing_covariate(), method="ipw", progress=False)

    shown = capsys.readouterr().err
    assert "writing the report" in shown and "preparing the data" not in shown


def test_a_curve_says_which_of_several_incomplete_columns_it_varies(c):
    said = " ".join(c.sensitivity("w", kind="shift", delta=[-0.01, 0, 0.01]).summary().split())

    assert f"that were tried for {LABELS['w']} alone" in said
    assert "The other variables are taken to be missing at random" in said


def test_the_line_of_no_effect_has_a_tick(c):
    for term in ("u", "w", "g[T.south]"):
        (panel, *_) = c.plot(term).axes
        low, high = panel.get_xlim()

        assert not low < 1 < high or 1 in panel.get_xticks()


def test_an_event_that_is_a_condition_can_be_named():
    data = bm.datasets.load("nhefs_survival").assign(status=lambda rows: 2 * rows.death)

    fit = bm.fit("Surv(months, status == 2) ~ hbp", data, method="complete_case")

    assert "the hazard ratio of status = 2 for" in " ".join(fit.summary().split())
    assert "hazard ratio of death for" in " ".join(
        fit.summary(labels={"status == 2": "death"}).split()
    )


@pytest.mark.parametrize(
    ("null", "becomes"), [(0, "not distinguishable from 0"), (0.5, "below 0.5")]
)
def test_a_tipping_point_says_what_the_conclusion_becomes(null, becomes):
    rng = np.random.default_rng(0)
    arm = np.arange(400) % 2
    data = pd.DataFrame({"arm": arm, "y": rng.normal(0.5 * arm)})
    data.loc[:119, "y"] = np.nan

    # Lowering the treated arm's missing values can only lower the effect.
    curve = bm.sensitivity(
        "y ~ arm", data, term="arm", kind="shift", where="arm == 1", delta=[-3, 0], null=null
    )

    assert f'would change to "{becomes}"' in " ".join(curve.summary().split())


@pytest.mark.parametrize(
    ("term", "said", "margin"),
    [
        ("g[T.west]", "Q1: region (west)", "5"),
        ("w", "Q2: pressure", "5 per unit"),
        ("w:g[T.west]", "Q2: pressure \u00d7 Q1: region (west)", "5 per unit"),
    ],
)
def test_a_verdict_keeps_each_level_beside_its_column(term, said, margin):
    c = bm.compare(
        "y ~ u + w * g",
        missing_covariate(600).assign(g=np.resize(LEVELS, 600)),
        methods=["complete_case", "calibrated_ipw"],
        labels={"g": "Q1: region", "w": "Q2: pressure"},
        per={"w": 10},
    )

    text = " ".join(c.summary(margin={term: 5}).split())
    assert f"The differences for {said} are inside the margin of {margin}." in text


@pytest.mark.parametrize(
    ("value", "figures", "said"),
    [(304.2, 2, "304"), (99.7, 2, "100"), (-52341.2, 4, "-52,341"), (0.012345, 3, "0.0123")],
)
def test_a_number_is_rounded_without_an_exponent(value, figures, said):
    assert significant(value, figures) == said


def test_large_units_give_no_exponent_in_a_sentence():
    data = missing_covariate(600)
    data["u"] = 50_000 + 10_000 * data.u

    fit = bm.fit("y ~ u + w", data, method="mi")

    text = " ".join(fit.summary(full=True).split())
    assert f"where it is observed: {data.u.mean():,.0f}." in text
    assert "e+0" not in text
