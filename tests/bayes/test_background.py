"""A uniform background in the Bayesian mixture."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from monte_carlo import SIGMAS, assert_mean, in_both_types, mixture_density, standard_error
from numpy.testing import assert_allclose, assert_array_equal
from numpyro.infer import Predictive
from numpyro.infer.util import log_density
from samples import random_axes, sphere_grid, watson
from scipy import stats
from scipy.special import hyp1f1

import numpyro_watson as nw

KEY = jax.random.key(0)
LOC = random_axes((2, 3))
X = np.concatenate([watson(LOC[0], 20.0, 40), random_axes((20, 3), 5)])
ALPHA = np.array([3.0, 2.0, 1.5])


def test_the_models_density_has_its_closed_form(tol):
    weights, kappa = np.array([0.5, 0.2]), np.array([15.0, -4.0])
    priors = {"weights_prior": dist.Dirichlet(ALPHA), "concentration_prior": dist.Normal(0, 20)}
    values = {"weights": weights, "loc": LOC, "concentration": kappa}
    total, sites = log_density(nw.mixture_model, (X, 2), priors | {"background": True}, values)
    expected = np.log(mixture_density(X, weights, LOC, kappa) + 0.3 / (4 * np.pi)).sum()
    expected += stats.dirichlet(ALPHA).logpdf([*weights, 0.3]) - 2 * np.log(4 * np.pi)
    expected += stats.norm(0, 20).logpdf(kappa).sum()
    assert total == pytest.approx(expected, rel=tol(1e-5, 1e-12))
    assert sites["background_weight"]["value"] == pytest.approx(0.3, rel=1e-6)


@pytest.mark.slow
def test_prior_draws_have_dirichlet_weights():
    options = {"background": True, "weights_prior": dist.Dirichlet(ALPHA), "shape": (2, 3)}
    draws = Predictive(nw.mixture_model, num_samples=2000)(KEY, None, 2, **options)
    assert_mean(np.c_[draws["weights"], draws["background_weight"]], ALPHA / ALPHA.sum())


def exact_means():
    """Of the background's weight and κ, under flat priors, by quadrature over all four unknowns."""
    points, area = sphere_grid(3)
    near = points @ LOC[0] > np.cos(0.25)
    rest, kappa = (np.arange(50) + 0.5) / 50, np.linspace(3, 60, 58)
    cap = np.exp(kappa[:, None, None] * (points[near] @ X.T) ** 2)
    cap /= hyp1f1(0.5, 1.5, kappa)[:, None, None]
    mass = np.array([np.prod(w + (1 - w) * cap, axis=-1) @ area[near] for w in rest])
    return np.array([rest @ mass.sum(axis=1), kappa @ mass.sum(axis=0)]) / mass.sum()


@pytest.mark.slow
@pytest.mark.optimised
@in_both_types("sampler", ["gibbs", "nuts"])
@pytest.mark.release
def test_one_cap_in_a_background_matches_quadrature(sampler, dtype):
    options = {"sampler": sampler, "concentration_prior": dist.Uniform(2.5, 60.5), "num_chains": 2}
    posterior = nw.sample_posterior(KEY, X, 1, background=True, **options)
    weights, rest = posterior.samples["weights"], posterior.samples["background_weight"]
    assert_allclose(weights[..., 0] + rest, 1, atol=1e-6)
    draws = np.stack([rest, posterior.samples["concentration"][..., 0]], axis=-1, dtype=float)
    assert np.all(np.abs(draws.mean(axis=(0, 1)) - exact_means()) < SIGMAS * standard_error(draws))
    across = np.cross(LOC[0], LOC[1])
    assert_array_equal(posterior.predict([LOC[0], across]), [0, -1])
    assert posterior.responsibilities([across])[0, 1] > 0.99
    assert "background_weight" in posterior.summary()


def test_a_prior_without_the_backgrounds_entry_is_named():
    with pytest.raises(ValueError, match=r"last entry is the background's, must have event shape"):
        nw.sample_posterior(KEY, X, 3, background=True, weights_prior=dist.Dirichlet(ALPHA))
