"""`AutoWatson`'s cones are those of the posterior."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import samples
from monte_carlo import grid_posterior, in_both_types
from numpy.testing import assert_allclose
from numpyro.infer import SVI, Predictive, Trace_ELBO, init_to_value
from samples import random_axes, sine, watson

import numpyro_watson as nw

pytestmark = pytest.mark.slow

KEY = jax.random.key(0)


def train(model, guide, *arguments, steps=4000, **options):
    optimiser = numpyro.optim.Adam(lambda step: 0.05 * 0.9985 ** (step * 4000 / steps))
    return (
        SVI(model, guide, optimiser, Trace_ELBO())
        .run(KEY, steps, *arguments, progress_bar=False, **options)
        .params
    )


@in_both_types("size, kappa", [(1000, 100), (50, 10)])
def test_one_axis_is_as_uncertain_as_by_quadrature(size, kappa, dtype):
    x, prior = watson(random_axes(3), kappa, size), dist.Uniform(0, 5 * kappa)
    centre, grid = np.linalg.svd(x, full_matrices=False)[2][0], np.linspace(0.2, 3, 600) * kappa
    _, squares, _ = grid_posterior(x, lambda *_: 0, grid, 8 / np.sqrt(size * kappa), centre)
    guide = nw.AutoWatson(nw.watson_model)
    params = train(nw.watson_model, guide, x, concentration_prior=prior)
    spread = 1 - nw.kummer_ratio(0.5, 1.5, params["loc_auto_concentration"])
    assert np.sqrt(spread / squares[1:].sum()) == pytest.approx(1, abs=0.05)
    assert sine(guide.median(params)["loc"], centre) < 0.2 * np.sqrt(spread)


@pytest.mark.release
def test_a_mixture_in_minibatches_has_the_cones_of_gibbs():
    x, _, loc = samples.mixture(3, (40.0, -50.0, 60.0), (300, 200, 100))
    start = {"loc": loc, "concentration": np.array([30.0, -30, 30]), "weights": np.ones(3) / 3}
    guide = nw.AutoWatson(nw.mixture_model, init_loc_fn=init_to_value(values=start))
    params = train(nw.mixture_model, guide, x, 3, subsample_size=200)
    draws = guide.sample_posterior(KEY, params, sample_shape=(2, 5000))
    cones = nw.sample_posterior(KEY, x, 3).axes().cone_degrees
    assert_allclose(nw.summarize_axes(draws["loc"]).cone_degrees, cones, rtol=0.1)
    predictive = Predictive(nw.mixture_model, guide=guide, params=params, num_samples=2)
    assert predictive(KEY, None, 3, shape=(5, 3))["x"].shape == (2, 5, 3)


@pytest.mark.release
def test_a_subsampled_plate_of_axes_is_learnt_whole():
    loc, kappa = random_axes((6, 3)), np.geomspace(10, 1000, 6)

    def model():
        shift = numpyro.sample("shift", dist.Normal(1, 2))
        numpyro.deterministic("twice", 2 * shift)
        numpyro.sample("pair", nw.Watson(loc[:2], 50.0).to_event())
        with numpyro.plate("sites", 6, subsample_size=3) as chosen:
            numpyro.sample("axis", nw.Watson(jnp.asarray(loc)[chosen], jnp.asarray(kappa)[chosen]))

    guide = nw.AutoWatson(model)
    params = train(model, guide)
    # With no data the guide can equal the posterior. Its cones go as 1 / √κ.
    assert_allclose(np.sqrt(kappa / params["axis_auto_concentration"]), 1, atol=0.1)
    median = guide.median(params)
    assert np.all(sine(median["axis"], loc) < 0.2 / np.sqrt(kappa))
    assert np.all(sine(median["pair"], loc[:2]) < 0.2 / np.sqrt(50))
    assert median["twice"] == 2 * median["shift"]
    levels = guide.quantiles(params, [0.1587, 0.8413])
    assert list(levels) == ["axis", "pair", "shift"]
    # Across a tight cap, a coordinate is normal with the variance (1 − μ²) / 2κ.
    deviation = np.sqrt((1 - loc**2) / (2 * kappa[:, None]))
    assert_allclose(np.diff(levels["axis"], axis=0)[0] / 2, deviation, rtol=0.2)
    assert np.all((levels["axis"][0] < median["axis"]) & (median["axis"] < levels["axis"][1]))
    assert_allclose(levels["shift"], [-1, 3], atol=0.4)


def test_a_jitted_start_leaves_no_tracer_behind():
    x, guide = jnp.asarray(watson(random_axes(3), 10, 50)), nw.AutoWatson(nw.watson_model)
    svi = SVI(nw.watson_model, guide, numpyro.optim.Adam(0.05), Trace_ELBO())
    assert np.isfinite(jax.jit(svi.evaluate)(jax.jit(svi.init)(KEY, x), x))


@pytest.mark.parametrize(
    ("deviation", "dim", "dtype"),
    [
        (0.03, 3, np.float32),
        pytest.param(0.3, 3, np.float64, marks=pytest.mark.release),
        pytest.param(0.003, 3, np.float32, marks=pytest.mark.release),
        pytest.param(0.01, 30, np.float32, marks=pytest.mark.release),
    ],
    indirect=["dtype"],
)
@pytest.mark.optimised
def test_the_default_has_every_half_width_of_an_oval_posterior(deviation, dim, dtype):
    values = -np.r_[0, np.geomspace(1, 100, dim - 1)] / (2 * deviation**2)
    exact = nw.Bingham.from_axes(samples.frame(dim), values)

    def model():
        numpyro.sample("axis", exact)

    guide = nw.AutoWatson(model)
    draws = guide.sample_posterior(KEY, train(model, guide), sample_shape=(20_000,))["axis"]
    widths = np.sqrt(np.mean((draws @ samples.frame(dim).T) ** 2, axis=0))
    expected = np.sqrt(nw.Bingham(np.diag(values)).variance)
    assert_allclose(widths, expected, rtol=0.1)
