"""No text runs code, wherever it is given and whoever's file it comes from."""

import ast
import json
import re
import zipfile

import numpy as np
import pandas as pd
import pytest

import bayesmiss as bm
from tests.samples import FILES, missing_covariate

DATA = missing_covariate().assign(g=lambda d: np.resize(["a", "b", "c"], len(d)))
PLAIN = {"method": "complete_case"}
WRITES = "np.savetxt('made.txt', [1])"
PLACES = {
    "term": lambda code: bm.fit(f"y ~ u + I({code})", DATA, **PLAIN),
    "braces": lambda code: bm.fit(f"y ~ u + {{{code}}}", DATA, **PLAIN),
    # formulaic's parser would evaluate the arguments of this one.
    "response": lambda code: bm.fit(f"center({code}) ~ u", DATA, **PLAIN),
    "contrast": lambda code: bm.fit(f"y ~ u + C(g, {code})", DATA, **PLAIN),
    "survival": lambda code: bm.fit(f"Surv(w, {code}) ~ u", DATA, **PLAIN),
    "working model": lambda code: bm.fit(
        "y ~ u + w", DATA, method="mi", covariate_model=f"u ~ I({code})"
    ),
    "offset": lambda code: bm.fit(
        "k ~ u", DATA.assign(k=DATA.index % 4), family="poisson", offset=code, **PLAIN
    ),
    "subpopulation": lambda code: bm.fit("y ~ u", DATA, subpopulation=code, **PLAIN),
    "where": lambda code: bm.sensitivity("y ~ u + w", DATA, where=code),
    "observed_logit": lambda code: bm.plasmode(
        "y ~ u", DATA.dropna(), incomplete="u", observed_logit=code
    ),
}


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("place", PLACES)
def test_no_text_writes_a_file(place, tmp_path):
    with pytest.raises(bm.SpecificationError, match=r"np\.savetxt\(\)"):
        PLACES[place](f"({WRITES} or 0) + w")

    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("code", "named"),
    [
        ("w.to_csv('made.txt')", "w.to_csv()"),
        ("w + open('made.txt', 'w')", "open()"),
        ("w + np.lib.npyio.load('x')", "np.lib.npyio.load()"),
        ("w.__class__", "w.__class__"),
        ("w.values.T", "w.values.T"),
        ("np.add(w, 1, out=z)", "out="),
        ("np.add(w, 1, z)", "at most 2"),
        ("log(w, z)", "at most 1"),
        ("w.clip(0, 1, inplace=True)", "inplace="),
        ("scale(w, _state=[])", "_state="),
        ("scale(w, **dict(a=1))", "**"),
        ("scale(*[w])", "*[w]"),
        ("hashed(g, 2, hash_func=print)", "hash_func="),
        ("(lambda: w)()", "lambda"),
        ("[z for z in w]", " for "),
        ("(z := w)", ":="),
        ("w[0]", "w[0]"),
        ("C(g, print)", "print"),
        ("Q(g)", "Q()"),
        ("tanh(w)", "Did you mean np.tanh()"),
    ],
)
@pytest.mark.parametrize("place", ["term", "subpopulation"])
def test_what_is_not_on_the_list_is_refused_by_name(place, code, named):
    with pytest.raises(bm.SpecificationError) as error:
        PLACES[place](code)

    assert named in str(error.value).replace(code, "", 1)
    assert "_column_" not in str(error.value)


@pytest.mark.parametrize("level", ["it's", 'a "b"', "a\\", "`a`", "a\nb", "\\\"'`]", "a @b & c"])
def test_a_level_is_only_text_whatever_its_quotes(level):
    data = DATA.assign(g=DATA.g.replace("a", level))
    expected = bm.fit("y ~ u + scale(1*(g == 'a'))", DATA, subpopulation="g != 'b'", **PLAIN)

    fit = bm.fit(
        f"y ~ u + scale(1*(g == {level!r}))", data, subpopulation=f"g in [{level!r}, 'c']", **PLAIN
    )

    np.testing.assert_allclose(fit.params, expected.params)


def edited(result, change):
    """The path of its saved file, after a change to the setting."""
    result.save("saved.bayesmiss")
    with zipfile.ZipFile("saved.bayesmiss") as old, zipfile.ZipFile("new.bayesmiss", "w") as new:
        for name in old.namelist():
            content = old.read(name)
            if name == "result.json":
                tree = json.loads(content)
                change(tree["content"]["setting"])
                content = json.dumps(tree)
            new.writestr(name, content)
    return "new.bayesmiss"


@pytest.mark.parametrize(
    "change",
    [
        lambda setting: setting.update(formula=f"scale(y + ({WRITES} or 0)) ~ u + w"),
        lambda setting: setting["keywords"].update(subpopulation=f"w > ({WRITES} or 0)"),
    ],
)
def test_a_saved_file_prints_but_runs_nothing(change, tmp_path):
    path = edited(bm.fit("y ~ u + w", DATA, **PLAIN), change)

    bm.load(path).report("report.md")
    with pytest.raises(bm.SpecificationError, match="savetxt"):
        bm.load(path, data=DATA)

    assert not (tmp_path / "made.txt").exists()


THEIRS = "0)\nprint(1); dict(a=0"


@pytest.mark.parametrize(
    "keywords",
    [
        {f"seed={THEIRS}, b": 1},
        {"class": THEIRS},
        {"by": {"$unsaved": THEIRS}},
        {"by": {"$unsaved": f"<a>{THEIRS}<b>"}},
        {"by": {"$tuple": [{"$unsaved": THEIRS}, 1]}},
        {"by": {"$dict": [[{"$unsaved": THEIRS}], [THEIRS]]}},
        {"by": {"$table": {THEIRS: [1]}}},
    ],
)
def test_a_reports_code_is_one_call_whatever_the_file_holds(keywords, tmp_path):
    fit = bm.fit("y ~ u + w", DATA, **PLAIN)

    bm.load(edited(fit, lambda setting: setting["keywords"].update(keywords))).report("report.md")

    text = (tmp_path / "report.md").read_text(encoding="utf-8")
    (code,) = re.findall(r"```python\n(.*?)```", text, re.S)
    tree = ast.parse(re.sub(r"<\w+>", "None", code))
    assert [ast.unparse(n.func) for n in ast.walk(tree) if isinstance(n, ast.Call)] == ["bm.fit"]


def test_a_released_file_with_a_bare_square_opens_as_it_was_fitted():
    folder = FILES / "release-0.1"
    with (
        zipfile.ZipFile(folder / "comparison.bayesmiss") as old,
        zipfile.ZipFile("new.bayesmiss", "w") as new,
    ):
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b'"y ~ u + w"', b'"y ~ u + w + w^2"'))

    c = bm.load("new.bayesmiss", data=pd.read_csv(folder / "data.csv"))

    assert c._record.setting.formula == "y ~ u + w + w"
    assert c["mi"].completed()[0].u.notna().all()
