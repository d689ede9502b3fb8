"""Reports in every format: their numbers, and users' text in them."""

import io
import os
import re
import shutil
import subprocess
from html.parser import HTMLParser

import docx
import numpy as np
import pandas as pd
import pytest
from markdown_it import MarkdownIt
from matplotlib.text import Text

import bayesmiss as bm
from bayesmiss.cli.commands import main
from bayesmiss.fitting.registry import REGISTERED
from tests.samples import missing_covariate, missing_outcome, two_arms

NAMES = {"y": "<script>", "u": "a_b & 5%", "w": "=1+1", "z": "$x$"}
LEVELS = ["a", "[red]", r"$\no{$", "<img src=//example.invalid/x>|*b*"]
HOSTILE = [*NAMES.values(), *LEVELS[1:]]
FORMULA = "`<script>` ~ `a_b & 5%` + `=1+1` + g"
METHOD_NAMES = {
    "Complete cases": "complete_case",
    "[red]": "[red]",
    "Inverse probability weighting": "ipw",
    "Adjusted score": "adjusted_score",
}
TERM_NAMES = {name: name for name in ("Intercept", "a_b & 5%", "=1+1")} | {
    f"g: {level}": f"g[T.{level}]" for level in LEVELS[1:]
}
SUFFIXES = pytest.mark.parametrize("suffix", [".html", ".docx", ".tex", ".md"])


def hostile_data():
    data = missing_covariate().rename(columns=NAMES)
    return data.assign(g=pd.Categorical(LEVELS * 100, LEVELS))


@pytest.fixture(scope="module")
def c():
    methods = [
        "complete_case",
        bm.method("mi", "[red]"),
        "ipw",
        "adjusted_score",
        "heckman_two_step",
    ]
    return bm.compare(FORMULA, hostile_data(), methods=methods, instrument="$x$")


@pytest.fixture(scope="module")
def curve(c):
    return c.sensitivity("a_b & 5%", kind="shift", delta=[-1, 0, 1])


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.text, self.rows, self.tags, self._in_cell = "", [], set(), False
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.rows += [[]] * (tag == "tr")
        if tag in ("td", "th"):
            self.rows[-1].append("")
            self._in_cell = True

    def handle_endtag(self, tag):
        self._in_cell &= tag not in ("td", "th")

    def handle_data(self, data):
        self.text += data
        if self._in_cell:
            self.rows[-1][-1] += data


def untex(source):
    words = {
        "less": "<",
        "greater": ">",
        "bar": "|",
        "backslash": "\\",
        "minus": "-",
        "quotesingle": "'",
    }
    source = re.sub(r"\\allowbreak\{\}|\{([\[\]*])\}", lambda m: m[1] or "", source)
    return re.sub(r"\\text(\w+)\{\}|\\([&%$#_{}])", lambda m: m[2] or words.get(m[1], "?"), source)


def contents(path):
    """A report's text and its tables' rows, as another program reads them."""
    if path.suffix == ".docx":
        file = docx.Document(path)
        rows = [[cell.text for cell in row.cells] for table in file.tables for row in table.rows]
        return " ".join(
            [*(p.text for p in file.paragraphs), *(" ".join(row) for row in rows)]
        ), rows
    source = path.read_text(encoding="utf-8")
    if path.suffix == ".tex":
        rows = [
            line.removesuffix(r" \\").split(" & ") for line in source.splitlines() if " & " in line
        ]
        return untex(source), [[untex(cell) for cell in row] for row in rows]
    page = Page(source if path.suffix == ".html" else MarkdownIt().enable("table").render(source))
    assert "script" not in page.tags
    return page.text, page.rows


def assert_shows_tidy(rows, c, methods, terms):
    """The first tables, with methods across, give every estimate and interval."""
    table, checked, header = c.tidy().set_index(["method", "term"]), set(), []
    for first, *cells in rows:
        if not first.strip():
            header = [methods.get(cell.strip()) for cell in cells]
        for method, cell in zip(header, cells, strict=False):
            key = method, terms.get(first.strip())
            if key in table.index and key not in checked:
                digits = len(cell.split()[0].split(".")[1])
                shown = [float(number) for number in re.findall(r"-?[\d.]+", cell)]
                expected = table.loc[key, ["estimate", "conf_low", "conf_high"]].astype(float)
                np.testing.assert_allclose(shown, expected, atol=0.51 * 10**-digits)
                checked.add(key)
    assert len(checked) == len(table)


