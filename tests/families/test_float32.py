"""Fits in float32 against the same rows in float64, and faults that were once silent."""

import jax
import numpy as np
import pytest
import samples
import scipy.sparse
from numpy.testing import assert_allclose
from samples import oval, sine

import numpyro_watson as nw

KEY = jax.random.key(0)
OVAL = {"family": "bingham"}


@pytest.mark.parametrize(
    ("dim", "narrowest", "widest"),
    [
        (26, 5e-4, 1e-3),
        *(pytest.param(*c, marks=pytest.mark.slow) for c in [(100, 1e-4, 2e-4), (40, 1e-4, 0.5)]),
    ],
)
def test_tight_rows_in_many_columns_keep_their_shape(dim, narrowest, widest):
    deviations, size = np.geomspace(narrowest, widest, dim - 1), 16 * dim
    x = np.r_[oval(deviations, size), oval(deviations, size // 2, 1)].astype(np.float32)
    labels, own = np.repeat([0, 1], [size, size // 2]), x[:size]
    _, roots, axes = np.linalg.svd(samples.unit(own), full_matrices=False)
    # So tight a law is normal across its mode, and the narrowest axes give κ in closed form.
    variances = roots**2 / size
    is_tight = variances < 1e-5

    for fit in (nw.fit_bingham(own), nw.fit_bingham(np.split(own, 2))):
        assert_allclose(fit.concentration[is_tight], -0.5 / variances[is_tight], rtol=2e-3)
        assert np.all(sine(fit.axes, axes) < 0.01)
    # A mixture's lesser variances are shrunk towards their mean as by p − 1 rows.
    shrunk = (size * variances + (dim - 1) * variances[1:].mean()) / (size + dim - 1)
    for max_iter in (0, 1000) if is_tight[1] else ():
        fit = nw.fit_mixture(KEY, x, 2, init=labels, max_iter=max_iter, **OVAL)
        assert_allclose(fit.concentration[0, 1:], -0.5 / shrunk[1:], rtol=2e-3)
        assert np.all(sine(fit.axes[0], axes) < 0.01)


@pytest.mark.slow
@pytest.mark.default_compiler
def test_clear_clusters_in_three_hundred_columns_converge_at_once():
    for kappa in (600.0, 1e4, 1e6):
        x, labels, _ = samples.mixture(300, [kappa] * 3, [2000] * 3)
        fit = nw.fit_mixture(KEY, x, 3, init=labels, max_iter=5, **OVAL)
        assert fit.converged


@pytest.mark.optimised
@pytest.mark.parametrize(
    ("kappa", "options"),
    [(1e4, {}), (3e3, {"family": "angular_gaussian", "rank": 1}), (1e4, OVAL)],
    ids=["watson", "low rank", "bingham"],
)
def test_the_rows_share_no_rounding_of_their_log_density(kappa, options, x64):
    for seed in range(4):
        x, labels, _ = samples.mixture(30, [kappa] * 2, (1000, 1000), seed)
        x = x.astype(np.float32)
        fit = nw.fit_mixture(KEY, x, 2, init=labels, max_iter=3, tol=0, **options)
        assert fit.log_likelihood.dtype == np.float32
        wide = jax.tree.map(lambda a: a.astype(float) if a.dtype == np.float32 else a, fit)
        exact = np.mean(wide.log_prob(x.astype(float)))
        assert_allclose(fit.log_likelihood / len(x), exact, rtol=1e-6)
        # Scaling rows in float32 can leave their squared lengths short by a fraction of a rounding.
        bias = kappa * np.finfo(np.float32).eps / 4
        assert_allclose(np.mean(np.asarray(fit.log_prob(x), float)), exact, rtol=0, atol=bias)


@pytest.mark.parametrize(
    "form", [np.asarray, pytest.param(scipy.sparse.csr_array, marks=pytest.mark.slow)]
)
def test_a_girdle_through_a_tight_cluster_is_resolved(form):
    frame, noise = samples.frame(5), np.random.default_rng(0).normal(size=(300, 5))
    for width in (0, 1.5e-4):
        x = (np.eye(5)[0] + noise * [0, 3e-4, 3e-4, 3e-4, width]) @ frame
        fit = nw.fit_mixture(KEY, form(x), 1, kind="girdle", init=np.zeros(300, int))
        _, roots, axes = np.linalg.svd(samples.unit(x), full_matrices=False)
        assert fit.degenerate == (width == 0)
        assert_allclose(fit.concentration, -0.5 / max(roots[-1] ** 2 / 300, 5e-9), rtol=0.01)
        assert sine(fit.loc[0], axes[-1]) < 0.01


def test_a_component_with_fewer_rows_than_columns_is_flagged():
    x, labels, _ = samples.mixture(8, (200.0, 200.0), (100, 8))
    fit = nw.fit_mixture(KEY, x, 2, init=labels, **OVAL)
    few = nw.fit_mixture(KEY, x[:-1], 2, init=labels[:-1], **OVAL)
    assert (fit.degenerate, few.degenerate) == (False, True)
    assert abs(few.concentration).max() < 1e5  # far from the limit, which is flagged too
    with pytest.warns(UserWarning, match="errors and cones are NaN"):
        assert np.isnan(nw.uncertainty(x[:-1], few).cone_degrees[1])


@pytest.mark.parametrize("form", [np.asarray, lambda x: np.split(x, 2)], ids=["dense", "chunks"])
def test_the_scale_of_weights_that_are_no_counts_does_not_matter(form, dtype):
    x, weight = oval([0.3, 0.05], 20), np.random.default_rng(0).uniform(0.5, 1.5, 20)

    def kappa(weight):
        start = {"init": np.zeros(20, int), "max_iter": 0, "sample_weight": weight}
        return nw.fit_mixture(KEY, form(x), 1, **start, **OVAL).concentration

    for scale in (1e7, 1e8, 1e20):
        for given in (np.float32, np.float64):
            assert_allclose(kappa((scale * weight).astype(given)), kappa(weight), rtol=1e-3)
    # Counts that are large, but not so large that any float would be whole, still count.
    counts = (1e5 * weight).round()
    unshrunk = nw.fit_bingham(x, sample_weight=counts).concentration
    assert_allclose(kappa(counts)[0], unshrunk, rtol=1e-3)
