"""A Watson law stretched as an angular Gaussian is, which serves as an oval factor in a guide.

The angular Gaussian is the uniform law carried through a linear map. As a guide it fails for any
posterior that is at all tight: its tails fall only as a power of the angle, so the evidence bound
is best for a factor that is far too narrow. Carrying a Watson law through the same map keeps the
oval shape and the pathwise derivatives, and gives normal tails. At κ = 0 it is the angular
Gaussian.
"""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from numpyro.distributions import Distribution, constraints

import numpyro_watson.distributions.watson_formulas as formulas
from numpyro_watson.distributions.angular_formulas import inverse_of
from numpyro_watson.distributions.constraints import projective
from numpyro_watson.geometry import dot, renormalize
from numpyro_watson.inputs.promotion import usual_promotion


@usual_promotion
class StretchedWatson(Distribution):
    """The direction of L w, where w is Watson about the axis that L takes to `loc`.

    Args:
        loc: unit vectors (..., p).
        concentration: the κ (...) of w.
        stretch: L (..., p, p), lower triangular with a positive diagonal.
    """

    arg_constraints: ClassVar = {
        "loc": projective,
        "concentration": constraints.real,
        "stretch": constraints.lower_cholesky,
    }
    reparametrized_params: ClassVar = list(arg_constraints)
    support = projective

    def __init__(self, loc: Array, concentration: Array, stretch: Array) -> None:
        self.loc, self.concentration, self.stretch = map(jnp.asarray, (loc, concentration, stretch))
        super().__init__(self.concentration.shape, self.loc.shape[-1:], validate_args=False)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        centre, shape = renormalize(self._undone(self.loc)), (*sample_shape, *self.batch_shape)
        draws = formulas.sample(key, centre, self.concentration, shape)
        return renormalize(dot(self.stretch, draws[..., None, :]))

    def log_prob(self, value: Array) -> Array:
        centre, undone = renormalize(self._undone(self.loc)), self._undone(renormalize(value))
        log_det = jnp.sum(jnp.log(jnp.diagonal(self.stretch, 0, -2, -1)), axis=-1)
        log_jacobian = log_det + undone.shape[-1] / 2 * jnp.log(dot(undone, undone))
        return formulas.log_prob(centre, self.concentration, renormalize(undone)) - log_jacobian

    def _undone(self, x: Array) -> Array:
        return dot(inverse_of(self.stretch), x[..., None, :])
