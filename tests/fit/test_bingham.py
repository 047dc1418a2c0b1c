"""The Bingham estimate, against quadrature and the normal limit."""

import jax
import numpy as np
import pytest
import scipy.sparse
from jax.test_util import check_grads
from monte_carlo import assert_share
from numpy.testing import assert_allclose
from samples import frame, oval, random_axes, sine, sphere_grid, unit, watson

import numpyro_watson as nw

X = oval([0.5, 0.15], 200)
WEIGHT = np.arange(200) % 3


def test_the_law_has_the_weighted_scatter_matrix_of_the_rows(tol):
    points, area = sphere_grid(3)
    for x in (X, watson(random_axes(3), -30.0, 200), random_axes((200, 3))):
        fit = nw.fit_bingham(x, sample_weight=WEIGHT)
        axes, kappa = np.asarray(fit.axes, float), np.asarray(fit.concentration, float)
        mass = area * np.exp((points @ axes.T) ** 2 @ kappa)
        scatter = (x.T * WEIGHT) @ x / WEIGHT.sum()
        assert_allclose((points.T * mass) @ points / mass.sum(), scatter, atol=tol(2e-6, 1e-13))
        log_likelihood = WEIGHT @ ((x @ axes.T) ** 2 @ kappa - np.log(mass.sum()))
        assert_allclose(fit.log_likelihood, log_likelihood, rtol=tol(1e-5, 1e-12))
        assert kappa[0] == 0
        assert np.all(np.diff(kappa) < 0)
        assert np.all(fit.loc == fit.axes[0])
        assert fit.converged
        assert not fit.degenerate


@pytest.mark.parametrize("dim", [3, pytest.param(12, marks=pytest.mark.slow)])
def test_a_tight_set_is_normal(dim, dtype):
    x = oval(np.geomspace(3e-3, 2e-4, dim - 1), 200)
    _, values, vectors = np.linalg.svd(x, full_matrices=False)
    fit = nw.fit_bingham(x)
    assert_allclose(fit.concentration[1:], -100 / values[1:] ** 2, rtol=1e-3)
    assert np.all(sine(fit.axes, vectors) < 2e-3)


def test_rows_in_a_hyperplane_are_flagged(dtype):
    for x in (unit(random_axes((50, 2)) @ frame(3)[:2]), X[:1], X[:2]):
        fit = nw.fit_bingham(x)
        assert fit.degenerate
        assert fit.concentration[-1] == -1e8
        assert np.isfinite(fit.log_likelihood)


@pytest.mark.slow
def test_derivatives_match_finite_differences(x64):
    def fields(x, weight):
        fit = nw.fit_bingham(x, sample_weight=weight)
        return fit.axes, fit.concentration, fit.log_likelihood

    check_grads(jax.jit(fields), (X[:30], 1.0 + WEIGHT[:30]), 1, eps=1e-6, rtol=1e-5)


@pytest.mark.slow
def test_the_gradient_survives_tied_eigenvalues(dtype):
    x = np.array([[1, 0.2, 0], [1, -0.2, 0], [1, 0, 0.2], [1, 0, -0.2]])
    found, expected = (
        jax.grad(lambda x, fit=fit: fit(x).log_likelihood + fit(x).loc[1])(x)
        for fit in (nw.fit_bingham, nw.fit_watson)
    )
    assert_allclose(found, expected, atol=1e-4)


@pytest.mark.slow
def test_a_large_batch_and_chunks_have_the_plain_result(tol):
    tables = oval([0.3, 0.002], 4100 * 10).reshape(4100, 10, 3)
    many = jax.jit(jax.vmap(nw.fit_bingham))(tables)
    for place in (0, 4099):
        plain, chunked = nw.fit_bingham(tables[place]), nw.fit_bingham(np.split(tables[place], 2))
        for fit in (jax.tree.map(lambda leaf, place=place: leaf[place], many), chunked):
            assert_allclose(fit.concentration, plain.concentration, rtol=tol(1e-3, 1e-9))
            assert_allclose(fit.axes, plain.axes, atol=tol(1e-5, 1e-11))
            assert_allclose(fit.log_likelihood, plain.log_likelihood, rtol=tol(1e-4, 1e-9))


@pytest.mark.slow
def test_the_regions_about_a_girdles_normal_hold_it(dtype):
    # A thin arc, which no Bingham law fits. Its normal is the last of the coordinate axes.
    rng, shape = np.random.default_rng(0), (2000, 60)
    turn = rng.uniform(-1.1, 1.1, shape)
    tables = np.stack([np.cos(turn), np.sin(turn), rng.normal(0, 0.1, shape)], axis=-1)

    def regions(x):
        fit = nw.fit_bingham(x)
        return fit.axes[-1], nw.uncertainty(x, fit, robust=True)

    normal, errors = jax.jit(jax.vmap(regions))(tables)
    off = np.degrees(np.arcsin(np.linalg.norm(normal[:, :2], axis=1)))
    assert_share(np.mean(off < errors.normal_cone_degrees), 0.95, len(tables))
    along = errors.normal_ellipse_axes[..., 2] / np.sin(np.radians(errors.normal_ellipse_degrees))
    assert_share(np.mean(np.sum(along**2, axis=1) < 1), 0.95, len(tables))


def test_sparse_rows_are_refused():
    x = scipy.sparse.csr_array(X)
    for call in (
        nw.fit_bingham,
        lambda x: nw.fit_mixture(jax.random.key(0), x, 2, family="bingham"),
    ):
        with pytest.raises(ValueError, match=r"sparse matrix.*x\.toarray\(\)"):
            call(x)
