"""Results stored by a release open whole, and still do their work.

Format 1 is a dict of results for its rows "x", with NumPy leaves, which bind it to no JAX. Beside
it are a Gibbs kernel with its last state, and an interrupted fit, from the first release.

Format 2 is a like dict of Bingham, background and complex results, for its rows "x" and "z", with
what the readers return, and the coordinates that a chart and a guide save. It was written under the
oldest supported dependencies.

Format 3 is that of version 0.3.0, written likewise: angular Gaussian fits and laws, posteriors of
the other families, a hidden Markov model, a survey's sets, and the coordinates of `BinghamPrior`
and of an oval guide. Its rows "x" and "z" alternate between two components, fifteen at a time.
Beside it are the SVI parameters of a round and an oval guide, and a summary that was a named tuple.

Format 4 is that of version 0.4.0, written likewise. The folder has a file from `save` for each
class of result, on format 3's rows, and `format_4.npz` has format 3's sets. The pickle has the
folder's results, a hierarchy's law and coordinates, and every class that a pickle can name.
"""

import pickle
import pickletools
import sys
from pathlib import Path

import jax
import numpy as np
import numpyro
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from samples import sine

import numpyro_watson as nw

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
PUBLIC_MODULES = {"numpyro_watson", "numpyro_watson.io", "numpyro_watson.estimators"}


def load(name):
    return pickle.loads(Path(__file__).with_name(f"{name}.pickle").read_bytes())


@pytest.fixture
def stored():
    return load("format_1")


@pytest.fixture
def second():
    return load("format_2")


@pytest.fixture
def third():
    return load("format_3")


@pytest.fixture
def fourth():
    return load("format_4")