@SUFFIXES
@pytest.mark.slow
def test_names_stay_text_and_numbers_equal_tidy(c, curve, suffix, tmp_path):
    text, rows = contents(
        c.report(tmp_path / f"my report{suffix}", primary="[red]", sensitivity=curve)
    )

    for words in [*HOSTILE, "To be completed", "Sterne", "van Buuren", "Not fitted"]:
        assert words in text
    assert_shows_tidy(rows, c, METHOD_NAMES, TERM_NAMES)
    (middle,) = (row for row in rows if row[0] == "0" and len(row) == 6)
    assert float(middle[1]) == pytest.approx(curve.tidy().estimate[1], abs=6e-4)


def test_the_csv_is_tidy_and_holds_no_formula(c, tmp_path):
    table = pd.read_csv(c.report(tmp_path / "table.csv"), float_precision="round_trip")

    assert "'=1+1" in set(table.term)
    pd.testing.assert_frame_equal(
        table.assign(term=table.term.str.lstrip("'")), c.tidy(), check_exact=True
    )


def test_plots_the_terminal_and_notebooks_show_names_as_typed(c, curve):
    described = bm.describe(hostile_data().assign(**{r"$\no{$": np.nan, "\x1b[31m": np.nan}))

    for result in (c, c["ipw"], curve, described):
        figure = result.plot()
        figure.savefig(io.BytesIO())
        assert not any(t.get_parse_math() for t in figure.findobj(Text) if "$" in t.get_text())
        assert "a_b & 5%" in Page(result._repr_html_()).text and "a_b & 5%" in result.summary()
        assert "script" not in Page(result._repr_html_()).tags and "\x1b" not in result.summary()


def required(program):
    found = next(filter(None, map(shutil.which, program.split("|"))), None)
    if found is None and not os.environ.get("BAYESMISS_ALL_TOOLS"):
        pytest.skip(f"{program} is not installed")
    assert found
    return found


def test_a_browser_shows_the_page_with_no_error_and_no_request(c, curve, tmp_path):
    from playwright.sync_api import sync_playwright

    program = required("chromium|chromium-browser|google-chrome")
    address, heard = c.report(tmp_path / "report.html", sensitivity=curve).as_uri(), []
    with sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=program).new_page()
        for event in ("console", "pageerror", "dialog", "request"):
            page.on(event, lambda what: heard.append(getattr(what, "url", what)))
        page.goto(address)

        assert [each for each in heard if not str(each).startswith("data:")] == [address]
        assert all(words in page.inner_text("main") for words in HOSTILE)
        assert page.evaluate(
            "document.images.length > 2 && [...document.images].every(i => i.naturalWidth)"
        )
        page.set_viewport_size({"width": 375, "height": 700})
        assert page.evaluate("document.documentElement.scrollWidth") == 375


def test_the_latex_compiles_and_shows_the_names(c, curve, tmp_path):
    latex, to_text = required("pdflatex"), required("pdftotext")
    c.report(tmp_path / "größe 1.tex", sensitivity=curve, title="Größe β ≥ 5 表 -- #1")
    (tmp_path / "größe 1.tex").rename(tmp_path / "r.tex")

    subprocess.run(
        [latex, "-halt-on-error", "r.tex"],
        cwd=tmp_path,
        check=True,
        stdin=subprocess.DEVNULL,
        capture_output=True,
    )

    text = subprocess.run(
        [to_text, "r.pdf", "-"], cwd=tmp_path, check=True, capture_output=True
    ).stdout.decode()
    assert all(words in text for words in [*NAMES.values(), *LEVELS[1:3], "-- #1"])


