"""Tail areas and quantiles for tests and cones: SciPy's, unless the values are JAX's.

JAX's own incomplete gamma and beta functions subtract large logarithms, and so lose all of
float32's digits at the degrees of freedom of a long or a wide table.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array, lax
from jax.scipy.special import erfc, gammaincc

_MANY_DEGREES = 200  # from which Temme's first term is right to 1e-6
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(96)
_REACH = 5.0  # of u below: 74 standard deviations


def chi_squared_tail(freedom: float, statistic: Any) -> Any:
    """The chance that χ² exceeds the `statistic`."""
    if not isinstance(statistic, Array):
        return scipy.special.chdtrc(freedom, np.asarray(statistic, float))
    if freedom < _MANY_DEGREES:
        return gammaincc(freedom / 2, statistic / 2)
    # Temme's uniform expansion, in m and k, where m − log(1 + m) = m² (1/2 + m k).
    m = ((statistic - freedom) / freedom).clip(-0.999, 1e3)
    series = jnp.polyval(np.array([(-1) ** j / j for j in range(20, 2, -1)], m.dtype), m)
    k = jnp.where(abs(m) < 0.3, series, (m - jnp.log1p(m) - m**2 / 2) / m**3)
    root = jnp.sqrt(1 + 2 * m * k)
    z = m * root * freedom**0.5 / 2
    return erfc(z) / 2 + jnp.exp(-(z**2)) * 2 * k / (root * (root + 1) * (np.pi * freedom) ** 0.5)


def f_quantile(above: Any, below: Any, prob: float) -> Any:
    """That of F on these degrees of freedom, or NaN unless both are positive."""
    if not isinstance(below, Array):
        return scipy.special.fdtri(np.asarray(above, float), np.asarray(below, float), prob)
    return _f_quantile(*jnp.broadcast_arrays(above / 2, below / 2), prob)


@jax.jit
def _f_quantile(a: Array, b: Array, prob: float) -> Array:
    """Bisect on the area under the density of z = log F, whose mode is zero, at z = s sinh u."""
    scale = jnp.where(jnp.minimum(a, b) > 0, jnp.sqrt(1 / a + 1 / b), jnp.nan)
    nodes, weights = (v.reshape(-1, *[1] * a.ndim).astype(a.dtype) for v in (_NODES, _WEIGHTS))

    def area_beyond(start: Array) -> Array:
        u = start + (_REACH - start) * (nodes + 1) / 2
        z = scale * jnp.sinh(u) * jnp.sign(b - a + (a == b))  # 1/F swaps the two, to keep digits
        low, both = jnp.minimum(a, b), a + b
        far = jnp.logaddexp(jnp.log1p(-low / both), jnp.log(low / both) + z)
        fall = both * jnp.where(z < 1, jnp.log1p(low / both * jnp.expm1(z)), far) - low * z
        return (_REACH - start) * jnp.sum(weights * jnp.cosh(u) * jnp.exp(-fall), axis=0)

    def halve(count: Array, u: Array) -> Array:
        return u + _REACH / 2 * 0.5 ** count.astype(u.dtype) * jnp.sign(area_beyond(u) - wanted)

    wanted = (1 - prob) * area_beyond(jnp.full_like(a, -_REACH))
    u = lax.fori_loop(0, jnp.finfo(a.dtype).nmant, halve, jnp.zeros_like(a))
    return jnp.exp(scale * jnp.sinh(u))
