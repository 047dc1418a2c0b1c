"""Properties that hold for all input, tried by Hypothesis on a fixed stream of examples.

Tables keep to two shapes, since each new one compiles. Hypothesis chooses what fills them.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import HealthCheck, assume, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose
from samples import random_axes, scrambled, sine, unit
from scipy.stats import ortho_group

import numpyro_watson as nw
from numpyro_watson.search import progress

# Random tables can look like centred ones.
pytestmark = pytest.mark.filterwarnings("ignore:.*its rows lie near one hyperplane")

KEY = jax.random.key(0)
NUM_ROWS = 120
# The fixtures only set the precision, so examples can share them.
seeded = settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)


def powers(low, high):
    return st.floats(low, high).map(lambda power: 10.0**power)


def signed(sizes):
    return st.tuples(st.sampled_from([-1, 1]), sizes).map(np.prod)


seeds = st.integers(0, 2**31 - 1)
shape_parameters = st.tuples(st.floats(0.01, 0.99), powers(0, 5)).map(lambda v: (v[0] * v[1], v[1]))


@st.composite
def tables(draw, dims=(3, 8)):
    """Two clusters, each stretched or squeezed along its axis, with approximate labels."""
    dim = draw(st.sampled_from(dims))
    stretch = np.array([draw(powers(0.3, 1.2)) ** draw(st.sampled_from([-1, 1])) for _ in range(2)])
    seed, labels = draw(seeds), np.repeat([0, 1], [80, 40])
    x, loc = random_axes((NUM_ROWS, dim), seed), random_axes((2, dim), seed + 1)[labels]
    x += (stretch[labels, None] - 1) * loc * np.sum(x * loc, axis=1, keepdims=True)
    return unit(x), scrambled(labels, 0.1)


def fits(x, labels, weight=None):
    """Each fit's axes, and its numbers that no rotation changes."""
    one = nw.fit_watson(x, sample_weight=weight)
    two = nw.fit_mixture(KEY, x, 2, sample_weight=weight, init=labels, max_iter=1, tol=0)
    numbers = [one.concentration, *two.concentration, *two.weights]
    numbers += [one.log_likelihood, two.log_likelihood]
    numbers += [nw.bingham_test(x, sample_weight=weight).statistic]
    numbers += [nw.homogeneity(x, labels, x[:2], sample_weight=weight)]
    return jnp.concatenate([one.loc[None], two.loc]), jnp.stack(numbers)


def assert_same(found, expected, tolerance):
    assert np.all(sine(found[0], expected[0]) < tolerance)
    assert_allclose(found[1], expected[1], rtol=tolerance, atol=NUM_ROWS * tolerance / 100)


@seeded
@given(tables(), arrays(float, (NUM_ROWS, 1), elements=signed(powers(-30, 30))))
def test_flipping_or_scaling_rows_changes_nothing(tol, table, factors):
    x, labels = table
    assert_same(fits(factors * x, labels), fits(x, labels), tol(1e-3, 1e-9))


@seeded
@given(tables(), seeds)
def test_axes_turn_with_the_rows(tol, table, seed):
    x, labels = table
    rotation = ortho_group.rvs(x.shape[1], random_state=seed)
    loc, numbers = fits(x, labels)
    assert_same(fits(x @ rotation, labels), (loc @ rotation, numbers), tol(1e-3, 1e-9))


@seeded
@given(tables(dims=[3]), st.permutations([0, 1, 2, 3] * 29 + [1, 1]))
def test_whole_weights_equal_repeated_rows(tol, table, shuffled):
    (x, labels), repeats = table, np.array([1, 1, *shuffled])
    repeated = fits(x.repeat(repeats, axis=0), labels.repeat(repeats))
    assert_same(fits(x, labels, repeats), repeated, tol(1e-3, 1e-9))


@pytest.fixture(scope="module")
def transformed():
    return jax.jit(fits), jax.jit(jax.vmap(fits))


@seeded
@given(tables(dims=[3]), tables(dims=[3]))
def test_plain_jit_and_vmap_calls_agree(transformed, tol, first, second):
    compiled, batched = transformed
    both = batched(*map(np.stack, zip(first, second, strict=True)))
    for place, table in enumerate([first, second]):
        assert_same(compiled(*table), fits(*table), tol(1e-3, 1e-9))
        assert_same([part[place] for part in both], fits(*table), tol(1e-3, 1e-9))