def test_failed_and_weak_fits_are_marked_in_every_table_and_finding(tmp_path):
    bm.register("broken", lambda formula, data: 1 / 0, assumption="mar")
    try:
        c = bm.compare("y ~ w + z", missing_outcome(), methods=["mi", "broken", "heckman_two_step"])
        curve = c.sensitivity("w", kind="shift")
    finally:
        del REGISTERED["broken"]

    text, rows = contents(c.report(tmp_path / "r.html", sensitivity=curve, primary="broken"))

    for name, marks in [
        ("broken", ("did not converge", "NO")),
        ("Heckman", ("weakly identified", "WEAK")),
    ]:
        own = [" ".join(row) for row in rows if any(name in cell for cell in row)]
        assert len(own) >= 3 and all(marks[0] in row or marks[1] in row for row in own)
    assert "There is no estimate of the difference in y per unit of w by broken (did not" in text
    assert "(weakly identified)" in " ".join(curve.summary(full=True).split())


def test_the_printed_call_reproduces_the_report(c, curve, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    first = c.report(
        "first.html", sensitivity=curve, primary="ipw", margin={"=1+1": 0.1}
    ).read_text()

    exec(Page(re.search("<pre>.*</pre>", first, re.S)[0]).text, {"data": hostile_data()})

    assert (tmp_path / "report.html").read_text() == first


@SUFFIXES
@pytest.mark.slow
def test_every_other_result_has_a_report(c, curve, suffix, tmp_path):
    study = bm.simulate("augmented-1", methods="CC", replicates=4, n=100)
    grid = c.sensitivity("=1+1", kind="shift", delta=[-1, 1], where=["g == 'a'", "g == '[red]'"])

    for k, (result, words) in enumerate(
        [
            (c["[red]"], "Imputed against observed"),
            (curve, "c.sensitivity("),
            (grid, "implied mean"),
            (study, "Morris"),
            (bm.describe(hostile_data(), FORMULA), "Candidate instruments"),
        ]
    ):
        assert words in contents(result.report(tmp_path / f"{k}{suffix}"))[0]
    assert "coverage" in study._repr_html_()


@pytest.mark.parametrize(
    ("name", "options", "words"),
    [
        ("r.pdf", {}, "must end in one of"),
        ("r.html", {"primary": "ipx"}, "Did you mean 'ipw'"),
        ("r.html", {"primry": "ipw"}, "Did you mean 'primary'"),
        ("r.html", {"sensitivity": "nothing"}, "no term 'nothing'"),
        ("nowhere/r.html", {}, "cannot be written"),
    ],
)
def test_a_bad_report_is_refused_and_writes_nothing(c, name, options, words, tmp_path):
    with pytest.raises(bm.BayesmissError, match=words):
        c.report(tmp_path / name, **options)
    assert not list(tmp_path.iterdir())


def test_the_command_writes_reports_and_spares_its_input(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    missing_covariate(family="binomial").to_csv("d.csv", index=False)
    command = [
        "compare",
        "d.csv",
        "y ~ u",
        *["--family", "binomial", "--method", "mi", "--method", "ipw"],
    ]

    main(
        [
            *command,
            *["--primary", "ipw", "--exponentiate", "--output", "r.md", "--output", "r.bayesmiss"],
        ]
    )

    assert f"Wrote {tmp_path / 'r.md'}" in capsys.readouterr().err
    ratio = bm.load("r.bayesmiss")["ipw"].tidy(exponentiate=True).estimate[1]
    assert f"the odds ratio of y per unit of u is {ratio:.2f}" in contents(tmp_path / "r.md")[0]
    with pytest.raises(SystemExit):
        main([*command, "--output", "d.csv"])
    assert "would overwrite the data" in capsys.readouterr().err


def test_a_report_takes_a_curve_of_its_own_data_only(tmp_path):
    data = two_arms()
    c = bm.compare("ym ~ arm", data, methods=["complete_case", "mi"])
    own, other = (
        bm.sensitivity("ym ~ arm", d, term="arm", kind="shift", delta=[0, 1])
        for d in (data, data.assign(ym=-data.ym))
    )
    assert c.report(tmp_path / "r.md", sensitivity=own).exists()
    with pytest.raises(bm.SpecificationError, match="other rows or values"):
        c.report(tmp_path / "r.md", sensitivity=other)
