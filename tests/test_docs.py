"""The examples run, and the manual shows what they really print."""

import re
import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md")), ROOT / "comparisons" / "README.md"]
PAGES.append(ROOT / "CHANGELOG.md")
WALKTHROUGHS = sorted(ROOT.glob("docs/walkthroughs/*.md"))


def blocks(page, kind):
    return re.findall(rf"```{kind}\n(.*?)```", page.read_text(encoding="utf-8"), re.S)


def script_of(page):
    return ROOT / "examples" / f"{page.stem.replace('-', '_')}.py"


def filled_lines(text):
    return [line.rstrip() for line in text.splitlines() if line.strip()]


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
@pytest.mark.slow
def test_an_example_runs_and_prints_what_its_page_shows(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    runpy.run_path(str(script), run_name="__main__")

    printed = capsys.readouterr().out
    assert "Verdict" in printed
    for page in WALKTHROUGHS:
        if script_of(page) == script:
            assert filled_lines("".join(blocks(page, "text"))) == filled_lines(printed)


@pytest.mark.parametrize("page", WALKTHROUGHS, ids=lambda path: path.stem)
def test_a_walkthrough_shows_the_whole_of_its_script(page):
    _docstring, *code = filled_lines(script_of(page).read_text(encoding="utf-8"))

    assert filled_lines("".join(blocks(page, "python"))) == code


def test_the_readme_shows_the_whole_of_a_real_output_that_fits_one_screen(capsys):
    readme = ROOT / "README.md"

    exec(blocks(readme, "python")[0], {})

    printed = capsys.readouterr().out
    assert printed == blocks(readme, "text")[0]
    assert len(printed.splitlines()) <= 40
    assert max(map(len, printed.splitlines())) <= 100


@pytest.mark.parametrize("page", PAGES, ids=lambda path: str(path.relative_to(ROOT)))
def test_every_link_leads_to_a_file_and_a_heading(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(encoding="utf-8"), flags=re.S)

    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
            anchors = [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]
            assert anchor in anchors, f"{name}#{anchor}"
