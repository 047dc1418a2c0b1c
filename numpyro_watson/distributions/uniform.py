"""The uniform distribution of an axis."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution
from numpyro.distributions.util import validate_sample

from numpyro_watson.checks import count, prng_key
from numpyro_watson.distributions.constraints import axial_value, projective
from numpyro_watson.distributions.transforms import refuse_mean_as_start
from numpyro_watson.geometry import log_sphere_area, normalize


class ProjectiveUniform(Distribution):
    """The uniform distribution of an axis in R^dim: the Watson distribution at κ = 0.

    Its density is one over the area of the whole sphere. Use ``expand`` or a plate for a batch.

    >>> print(f"{ProjectiveUniform(3).entropy():.4f}")  # log 4π
    2.5310
    """

    arg_constraints: ClassVar[dict] = {}
    support = projective

    def __init__(self, dim: int, *, validate_args: bool | None = None) -> None:
        super().__init__((), (count("dim", dim, minimum=2),), validate_args=validate_args)

    @property
    def dim(self) -> int:
        return self.event_shape[0]

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return normalize(jax.random.normal(prng_key(key), self.shape(tuple(sample_shape))))

    @validate_sample
    def log_prob(self, value: ArrayLike) -> Array:
        x = axial_value(value, self.dim)
        has_nan = jnp.any(jnp.isnan(x), axis=-1)
        return jnp.where(has_nan, jnp.nan, -log_sphere_area(self.dim)).astype(x.dtype)

    @property
    def mean(self) -> Array:
        refuse_mean_as_start()
        return jnp.zeros(self.shape())

    @property
    def variance(self) -> Array:
        return jnp.ones(self.shape()) / self.dim

    @property
    def second_moment(self) -> Array:
        """E[x xᵀ], of shape ``(dim, dim)``."""
        return jnp.eye(self.dim) / self.dim

    def entropy(self) -> Array:
        return jnp.full(self.batch_shape, log_sphere_area(self.dim), float)
