"""The prior of the components' weights in a mixture whose background takes the rest.

The site ``weights`` is then latent as users see it, so ``Predictive`` and ``log_likelihood`` can
take any sampler's draws.
"""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array
from numpyro.distributions import Distribution, biject_to, constraints
from numpyro.distributions.transforms import ParameterFreeTransform, StickBreakingTransform

from numpyro_watson.inputs.promotion import usual_promotion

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
