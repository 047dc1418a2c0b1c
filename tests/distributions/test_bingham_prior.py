"""The prior on a Bingham matrix, against SciPy's matrix exponential and numerical Jacobians."""

import jax
import jax.numpy as jnp
import latent_axes
import numpy as np
import pytest
from monte_carlo import SIGMAS, assert_mean
from numpy.testing import assert_allclose
from numpyro.distributions import biject_to
from samples import frame
from scipy import linalg, stats

import numpyro_watson as nw

KEY = jax.random.key(0)
TRANSFORM = biject_to(nw.BinghamPrior.support)


def basis(dim):
    """The documented orthonormal basis of the symmetric, traceless matrices."""
    unit = np.eye(dim)
    above = [np.outer(unit[i], unit[j]) for i, j in zip(*np.triu_indices(dim, 1), strict=True)]
    diagonal = [np.diag(row) for row in linalg.helmert(dim)]
    return np.array(diagonal + [(each + each.T) / np.sqrt(2) for each in above])


def matrix_at(z, dim):
    covariance = linalg.expm(np.tensordot(z, basis(dim), 1))
    matrix = -np.linalg.inv(covariance / np.trace(covariance)) / 2
    return matrix - np.trace(matrix) / dim * np.eye(dim)


@pytest.mark.parametrize(("dim", "spread"), [(3, 0.0), (3, 1.5), (5, 0.5)])
def test_the_transform_and_density_are_those_documented(dim, spread, dtype, tol):
    size = len(basis(dim))
    z = spread * np.random.default_rng(0).normal(size=size)  # at zero, all eigenvalues tie
    expected, steps = matrix_at(z, dim), 1e-5 * np.eye(size)
    slopes = (
        np.array([matrix_at(z + step, dim) - matrix_at(z - step, dim) for step in steps]) / 2e-5
    )
    log_det = np.linalg.slogdet(np.einsum("aij,bij->ab", slopes, basis(dim)))[1]
    log_density = stats.norm(0, 2 * np.sqrt(2 / (dim + 2))).logpdf(z).sum() - log_det

    @jax.jit
    def found(z):
        matrix, prior = TRANSFORM(z), nw.BinghamPrior(dim, 2.0, validate_args=True)
        logs = TRANSFORM.log_abs_det_jacobian(z, matrix), prior.log_prob(matrix)
        return matrix, jax.jacfwd(TRANSFORM)(z).T, TRANSFORM.inv(matrix), jnp.stack(logs)

    references = expected, slopes.transpose(2, 1, 0).T, z, [log_det, log_density]
    for value, reference in zip(found(z.astype(dtype)), references, strict=True):
        assert value.dtype == dtype
        assert_allclose(value, reference, atol=tol(1e-4, 1e-7) * (1 + np.abs(reference).max()))


@pytest.mark.slow
def test_draws_follow_the_density_and_favour_no_direction(dtype):
    prior, other = nw.BinghamPrior(3, dtype(1.0)), nw.BinghamPrior(3, dtype(0.8))
    draws = prior.sample(KEY, (20_000,))
    assert np.all(prior.support(draws))
    assert_mean(np.exp(np.asarray(other.log_prob(draws) - prior.log_prob(draws), float)), 1)
    modes = np.linalg.eigh(np.asarray(draws, float))[1][..., -1]
    assert_mean((modes @ np.r_[np.eye(3), frame(3)].T) ** 2, 1 / 3)


@pytest.mark.slow
def test_the_default_has_the_quartiles_that_its_docstring_gives():
    values = np.linalg.eigvalsh(np.asarray(nw.BinghamPrior(3).sample(KEY, (20_000,)), float))
    assert_allclose(np.quantile(np.ptp(values, axis=1), [0.25, 0.75]), [40, 450], rtol=0.15)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.release
def test_nuts_is_efficient_on_a_tilted_oval_which_is_barely_shrunk():
    x, samples, rate = latent_axes.measure_oval("BinghamPrior, dense", 0, 1000)
    assert rate > 100
    values = np.linalg.eigvalsh(np.asarray(samples[0], float))
    found = np.log(values[:, -1:] - values[:, :-1])
    fitted = np.log(-np.asarray(nw.fit_bingham(x).concentration)[:0:-1])
    error = found.std(axis=0) * (0.5 + SIGMAS / np.sqrt(300))
    assert np.all(abs(found.mean(axis=0) - fitted) < error)


def test_bad_arguments_are_named():
    assert not nw.BinghamPrior.support(np.eye(3))
    assert not nw.BinghamPrior.support(np.triu(np.ones((3, 3)), 1))
    for call, message in [
        (lambda: nw.BinghamPrior(1), "dim"),
        (lambda: nw.BinghamPrior(3, 0.0), "scale"),
        (lambda: nw.BinghamPrior(3).log_prob(np.zeros((2, 2))), r"shape \(\.\.\., 3, 3\)"),
        (lambda: TRANSFORM(np.zeros(4)), "coordinates, not 4"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
