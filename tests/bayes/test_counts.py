"""Rows with counts, the predictive density, and the number of occupied components."""

import evidence
import jax
import numpy as np
import numpyro.distributions as dist
import pytest
import scipy.sparse
from monte_carlo import SIGMAS, standard_error
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import gammaln, logsumexp

import numpyro_watson as nw
from numpyro_watson.bayes.problem import as_counts, set_up

pytestmark = pytest.mark.optimised
KEY = jax.random.key(0)
X = evidence.planted(3, 2, 8, 12.0)
COUNTS = np.array([2, 0, 3, 1, 1, 4, 1, 2])
PRIOR = dist.Gamma(3.0, 0.2)


def sample(x, size, **options):
    return nw.sample_posterior(KEY, x, size, progress_bar=False, **options)


@pytest.mark.slow
@pytest.mark.release
@pytest.mark.filterwarnings("ignore::numpyro_watson.ConvergenceWarning")
def test_whole_counts_are_repeated_rows():
    spoilt = np.where(COUNTS[:, None], X, np.nan)
    found, expected = sample(spoilt, 2, sample_weight=COUNTS), sample(X.repeat(COUNTS, 0), 2)
    assert found.sampler == "gibbs"
    assert_array_equal(found.samples["loc"], expected.samples["loc"])


@pytest.mark.slow
@pytest.mark.release
@pytest.mark.parametrize("scale", [0.7, 1e6])
def test_other_counts_match_quadrature(scale):
    weight = scale * COUNTS
    found = sample(X, 1, sample_weight=weight, kind="bipolar")
    kappa = found.samples["concentration"][..., 0].astype(float)
    grid = kappa.mean() + kappa.std() * np.linspace(-7, 12, 500)
    with evidence.enable_x64(True):
        grid, x = grid[grid > 0], X / np.linalg.norm(X.astype(float), axis=1, keepdims=True)
        values = np.outer(grid, np.linalg.eigvalsh((x.T * weight) @ x))
        log_mass = nw.log_bingham_normalizer(values) - weight.sum() * nw.log_normalizer(3, grid)
        mean = jax.nn.softmax(log_mass + nw.ConcentrationPrior(3).log_prob(grid)) @ grid
    assert (found.sampler, found.converged) == ("nuts", True)
    assert abs(kappa.mean() - float(mean)) < SIGMAS * standard_error(kappa)


def test_the_default_prior_reads_the_weights():
    cap = nw.Watson(np.eye(3)[0], 50.0).sample(KEY, (200,))
    x = np.r_[cap, nw.Watson(np.eye(3)[0], -50.0).sample(KEY, (200,))]
    for kind, weights in ("bipolar", [1, 1e-3]), ("girdle", [1e-3, 1]):
        assert set_up(x, 1, counts=np.repeat(weights, 200)).kind == kind
    assert set_up(cap, 1, has_rivals=True).kind == "auto"


def test_sampling_weights_sum_to_kishs_n():
    for x in X, scipy.sparse.csr_array(X):
        problem = set_up(x, 1, counts=as_counts(x, COUNTS / 100, True))
        assert problem.num_rows == 7
        assert_allclose(problem.num_observations, COUNTS.sum() ** 2 / np.sum(COUNTS**2), rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sample_weight": COUNTS[1:]}, r"sample_weight must have shape \(8,\)"),
        ({"sample_weight": -COUNTS}, "sample_weight is negative"),
        ({"sample_weight": COUNTS / 14}, "pass sampling_weights=True"),
        ({"sample_weight": COUNTS / 2, "sampler": "gibbs"}, "needs sample_weight to be whole"),
        ({"sample_weight": COUNTS * 10**12, "sampler": "gibbs"}, 'pass sampler="nuts"'),
        ({"sample_weight": np.eye(8)[0] * 5}, "only 1 rows"),
    ],
)
def test_bad_weights_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        sample(X, 2, **options)


def test_the_predictive_density_is_the_mean_over_draws(tol):
    loc = np.asarray(nw.ProjectiveUniform(3).sample(KEY, (2, 5, 2)))
    random = np.random.default_rng(0)
    kappa, weights = random.normal(0, 20, (2, 5, 2)), random.dirichlet(np.ones(3), (2, 5))
    samples = {"loc": loc, "concentration": kappa, "weights": weights[..., :2]}
    samples["background_weight"] = weights[..., 2]
    posterior = nw.Posterior(samples, None, None, None, True, "gibbs")
    x = X / np.linalg.norm(X.astype(float), axis=1, keepdims=True)
    each = np.exp(nw.Watson(loc, kappa).log_prob(x[:, None, None, None])) * weights[..., :2]
    expected = np.log(np.mean(each.sum(-1) + weights[..., 2] / (4 * np.pi), axis=(1, 2)))
    assert_allclose(jax.jit(posterior.log_prob)(3 * x), expected, atol=tol(1e-4, 1e-11))
    with pytest.raises(ValueError, match="x has 2 columns"):
        posterior.log_prob(X[:, :2])


@pytest.mark.slow
@pytest.mark.release
@pytest.mark.filterwarnings("ignore::numpyro_watson.ConvergenceWarning")
def test_the_number_of_occupied_components_has_its_exact_law():
    options = {"concentration_prior": PRIOR, "weights_prior": dist.Dirichlet(np.full(3, 0.2))}
    posterior = sample(X, 3, num_samples=5000, **options)
    labels = np.indices([3] * 8).reshape(8, -1).T
    members = labels[:, None] == np.arange(3)[:, None]
    blocks = evidence.log_blocks(X, (np.arange(256)[:, None] >> np.arange(8)) & 1, PRIOR)
    log_mass = np.sum(blocks[members @ 2 ** np.arange(8)] + gammaln(0.2 + members.sum(2)), axis=1)
    for number in 2, 3:
        exact = np.exp(logsumexp(log_mass[members.any(2).sum(1) == number]) - logsumexp(log_mass))
        found = (posterior.num_occupied == number).astype(float)
        assert abs(found.mean() - exact) < SIGMAS * standard_error(found)
        assert f"{number} in {found.mean():.1%}" in repr(posterior)
