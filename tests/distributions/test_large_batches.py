"""XLA compiles large arrays differently from small ones, and has been seen to get them wrong."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from numpyro.distributions import kl_divergence
from samples import frame, random_axes

import numpyro_watson as nw

pytestmark = pytest.mark.default_compiler


@jax.jit
def everything(loc, kappa, x):
    law = nw.Watson(loc, kappa)
    by_loc, by_kappa = jax.grad(lambda *args: nw.Watson(*args).log_prob(x).sum(), (0, 1))(
        loc, kappa
    )
    divergence = kl_divergence(law, nw.Watson(x[0], 3.0))
    return law.log_prob(x).T, law.entropy(), law.variance, divergence, by_loc, by_kappa


@pytest.mark.slow
@pytest.mark.parametrize("size", [2000, 10_000])
def test_a_large_batch_equals_its_parts(size):
    loc, x = random_axes((size, 30)), random_axes((12, size, 30), 1)
    kappa = np.linspace(-200, 200, size)
    rows = slice(None, None, size // 4)
    parts = everything(loc[rows], kappa[rows], x[:, rows])
    for whole, part in zip(everything(loc, kappa, x), parts, strict=True):
        assert_allclose(whole[rows], part, rtol=1e-4, atol=1e-4)

    t = np.sum(np.asarray(nw.Watson(loc, kappa).sample(jax.random.key(0), (12,))) * loc, -1) ** 2
    variance = jax.grad(lambda k: nw.kummer_ratio(0.5, 15, k).sum())(kappa)
    squares = np.ravel((t - nw.kummer_ratio(0.5, 15, kappa)) ** 2 / variance)
    assert abs(squares.mean() - 1) < 4.5 * min(squares.std(), 5) / np.sqrt(squares.size)


@pytest.mark.parametrize(("dim", "skipped"), [(2, 0), (3, 0), (3, 1)])
def test_bingham_densities_are_right_in_the_last_of_many_rows(dim, skipped, dtype):
    axes = np.stack([frame(dim, seed)[skipped:] for seed in range(4)])
    kappa, x = 9 * random_axes(axes.shape[:2]), random_axes((17_000, dim))
    found = np.asarray(nw.Bingham.from_axes(axes, kappa).log_prob(x[:, None]))
    exponent = np.sum(kappa * np.einsum("kji,ni->nkj", axes, x) ** 2, axis=-1)
    assert_allclose(found - found[0], exponent - exponent[0], atol=1e-4)
