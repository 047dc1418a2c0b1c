"""The ready models' laws for their rows, with densities that are cheap to differentiate."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import CategoricalProbs, Independent, MixtureSameFamily

from numpyro_watson.bayes.problem import unexpanded
from numpyro_watson.distributions import Watson
from numpyro_watson.em.e_step import log_joint_density
from numpyro_watson.em.model import Components, Model
from numpyro_watson.geometry import renormalize
from numpyro_watson.inputs.checks import is_traced
from numpyro_watson.special.kummer import log_density, log_ring_area
from numpyro_watson.tables.rows import DenseRows


class WatsonRows(Independent):
    """All n rows of one Watson law as one event, whose density needs only their scatter matrix."""

    def __init__(self, loc: Array, kappa: Array, num_rows: int) -> None:
        super().__init__(Watson(loc, kappa).expand((num_rows,)), 1, validate_args=False)

    def log_prob(self, value: Any) -> Array:
        num_rows, dim = self.event_shape
        if is_traced(value) or np.shape(value) != self.event_shape or num_rows <= dim:
            return super().log_prob(value)
        # This runs once, on the host, while the gradient is being compiled.
        rows = np.asarray(value, float)
        values, vectors = np.linalg.eigh(rows.T @ rows)
        values = np.maximum(values, 0) / values.sum()
        # In the eigenbasis both means are sums of positive terms, and keep their digits.
        watson = unexpanded(self.base_dist)
        squares = jnp.matmul(watson.loc, vectors, precision="highest") ** 2
        squares /= jnp.sum(squares)
        t, s = jnp.sum(squares * values), jnp.sum(squares * (1 - values))
        return num_rows * _log_density(dim, jnp.asarray(watson.concentration, t.dtype), t, s)


_log_density = jax.jit(log_density, static_argnums=0)


class WatsonMixtureRow(MixtureSameFamily):
    """A mixture whose density at n rows takes one matrix product, not an n × K × p array."""

    def __init__(self, weights: Array, loc: Array, kappa: Array) -> None:
        mixing = CategoricalProbs(weights, validate_args=False)
        super().__init__(mixing, Watson(loc, kappa), validate_args=False)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        if self.batch_shape or jnp.ndim(value) != 2:
            return super().log_prob(value)
        watson = self.component_distribution
        components = Components(self.mixing_distribution.probs, watson.loc, watson.concentration)
        return mixture_log_density(components, value)


@jax.jit
def mixture_log_density(components: Components, x: Array) -> Array:
    """The log-density (n,) of unit rows."""
    dtype = jnp.result_type(x, components.loc)
    weights, loc, kappa = (leaf.astype(dtype) for leaf in components)
    weights = jnp.maximum(weights, jnp.finfo(dtype).tiny)
    loc = renormalize(loc)
    log_joint = log_joint_density(Model(x.shape[1]), Components(weights, loc, kappa))
    with jax.default_matmul_precision("highest"):
        logits = log_joint(DenseRows(x.T.astype(dtype)))
    return jax.nn.logsumexp(logits, axis=0) - log_ring_area(x.shape[1])
