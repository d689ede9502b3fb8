"""The examples run, and the README shows what its example really prints."""

import re
import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
@pytest.mark.slow
def test_example_runs(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    runpy.run_path(str(script), run_name="__main__")

    assert "Verdict" in capsys.readouterr().out


def test_the_readme_shows_real_output(capsys):
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    code, shown = (
        re.search(rf"```{kind}\n(.*?)```", readme, re.S)[1] for kind in ("python", "text")
    )

    exec(code, {})

    printed = capsys.readouterr().out
    for passage in shown.split("[...]\n"):
        assert passage in printed
