"""Dirichlet draws with no loop.

``jax.random.gamma`` can loop for ever on CPU in float32 (seen with JAX 0.10.2, about once in a few
thousand sweeps), and a sampler must not hang.
"""

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_watson.distributions.draws import as_normal
from numpyro_watson.special.quadrature import log1pmx

_TRIES = 14  # each fails less than 5% of the time, so all do less often than 1e-18
NUM_LEVELS = 2 * _TRIES + 1


def sample_dirichlet(levels: Array, alpha: Array) -> Array:
    """Weights (K,) from uniform `levels` (NUM_LEVELS, K), by Marsaglia and Tsang's Gamma method.

    None is below the least normal float.
    """
    z, log_levels = as_normal(levels[:_TRIES]), jnp.log(levels[_TRIES:])
    # Gamma(α) is Gamma(α + 1) · U^(1/α), in logarithms because a small α underflows.
    d = alpha + 2 / 3
    y = z / jnp.sqrt(9 * d)
    # Their log acceptance ratio z²/2 + d (1 − v + log v), v = (1 + y)³, without its large terms.
    log_ratio = 3 * d * (log1pmx(y, 1 + y) + y**2 / 2 - y**3 / 3)
    first = jnp.argmax((y > -1) & (log_ratio > log_levels[1:]), axis=0)
    accepted = jnp.sum(jnp.where(jnp.arange(_TRIES)[:, None] == first, y, 0), axis=0)
    weights = jax.nn.softmax(jnp.log(d) + 3 * jnp.log1p(accepted) + log_levels[0] / alpha)
    return jnp.maximum(weights, jnp.finfo(alpha.dtype).tiny)
