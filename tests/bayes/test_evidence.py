"""The evidence for each number of components, against exact sums over the labellings."""

import calibration
import evidence
import jax
import numpy as np
import numpyro.distributions as dist
import pytest
import scipy.sparse
from monte_carlo import SIGMAS
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp, softmax

import numpyro_watson as nw
from numpyro_watson.bayes.evidence import _disagreement

pytestmark = pytest.mark.optimised
KEY = jax.random.key(0)
X = evidence.planted(3, 2, 10, 12.0)


def select(x, sizes, key=KEY, **options):
    return nw.select_posterior(key, x, sizes, progress_bar=False, **options)


def long(*values):
    return pytest.param(*values, marks=[pytest.mark.slow, pytest.mark.release])


@pytest.fixture(scope="module")
def selection():
    return select(X, [3, 1, 2])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the best number")
def test_the_result_ranks_the_sizes_and_is_saved(selection, tmp_path):
    exact = evidence.exact(X, [3, 1, 2], kind="auto")
    assert_allclose(selection.log_evidence, exact, atol=0.2)
    assert_allclose(selection.probabilities, softmax(exact), atol=0.05)
    assert selection.best_size == selection.sizes[np.argmax(exact)]
    assert selection.best is selection.posteriors[np.argmax(exact)]
    for size, posterior in zip(selection.sizes, selection.posteriors, strict=True):
        first = {name: value[0, 0] for name, value in posterior.samples.items()}
        each = nw.Watson(first["loc"], first["concentration"]).log_prob(X[:, None])
        expected = logsumexp(each, axis=1, b=first["weights"]).sum()
        assert_allclose(posterior.log_likelihood[0, 0], expected, atol=1e-3)
        assert posterior.samples["loc"].shape == (8, 128, size, 3)
    nw.save(tmp_path / "sizes.npz", selection)
    loaded = nw.load(tmp_path / "sizes.npz")
    assert (repr(loaded), repr(loaded.best)) == (repr(selection), repr(selection.best))
    assert f"{exact[1]:.0f}" == f"{float(repr(loaded).splitlines()[2].split()[1]):.0f}"


@pytest.mark.filterwarnings("ignore:the best number")
@pytest.mark.parametrize(
    "name", [long("own priors, background"), long("counts"), long("complex caps")]
)
def test_the_evidence_is_the_sum_over_labellings(name, dtype):
    x, options = evidence.ten_rows()[name]
    found, exact = select(x, [1, 2, 3], **options), evidence.exact(x, [1, 2, 3], **options)
    assert_allclose(found.log_evidence, exact, atol=0.2)
    assert found.best.samples["concentration"].dtype == dtype


@pytest.mark.slow
@pytest.mark.release
@pytest.mark.filterwarnings("ignore:the best number")
def test_the_stated_error_is_honest_over_keys():
    runs = [select(X, [1, 2, 3], jax.random.key(key)) for key in range(12)]
    exact = evidence.exact(X, [1, 2, 3], kind="auto")
    scores = np.array([(run.log_evidence - exact) / run.log_evidence_error for run in runs])
    # A score has a variance of one, and with Student's seven degrees its square has one of four.
    assert abs(scores.mean()) < SIGMAS / scores.size**0.5
    assert 0.3 < np.mean(scores**2) < 1 + SIGMAS * 2 / scores.size**0.5


@pytest.mark.parametrize("form", [long(np.asarray), long(scipy.sparse.csr_array)])
def test_one_component_keeps_both_signs_of_its_prior(form):
    x = evidence.planted(20, 1, 100, 40.0)
    found = select(form(x), [1])
    assert_allclose(found.log_evidence, evidence.exact_when_apart(x, 1), atol=0.2)


@pytest.mark.parametrize(("dim", "kappa"), [long(3, 60.0), long(20, 40.0), long(3, 1e6)])
def test_a_planted_number_is_found(dim, kappa):
    x = evidence.planted(dim, 3, 90, kappa)
    found = select(x, [2, 3, 4])
    assert (found.best_size, found.best.converged) == (3, True)
    assert_allclose(found.log_evidence[1], evidence.exact_when_apart(x, 3), atol=0.2)
    assert_array_equal(np.bincount(found.best.predict(x)), 30)


@pytest.mark.slow
@pytest.mark.release
def test_tied_rows_choose_no_size():
    x = np.r_[evidence.planted(3, 2, 40, 20.0), [[1.0, 2.0, 3.0], [-2.0, -4.0, -6.0]] * 2]
    with pytest.warns(nw.ConvergenceWarning, match="rows that repeat"):
        found = select(x, [2, 3])
    assert (found.best, found.best_size) == (None, None)
    assert np.isnan(found.probabilities).all()
    assert "No number of components is chosen" in repr(found)


@pytest.mark.slow
@pytest.mark.release
def test_a_wide_table_with_many_modes_chooses_no_size():
    x = evidence.planted(60, 15, 60, 300.0) @ np.random.default_rng(0).normal(size=(60, 60))
    with pytest.warns(nw.ConvergenceWarning, match="the runs disagree on the evidence for K = 5"):
        found = select(x, [1, 5])
    assert (found.best, found.posteriors[1].converged) == (None, False)


def test_an_unsure_size_matters_only_if_it_might_be_the_best():
    log_evidence = np.array([-400.0, 0.0, -9.0])
    assert _disagreement((1, 2, 3), log_evidence, np.array([20, 0.1, 0.5])) is None
    assert "K = 3," in _disagreement((1, 2, 3), log_evidence, np.array([20, 0.1, 2]))
    assert "K = 1, 2," in _disagreement((1, 2, 3), log_evidence, np.array([np.nan, 0.7, 0.1]))


@pytest.mark.slow
@pytest.mark.release
def test_the_particles_are_calibrated():
    found, _ = calibration.ranks(calibration.Case("tempering", 2, "auto"), 200, 0, 1)
    assert np.all(calibration.p_values(found) > 1e-4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sizes": 3}, "sizes must be a sequence"),
        ({"sizes": [0, 1]}, "each of sizes"),
        ({"sizes": [2, 2]}, "must not repeat"),
        ({"sizes": [11]}, "largest of sizes is 11, but x has only 10 rows"),
        ({"x": X * np.nan}, "x contains NaN"),
        ({"family": "bingham"}, "cannot take family=.bingham., since"),
        ({"family": "angular_gaussian"}, "cannot take family=.angular_gaussian., since"),
        ({"num_particles": 4}, "num_particles"),
        ({"num_particles": 10**10}, "num_particles=.*memory"),
        ({"background": "yes"}, "background"),
        ({"sample_weight": np.full(10, 0.1)}, "sample_weight sums to 1"),
        ({"weights_prior": dist.Dirichlet(np.ones(2))}, "a function from the number"),
        ({"weights_prior": lambda k: dist.Dirichlet(np.ones(k + 1))}, "a function from the number"),
        ({"concentration_prior": dist.Gamma(np.ones(2))}, "must have no batch"),
        ({"concentration_prior": dist.Normal(1e9, 1)}, "much of its mass beyond"),
        ({"concentration_prior": dist.Poisson(3.0)}, "continuous"),
        (
            {"concentration_prior": dist.ImproperUniform(dist.constraints.real, (), ())},
            "needs a proper prior",
        ),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        select(**{"x": X, "sizes": [1, 2]} | change)
