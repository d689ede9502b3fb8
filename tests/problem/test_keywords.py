"""One declaration of each keyword serves the docstrings, the flags and a type checker."""

import pydoc
from pathlib import Path

import pytest

import bayesmiss as bm
from bayesmiss.cli.commands import main
from bayesmiss.request.keywords import KEYWORDS


@pytest.mark.parametrize("function", [bm.fit, bm.compare, bm.sensitivity])
def test_help_explains_every_keyword(function):
    shown = " ".join(pydoc.render_doc(function).split())

    for name, keyword in KEYWORDS.items():
        assert name in ("family", "term") or f"{name} {keyword.help[:30]}" in shown


def test_every_option_of_a_method_is_a_keyword():
    methods = bm.available_methods()

    assert set(", ".join(methods.options).split(", ")) - {""} <= set(KEYWORDS)


def test_the_command_line_has_a_flag_for_each(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")

    main(["fit", "--help"])

    shown = capsys.readouterr().out
    for name, keyword in KEYWORDS.items():
        # --labels is the reader's, and --term each command's own.
        flag = "--label " if name == "labels" else f"--{name.replace('_', '-')} "
        assert (flag in shown) == (keyword.flag is not None or name == "term")


@pytest.mark.slow
def test_mypy_catches_a_misspelt_keyword(tmp_path, monkeypatch):
    api = pytest.importorskip("mypy.api")
    monkeypatch.setenv("MYPYPATH", str(Path(bm.__file__).parents[1]))
    call = "bm.fit('y ~ u', {{}}, method='mi', family='poisson', {}=20)\n"
    script = "import bayesmiss as bm\n" + call.format("imputations") + call.format("imputatoins")

    said = api.run(
        ["-c", script, "--config-file=", "--follow-imports=silent", f"--cache-dir={tmp_path}"]
    )[0]

    assert said.count("error:") == 1 and 'Unexpected keyword argument "imputatoins"' in said