def assert_labels_alternate(labels):
    assert_array_equal(labels != labels[0], np.arange(120) // 15 % 2)


def test_fits_score_their_rows_as_they_did(stored):
    x, mixture = stored["x"], stored["selection"].best
    for fit in (stored["single"], mixture):
        assert_allclose(fit.distribution.log_prob(x).sum(), fit.log_likelihood, atol=1e-2)
    assert_allclose(stored["law"].log_prob(x).sum(), stored["single"].log_likelihood, atol=1e-2)
    resumed = nw.fit_mixture(jax.random.key(0), x, 2, init=mixture)
    assert_allclose(resumed.log_likelihood, mixture.log_likelihood, atol=1e-2)
    assert_allclose(stored["WatsonMixture"].bic(x), mixture.bic, atol=1e-2)


def test_clusters_and_draws_label_their_rows_as_they_did(stored):
    for name in ("clusters", "posterior", "WatsonMixture", "DiametricalClustering"):
        assert_array_equal(stored[name].predict(stored["x"]), stored["clusters"].labels)
    assert np.all(sine(stored["posterior"].axes().loc, stored["summary"].loc) < 1e-6)
    assert stored["uncertainty"].cone_degrees.shape == (2,)
    assert stored["significance"].p_value < 0.01
    assert stored["bounds"].lower < stored["bounds"].upper


def test_a_gibbs_chain_and_an_interrupted_fit_can_be_taken_up():
    stored = load("format_1_resumable")
    x, fit = stored["x"], stored["interrupted"].fit
    assert isinstance(stored["interrupted"], nw.FitInterrupted)
    state = jax.jit(lambda state: stored["kernel"].sample(state, (x, 2), {}))(stored["state"])
    assert np.all(sine(state.z["loc"], stored["state"].z["loc"]) < 0.2)
    assert np.all(state.z["concentration"] != stored["state"].z["concentration"])
    assert_allclose(fit.log_prob(x).sum(), fit.log_likelihood, atol=1e-2)


def test_oval_background_and_complex_fits_score_their_rows_as_they_did(second):
    x, z, oval = second["x"], second["z"], second["selection"].best
    single = [(second["bingham"], x), (second["complex_single"], z)]
    mixtures = [(oval, x), (second["background"], x), (second["complex_mixture"], z)]
    for fit, rows in single:
        assert_allclose(fit.distribution.log_prob(rows).sum(), fit.log_likelihood, atol=1e-2)
    for fit, rows in mixtures:
        assert_allclose(fit.log_prob(rows).sum(), fit.log_likelihood, atol=1e-2)
    assert_array_equal(second["background"].predict(x), second["labels"])
    assert_allclose(second["WatsonMixture"].bic(x), oval.bic, atol=1e-2)
    errors = nw.uncertainty(x, oval, robust=True)
    for name, value in vars(second["uncertainty"]).items():
        assert_allclose(abs(getattr(errors, name)), abs(value), rtol=1e-2, atol=1e-3)


def test_stored_results_name_their_families(stored, second):
    first = "single", "selection", "clusters", "posterior"
    assert {stored[name].family for name in first} == {"watson"}
    later = "bingham", "selection", "background", "complex_single", "complex_mixture"
    expected = "bingham", "bingham", "watson", "complex_watson", "complex_watson"
    assert tuple(second[name].family for name in later) == expected


def test_every_name_that_a_release_would_pickle_still_resolves():
    """paths.txt has the module and name of all that a user could hold, as each release had them."""
    lines = Path(__file__).with_name("paths.txt").read_text().splitlines()
    paths = [line.split() for line in lines]
    for module, name in paths:
        found = pickle.loads(f"cnumpyro_watson.{module}\n{name}\n.".encode())
        if name not in ("Classes", "WatsonMixtureRow"):  # which are converted
            assert found.__module__ in PUBLIC_MODULES
            assert pickle.loads(pickle.dumps(found)) is found
    stand_ins = {name for name, module in sys.modules.copy().items() if module is nw} - {
        nw.__name__
    }
    assert stand_ins <= {f"numpyro_watson.{module}" for module, _ in paths}


@pytest.mark.parametrize("name", ["format_1_resumable", *(f"format_{n}" for n in (1, 2, 3, 4))])
def test_a_new_pickle_names_no_inner_module(name):
    words = (word for _, word, _ in pickletools.genops(pickle.dumps(load(name))))
    named = {word for word in words if str(word).startswith("numpyro_watson")}
    assert {"numpyro_watson"} <= named <= PUBLIC_MODULES


def test_bingham_and_complex_laws_are_those_that_were_stored(second):
    x, z = second["x"], second["z"]
    assert_array_equal(second["Bingham"].matrix, np.diag([0, -2, -5]))
    assert_allclose(np.ptp(second["Bingham"].log_prob(np.eye(3))), 5, rtol=1e-5)
    total = second["from_axes"].log_prob(x).sum()
    assert_allclose(total, second["bingham"].log_likelihood, atol=1e-2)
    law = nw.ComplexWatson([[0.6, 0.8j, 0], [0, 0.6, -0.8j]], [30.0, 80.0])
    assert_allclose(second["ComplexWatson"].log_prob(z[0]), law.log_prob(z[0]), rtol=1e-5)


def test_a_posterior_and_a_chain_with_a_background_can_be_taken_up(second):
    x, posterior = second["x"], second["posterior"]
    assert_allclose(
        posterior.samples["weights"].sum(-1), 1 - posterior.samples["background_weight"], atol=1e-5
    )
    is_clear = second["background"].responsibilities(x).max(axis=1) > 0.9
    assert_array_equal(posterior.predict(x)[is_clear], second["labels"][is_clear])
    state = jax.jit(lambda state: second["kernel"].sample(state, (x, 2), {}))(second["state"])
    assert np.all(sine(state.z["loc"], second["state"].z["loc"]) < 0.3)
    assert 0 < state.z["background_weight"] != second["state"].z["background_weight"]


def test_saved_coordinates_of_charts_and_guides_give_the_same_axes(second):
    def model():
        return numpyro.sample("axis", nw.ProjectiveUniform(3))

    for chart, draws in zip(second["charts"], second["chart_draws"], strict=True):
        charted = numpyro.handlers.reparam(model, {"axis": chart})
        axis = numpyro.handlers.substitute(charted, {"axis_chart": draws["axis_chart"][0]})()
        assert_allclose(axis, draws["axis"][0], atol=1e-4)
    guide = nw.AutoWatson(nw.watson_model)
    numpyro.handlers.seed(guide, 0)(second["x"])
    for name, value in guide.median(second["guide_params"]).items():
        assert_allclose(value, second["guide_median"][name], rtol=1e-4, atol=1e-5)
    with pytest.raises(ValueError, match="quantiles must lie between 0 and 1"):
        guide.quantiles(second["guide_params"], [5, 95])


def test_tables_that_were_read_keep_their_rows(second):
    joints, genes = second["orientations"], second["matrix"]
    assert np.all(sine(joints[0], nw.from_dip_direction([0, 90], [30, 90])) < 1e-6)
    assert (list(joints.table["site"]), list(joints.left_out["site"])) == (["a", "b"], ["c"])
    assert (joints.sample_weight.tolist(), joints.has_counts) == ([2, 1], True)
    assert (genes[0].tolist(), genes.rows) == ([[10, 0], [3, 41]], ["TP53", "MYC"])
    assert list(genes.table) == ["Geneid", "Length", "a", "b"]


def test_angular_gaussian_fits_score_their_rows_as_they_did(third):
    for name, fit in third["fits"].items():
        rows = third["z" if name.startswith("complex") else "x"]
        assert fit.family == "complex_" * np.iscomplexobj(rows) + "angular_gaussian"
        assert_allclose(fit.log_prob(rows).sum(), fit.log_likelihood, atol=1e-2)
    estimator = third["WatsonMixture"]
    assert (estimator.get_params()["rank"], estimator.axes_.shape) == (1, (2, 1, 3))
    assert_allclose(estimator.bic(third["x"]), estimator.result_.bic, atol=1e-2)
    assert_labels_alternate(third["complex_clusters"].predict(third["z"]))
    for name, rows in (("full", third["x"]), ("complex_low", third["z"])):
        errors = nw.uncertainty(rows, third["fits"][name], robust=False)
        for part, before in zip(errors, third["uncertainty"][name], strict=True):
            assert_allclose(part, before, rtol=1e-2, atol=1e-3)


@pytest.mark.parametrize("name", ["real", "real_factor", "complex", "complex_factor"])
def test_angular_gaussian_laws_are_those_that_were_stored(third, name):
    law, is_complex = third["laws"][name], name.startswith("complex")
    factor = np.array([[2.0, 0], [1, 1], [0, 3]])
    factor = factor + 1j * factor[::-1] if is_complex else factor
    covariance = np.eye(3) + factor @ factor.conj().T
    assert_allclose(law.covariance, covariance, atol=1e-5)
    if name.endswith("factor"):
        assert_array_equal(law.factor, factor)
    on_axes = -(3 if is_complex else 1.5) * np.log(np.linalg.inv(covariance).diagonal().real)
    assert_allclose(np.diff(law.log_prob(np.eye(3))), np.diff(on_axes), atol=1e-4)


def test_a_hidden_markov_model_and_sets_label_their_rows_as_they_did(third):
    x, chain, sets = third["x"], third["hmm"], third["sets"]
    assert_allclose(chain.score(x, lengths=[60, 60]), chain.log_likelihood, atol=1e-2)
    assert_array_equal(chain.predict(x, lengths=[60, 60]), third["path"])
    expected = {"duration": 1.5, "occurrence": 1 / 3, "coverage": 0.5, "transition": 1 - np.eye(2)}
    for name, value in expected.items():  # at ten rows a second
        assert_allclose(getattr(third["statistics"], name), value, rtol=1e-6)
    assert_array_equal(sets.predict(x), sets.labels)
    assert_labels_alternate(sets.labels)
    assert (chain.family, sets.family) == ("bingham", "bingham")
    assert_array_equal(sets.errors.cone_degrees, sets.cone_degrees)


def test_posteriors_of_the_other_families_give_the_same_axes(third):
    for family, posterior in third["posteriors"].items():
        assert posterior.family == family
        assert_labels_alternate(posterior.predict(third["z" if "complex" in family else "x"]))
        for part, before in zip(posterior.axes(), third["summaries"][family], strict=True):
            assert_allclose(part, before, rtol=1e-3, atol=1e-4)


def test_saved_coordinates_of_a_matrix_and_an_oval_guide_give_the_same_laws(third):
    prior, rows = third["BinghamPrior"], third["x"][np.arange(120) // 15 % 2 == 0]
    matrix = numpyro.distributions.biject_to(prior.support)(third["coordinates"])
    assert_allclose(matrix, third["matrix"], atol=1e-5)
    assert_allclose(prior.log_prob(matrix), third["prior_log_prob"], atol=1e-4)
    guide = nw.AutoWatson(nw.watson_model, oval=True)
    resumed = numpyro.handlers.seed(numpyro.handlers.substitute(guide, third["guide_params"]), 0)
    law = numpyro.handlers.trace(resumed).get_trace(rows)["loc"]["fn"]
    assert_allclose(law.log_prob(rows[:5]), third["guide_log_prob"], rtol=1e-3, atol=1e-2)
    for name, value in guide.median(third["guide_params"]).items():
        assert_allclose(value, third["guide_median"][name], rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("oval", [None, True])
@pytest.mark.parametrize("shape", ["round", "oval"])
def test_svi_parameters_give_the_guide_that_they_gave(shape, oval):
    stored = load("format_3_guides")
    saved, guide = stored["guides"][shape], nw.AutoWatson(nw.watson_model, oval=oval)
    resumed = numpyro.handlers.seed(numpyro.handlers.substitute(guide, saved["params"]), 0)
    law = numpyro.handlers.trace(resumed).get_trace(stored["x"])["loc"]["fn"]
    assert_allclose(law.log_prob(saved["axes"]), saved["log_prob"], atol=1e-3)
    draws = guide.sample_posterior(jax.random.key(0), saved["params"], sample_shape=(20_000,))
    widths = nw.summarize_axes(draws["loc"]).ellipse_degrees
    assert_allclose(widths, saved["ellipse_degrees"], rtol=4.5 * np.sqrt(2 / 20_000))


def test_a_summary_that_was_a_named_tuple_keeps_its_ellipse():
    stored = load("format_3_guides")
    loc, cone = summary = jax.device_get(stored["summary"])
    assert_array_equal(summary.ellipse_degrees, stored["guides"]["oval"]["ellipse_degrees"])
    assert (loc.shape, summary.ellipse_axes.shape) == ((3,), (2, 3))
    assert summary.ellipse_degrees[1] < cone < summary.ellipse_degrees[0]


def test_saved_sets_are_those_that_were_pickled(third):
    sets = nw.load(Path(__file__).with_name("format_4.npz"))
    assert jax.tree.all(jax.tree.map(np.array_equal, sets, third["sets"]))
    assert_array_equal(sets.predict(third["x"]), sets.labels)


def test_every_saved_result_is_the_one_that_was_pickled(fourth):
    saved = {path.stem: nw.load(path) for path in Path(__file__).parent.glob("format_4/*.npz")}
    assert jax.tree.all(jax.tree.map(np.array_equal, saved, fourth["results"]))
    assert [type(result).__name__ for result in saved.values()] == list(saved)
    assert {kind.__module__ for kind in fourth["classes"].values()} == {"numpyro_watson"}


def test_fits_keep_their_kind_and_their_intervals(fourth):
    results, rows = fourth["results"], fourth["x"][np.arange(120) // 15 % 2 == 0]
    mixture = results["MixtureSelection"].best
    assert results["WatsonFit"].kind == mixture.kind == "bipolar"
    for fit, table in ((mixture, "x"), (results["MixtureFit"], "z")):
        assert_allclose(fit.log_prob(fourth[table]).sum(), fit.log_likelihood, atol=1e-2)
    for fit, errors in (("WatsonFit", "Uncertainty"), ("BinghamFit", "BinghamUncertainty")):
        interval = nw.uncertainty(rows, results[fit]).concentration_interval
        assert_allclose(interval, results[errors].concentration_interval, rtol=1e-2)
    assert_labels_alternate(fourth["WatsonMixture"].predict(fourth["x"]))
    assert_array_equal(fourth["matrix"][0], [[1.5, np.nan, 2], [3, 4, 5]])


def test_posteriors_keep_their_evidence_and_their_diagnostics(fourth):
    selection, posterior = (fourth["results"][name] for name in ("PosteriorSelection", "Posterior"))
    assert selection.best_size == 2
    assert_labels_alternate(selection.best.predict(fourth["x"]))
    assert posterior.energy.shape == posterior.log_likelihood.shape == (2, 100)
    assert np.all(posterior.num_occupied == 2)


def test_a_hierarchys_law_and_coordinates_are_those_that_were_stored(fourth):
    def model():
        return numpyro.sample("axis", nw.Watson(np.array([0, 0.6, 0.8]), np.array([200.0, -50.0])))

    law, draws = fourth["GroupedWatson"], fourth["non_centred"]
    assert list(law.labels) == ["north", "south"]
    assert_allclose(law.log_prob(fourth["x"]), fourth["grouped_log_prob"], rtol=1e-4)
    charted = numpyro.handlers.reparam(model, {"axis": nw.WatsonReparam()})
    axis = numpyro.handlers.substitute(charted, {"axis_chart": draws["axis_chart"]})()
    assert_allclose(axis, draws["axis"], atol=1e-4)
