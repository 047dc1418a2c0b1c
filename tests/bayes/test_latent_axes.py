"""Axes as latent sites in a user's own model."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import oracle
import pytest
import samples
from monte_carlo import SIGMAS, assert_mean, grid_posterior, in_both_types, run, standard_error
from numpy.testing import assert_allclose
from numpyro import infer
from numpyro.infer import HMC, NUTS, SVI, Predictive, Trace_ELBO, autoguide
from samples import random_axes, sine, unit, watson
from scipy.integrate import quad

import numpyro_watson as nw

KEY = jax.random.key(0)
AXIS = unit([1, -2, 2])
X = watson(AXIS, 10.0, 50)


def model(x):
    axis = numpyro.sample("axis", nw.ProjectiveUniform(x.shape[1]))
    kappa = numpyro.sample("kappa", dist.LogNormal(np.log(3.0 * x.shape[1]), 1))
    with numpyro.plate("rows", len(x)):
        numpyro.sample("x", nw.Watson(axis, kappa), obs=x)


def exact_posterior(x, reach=np.pi / 2, kappa=None):
    def log_prior(axis, kappa):
        return -(np.log(kappa / (3 * x.shape[1])) ** 2) / 2 - np.log(kappa)

    kappa = np.geomspace(0.01, 1000, 600) if kappa is None else kappa
    return grid_posterior(x, log_prior, kappa, reach, np.linalg.svd(x, full_matrices=False)[2][0])


def assert_posterior(draws, exact):
    assert_mean(np.arcsinh(draws["kappa"]), exact[0])
    assert_mean((draws["axis"] @ exact[2][:, 1:]) ** 2, exact[1][1:])


@pytest.mark.parametrize("dim", [2, 3, 300])
def test_the_radius_has_a_normalised_density(dim, x64):
    transform, axis = dist.biject_to(nw.projective), random_axes(dim)
    assert_allclose(transform(transform.inv(axis)), axis, atol=1e-14)

    def density(r):
        return np.exp(transform.log_abs_det_jacobian(r * axis - 1, axis) + (dim - 1) * np.log(r))

    assert quad(density, dim**0.5 / 3, 3 * dim**0.5, points=[dim**0.5])[0] == pytest.approx(1)


@pytest.mark.slow
@in_both_types("dim", [2, 3, 30, 300])
@pytest.mark.release
def test_the_prior_is_recovered_inside_a_plate(dim, dtype):
    loc, kappa = np.stack([random_axes(dim)] * 2 + [np.eye(dim)[0]]), dim * np.array([0, -5, 5.0])

    def prior():
        with numpyro.plate("axes", 3):
            numpyro.sample("axis", nw.Watson(loc, kappa))

    t = np.sum(run(NUTS(prior))["axis"] * loc, axis=-1) ** 2
    expected = oracle.reference(0.5, dim / 2, kappa)
    assert_mean(t, expected.g)
    assert_mean((t - expected.g) ** 2, expected.slope)


@pytest.mark.slow
@in_both_types("axis, size", [([1, 2], 5), ([1, 2], 300), ([3, 0, 4], 300), ([3, 0, 4], 5)])
@pytest.mark.release
def test_posteriors_match_grid_quadrature(axis, size, dtype):
    x = watson(unit(axis), 10.0, size)
    exact = exact_posterior(x) if size == 5 else exact_posterior(x, 0.2, np.linspace(5, 17, 400))
    assert_posterior(run(NUTS(model), x, num_samples=500), exact)


@pytest.mark.slow
@pytest.mark.parametrize("dim", [30, 300])
@pytest.mark.release
def test_many_dimensions_in_float32(dim):
    axis = unit(np.r_[0, 0, random_axes(dim - 2)])
    x = watson(axis, 3.0 * dim, 100)
    draws = run(NUTS(model), x, num_samples=500)
    # Given κ, each direction across the top eigenvector is normal with precision 2κ · its gap.
    values, vectors = np.linalg.eigh(x.T @ x)
    spread = 2 * draws["kappa"] * ((draws["axis"] @ vectors) ** 2 @ (values[-1] - values))
    assert_mean(spread, dim - 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "strategy",
    [
        infer.init_to_feasible,
        infer.init_to_mean,
        infer.init_to_median,
        infer.init_to_sample,
        infer.init_to_uniform,
        infer.init_to_value(values={"axis": jnp.array([0.0, 0.0, 1.0])}),
    ],
    ids=["feasible", "mean", "median", "sample", "uniform", "value"],
)
def test_every_init_strategy(strategy):
    assert_posterior(run(NUTS(model, init_strategy=strategy), X), exact_posterior(X))


@pytest.mark.slow
def test_plain_hmc():
    # Its default length of 2π brings a near-normal posterior back to where it began.
    assert_posterior(run(HMC(model, trajectory_length=1.5), X), exact_posterior(X))


CHAINS = """
import numpyro
numpyro.set_host_device_count(2)
import jax, numpy as np, numpyro_watson as nw
from numpyro.infer import MCMC, NUTS
x = nw.Watson([0.6, 0, 0.8], 20.0).sample(jax.random.key(0), (100,))
for method in ("sequential", "vectorized", "parallel"):
    # Other tests run the Gibbs kernel in sequence, and the last lines run it in parallel.
    for kernel in [NUTS(nw.mixture_model)] + [nw.MixtureGibbs()] * (method == "vectorized"):
        mcmc = MCMC(kernel, num_warmup=200, num_samples=100, num_chains=2, chain_method=method)
        mcmc.run(jax.random.PRNGKey(1), x, 1)
        loc = mcmc.get_samples(group_by_chain=True)["loc"]
        assert loc.shape == (2, 100, 1, 3) and not np.allclose(loc[0], loc[1])
        assert np.all(np.abs(loc @ nw.fit_watson(x).loc) > 0.99)
