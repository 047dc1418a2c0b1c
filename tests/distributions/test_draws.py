"""Random numbers that are drawn together."""

import jax
import numpy as np
import pytest
from scipy import stats

from numpyro_watson.distributions.draws import as_normal, uniforms


@pytest.mark.parametrize("generator", ["threefry2x32", "rbg"])
def test_chained_draws_are_uniform_and_independent(generator, dtype):
    def step(key, _):
        (key,), (one, other) = uniforms(key, dtype, (2,), ())
        return key, (*one, as_normal(other))

    size = 20_000
    _, (first, second, normal) = jax.lax.scan(step, jax.random.key(0, impl=generator), length=size)
    assert first.dtype == normal.dtype == dtype
    assert stats.kstest(np.r_[first, second], "uniform").pvalue > 1e-5
    assert stats.kstest(normal, "norm").pvalue > 1e-5
    correlation = np.corrcoef([first, second, normal, np.roll(first, 1)]) - np.eye(4)
    assert np.abs(correlation).max() < 4.5 / np.sqrt(size)
