import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from samples import random_axes, sine, unit
from scipy import stats

import numpyro_watson as nw

pytestmark = pytest.mark.optimised

KEY = jax.random.key(0)
# Some 150 checks below each fail by chance this often, or at this many standard errors.
LEVEL, SIGMAS = 1e-5, 4.5


def angles(x, loc):
    return np.arctan2(sine(x, loc), np.abs(unit(x) @ loc))


@pytest.mark.slow
@pytest.mark.parametrize("dim", [2, 3, 4, 30, 1000, 10_000])
def test_angles_follow_the_density(dim, dtype):
    loc, size = random_axes(dim), min(100_000, 10_000_000 // dim)
    kappas = [-1e8, -10.0 * dim, -1.0, 0.0, 0.7, dim / 2 + dim**0.5, 10.0 * dim, 1e8]
    for index, kappa in enumerate(kappas):
        x = nw.Watson(loc, kappa).sample(jax.random.key(index), (size,))
        assert x.dtype == dtype
        assert_allclose(
            np.linalg.norm(np.asarray(x, float), axis=1), 1, atol=20 * np.finfo(dtype).eps
        )
        quantiles = np.interp(angles(x, loc), *oracle.angle_law(dim, kappa))
        assert stats.kstest(quantiles, "uniform").pvalue > LEVEL, kappa


@pytest.mark.slow
def test_the_envelopes_steps_leave_no_trace(dtype):
    # A fine histogram sees errors inside a cell that a test of the distribution function misses.
    loc = random_axes(3)
    for kappa in (-30.0, 30.0):
        x = nw.Watson(loc, kappa).sample(KEY, (2_000_000,))
        quantiles = np.interp(angles(x, loc), *oracle.angle_law(3, kappa))
        assert stats.chisquare(np.histogram(quantiles, 400, (0, 1))[0]).pvalue > LEVEL


@pytest.mark.parametrize("loc", [[1, 0, 0], [-1, 0, 0], [0, 0, 1], unit([1, -2, 3])])
def test_sign_and_direction_around_the_axis_are_uniform(loc, dtype):
    x = np.asarray(nw.Watson(loc, 5.0).sample(KEY, (20_000,)), float)
    first, second = np.linalg.svd([loc])[2][1:]
    turn = np.arctan2(x @ first, x @ second) / (2 * np.pi) + 0.5
    assert stats.kstest((turn + (x @ loc > 0)) / 2, "uniform").pvalue > LEVEL


def test_each_member_of_a_batch_has_its_own_law(dtype):
    loc, kappa = random_axes((2, 1, 4)), np.array([-50.0, 0.0, 200.0])
    x = np.asarray(nw.Watson(loc, kappa).sample(KEY, (20_000,)), float)
    expected = oracle.reference(0.5, 2, kappa)
    error = np.mean(np.sum(x * loc, axis=-1) ** 2, axis=0) - expected.g
    assert np.all(np.abs(error) < SIGMAS * np.sqrt(expected.slope / len(x)))


@pytest.mark.slow
def test_draws_made_in_pieces_are_all_different_and_differentiable(x64):
    def squares(kappa):
        return nw.Watson(np.eye(3)[0], kappa).sample(KEY, (7, 20_001))[..., 0] ** 2

    assert len(np.unique(squares(5.0))) == 7 * 20_001
    slopes = np.ravel(jax.jacfwd(squares)(5.0))
    assert_allclose(jax.grad(lambda kappa: squares(kappa).mean())(5.0), slopes.mean(), rtol=1e-9)
    error = slopes.mean() - oracle.reference(0.5, 1.5, 5.0).slope
    assert abs(error) < SIGMAS * slopes.std() / np.sqrt(len(slopes))


def test_an_empty_batch_has_no_draws():
    assert nw.Watson(np.eye(3)[0], np.zeros(0)).sample(KEY, (4,)).shape == (4, 0, 3)


def test_uniform_draws_have_uniform_heights(dtype):
    x = nw.ProjectiveUniform(3).sample(KEY, (20_000,))
    assert stats.kstest(np.asarray(x) @ unit([1, 2, 3]), "uniform", (-1, 2)).pvalue > LEVEL


@pytest.mark.slow
@pytest.mark.parametrize("dim", [2, 3, 200])
def test_the_derivative_in_kappa_holds_each_quantile_fixed(dim, tol):
    loc = random_axes(dim)

    @jax.jit
    def draw(kappa):
        return jax.jvp(lambda k: nw.Watson(loc, k).sample(KEY, (100,)), (kappa,), (1.0,))

    for kappa in (-3000.0, -4.0, 0.0, dim / 2, 3000.0):
        x, change = (np.asarray(value, float) for value in draw(kappa))
        angle, step = angles(x, loc), 0.01 * max(abs(kappa), 1) ** 0.5
        quantile = np.interp(angle, *oracle.angle_law(dim, kappa))
        above, below = (
            np.interp(quantile, *oracle.angle_law(dim, kappa + shift)[::-1])
            for shift in (step, -step)
        )
        turn = -np.sign(x @ loc) * (change @ loc) / np.sin(angle)
        expected = (above - below) / (2 * step)
        assert_allclose(turn, expected, atol=tol(2e-3, 2e-4) * np.abs(expected).max())


@pytest.mark.slow
@pytest.mark.parametrize("kappa", [-6.0, 0.0, 6.0])
def test_pathwise_gradients_are_unbiased(kappa, dtype):
    loc, probe = random_axes((2, 4))

    def square(key, loc, kappa):
        return (nw.Watson(loc, kappa).rsample(key) @ probe) ** 2

    each = jax.vmap(jax.grad(square, (1, 2)), (0, None, None))
    gradients = np.column_stack(jax.jit(each)(jax.random.split(KEY, 40_000), loc, kappa))
    # E (v·x)² = g cos² + (1 − g) sin² / (p − 1)
    at, cos = oracle.reference(0.5, 2, kappa), loc @ probe
    by_loc = (at.g - at.complement / 3) * 2 * cos * (probe - cos * loc)
    expected = [*by_loc, at.slope * (cos**2 - (1 - cos**2) / 3)]
    assert np.all(np.abs(gradients.mean(axis=0) - expected) < SIGMAS * stats.sem(gradients))


@pytest.mark.slow
@pytest.mark.parametrize("dim", [2, 3])
def test_second_pathwise_derivative_is_unbiased(dim, x64):
    def square(key, kappa):
        return nw.Watson(np.eye(dim)[0], kappa).sample(key)[0] ** 2

    values = jax.jit(jax.vmap(jax.hessian(square, 1), (0, None)))(
        jax.random.split(KEY, 20_000), 4.0
    )
    expected = np.diff(oracle.reference(0.5, dim / 2, [3.999, 4.001]).slope)[0] / 0.002
    assert abs(values.mean() - expected) < SIGMAS * stats.sem(values)


def test_a_bad_traced_concentration_spoils_only_its_own_draws():
    draw = jax.jit(lambda kappa: nw.Watson([0, 0, 1], kappa).sample(KEY, (3,)))
    x = draw(jnp.array([jnp.nan, jnp.inf, -jnp.inf, 1e30, -1e30, 2.0]))
    assert_array_equal(np.isnan(x).all(axis=(0, 2)), [1, 1, 1, 0, 0, 0])
    assert np.isfinite(x[:, 3:]).all()
