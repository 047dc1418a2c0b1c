"""A table in chunks gives the results of the table in memory."""

import tracemalloc

import jax
import numpy as np
import pytest
import samples
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from samples import scrambled

import numpyro_watson as nw
from numpyro_watson.tables import chunks

pytestmark = pytest.mark.usefixtures("small_sample")

KEY = jax.random.key(0)
CUTS = [1, 1, 700, 5000]  # uneven, and one chunk is empty


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    monkeypatch.setattr(chunks, "_BATCH_SIZE", 2**13)


def table(dim):
    return samples.mixture(dim, (6.0 * dim, -20.0 * dim, 3.0 * dim), (4500, 3000, 1501))


def assert_same(fit, expected, rtol):
    for ours, theirs in zip(jax.tree.leaves(fit), jax.tree.leaves(expected), strict=True):
        assert_allclose(ours, theirs, rtol=rtol, atol=rtol)


@pytest.mark.slow
@pytest.mark.parametrize("dim", [3, 12])
def test_the_default_call_takes_the_same_path(dim, x64):
    x, _, _ = table(dim)
    fit = nw.fit_mixture(KEY, lambda: iter(np.split(x, CUTS)), 3)
    assert_same(fit, nw.fit_mixture(KEY, x, 3), 1e-9)
    assert_array_equal(fit.predict(np.split(x, CUTS)), fit.predict(x))


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="other blocks draw other labels")
def test_a_memory_map_with_weights_labels_and_random_assignment(tmp_path, x64):
    x, labels, _ = table(3)
    weight = np.random.default_rng(0).integers(3, size=len(x)) * (np.arange(len(x)) < 6000)
    np.save(tmp_path / "x.npy", np.where(weight[:, None] > 0, x, np.nan).astype(">f8"))
    mapped = np.load(tmp_path / "x.npy", mmap_mode="r")
    options = {"sample_weight": weight, "init": scrambled(labels), "assignment": "stochastic"}
    assert_same(
        nw.fit_mixture(KEY, mapped, 3, **options), nw.fit_mixture(KEY, x, 3, **options), 1e-9
    )


@pytest.mark.slow
def test_every_fit_takes_chunks(dtype, tol):
    x, labels, loc = table(12)
    for fit in (
        nw.fit_watson,
        lambda x: nw.diametrical_clustering(KEY, x, 3, init=labels, max_iter=5, tol=0),
        lambda x: nw.homogeneity(x, labels, loc),
        lambda x: nw.silhouette(x, labels, loc),
    ):
        assert_same(fit(np.split(x, CUTS)), fit(x), tol(1e-3, 1e-8))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*the largest that was tried")
def test_a_small_table_is_its_own_sample_and_chunks_may_come_from_jax():
    law = nw.Watson(np.eye(3)[:2], 30.0)

    def read():
        return (law.sample(jax.random.key(i), (50,)).reshape(-1, 3) for i in range(3))

    whole = nw.select_mixture(KEY, np.concatenate(list(read())), [1, 2])
    assert_allclose(nw.select_mixture(KEY, read, [1, 2]).scores, whole.scores, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.release
def test_memory_does_not_grow_with_the_rows_and_nothing_compiles_again(compilations):
    chunk = table(3)[0][::3][:2048]
    peaks, live = [], []

    def fit(num_chunks):
        def read():
            for _ in range(num_chunks):
                live.append(sum(array.nbytes for array in jax.live_arrays()))
                yield chunk.copy()

        return nw.fit_mixture(KEY, read, 3, num_restarts=1, num_swaps=0, max_iter=2, tol=0)

    fit(10)
    compilations.clear()
    for num_chunks in (10, 100):
        live.clear()
        tracemalloc.start()
        fit(num_chunks)
        peaks.append(tracemalloc.get_traced_memory()[1] + max(live))
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < 10 * chunk.nbytes
    assert not compilations


def test_faults_are_named_by_their_place_in_the_whole_table():
    x, labels, _ = table(3)
    parts, bad = np.split(x, CUTS), np.arange(len(x)) == 8500
    lengths = iter([9001, 9000])
    for source, options, message in [
        (np.split(np.where(bad[:, None], np.nan, x), CUTS), {}, "NaN.*first at row 8500"),
        (parts, {"sample_weight": 1 - 2 * bad}, "negative.*first at row 8500"),
        (parts, {"sample_weight": np.ones(5)}, "x has more rows"),
        (parts, {"sample_weight": np.ones(9002)}, r"must have shape \(9001,\)"),
        (parts, {"sample_weight": 0 * labels}, "zero in every row"),
        (parts, {"init": labels + 3 * bad}, "labels from 0 to 2.*first at row 8500"),
        ([x, x[:, :2]], {}, r"chunk 1 of x must have shape \(rows, 3\)"),
        (lambda: [x[0]], {}, "chunk 0 of x must have shape"),
        (lambda: x, {}, "must return an iterator of chunks"),
        ([scipy.sparse.csr_array(x)], {}, "chunk 0 of x is sparse"),
        (lambda: [], {}, "x has no rows"),
        (iter(parts), {}, "can be read only once"),
        (lambda: [x[: next(lengths)]], {}, "9001 rows when first read, and then 9000"),
    ]:
        with pytest.raises(ValueError, match=message):
            nw.fit_mixture(KEY, source, 3, **options)
    with pytest.raises(ValueError, match="cannot be done under jit"):
        jax.jit(lambda key: nw.fit_mixture(key, parts, 3))(KEY)
