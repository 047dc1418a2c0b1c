"""Coordinates in R^(p−1) for the sphere in R^p, laid out about one axis."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import constraints
from numpyro.distributions.transforms import Transform

from numpyro_watson.distributions.constraints import projective
from numpyro_watson.geometry import general_position, reflect, renormalize
from numpyro_watson.inputs.promotion import usual_promotion
from numpyro_watson.special.quadrature import log_mean_decay

_NEARLY_OPPOSITE = -0.9  # a cosine


@usual_promotion
class Chart(Transform):
    """Maps y to the point at the angle θ from `loc`, in y's direction, where

        cos²(θ/2) = exp(−r²),  r = scale · |y| / 2.

    Near `loc`, θ is scale · |y|. Out to θ = 90° the chart stretches no direction more than 1.4
    times another, so a round posterior stays nearly round. It reaches every point but −loc, and a
    diffuse law has normal tails in it, where a stereographic chart gives it Cauchy's.

    Args:
        loc: unit vectors (..., p).
        scale: radians (...).
    """

    domain = constraints.real_vector
    codomain = projective

    def __init__(self, loc: Any, scale: Any) -> None:
        self.loc, self.scale = loc, scale

    def __call__(self, x: Array) -> Array:
        half = x * (self.scale[..., None] / 2)
        square = jnp.sum(half**2, axis=-1, keepdims=True)
        tangent = 2 * half * jnp.exp((log_mean_decay(square) - square) / 2)
        local = jnp.concatenate([2 * jnp.exp(-square) - 1, tangent], axis=-1)
        first, second = self._mirrors()
        return renormalize(reflect(reflect(local, first), second))

    def _inverse(self, y: Array) -> Array:
        first, second = self._mirrors()
        local = reflect(reflect(renormalize(jnp.asarray(y)), second), first)
        cos, tangent = local[..., :1], local[..., 1:]
        # −loc itself has no direction, and goes to a point that rounding cannot tell from it.
        is_opposite = (cos < 0) & (jnp.sum(tangent**2, axis=-1, keepdims=True) == 0)
        tangent = jnp.where(is_opposite, jnp.finfo(cos.dtype).eps, tangent)
        sin2, larger = jnp.sum(tangent**2, axis=-1, keepdims=True), 1 + jnp.abs(cos)
        tan2 = jnp.where(cos < 0, larger**2 / jnp.where(cos < 0, sin2, 1), sin2 / larger**2)
        square = jnp.log1p(tan2)  # of half the angle
        return tangent * jnp.exp((square - log_mean_decay(square)) / 2) / self.scale[..., None]

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: Any = None) -> Array:
        """The logarithm of the sphere's area to a unit of volume in the chart."""
        size = x.shape[-1]
        square = jnp.sum(x**2, axis=-1) * (self.scale / 2) ** 2
        return size * (jnp.log(self.scale) - square / 2) + (size - 2) / 2 * log_mean_decay(square)

    def _mirrors(self) -> tuple[Array, Array]:
        """Two reflections, which in turn take the first coordinate axis to `loc`.

        No frame is continuous in `loc` over the whole sphere. This one breaks on a small circle in
        general position, which a latent `loc` is unlikely to meet.
        """
        loc, dim = jnp.asarray(self.loc), self.loc.shape[-1]
        pole = general_position(1, dim, loc.dtype)[0]
        is_opposite = jnp.sum(loc * pole, axis=-1, keepdims=True) < _NEARLY_OPPOSITE
        pole = jnp.where(is_opposite, -pole, pole)
        return pole + np.eye(1, dim, dtype=loc.dtype)[0], pole + loc

    def forward_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return *self._batch_shape(shape), shape[-1] + 1

    def inverse_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return *self._batch_shape(shape), shape[-1] - 1

    def _batch_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return jnp.broadcast_shapes(shape[:-1], self.loc.shape[:-1], self.scale.shape)

    def tree_flatten(self) -> Any:
        return (self.loc, self.scale), (("loc", "scale"), {})

    def eq(self, other: object, static: bool = False) -> Any:
        if not isinstance(other, Chart):
            return False
        if static:
            return self.loc is other.loc and self.scale is other.scale
        return jnp.array_equal(self.loc, other.loc) & jnp.array_equal(self.scale, other.scale)
