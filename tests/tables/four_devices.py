"""Checks that need four devices, and so a process of their own. test_shards.py runs them."""

import re

import jax
import numpy as np
import pytest
import samples
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose, assert_array_equal

import numpyro_watson as nw
from numpyro_watson.tables.sources import open_table

pytestmark = pytest.mark.usefixtures("small_sample")

KEY = jax.random.key(0)


def table(dim):
    """Sorted, so that no device has rows of every component."""
    return samples.mixture(dim, (6.0 * dim, -20.0 * dim, 3.0 * dim), (4500, 3000, 1500))


def sharded(x, axis_type=AxisType.Auto, shape=(4,)):
    names = ("a", "b")[: len(shape)]
    mesh = jax.make_mesh(shape, names, axis_types=(axis_type,) * len(shape))
    return jax.device_put(x, NamedSharding(mesh, PartitionSpec(names)))


def assert_same(fit, expected, rtol):
    for ours, theirs in zip(jax.tree.leaves(fit), jax.tree.leaves(expected), strict=True):
        assert_allclose(ours, theirs, rtol=rtol, atol=rtol)


@pytest.mark.parametrize(("dim", "axis_type"), [(3, AxisType.Explicit), (12, AxisType.Auto)])
def test_the_default_call_takes_the_same_path(dim, axis_type, x64):
    x, _, _ = table(dim)
    weight = None if dim == 3 else np.arange(len(x)) % 3 * (np.arange(len(x)) > 2500)
    spread = sharded(x, axis_type)
    fit = nw.fit_mixture(KEY, spread, 3, sample_weight=weight)
    assert_same(fit, nw.fit_mixture(KEY, x, 3, sample_weight=weight), 1e-9)
    labels = fit.predict(spread)
    assert_array_equal(labels, fit.predict(x))
    assert [shard.data.shape for shard in labels.addressable_shards] == [(2250,)] * 4


def test_every_fit_takes_rows_sharded_over_two_axes():
    x, labels, loc = table(12)
    for fit in (
        nw.fit_watson,
        lambda x: nw.diametrical_clustering(KEY, x, 3, init=labels, max_iter=5, tol=0),
        lambda x: nw.homogeneity(x, labels, loc),
        lambda x: nw.silhouette(x, labels, loc),
    ):
        assert_same(fit(sharded(x, shape=(2, 2))), fit(x), 1e-3)


def test_columns_batches_and_empty_tables_may_be_sharded():
    x = table(12)[0]
    by_columns = sharded(x.T).T
    assert open_table(by_columns).x.addressable_shards[0].data.shape == (2250, 12)
    assert_same(nw.fit_watson(by_columns), nw.fit_watson(x), 1e-3)
    groups, fit = x.reshape(4, -1, 12), jax.vmap(nw.fit_watson)
    assert_same(fit(sharded(groups)), fit(groups), 1e-3)
    assert open_table(sharded(x[:0]), dim=12).shape == (0, 12)


def test_only_small_sums_cross_between_devices():
    x = sharded(table(12)[0], AxisType.Explicit)
    use_mesh = getattr(jax, "set_mesh", None) or jax.sharding.use_mesh  # its name in JAX 0.7.0
    with use_mesh(x.sharding.mesh):
        compiled = jax.jit(lambda x: nw.fit_mixture(KEY, x, 3)).lower(x).compile()
        assert compiled(x).converged
    program = compiled.as_text()
    assert not re.search(r"all-gather|all-to-all|collective-permute|reduce-scatter", program)
    results = re.findall(r"= (.*?) all-reduce(?:-start)?\(", program)
    sizes = [np.prod(eval(shape)) for result in results for shape in re.findall(r"\[.*?\]", result)]
    assert max(sizes) == (3 + 2) * 12 * 12  # the scatter matrices, with two to spare


def test_faults_are_named_by_their_place_in_the_whole_table():
    x, labels, _ = table(3)
    bad = np.isin(np.arange(len(x)), [5000, 8000])
    for rows, options, message in [
        (np.where(bad[:, None], np.nan, x), {}, "NaN.*first at row 5000"),
        (np.where(bad[:, None], 0, x), {}, "row of zeros.*first at row 5000"),
        (x, {"sample_weight": 1 - 2 * bad}, "negative.*first at row 5000"),
        (x, {"sample_weight": bad}, "only 2 rows of positive weight"),
        (x, {"init": labels + 3 * bad}, "labels from 0 to 2.*first at row 5000"),
    ]:
        with pytest.raises(ValueError, match=message):
            nw.fit_mixture(KEY, sharded(rows), 3, **options)


def test_oval_components_with_a_background_and_their_errors(x64):
    x, labels, _ = table(3)
    weight = 1.0 + np.arange(len(x)) % 3
    options = {"family": "bingham", "background": True, "init": labels - 1, "max_iter": 3, "tol": 0}
    one, plain = (nw.fit_bingham(rows, sample_weight=weight) for rows in (sharded(x), x))
    assert_same(one, plain, 1e-9)
    assert_same(*(nw.fit_mixture(KEY, rows, 2, **options) for rows in (sharded(x), x)), 1e-9)
    errors = [nw.uncertainty(r, plain, sample_weight=weight, robust=True) for r in (sharded(x), x)]
    assert_same(*errors, 1e-7)


def test_complex_rows(x64):
    x, labels, _ = table(12)
    z, options = x[:, :6] + 1j * x[:, 6:], {"family": "complex_watson", "max_iter": 3, "tol": 0}
    fits = [nw.fit_mixture(KEY, rows, 3, init=labels, **options) for rows in (sharded(z), z)]
    assert_same(*fits, 1e-9)
    assert_array_equal(fits[0].predict(sharded(z)), fits[1].predict(z))