@seeded
@given(tables(), seeds)
def test_soft_em_never_falls(dtype, tol, table, seed):
    x, start = table[0], np.random.default_rng(seed).integers(2, size=NUM_ROWS)
    # One run is watched. Runs with rising max_iter would not do: each ends on a better M-step.
    path = []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(progress, "_STRETCH", 1)
        patch.setattr(progress.WatchedRunner, "note", lambda _, best: path.append(best))
        nw.fit_mixture(KEY, x, 2, init=start, max_iter=17, tol=0, progress_bar=True)
    path = [run for run in path if run.num_iter >= 0]
    assert len(path) == 18
    # A row's log-density is rounded by about ε |κ|, up to the |κ| where residuals take over.
    size = 16 + min(max(np.abs(run.mixture.components.kappa).max() for run in path), tol(4000, 1e8))
    rounding = 4 * size * np.finfo(dtype).eps
    assert np.all(np.diff([run.score for run in path]) > -rounding)


@seeded
@given(shape_parameters, signed(powers(-3, 3)))
def test_the_inverse_undoes_the_ratio(dtype, tol, parameters, scaled):
    a, c, kappa = map(dtype, (*parameters, scaled * parameters[1]))
    r, slope = jax.value_and_grad(nw.kummer_ratio, 2)(a, c, kappa)
    # κ can be no better than the rounding of r allows.
    assert abs(nw.inverse_kummer_ratio(a, c, r) - kappa) <= tol(1e-5, 1e-13) * r / slope


@seeded
@given(shape_parameters, st.floats(1e-6, 1 - 1e-6))
def test_the_bounds_keep_their_order(tol, parameters, r):
    lower, middle, upper = map(float, nw.kappa_bounds(*parameters, r))
    kappa = float(nw.inverse_kummer_ratio(*parameters, r))
    order = [lower, kappa, middle, upper] if kappa > 0 else [lower, middle, kappa, upper]
    assert np.all(np.diff(order) >= -tol(1e-6, 1e-14) * abs(kappa))
    # The inverse is searched for inside the bounds, so the ratio is the independent witness.
    assert nw.kummer_ratio(*parameters, lower) <= r * (1 + tol(1e-5, 1e-13))
    assert nw.kummer_ratio(*parameters, upper) >= r * (1 - tol(1e-5, 1e-13))


def assert_slope(function, step):
    """The derivative at zero agrees with a central difference."""
    difference = (function(step) - function(-step)) / (2 * step)
    rounding = 1e-14 * max(abs(function(0.0)), 1) / step
    assert_allclose(jax.grad(function)(0.0), difference, rtol=1e-5, atol=rounding)


@seeded
@given(shape_parameters, signed(powers(-2, 2)), st.floats(0.01, 0.99))
def test_the_kernels_gradients_agree_with_differences(x64, parameters, scaled, r):
    kappa, dim = scaled * parameters[1], round(2 * parameters[1])
    assert_slope(lambda h: nw.log_kummer(*parameters, kappa + h), 1e-3)
    assert_slope(lambda h: nw.kummer_ratio(*parameters, kappa + h), 1e-3)
    assert_slope(lambda h: nw.log_normalizer(dim, kappa + h), 1e-3)
    assert_slope(lambda h: nw.inverse_kummer_ratio(*parameters, r + h), 1e-6)


@jax.jit
def summary(x, probe):
    fit = nw.fit_watson(x, kind="bipolar")
    return (fit.loc @ probe) ** 2 + fit.concentration + fit.distribution.log_prob(probe)


@seeded
@given(tables(dims=[3]), seeds)
def test_a_fits_gradient_agrees_with_differences(x64, table, seed):
    x, direction = table[0], random_axes((NUM_ROWS, 3), seed)
    assume(np.diff(np.linalg.eigvalsh(x.T @ x))[-1] > 1)  # at a tie there is no derivative
    assert_slope(lambda h: summary(x + h * direction, direction[0]), 1e-6)
