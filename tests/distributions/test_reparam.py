"""A reparameteriser changes how a sampler moves, and not what it samples."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import oracle
import pytest
from monte_carlo import assert_mean, grid_posterior, in_both_types, run
from numpy.testing import assert_allclose
from numpyro.contrib.control_flow import scan
from numpyro.diagnostics import effective_sample_size
from numpyro.handlers import condition, reparam, seed, trace
from numpyro.infer import MCMC, NUTS
from numpyro.infer.util import log_density
from samples import random_axes, sine, unit, watson
from scipy.special import hyp1f1

import numpyro_watson as nw
from numpyro_watson.distributions.reparam import Chart, Stretch

LOC = random_axes((4, 3))


@pytest.mark.parametrize("dim", [2, 3, 30])
def test_the_jacobian_is_the_area_that_the_chart_sweeps(dim, tol):
    # The second centre is opposite the pole from which a chart's frame is carried.
    loc = np.stack([random_axes(dim, 1), -random_axes(dim), np.eye(dim)[0], -np.eye(dim)[0]])
    y = random_axes((4, dim - 1), 2) * np.array([[0], [0.1], [5], [11]])

    @jax.jit
    @jax.vmap
    def at(loc, y):
        chart = Chart(loc, jnp.asarray(0.3))
        x = chart(y)
        return x, jax.jacfwd(chart)(y), chart.log_abs_det_jacobian(y, x), chart.inv(x)

    x, slopes, log_area, back = (np.asarray(part, float) for part in at(loc, y))
    assert_allclose(log_area, np.linalg.slogdet(slopes.mT @ slopes)[1] / 2, atol=tol(1e-4, 1e-11))
    assert_allclose(back, y, atol=tol(1e-4, 1e-12))
    assert_allclose(x[0], loc[0], atol=tol(1e-6, 1e-14))


def one_axis(law):
    return numpyro.sample("axis", law)


def test_the_charts_law_has_all_the_priors_mass(dtype):
    steps = np.linspace(-10, 10, 301)
    grid = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)
    model = reparam(one_axis, {"axis": nw.AxisReparam(LOC[0], 1.0)})

    def density(y):
        log_p, sites = log_density(model, (nw.Watson(LOC[1], 3.0),), {}, {"axis_chart": y})
        return jnp.exp(log_p), sites["axis"]["value"]

    mass, x = (np.asarray(part, float) for part in jax.jit(jax.vmap(density))(grid))
    mass = mass * (steps[1] - steps[0]) ** 2
    assert mass.sum() == pytest.approx(1, abs=1e-5)
    assert mass @ (x @ LOC[1]) ** 2 == pytest.approx(oracle.reference(0.5, 1.5, 3.0).g, abs=1e-5)


@pytest.mark.slow
@in_both_types("dim", [3, 30])
@pytest.mark.release
def test_nuts_recovers_the_prior_inside_a_plate(dim, dtype):
    loc, kappa = random_axes((3, dim), 1), dim * np.array([0, -1, 5.0])

    @reparam(config={"axis": nw.AxisReparam()})
    def prior():
        with numpyro.plate("axes", 3):
            numpyro.sample("axis", nw.Watson(loc, kappa))

    t = np.sum(run(NUTS(prior, target_accept_prob=0.97))["axis"] * loc, axis=-1) ** 2
    expected = oracle.reference(0.5, dim / 2, kappa)
    assert_mean(t, expected.g)
    assert_mean((t - expected.g) ** 2, expected.slope)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize(
    ("size", "kappa", "is_centred", "least"), [(1000, 100, False, 40), (10_000, 1e4, True, 100)]
)
@pytest.mark.release
def test_a_tight_posterior_matches_quadrature_in_few_gradients(size, kappa, is_centred, least):
    x, deviation = watson(unit([3, 0, 4]), kappa, size), (2 * size * kappa) ** -0.5
    centre = np.linalg.svd(x, full_matrices=False)[2][0]

    @reparam(config={"axis": nw.AxisReparam(*[centre, deviation] * is_centred)})
    def model():
        axis = numpyro.sample("axis", nw.ProjectiveUniform(3))
        log_kappa = numpyro.sample("log_kappa", dist.Normal(5, 3))
        numpyro.sample("x", nw.Watson(axis, jnp.exp(log_kappa)).expand([size]).to_event(), obs=x)

    def log_prior(axis, kappa):
        return -((np.log(kappa) - 5) ** 2) / 18 - np.log(kappa)

    grid = kappa * np.exp(np.linspace(-12, 12, 400) / size**0.5)
    asinh_kappa, squares, frame = grid_posterior(x, log_prior, grid, 8 * deviation, centre)
    mcmc = MCMC(NUTS(model), num_warmup=500, num_samples=1000, progress_bar=False)
    mcmc.run(jax.random.key(0), extra_fields=["num_steps"])
    draws, fields = mcmc.get_samples(), mcmc.get_extra_fields()
    across, log_kappa = np.asarray(draws["axis"]) @ frame[:, 1:], np.float64(draws["log_kappa"])
    assert_mean(np.arcsinh(np.exp(log_kappa)), asinh_kappa)
    assert_mean(across**2, squares[1:])
    assert not fields["diverging"].any()
    ess = effective_sample_size(np.c_[across, log_kappa][None])
    assert 1000 * ess.min() / fields["num_steps"].sum() > least


def test_a_minibatch_takes_its_own_centres():
    def model():
        with numpyro.plate("sites", 4, subsample_size=2) as chosen:
            return chosen, one_axis(nw.ProjectiveUniform(3))

    centred = reparam(model, {"axis": nw.AxisReparam(LOC, np.full(4, 0.1))})
    chosen, axes = seed(condition(centred, {"axis_chart": np.zeros((2, 2))}), 0)()
    assert np.all(sine(axes, LOC[chosen]) < 1e-6)


@pytest.mark.slow
def test_inside_scan_each_step_keeps_its_density():
    def step(before, _):
        with reparam(config={"axis": nw.AxisReparam(LOC[0], 0.5)}), numpyro.plate("tracts", 2):
            return (one_axis(nw.Watson(before, 4.0)),) * 2

    y = jnp.asarray(np.random.default_rng(0).normal(size=(4, 2, 2)))
    start = jnp.asarray(LOC[:2])
    total, sites = log_density(lambda: scan(step, start, None, 4), (), {}, {"axis_chart": y})
    axes = sites["axis"]["value"]
    expected = nw.Watson(jnp.concatenate([start[None], axes[:-1]]), 4.0).log_prob(axes)
    expected += Chart(LOC[0], np.array(0.5)).log_abs_det_jacobian(y, axes)
    assert total == pytest.approx(float(expected.sum()), rel=1e-5)


def test_an_observed_site_is_left_alone():
    model = reparam(condition(one_axis, {"axis": LOC[0]}), {"axis": nw.AxisReparam()})
    assert list(trace(model).get_trace(nw.ProjectiveUniform(3))) == ["axis"]


@pytest.mark.parametrize(
    ("arguments", "law", "message"),
    [
        ({}, dist.Normal(), "support is projective, and that of 'axis' is Real"),
        ({"loc": [1, 0]}, nw.ProjectiveUniform(3), "loc has 2 coordinates, but 'axis' has 3"),
        ({"loc": LOC}, nw.ProjectiveUniform(3), "does not broadcast to the axes of 'axis'"),
        ({"loc": [0, 0, 0]}, nw.ProjectiveUniform(3), "loc"),
        ({"scale": 0}, nw.ProjectiveUniform(3), "scale must be a positive, finite angle"),
    ],
)
def test_bad_arguments_are_named(arguments, law, message):
    with pytest.raises(ValueError, match=message):
        seed(reparam(one_axis, {"axis": nw.AxisReparam(**arguments)}), 0)(law)


@pytest.mark.parametrize("dim", [2, 3, 20])
def test_the_jacobian_is_the_area_that_a_stretch_sweeps(dim, x64):
    @jax.jit
    @jax.vmap
    def at(loc, factor, y):
        stretch = Stretch(loc, factor)
        x = stretch(y)
        return jax.jacfwd(stretch)(y), stretch.log_abs_det_jacobian(y, x), stretch.inv(x)

    y, factor = random_axes((4, dim), 2), np.array([1, 3, 1e3, 1e-3])
    slopes, found, back = map(np.asarray, at(random_axes((4, dim), 1), factor, y))
    assert_allclose(found, np.log(np.linalg.svd(slopes)[1][:, :-1]).sum(axis=1), atol=1e-7)
    assert_allclose(back, y, atol=1e-9)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_non_centred_law_does_not_depend_on_a_large_concentration(sign, x64):
    model, y = reparam(one_axis, {"axis": nw.WatsonReparam()}), unit(LOC + 0.3 * LOC[::-1])
    y = y if sign > 0 else unit(np.cross(LOC, LOC[::-1]) + 0.2 * LOC)
    laws = (nw.Watson(LOC, sign * kappa) for kappa in (1e6, 1e9))
    assert_allclose(*(log_density(model, (law,), {}, {"axis_chart": y})[0] for law in laws), 1e-3)


@pytest.mark.slow
@pytest.mark.optimised
def test_the_non_centred_form_is_exact_from_a_flat_law_to_a_tight_one(dtype):
    kappa = np.array([0, 2, 1e4, -2, -1e4])
    model = reparam(one_axis, {"axis": nw.WatsonReparam()})
    draws = run(NUTS(model, target_accept_prob=0.95), nw.Watson(LOC[0], kappa), num_samples=3000)
    squares, expected = (draws["axis"] @ LOC[0]) ** 2, hyp1f1(1.5, 2.5, -abs(kappa)) / 3
    # A cap's mean sin² is by Kummer's transformation, in which nothing overflows.
    expected = np.where(kappa > 0, 2 / 3 * hyp1f1(2, 2.5, -kappa.clip(0)), expected)
    expected /= hyp1f1(np.where(kappa > 0, 1, 0.5), 1.5, -abs(kappa))
    assert_mean(np.where(kappa > 0, 1 - squares, squares), expected)


def test_a_non_centred_random_walk_keeps_its_density_under_scan():
    def step(before, _):
        with reparam(config={"axis": nw.WatsonReparam()}), numpyro.plate("tracts", 2):
            return (one_axis(nw.Watson(before, 40.0)),) * 2

    y, start = jnp.asarray(random_axes((4, 2, 3), 1)), jnp.asarray(LOC[:2])
    total, sites = log_density(lambda: scan(step, start, None, 4), (), {}, {"axis_chart": y})
    axes = sites["axis"]["value"]
    before = jnp.concatenate([start[None], axes[:-1]])
    expected = nw.Watson(before, 40.0).log_prob(axes)
    expected += Stretch(before, np.sqrt(np.array(1 + 40 / 12))).log_abs_det_jacobian(y, axes)
    assert total == pytest.approx(float(expected.sum()), rel=1e-4)


@pytest.mark.slow
@pytest.mark.release
@pytest.mark.optimised
def test_nuts_follows_a_non_centred_random_walk():
    def step(before, _):
        with reparam(config={"axis": nw.WatsonReparam()}):
            return (one_axis(nw.Watson(before, 20.0)),) * 2

    def walk():
        numpyro.deterministic("path", scan(step, jnp.array([0.0, 0.0, 1.0]), None, 8)[1])

    mcmc = MCMC(NUTS(walk), num_warmup=500, num_samples=3000, progress_bar=False)
    mcmc.run(jax.random.key(0))
    cos = mcmc.get_samples()["path"][..., 2]
    # Each step multiplies the mean of the second Legendre polynomial by that of one step.
    one_step = (hyp1f1(1.5, 2.5, 20.0) / hyp1f1(0.5, 1.5, 20.0) - 1) / 2
    assert_mean((3 * cos**2 - 1) / 2, one_step ** np.arange(1, 9))
    assert not mcmc.get_extra_fields()["diverging"].any()


def test_the_non_centred_form_is_for_watson_sites():
    model = seed(reparam(one_axis, {"axis": nw.WatsonReparam()}), 0)
    assert model(nw.Watson(LOC[0], 9.0).expand((2, 4)).to_event(1)).shape == (2, 4, 3)
    with pytest.raises(ValueError, match="for Watson sites, and 'axis' is ProjectiveUniform"):
        model(nw.ProjectiveUniform(3))
