import re
import shlex
from pathlib import Path

import pytest

import numpyro_watson as nw
from numpyro_watson import cli, estimators, io, plot

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
WORKED = ROOT / "docs" / "workflow.md"


def test_links_resolve():
    for page in PAGES:
        for target in re.findall(r"\]\((?!https:)([\w./-]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), target


def run_python(page):
    """The names that a page's code defines."""
    blocks, names = re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL), {}
    exec("\n".join(blocks), names)
    return names


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::FutureWarning")  # ArviZ 0.23 announces its successor
def test_the_worked_analysis_reaches_its_conclusions(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run_python(WORKED)
    assert names["ranking"].index[-1] == "one cap"
    assert names["tails"]["Watson"] < 0.05 < names["tails"]["Bingham"] < 0.95


@pytest.mark.parametrize(
    "page",
    [PAGES[0], *(pytest.param(p, marks=pytest.mark.slow) for p in PAGES[1:] if p != WORKED)],
    ids=lambda page: page.name,
)
def test_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # for the pictures that a page saves
    run_python(page)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    for block in re.findall(r"```sh\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
        program, *arguments = shlex.split(block)
        if program.endswith("numpyro-watson"):
            cli.main(arguments)
        else:  # .ci/run has the others
            assert program in ("python3", ".venv/bin/pip")


def test_the_interface_page_lists_every_public_name_and_example():
    text = (ROOT / "docs" / "interface.md").read_text(encoding="utf-8")
    scripts = [path for path in ROOT.glob("examples/*.py") if b"__main__" in path.read_bytes()]
    names = [name for module in (nw, plot, estimators, io) for name in module.__all__]
    names += [path.name for path in scripts]
    assert [name for name in names if f"`{name}`" not in text] == []


def test_the_map_of_the_paper_names_functions_that_are_in_their_files():
    text = (ROOT / "docs" / "contributing.md").read_text(encoding="utf-8")
    rows = re.findall(r"`(\w+)` \| \[.*\]\(\.\./(.*)\)", text)
    assert len(rows) > 10
    for name, path in rows:
        assert f"def {name}(" in (ROOT / path).read_text(encoding="utf-8")
