"""The ready models' laws for their rows, with densities that are cheap to differentiate."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import CategoricalProbs, Independent, MixtureSameFamily

from numpyro_watson.bayes.models.problem import unexpanded
from numpyro_watson.bayes.models.table import mixture_log_density
from numpyro_watson.distributions import Watson
from numpyro_watson.families.components import Parameters
from numpyro_watson.families.family import Family
from numpyro_watson.geometry import as_real, product
from numpyro_watson.inputs.checks import is_traced
from numpyro_watson.inputs.promotion import usual_promotion
from numpyro_watson.linalg.scatter import host_spectrum
from numpyro_watson.special.kummer import log_density
from numpyro_watson.tables.rows import dense_rows


@usual_promotion
class WatsonRows(Independent):
    """All n rows of one Watson law as one event, whose density needs only their scatter matrix."""

    def __init__(self, loc: Array, kappa: Array, num_rows: int) -> None:
        super().__init__(Watson(loc, kappa).expand((num_rows,)), 1, validate_args=False)

    def log_prob(self, value: Any) -> Array:
        num_rows, dim = self.event_shape
        if is_traced(value) or np.shape(value) != self.event_shape or num_rows <= dim:
            return super().log_prob(value)
        # This runs once, on the host, while the gradient is being compiled.
        values, vectors = host_spectrum(value)
        values /= values.sum()
        # In the eigenbasis both means are sums of positive terms, and keep their digits.
        watson = unexpanded(self.base_dist)
        squares = product(watson.loc, vectors.T) ** 2
        squares /= jnp.sum(squares)
        t, s = jnp.sum(squares * values), jnp.sum(squares * (1 - values))
        return num_rows * _log_density(dim, jnp.asarray(watson.concentration, t.dtype), t, s)


_log_density = jax.jit(log_density, static_argnums=0)


@usual_promotion
class MixtureRow(MixtureSameFamily):
    """A mixture whose density at n rows takes one matrix product, not an n × K × p array."""

    pytree_data_fields = ("_law",)
    pytree_aux_fields = ("_family",)
    _family: Any = None

    def __init__(self, family: Family, law: Parameters) -> None:
        self._family, self._law = family, law
        mixing = CategoricalProbs(law.weights, validate_args=False)
        super().__init__(mixing, family.law(law), validate_args=False)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        if self._family is None or self.batch_shape or jnp.ndim(value) != 2:
            return super().log_prob(value)
        num_parts, x = self._family.num_parts, jnp.asarray(value)
        x = (x if num_parts == 1 else as_real(x)).astype(jnp.result_type(x.real, self._law.kappa))
        return mixture_log_density(self._family, self._law, dense_rows(x.T, num_parts))


WatsonMixtureRow = MixtureRow  # its name in released pickles of traces, which hold no family