parallel = nw.sample_posterior(jax.random.key(2), x, 1, num_chains=2)
assert parallel.converged
mapped = nw.sample_posterior(jax.random.key(2), x, 1, num_chains=2, chain_method=jax.pmap)
assert mapped.converged and mapped.samples["loc"].shape == (2, 1000, 1, 3)
"""


@pytest.mark.slow
@pytest.mark.release
def test_sequential_vectorised_and_parallel_chains():
    result = subprocess.run([sys.executable, "-c", CHAINS], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr[-2000:]


def test_predictive_and_log_likelihood():
    draws = Predictive(model, num_samples=4)(KEY, X)
    expected = nw.Watson(draws["axis"][:, None], draws["kappa"][:, None]).log_prob(X)
    draws.pop("x")
    assert_allclose(infer.log_likelihood(model, draws, X)["x"], expected, rtol=1e-4, atol=1e-4)


def watson_guide(x):
    loc = numpyro.param("loc", jnp.array([1.0, 0, 0]), constraint=nw.projective)
    numpyro.sample("axis", nw.Watson(loc, jnp.exp(numpyro.param("tightness", 3.0))))
    spread = numpyro.param("spread", 0.1, constraint=dist.constraints.positive)
    numpyro.sample("kappa", dist.LogNormal(numpyro.param("centre", 1.0), spread))


@pytest.mark.slow
@in_both_types("make", [autoguide.AutoDelta, autoguide.AutoNormal, lambda _: watson_guide])
@pytest.mark.release
def test_variational_guides_find_the_posterior(make, dtype):
    guide, (asinh_kappa, squares, frame) = make(model), exact_posterior(X)
    optimiser = numpyro.optim.Adam(lambda step: 0.05 * 0.998**step)
    params = (
        SVI(model, guide, optimiser, Trace_ELBO(4)).run(KEY, 2500, X, progress_bar=False).params
    )
    draws = Predictive(guide, params=params, num_samples=2000)(KEY, X)
    # A guide is approximate: its centre must lie within half a posterior deviation.
    centre = nw.summarize_axes(draws["axis"], sample_ndims=1).loc
    assert sine(centre, frame[:, 0]) < 0.5 * np.sqrt(1 - squares[0])
    assert abs(np.arcsinh(draws["kappa"]).mean() - asinh_kappa) < 0.5 / np.sqrt(len(X))
    if guide is watson_guide:
        assert np.mean(sine(draws["axis"], centre) ** 2) == pytest.approx(1 - squares[0], rel=0.2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.release
def test_as_the_emission_of_an_enumerated_model():
    x, _, _ = samples.mixture(3, (20.0, -40.0), (40, 30))
    kappa, weights = jnp.array([20.0, -40.0]), jnp.array([0.6, 0.4])

    def labelled(summed):
        with numpyro.plate("components", 2):
            loc = numpyro.sample("loc", nw.ProjectiveUniform(3))
        with numpyro.plate("rows", len(x)):
            if summed:
                law = dist.MixtureSameFamily(dist.Categorical(weights), nw.Watson(loc, kappa))
            else:
                z = numpyro.sample("z", dist.Categorical(weights), infer={"enumerate": "parallel"})
                law = nw.Watson(loc[z], kappa[z])
            numpyro.sample("x", law, obs=x)

    start = infer.init_to_value(values={"loc": random_axes((2, 3))})
    first, second = (
        run(NUTS(labelled, init_strategy=start), summed)["loc"][None] ** 2
        for summed in (False, True)
    )
    error = np.hypot(standard_error(first), standard_error(second))
    assert np.all(np.abs(np.mean(first - second, axis=(0, 1))) < SIGMAS * error)
