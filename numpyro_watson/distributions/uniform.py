"""The uniform distribution of an axis."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution
from numpyro.distributions.util import validate_sample

from numpyro_watson.distributions.arguments import (
    check_sample_shape,
    check_second_moment,
    check_value,
)
from numpyro_watson.distributions.constraints import projective
from numpyro_watson.distributions.transforms import refuse_mean_as_start
from numpyro_watson.geometry import log_sphere_area, normalize, unit_rows
from numpyro_watson.inputs.arrays import float_dtype
from numpyro_watson.inputs.checks import check_count, check_key
from numpyro_watson.inputs.promotion import usual_promotion


@usual_promotion
class ProjectiveUniform(Distribution):
    """The uniform distribution of an axis in R^dim: the Watson distribution at κ = 0.

    Its density is one over the area of the whole sphere. Its event shape is ``(dim,)``, and its
    batch shape ``()``; use ``expand`` or a plate for a batch.

    >>> print(f"{ProjectiveUniform(3).entropy():.4f}")  # log 4π
    2.5310
    """

    arg_constraints: ClassVar[dict] = {}
    support = projective

    def __init__(self, dim: int, *, validate_args: bool | None = None) -> None:
        super().__init__((), (check_count("dim", dim, minimum=2),), validate_args=validate_args)

    @property
    def dim(self) -> int:
        return self.event_shape[0]

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        shape = check_sample_shape(self, key, sample_shape, float_dtype())
        return normalize(jax.random.normal(check_key(key), (*shape, self.dim)))

    @validate_sample
    def log_prob(self, value: ArrayLike) -> Array:
        x = check_value(value, self.dim)
        _, good = unit_rows(x)
        return jnp.where(good, -log_sphere_area(self.dim), jnp.nan).astype(x.dtype)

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
        check_second_moment(self, float_dtype())
        return jnp.eye(self.dim) / self.dim

    def entropy(self) -> Array:
        return jnp.full(self.batch_shape, log_sphere_area(self.dim), float)
