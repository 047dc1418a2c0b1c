"""The manual's code runs, its tutorials reach their conclusions, and its lists are complete."""

import re
import shlex
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
import run_pages
from samples import sine

import numpyro_watson as nw
from numpyro_watson import cli, estimators, io, plot

ROOT = Path(__file__).parents[1]
README, DOCS = ROOT / "README.md", ROOT / "docs"
TUTORIALS = sorted(DOCS.glob("tutorials/*.md"))
OTHER_PAGES = sorted(set(DOCS.rglob("*.md")) - set(TUTORIALS))
ONLY_FOR_DATA = {"microstates": "aeon_neuro", "speakers": "pyannote"}
ONLY_FOR_DATA |= {"documents": "orangecontrib", "rotations": "biopandas"}
# These pages sample or search for a minute or more, so CI leaves them for a release.
LONGEST = {"axis-field", "bayesian-analysis", "gene-mixtures", "latent-axes", "own-model", "noddi"}
LONGEST |= {"bayes", "documents", "hierarchy", "posterior-details", "rotations"}


def slow_case(page):
    marks = [pytest.mark.slow, *[pytest.mark.release] * (page.stem in LONGEST)]
    return pytest.param(page, marks=marks, id=str(page.relative_to(DOCS)))


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Run a page's Python and its commands, in a folder that they may write to."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "examples").symlink_to(ROOT / "examples")

    def run(page):
        result = run_pages.run(page)
        for block in re.findall(r"```sh\n(.*?)```", result.text, re.DOTALL):
            program, *arguments = shlex.split(block)
            if program.endswith("numpyro-watson"):
                cli.main(arguments)
            else:  # .ci/run has the others
                assert program in ("python3", ".venv/bin/pip")
        return result

    return run


def words(text):
    """Digits, and the names of genes, can change with the machine's rounding."""
    return sorted(re.findall(r"\b[a-z]{2,}\b", text))


