"""Legal tables at the edge of the model give a finite result, which is right or flagged."""

import warnings

import jax
import numpy as np
import numpy_em
import pytest
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal
from samples import changed, mixture, random_axes, sine, unit, watson

import numpyro_watson as nw

KEY = jax.random.key(0)
AXIS = unit([2, 3, 6])
TURN = np.linspace(0, np.pi, 60, endpoint=False)
TIGHT = watson(AXIS, 1e6, 60)
TABLES = {
    "one repeated point": np.tile(AXIS, (60, 1)),
    "two repeated points": np.tile([AXIS, [1, 0, 0]], (30, 1)),
    "coplanar": watson(AXIS, 5.0, 60) * [1, 1, 0],
    "an even ring": np.column_stack([np.cos(2 * TURN), np.sin(2 * TURN), 0 * TURN]),
    "tied top eigenvalues": np.column_stack([np.cos(2 * TURN), np.sin(2 * TURN), 0 * TURN + 0.2]),
    "tied bottom eigenvalues": np.column_stack([np.cos(2 * TURN), np.sin(2 * TURN), 0 * TURN + 5]),
    "exactly uniform": np.tile(np.eye(3), (20, 1)),
    "an outlier beside a tight cap": changed(TIGHT, 0, [3, -2, 0]),
}


def assert_finite(result):
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result)), result


@pytest.mark.parametrize("name", TABLES)
def test_one_law_is_the_optimum_or_is_flagged(name, dtype, tol):
    x = unit(TABLES[name])
    values = np.linalg.eigvalsh(x.T @ x / 60)
    for kind, t in [("bipolar", values[-1]), ("girdle", values[0])]:
        fit = nw.fit_watson(x, kind=kind)
        assert_finite(fit)
        assert fit.degenerate == (min(t, 1 - t) < 1e-12)
        assert_allclose(np.mean((x @ np.asarray(fit.loc)) ** 2), t, atol=tol(1e-6, 1e-14))
        if not fit.degenerate:
            found = nw.kummer_ratio(0.5, 1.5, fit.concentration)
            assert_allclose(found, t, rtol=tol(1e-4, 1e-10), atol=1e-15)
    assert_finite(nw.fit_watson(x))
    assert_finite(nw.bingham_test(x))


@pytest.mark.parametrize("name", TABLES)
def test_mixtures_and_clusters_are_finite_and_say_what_they_are(name, dtype):
    x = unit(TABLES[name])
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit, clusters = nw.fit_mixture(KEY, x, 3), nw.diametrical_clustering(KEY, x, 3)
    assert_finite((fit, clusters, fit.responsibilities(x)))
    assert (fit.converged and clusters.converged) or caught
    assert fit.degenerate == np.any(np.abs(fit.concentration) == 1e8)
    assert_allclose(fit.log_prob(x).sum(), fit.log_likelihood, rtol=1e-4, atol=1e-2)
    assert_allclose(nw.homogeneity(x, clusters.labels, clusters.loc), clusters.homogeneity, 1e-5)


def test_exactly_uniform_rows_have_no_concentration(tol):
    x = TABLES["exactly uniform"]
    fit = nw.fit_watson(x)
    assert abs(fit.concentration) < tol(1e-5, 1e-13)
    assert_allclose(fit.log_likelihood, -60 * np.log(4 * np.pi), rtol=tol(1e-6, 1e-14))
    assert_allclose(nw.bingham_test(x).p_value, 1)
    assert nw.uncertainty(x, fit).cone_degrees == 90


def test_an_outlier_does_not_spoil_a_tight_caps_component(dtype):
    x = unit(TABLES["an outlier beside a tight cap"])
    fit = nw.fit_mixture(KEY, x, 2, init=(np.arange(60) == 0).astype(int))
    expected = 1 / np.sum(np.linalg.svd(x[1:], compute_uv=False)[1:] ** 2 / 59)
    assert_allclose(fit.concentration[0], expected, rtol=1e-3)
    assert_allclose(nw.Watson(AXIS, 1e6).log_prob(x[0]), np.log(1e6 / 2 / np.pi) - 1e6, rtol=1e-6)


