"""The tails that traced tests and cones use, against SciPy's."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import chdtrc, chdtri, fdtri

from numpyro_watson.special.tails import chi_squared_tail, f_quantile


@pytest.mark.parametrize("freedom", [2, 5, 54, 199, 200, 5049, 5e5])
def test_the_tail_of_chi_squared(freedom, dtype):
    statistic = np.r_[0, chdtri(freedom, [0.999, 0.5, 0.05, 1e-3, 1e-12]), 1e30].astype(dtype)
    found = jax.jit(chi_squared_tail, static_argnums=0)(freedom, statistic)
    assert_allclose(found, chdtrc(freedom, statistic.astype(float)), rtol=2e-4)


@pytest.mark.parametrize("prob", [0.5, 0.95, 0.999])
def test_the_quantiles_of_f(prob, dtype, tol):
    above, below = np.meshgrid([1, 1.7, 2, 30, 1e4], [1, 2.5, 9, 200, 1e7])
    found = f_quantile(*jax.numpy.asarray([above, below], dtype), prob)
    assert_allclose(found, fdtri(above, below, prob), rtol=tol(1e-4, 1e-6))
    assert np.isnan(f_quantile(2.0, jax.numpy.asarray([0, -3], dtype), prob)).all()
