"""Bingham fits in float32 against the same rows in float64, and faults that were once silent."""

import jax
import numpy as np
import pytest
import samples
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