@pytest.mark.slow
def test_one_row_is_its_own_axis_and_is_flagged(dtype):
    x = -AXIS[None]
    for fit in (nw.fit_watson(x), nw.fit_mixture(KEY, x, 1)):
        assert_finite(fit)
        assert fit.degenerate
        assert_allclose(np.ravel(fit.loc), AXIS, rtol=1e-6)
        with pytest.warns(UserWarning, match="degenerate"):
            nw.uncertainty(x, fit)
    assert_array_equal(nw.diametrical_clustering(KEY, x, 1).labels, [0])


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("sampler", ["gibbs", "nuts"])
@pytest.mark.parametrize("name", ["one repeated point", "exactly uniform", "one row"])
@pytest.mark.release
def test_a_posterior_is_finite_and_warns_unless_it_converged(name, sampler):
    x = TABLES.get(name, AXIS[None])
    options = {"num_chains": 2, "num_warmup": 100, "num_samples": 100, "progress_bar": False}
    with warnings.catch_warnings(record=True, action="always") as caught:
        posterior = nw.sample_posterior(KEY, x, min(len(x), 2), sampler=sampler, **options)
    assert_finite((posterior, posterior.axes(), posterior.responsibilities(x)))
    assert posterior.converged != any(w.category is nw.ConvergenceWarning for w in caught)
    assert not (posterior.converged and name == "one repeated point")


@pytest.mark.slow
@pytest.mark.default_compiler
@pytest.mark.parametrize("dim", [3, 8])
@pytest.mark.release
def test_ten_million_rows_keep_their_digits_in_float32(dim):
    # A few rows, repeated, round the same way in every block: the worst case for a running total.
    few, labels, _ = mixture(dim, (250.0 * dim, 20.0 * dim), (75, 50))
    x, labels = np.tile(np.float32(few), (80_000, 1)), np.tile(labels, 80_000)

    one, (loc, kappa) = nw.fit_watson(x), numpy_em.fit_one(few, np.ones(125))
    assert sine(one.loc, loc) < 1e-4
    assert_allclose(one.concentration, kappa, rtol=1e-3)

    expected = numpy_em.fit_mixture(few, labels[:125], 20)
    for table in (x, np.array_split(x, 10)):
        fit = nw.fit_mixture(KEY, table, 2, init=labels, max_iter=3, tol=0)
        assert_allclose(fit.weights, expected.weights, rtol=1e-5)
        assert_allclose(fit.concentration, expected.concentration, rtol=1e-3)
        assert_allclose(fit.log_likelihood, 80_000 * expected.log_likelihood, rtol=1e-4)

    squares = np.sum(few * expected.loc[labels[:125]], axis=1) ** 2
    assert_allclose(nw.homogeneity(x, labels, expected.loc), squares.mean(), rtol=2e-6)
    three, axes = np.where(np.arange(10**7) % 10, labels, 2), random_axes((3, dim))
    pairs = np.triu(np.outer(*[np.bincount(three).astype(float)] * 2), 1)
    mean = np.sum(pairs * np.abs(axes @ axes.T)) / pairs.sum()
    assert_allclose(nw.separation(three, axes), -mean, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("dim", [3, 8])
@pytest.mark.release
def test_ten_million_uniform_rows_get_the_right_p_value_in_float32(dim):
    x = np.random.default_rng(0).standard_normal((10**7, dim), np.float32)
    scatter = unit(x).T @ unit(x) / len(x)
    statistic = dim * (dim + 2) / 2 * len(x) * np.sum((scatter - np.eye(dim) / dim) ** 2)
    expected = scipy.stats.chi2.sf(statistic, (dim - 1) * (dim + 2) / 2)
    assert_allclose(nw.bingham_test(x).p_value, expected, atol=0.01)
