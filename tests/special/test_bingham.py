"""The Bingham normaliser against Kummer's function, Bessel's, and a finite sum, all in mpmath."""

from functools import cache

import jax
import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose

import numpyro_watson as nw
from numpyro_watson.special.bingham import invert_moments

gradient = jax.jit(jax.grad(nw.log_bingham_normalizer))
hessian = jax.jit(jax.hessian(nw.log_bingham_normalizer))


@cache
def cases():
    return list(oracle.bingham_cases(6))


def test_it_matches_independent_values(tol):
    for values, exact in cases():
        error = abs(float(nw.log_bingham_normalizer(values)) - exact)
        assert error < tol(2e-5, 1e-12) * max(abs(exact), 1), values


def test_a_batch_under_jit_has_each_ones_value(tol):
    values, exact = zip(*(case for case in cases() if len(case[0]) == 3), strict=True)
    found = jax.jit(nw.log_bingham_normalizer)(np.reshape(values, (2, -1, 3)))
    assert_allclose(found.ravel(), exact, rtol=tol(2e-5, 1e-12), atol=tol(2e-5, 1e-12))


@pytest.mark.parametrize("dim", [3, *(pytest.param(p, marks=pytest.mark.slow) for p in (4, 20))])
def test_derivatives_at_ties_are_watsons_moments(dim, tol):
    for kappa in (0.0, -7.0, 30.0, -1e6, 1e6):
        values, law = np.eye(dim)[1] * kappa, oracle.reference(0.5, dim / 2, kappa)
        across, others = law.complement / (dim - 1), np.arange(dim) != 1
        close = {"rtol": tol(2e-4, 1e-10)}
        assert_allclose(gradient(values), np.where(others, across, law.g), **close)
        # Across the axis the direction is uniform, which fixes the rest of the covariance.
        pair = (law.slope + law.complement**2) / (dim**2 - 1)
        expected = pair * (1 + 2 * np.eye(dim)) - across**2
        expected[1] = expected[:, 1] = np.where(others, -law.slope / (dim - 1), law.slope)
        scale = np.sqrt(np.outer(*[np.diag(expected)] * 2))
        assert_allclose(hessian(values) / scale, expected / scale, atol=tol(2e-4, 1e-10))


@pytest.mark.parametrize("dim", [2, 3, pytest.param(40, marks=pytest.mark.slow)])
def test_the_inverse_gives_back_the_gaps(dim, tol):
    rng = np.random.default_rng(0)
    gaps = np.sort(10 ** rng.uniform(-2, rng.uniform(0, 8, (300, 1)), (300, dim)))
    gaps[:, 0] = 0
    spreads = jax.jit(jax.vmap(gradient))(-gaps)
    error = (jax.jit(invert_moments)(spreads) - gaps) / (gaps + dim)
    assert np.abs(error).max() < tol(3e-5, 1e-11)


def test_the_largest_gap_has_laplaces_value(dtype):
    gap = float(np.finfo(dtype).max) / 2
    expected = np.log(2 * np.pi) + (np.log(np.pi) - np.log(gap)) / 2
    assert_allclose(nw.log_bingham_normalizer([0, 0, -gap]), expected, rtol=1e-5)


def test_bad_values_raise_or_give_nan_when_traced():
    for values, message in [([1.0], "p at least 2"), (2.0, "shape"), ([0, np.inf], "finite")]:
        with pytest.raises(ValueError, match=f"eigenvalues must .*{message}"):
            nw.log_bingham_normalizer(values)
    bad = np.array([[0, 1, np.nan], [0, 1, -np.inf]])
    assert np.isnan(jax.jit(nw.log_bingham_normalizer)(bad)).all()
