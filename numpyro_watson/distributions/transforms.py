"""What lets NumPyro's samplers and guides treat an axis as a latent variable."""

import math
from typing import Any

import jax.numpy as jnp
import numpyro.primitives
from jax import Array
from numpyro.distributions import biject_to, constraints
from numpyro.distributions.transforms import Transform
from numpyro.infer import init_to_mean

from numpyro_watson.distributions.constraints import complex_projective, projective
from numpyro_watson.geometry import as_complex, as_real, renormalize
from numpyro_watson.inputs.promotion import usual_promotion


@usual_promotion
class ProjectiveTransform(Transform):
    """Maps z in R^p to the direction of z + 1, and gives the spare radius a density of its own.

    No smooth bijection reaches the sphere, so the sampler runs on (direction, radius) and the
    radius is discarded. Its law is proper and normalised, so evidence bounds stay valid. It is
    log-normal about √p, which keeps the sampler from the origin, where the direction changes
    without bound, and gives each coordinate the unit scale that NumPyro's defaults expect. The
    shift by 1 puts z = 0, where ``init_to_feasible`` starts, on that shell.
    """

    domain = constraints.real_vector
    codomain = projective

    def __call__(self, x: Array) -> Array:
        return renormalize(jnp.asarray(x + 1.0))

    def _inverse(self, y: Array) -> Array:
        y = jnp.asarray(y)
        return y * math.sqrt(y.shape[-1]) - 1

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: Any = None) -> Array:
        """log(density of the radius r) − (p − 1) log r."""
        dim = x.shape[-1]
        # A thicker shell is a funnel, and diverges once its width passes a coordinate's spread.
        # A thinner one takes more leapfrog steps to go round.
        width = (100 + 4 * dim) ** -0.5
        excess = jnp.log(jnp.mean((x + 1) ** 2, axis=-1)) / 2  # log(r / √p)
        constant = math.log(width * math.sqrt(2 * math.pi)) + dim / 2 * math.log(dim)
        return -((excess / width) ** 2) / 2 - dim * excess - constant

    def tree_flatten(self) -> Any:
        return (), ((), {})

    def eq(self, other: object, static: bool = False) -> bool:
        return type(other) is type(self)


@usual_promotion
class ComplexProjectiveTransform(ProjectiveTransform):
    """The same map from R^2p, whose two halves become an axis's real and imaginary parts."""

    codomain = complex_projective

    def __call__(self, x: Array) -> Array:
        return as_complex(super().__call__(x))

    def _inverse(self, y: Array) -> Array:
        return super()._inverse(as_real(jnp.asarray(y)))

    def forward_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return *shape[:-1], shape[-1] // 2

    def inverse_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return *shape[:-1], 2 * shape[-1]


biject_to.register(projective, lambda constraint: ProjectiveTransform())
biject_to.register(complex_projective, lambda constraint: ComplexProjectiveTransform())


def refuse_mean_as_start() -> None:
    """Send ``init_to_mean`` to its fallback, the median, since an axis's mean of 0 is no axis.

    NumPyro falls back when `mean` raises. It has no public way to tell who is asking.
    """
    for handler in getattr(numpyro.primitives, "_PYRO_STACK", ()):
        strategy = getattr(handler, "substitute_fn", None)
        if getattr(strategy, "func", strategy) is init_to_mean:
            raise NotImplementedError("the mean of an axis is zero, so init_to_mean cannot use it")
