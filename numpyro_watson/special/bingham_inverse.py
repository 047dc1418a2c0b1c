"""From the eigenvalues of a scatter matrix to the Bingham law that has them as its moments."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from numpyro_watson.geometry import MAX_UNROLLED_DIM
from numpyro_watson.inputs.promotion import usual_promotion
from numpyro_watson.special.batching import in_turn
from numpyro_watson.special.bingham import BinghamMoments, bingham_moments

# By the bytes of a float. The start is within a third of the answer, in the Fisher metric.
_NEWTON_STEPS = {4: 3, 8: 4}


@jax.custom_jvp
def invert_moments(spreads: Array) -> Array:
    """The gaps (..., p), the first of them zero, at which E[xⱼ²] = `spreads`.

    The spreads are positive and in falling order. The first is taken as one less the others.
    """
    dim = spreads.shape[-1]
    # A tight law is normal across its axis. A diffuse one needs (p + 2) / p times those gaps.
    inverse = 0.5 / spreads
    start = (inverse - inverse[..., :1]) * (1 + 2 * spreads * (dim * spreads).clip(max=1))

    def newton(_: Array, gaps: Array) -> Array:  # on 1 / E[xⱼ²], which is nearly linear in the gap
        law = bingham_moments(gaps)
        return jnp.maximum(gaps + _step(law, law.mean / spreads - 1), 0)

    return lax.fori_loop(0, _NEWTON_STEPS[spreads.dtype.itemsize], newton, start)


@invert_moments.defjvp
@usual_promotion
def _invert_moments_jvp(primals: Any, tangents: Any) -> Any:
    gaps = invert_moments(*primals)
    law = bingham_moments(gaps)
    return gaps, _step(law, -tangents[0] / law.mean, solve=jnp.linalg.solve)


def _solve_in_turn(matrix: Array, columns: Array) -> Array:
    both = jnp.concatenate([matrix, columns], axis=-1)
    return in_turn(lambda both: jnp.linalg.solve(both[..., :-1], both[..., -1:]), both)


def _step(law: BinghamMoments, fall: Array, solve: Any = _solve_in_turn) -> Array:
    """The change in the gaps that lowers each mean but the first by the fraction `fall`."""
    mean, fall = law.mean[..., 1:], fall[..., 1:]
    matrix = law.covariance[..., 1:, 1:] / mean[..., :, None] / mean[..., None, :]
    if law.mean.shape[-1] > MAX_UNROLLED_DIM:
        scaled = solve(matrix, fall[..., None])[..., 0]
    elif law.mean.shape[-1] == 2:
        scaled = fall / matrix[..., 0]
    else:  # Cramer's rule, since LAPACK is slow on many tiny systems
        own, cross = jnp.diagonal(matrix, axis1=-2, axis2=-1), matrix[..., 0, 1:]
        scaled = (own * fall[..., ::-1])[..., ::-1] - cross * fall[..., ::-1]
        scaled /= own[..., :1] * own[..., 1:] - cross**2
    return jnp.concatenate([jnp.zeros_like(mean[..., :1]), scaled / mean], axis=-1)
