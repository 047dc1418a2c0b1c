"""The ready models' laws for their rows, with densities that are cheap to differentiate."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.distributions import CategoricalProbs, Independent, MixtureSameFamily

from numpyro_watson.bayes.models.problem import unexpanded
from numpyro_watson.distributions import Watson
from numpyro_watson.families.components import Parameters
from numpyro_watson.families.family import Family
from numpyro_watson.inputs.checks import is_traced
from numpyro_watson.inputs.promotion import usual_promotion
from numpyro_watson.runtime.padding import capacity
from numpyro_watson.runtime.programs import Work, compiled
from numpyro_watson.special.kummer import log_density
from numpyro_watson.tables.rows import DenseRows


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
        values, vectors = _eigenpairs(value)
        values /= values.sum()
        # In the eigenbasis both means are sums of positive terms, and keep their digits.
        watson = unexpanded(self.base_dist)
        squares = jnp.matmul(watson.loc, vectors, precision="highest") ** 2
        squares /= jnp.sum(squares)
        t, s = jnp.sum(squares * values), jnp.sum(squares * (1 - values))
        return num_rows * _log_density(dim, jnp.asarray(watson.concentration, t.dtype), t, s)


def _eigenpairs(x: Any) -> tuple[np.ndarray, np.ndarray]:
    """Of Σ x xᵀ, for concrete rows."""
    rows = np.asarray(x, float)
    values, vectors = np.linalg.eigh(rows.T @ rows)
    return np.maximum(values, 0), vectors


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
        return mixture_log_density(self._family, self._law, value)


WatsonMixtureRow = MixtureRow  # its name in released pickles of traces, which hold no family


@jax.jit
def mixture_log_density(family: Family, parameters: Parameters, x: Array) -> Array:
    """The log-density (n,) of unit rows."""
    dtype = jnp.result_type(x, parameters.loc)
    law = jax.tree.map(lambda leaf: leaf.astype(dtype), parameters)
    law = law._replace(weights=jnp.maximum(law.weights, jnp.finfo(dtype).tiny))
    with jax.default_matmul_precision("highest"):
        logits = family.log_joint(family.mixture(law), DenseRows(x.T.astype(dtype)))
    return jax.nn.logsumexp(logits, axis=0) - family.offset


class WeightedRows(NamedTuple):
    """Unit rows with weights, which stand for a table in a program that serves other tables too."""

    x: Any
    weight: Any

    @classmethod
    def padded(cls, x: Any) -> "WeightedRows":
        """Concrete rows are repeated with weight zero, up to the table's capacity."""
        if is_traced(x):
            return cls(x, np.ones(len(x), x.dtype))
        index = np.arange(capacity(*x.shape))
        return cls(x[index % len(x)], (index < len(x)).astype(x.dtype))

    @classmethod
    def for_one_law(cls, x: Any) -> "WeightedRows":
        """A single Watson law's likelihood is that of p rows: the scatter matrix's eigenvectors."""
        if is_traced(x) or len(x) <= x.shape[1]:
            return cls.padded(x)
        values, vectors = _eigenpairs(x)
        return cls(vectors.T.astype(x.dtype), (values * len(x) / values.sum()).astype(x.dtype))

    def log_likelihood(self, family: Family, parameters: Parameters) -> Array:
        return jnp.sum(self.weight * mixture_log_density(family, parameters, self.x))


def log_densities(family: Family, laws: Parameters, x: Any, is_total: bool = False) -> np.ndarray:
    """Of concrete unit rows under each of the `laws`: (draws, n), or (draws,) if `is_total`."""
    table = WeightedRows.padded(x)
    work = Work(len(table.x), family.dim, laws.weights.shape[1], is_repeated=True)
    found = np.asarray(compiled(_log_densities, work, 3)(family, laws, table, is_total))
    return found if is_total else found[:, : len(x)]


def _log_densities(family: Family, laws: Parameters, table: WeightedRows, is_total: bool) -> Array:
    def one(law: Parameters) -> Array:
        each = mixture_log_density(family, law, table.x)
        return jnp.sum(table.weight * each) if is_total else each

    return lax.map(one, laws)
