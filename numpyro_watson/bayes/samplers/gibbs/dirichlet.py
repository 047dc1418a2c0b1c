"""Draws from a Dirichlet distribution in a fixed number of steps.

``jax.random.gamma`` can loop for ever on CPU in float32 (with JAX 0.10.2, about once in a few
thousand Gibbs iterations), and a sampler must not hang. So each Gamma variate here is the first
accepted of a fixed number of proposals.
"""

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_watson.distributions.draws import as_normal
from numpyro_watson.special.quadrature import log1pmx

# Each proposal is rejected with probability under 5%, so all of them with probability under 1e-18.
_TRIES = 14
NUM_LEVELS = 2 * _TRIES + 1


def sample_dirichlet(levels: Array, alpha: Array) -> Array:
    """Draw weights (K,) from Dirichlet(`alpha`), by Marsaglia and Tsang's Gamma method.

    `levels` (NUM_LEVELS, K) are uniform random numbers. No weight is returned below the smallest
    positive normal float.
    """
    z, log_levels = as_normal(levels[:_TRIES]), jnp.log(levels[_TRIES:])
    # A Gamma(α) variate is Gamma(α + 1) · U^(1/α) for a uniform U. That product underflows for
    # small α, so it is formed in logarithms.
    d = alpha + 2 / 3
    y = z / jnp.sqrt(9 * d)
    # Marsaglia and Tsang's log acceptance ratio is z²/2 + d (1 − v + log v), with v = (1 + y)³. In
    # this form its large terms have been cancelled algebraically.
    log_ratio = 3 * d * (log1pmx(y, 1 + y) + y**2 / 2 - y**3 / 3)
    first = jnp.argmax((y > -1) & (log_ratio > log_levels[1:]), axis=0)
    accepted = jnp.sum(jnp.where(jnp.arange(_TRIES)[:, None] == first, y, 0), axis=0)
    weights = jax.nn.softmax(jnp.log(d) + 3 * jnp.log1p(accepted) + log_levels[0] / alpha)
    return jnp.maximum(weights, jnp.finfo(alpha.dtype).tiny)
