"""A Watson law stretched as an angular Gaussian is, which serves as an oval factor in a guide.

The angular Gaussian is the uniform law carried through a linear map. As a guide it fails for any
posterior that is at all tight: its tails fall only as a power of the angle, so the evidence bound
is best for a factor that is far too narrow. Carrying a Watson law through the same map keeps the
oval shape and the pathwise derivatives, and gives normal tails. At κ = 0 it is the angular
Gaussian.
"""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.distributions import Distribution, constraints

import numpyro_watson.distributions.watson_formulas as formulas
from numpyro_watson.distributions.angular_formulas import inverse_of
from numpyro_watson.distributions.angular_priors import lower_triangle
from numpyro_watson.distributions.constraints import projective
from numpyro_watson.geometry import dot, product, renormalize
from numpyro_watson.inputs.promotion import usual_promotion

# Until a guide's axis has settled, the gradient of its stretch is all noise. So the logarithms of
# the stretches are held to this root mean square, which at p = 3 allows an oval of 150 to 1.
_MAX_LOG_STRETCH = 2.5
_NUM_SQUARINGS = 3


@usual_promotion
class StretchedWatson(Distribution):
    """The direction of L w, where w is Watson about the axis that L takes to `loc`.

    Args:
        loc: unit vectors (..., p).
        concentration: the κ (...) of w.
        stretch, inverse: L (..., p, p), whose determinant is one, and its inverse.
    """

    arg_constraints: ClassVar = {
        "loc": projective,
        "concentration": constraints.real,
        "stretch": constraints.real_matrix,
        "inverse": constraints.real_matrix,
    }
    reparametrized_params: ClassVar = list(arg_constraints)
    support = projective

    def __init__(self, loc: Array, concentration: Array, stretch: Array, inverse: Array) -> None:
        self.loc, self.concentration = jnp.asarray(loc), jnp.asarray(concentration)
        self.stretch, self.inverse = stretch, inverse
        super().__init__(self.concentration.shape, self.loc.shape[-1:], validate_args=False)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        centre, shape = renormalize(self._undone(self.loc)), (*sample_shape, *self.batch_shape)
        draws = formulas.sample(key, centre, self.concentration, shape)
        return renormalize(dot(self.stretch, draws[..., None, :]))

    def log_prob(self, value: Array) -> Array:
        centre, undone = renormalize(self._undone(self.loc)), self._undone(renormalize(value))
        log_jacobian = undone.shape[-1] / 2 * jnp.log(dot(undone, undone))
        return formulas.log_prob(centre, self.concentration, renormalize(undone)) - log_jacobian

    def _undone(self, x: Array) -> Array:
        return dot(self.inverse, x[..., None, :])


def stretches(loc: Array, entries: Array) -> tuple[Array, Array]:
    """Return the map L of a guide's parameter `entries` (..., p (p + 1) / 2, 1), and its inverse.

    L is exp(S), for the part S of the symmetric matrix of `entries` that changes neither `loc` nor
    the area about it. So κ alone sets the factor's size, and no tilt of an oval is hard to learn.
    """
    dim, entries = loc.shape[-1], jnp.asarray(entries)
    if entries.shape[-1] == dim:  # saved by release 0.3, whose map was triangular
        log_det = jnp.trace(entries, 0, -2, -1)[..., None, None] / dim**0.5
        triangle = lower_triangle(entries / dim**0.5, 1) / jnp.exp(log_det / dim)
        return triangle, inverse_of(triangle)
    low, high = np.sort(np.indices((dim, dim)), axis=0)
    identity, loc = np.eye(dim, dtype=entries.dtype), renormalize(lax.stop_gradient(loc))
    across = identity - loc[..., :, None] * loc[..., None, :]
    # Adam moves all the entries about equally, and their noise would add up as √p does.
    logs = entries[..., high * (high + 1) // 2 + low, 0] * (1.25 / dim**0.5)
    logs = product(product(across, logs), across)
    logs -= across * jnp.trace(logs, 0, -2, -1)[..., None, None] / (dim - 1)
    mean_square = jnp.sum(logs**2, axis=(-2, -1), keepdims=True) / (dim - 1)
    logs /= jnp.sqrt(1 + mean_square / _MAX_LOG_STRETCH**2)

    # JAX's expm solves a system for each matrix, which is slow in a plate of many axes.
    step = jnp.stack([logs, -logs]) / 2**_NUM_SQUARINGS
    both = identity + step / 4
    for order in (3, 2, 1):
        both = identity + product(step, both) / order
    for _ in range(_NUM_SQUARINGS):
        both = product(both, both)
    return both[0], both[1]