def test_links_resolve():
    for page in [README, *TUTORIALS, *OTHER_PAGES]:
        for target in re.findall(r"\]\((?!https:)([\w./-]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), target


@pytest.mark.parametrize("page", [pytest.param(README, id="README"), *map(slow_case, OTHER_PAGES)])
def test_code_runs_and_prints_what_the_page_shows(page, run):
    text = run(page).text
    assert page == README or words(text) == words(page.read_text("utf-8"))


def axial_data(cap, girdle, tilt, cone, roundness, scores, **_):
    assert scores["angular_gaussian"] > scores["watson"] + 0.1
    assert girdle.concentration < 0 < cap.concentration
    assert np.degrees(sine(cap.loc, girdle.loc)) < 10
    assert cone < tilt < 5
    assert roundness.p_value < 0.05


def own_model(draws, approximate, observed, limit, turn, cones, top, bottom, scores, **_):
    assert scores["angular Gaussian"] > scores["Watson"] + 0.1
    slopes = draws["slopes"].reshape(-1, 2)
    assert np.all(np.abs(approximate["slopes"][0].mean(0) - slopes.mean(0)) < slopes.std(0) / 2)
    low, high = np.quantile(slopes, [0.05, 0.95], axis=0)
    assert low[0] < 0 < high[0]
    assert 0 < low[1] < np.log(2) < high[1]
    assert 0.8 < np.mean(observed < limit) < 0.95
    assert float(turn) == pytest.approx(float(cones[top] + cones[bottom]), rel=0.25)


def gene_mixtures(
    selection, candidates, held_out, correlation, labels, is_sure, is_possible, cone, **_
):
    assert len(selection.best.weights) == 12
    gain = held_out - held_out[0]
    assert gain[candidates.index(12)] > 0.9 * gain.max()
    labels = np.asarray(labels)
    own = correlation[np.arange(len(labels)), labels]
    assert len(set(labels[own > 0.5]) & set(labels[own < -0.5])) > 6
    share = is_sure.sum(axis=0) / is_possible.sum(axis=0)
    assert (share.argmax(), cone.argmin(), share.argmin(), cone.argmax()) == (3, 3, 0, 0)


def bayesian_analysis(ranking, tails, **_):
    assert ranking.index[-1] == "one cap"
    assert tails["Watson"] < 0.05 < tails["Bingham"] < 0.95


def many_fits(fits, ratio, bootstrap, formula, predicted, moved, **_):
    assert fits.converged.all()
    assert float(np.median(ratio)) == pytest.approx(1, abs=0.03)
    assert float(bootstrap) == pytest.approx(float(formula), rel=0.1)
    assert float(moved) == pytest.approx(float(predicted.max()), rel=0.05)


def joint_sets(sets, cone, **_):
    assert (len(sets.loc), sets.family, sets.background_weight) == (3, "watson", None)
    truth = nw.from_strike_dip([40, 135, 290], [87, 62, 18])
    assert np.all(np.degrees(sine(sets.loc, truth)) < 2 * cone)


def noddi(noddi, b, g, dispersion, misfit, chosen, low, high, cone, **_):
    # With no water between the fibres, the signal is a ratio of normalisers.
    tilted = nw.Bingham(np.diag([0, 0, 1.0]) - 1.7 * np.einsum("n,ni,nj->nij", b, g, g))
    exact = np.exp(tilted.log_normalizer - nw.log_normalizer(3, 1.0))
    assert np.allclose(noddi(np.eye(3)[2], 0.5, 1.0, 0.0), exact, atol=1e-4)
    assert np.median(misfit) < 0.05
    assert np.all((low < dispersion[chosen]) & (dispersion[chosen] < high))
    assert np.all(np.diff(cone) > 0)


def axis_field(gain, miss, cone, **_):
    assert gain.mean() > 5 * gain.std() / len(gain) ** 0.5
    assert 0.75 < np.mean(miss < cone) < 0.9
    assert np.corrcoef(miss, cone)[0, 1] > 3 / len(miss) ** 0.5


def hierarchy(draws, robust, before, after, selection, **_):
    assert np.quantile(draws["between"], 0.05) > 5 * np.median(draws["within"])
    assert np.median(after) < np.median(before) / 4
    assert np.quantile(robust["between"], 0.05) > 50
    assert selection.probabilities[0] < 1e-6 < 0.1 < selection.probabilities[1:].min()
    first, second = selection.posteriors[1].axes().loc
    assert np.degrees(sine(first, second)) < 10


def documents(topic, clusters, means, nmi, scores, agreement, accuracy, gaps, **_):
    assert nmi(topic, clusters.labels) > nmi(topic, means.labels_)
    assert np.all(np.diff(scores) > 0)
    assert np.argmax(agreement) == 2
    assert np.all(np.diff(list(accuracy.values())) > 0)
    assert gaps["calibrated"] < gaps["as fitted"] / 3


def rotations(angles, labels, known, error, **_):
    assert angles[1] == pytest.approx(100, abs=5)
    assert np.mean(labels[known == "helix"] == 1) > 0.75
    assert np.all(labels[known == "strand"] != 1)
    assert error > 5


def microstates(found, gev, gain, duration, **_):
    assert 0.06 < 1 / found.occurrence.sum() < 0.12
    assert gev[0.0] > gev[0.3] > gev[0.7] > 0.85 * gev[0.0]
    assert gain > 0.2
    assert duration < 60


def speakers(ratios, **_):
    assert ratios["as fitted"] + 6 < ratios["matched"] > ratios["ideal"] - 4


@pytest.mark.optimised
@pytest.mark.filterwarnings("ignore::FutureWarning")  # ArviZ 0.23 announces its successor
@pytest.mark.parametrize("page", list(map(slow_case, TUTORIALS)))
def test_a_tutorial_prints_what_it_shows_and_reaches_its_conclusions(page, run):
    if (package := ONLY_FOR_DATA.get(page.stem)) and not find_spec(package):
        pytest.skip("its data are not installed; the page has the command")
    text, names = run(page)
    globals()[page.stem.replace("-", "_")](**names)
    assert words(text) == words(page.read_text("utf-8"))


def test_the_reference_has_every_public_name_and_example():
    index = (DOCS / "reference" / "index.md").read_text(encoding="utf-8")
    scripts = [path for path in ROOT.glob("examples/*.py") if b"__main__" in path.read_bytes()]
    names = [name for module in (nw, estimators, io) for name in module.__all__]
    names += [f"plot.{name}" for name in plot.__all__] + [path.name for path in scripts]
    assert [name for name in names if f"`{name}`" not in index] == []

    pages = "".join(page.read_text("utf-8") for page in DOCS.glob("reference/*.rst"))
    assert sorted(re.findall(r"\.\. auto(?!module)\w+:: (\w+)", pages)) == sorted(nw.__all__)


def test_the_map_of_the_paper_names_functions_that_are_in_their_files():
    text = (DOCS / "contributing.md").read_text(encoding="utf-8")
    rows = re.findall(r"`(\w+)` \| \[.*\]\(\.\./(.*)\)", text)
    assert len(rows) > 10
    for name, path in rows:
        assert f"def {name}(" in (ROOT / path).read_text(encoding="utf-8")
