"""The laws in the ready models: the weights beside a background, and the rows."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import (
    CategoricalProbs,
    Distribution,
    Independent,
    MixtureSameFamily,
    biject_to,
    constraints,
)
from numpyro.distributions.transforms import ParameterFreeTransform, StickBreakingTransform

from numpyro_watson.bayes.problem import unexpanded
from numpyro_watson.bayes.table import mixture_log_density
from numpyro_watson.distributions import Watson
from numpyro_watson.families.components import Parameters
from numpyro_watson.families.family import Family
from numpyro_watson.geometry import as_real, product
from numpyro_watson.linalg.scatter import host_spectrum
from numpyro_watson.special.kummer import log_density
from numpyro_watson.tables.rows import dense_rows
from numpyro_watson.tracing import is_traced, usual_promotion

# The prior of the components' weights in a mixture whose background takes the rest.
#
# The site ``weights`` is then latent as users see it, so ``Predictive`` and ``log_likelihood`` can
# take any sampler's draws.

_ROUNDING = 1e-6  # as in NumPyro's simplex


def with_remainder(weights: Array) -> Array:
    """Weights (..., K + 1) that sum to one. The last is positive, even if lost in rounding."""
    rest = 1 - jnp.sum(weights, axis=-1, keepdims=True)
    return jnp.concatenate([weights, jnp.maximum(rest, jnp.finfo(rest.dtype).eps / 4)], axis=-1)


class _Subsimplex(constraints.ParameterFreeConstraint):
    """Vectors that are not negative, and sum to one or less."""

    event_dim = 1

    def __call__(self, x: Any) -> Any:
        return (x >= 0).all(axis=-1) & (x.sum(axis=-1) < 1 + _ROUNDING)

    def feasible_like(self, prototype: Array) -> Array:
        return jnp.full_like(prototype, 1 / (prototype.shape[-1] + 1))


@usual_promotion
class _SubsimplexTransform(ParameterFreeTransform):
    """Stick-breaking, without the last piece."""

    domain = constraints.real_vector
    codomain = _Subsimplex()

    def __call__(self, x: Array) -> Array:
        return StickBreakingTransform()(x)[..., :-1]

    def _inverse(self, y: Array) -> Array:
        return StickBreakingTransform().inv(with_remainder(jnp.asarray(y)))

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: Any = None) -> Array:
        whole = StickBreakingTransform()
        return whole.log_abs_det_jacobian(x, whole(x))


biject_to.register(_Subsimplex, lambda constraint: _SubsimplexTransform())


@usual_promotion
class ComponentWeights(Distribution):
    """The first K of the K + 1 weights that `prior` draws."""

    arg_constraints: ClassVar[dict] = {}
    pytree_data_fields = ("prior",)
    support = _Subsimplex()

    def __init__(self, prior: Distribution) -> None:
        self.prior = prior
        super().__init__(prior.batch_shape, (prior.event_shape[0] - 1,))

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.prior.sample(key, sample_shape)[..., :-1]

    def log_prob(self, value: Array) -> Array:
        return self.prior.log_prob(with_remainder(jnp.asarray(value)))

    @property
    def has_rsample(self) -> bool:
        return self.prior.has_rsample

    @property
    def mean(self) -> Array:
        return self.prior.mean[..., :-1]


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
