"""Off the CPU a table is one block, and gives the results of the table in many blocks."""

import jax
import numpy as np
import pytest
import samples
import scipy.sparse
from numpy.testing import assert_allclose

import numpyro_watson as nw
from numpyro_watson.tables import blocks, sparse

pytestmark = pytest.mark.usefixtures("small_sample")

KEY = jax.random.key(0)


def fit(x):
    return nw.fit_mixture(KEY, x, 3, kind="bipolar", num_restarts=2, num_swaps=1)


def loops_over_blocks(monkeypatch):
    """Return a list that gains, for each sum that is traced, the number of blocks in its table."""
    seen, add_up = [], blocks.Blocks.sum

    def spy(self, *arguments):
        seen.append(len(self.stack.weight))
        return add_up(self, *arguments)

    monkeypatch.setattr(blocks.Blocks, "sum", spy)
    return seen


@pytest.mark.slow
@pytest.mark.parametrize(
    "call",
    [fit, jax.jit(fit), lambda x: fit(scipy.sparse.csr_array(x))],
    ids=["plain", "jit", "sparse"],
)
def test_a_long_table_and_its_sample_are_one_block_each(call, monkeypatch, x64):
    x = np.asarray(samples.mixture(6, (30.0, 50.0, 80.0), (4500, 3000, 1501))[0])
    monkeypatch.setattr(sparse, "_BLOCK_STRIPS", 2048)
    seen = loops_over_blocks(monkeypatch)
    jax.clear_caches()
    expected = call(x)
    assert max(seen) > 1

    seen.clear()
    jax.clear_caches()
    with monkeypatch.context() as patch:
        patch.setattr(jax, "default_backend", lambda: "gpu")
        found = call(x)
    jax.clear_caches()
    assert set(seen) == {1}
    assert_allclose(found.log_likelihood, expected.log_likelihood, rtol=1e-9)
    assert_allclose(found.concentration, expected.concentration, rtol=1e-5)
