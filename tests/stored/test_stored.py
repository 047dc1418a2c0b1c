"""Results pickled by a release open whole, and still do their work.

Format 1 is a dict of results for its rows "x", with NumPy leaves, which bind it to no JAX. Beside
it are a Gibbs kernel with its last state, and an interrupted fit, from the first release.
"""

import pickle
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from samples import sine

import numpyro_watson as nw

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


@pytest.fixture
def stored():
    return pickle.loads(Path(__file__).with_name("format_1.pickle").read_bytes())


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
    stored = pickle.loads(Path(__file__).with_name("format_1_resumable.pickle").read_bytes())
    x, fit = stored["x"], stored["interrupted"].fit
    assert isinstance(stored["interrupted"], nw.FitInterrupted)
    state = jax.jit(lambda state: stored["kernel"].sample(state, (x, 2), {}))(stored["state"])
    assert np.all(sine(state.z["loc"], stored["state"].z["loc"]) < 0.2)
    assert np.all(state.z["concentration"] != stored["state"].z["concentration"])
    assert_allclose(fit.log_prob(x).sum(), fit.log_likelihood, atol=1e-2)
