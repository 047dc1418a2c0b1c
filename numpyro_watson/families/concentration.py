"""From the spread of rows about an axis to κ, and the choice between a cap and a girdle."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from numpyro_watson.special.inverse import invert
from numpyro_watson.special.kummer import log_density, watson_shape
from numpyro_watson.special.watson_rule import watson_rule

KINDS = ("auto", "bipolar", "girdle")

# The likelihood of rows on one axis, or in one hyperplane, has no maximum. At this |κ| a
# coordinate's spread is 7e-5, which float32 still resolves to three digits.
MAX_CONCENTRATION = 1e8
# The mean cos² of a girdle at that cap, where g = −1/(2κ). Rows with no more lie in a hyperplane.
MIN_GIRDLE_SPREAD = 0.5 / MAX_CONCENTRATION
MIN_SPREAD = 0.01 / MAX_CONCENTRATION  # beyond the cap, and keeps the solver's values finite

# A girdle with more rows than this for each dimension is judged by its likelihood alone.
_AMPLE_ROWS_PER_DIM = 8
# About the information on its axis, for each dimension, of a cap that is fitted to noise.
_NOISE_INFORMATION = 4

Solver = Callable[[Array, Array, Array], tuple[Array, Array]]  # `solve`, for one p and method


def solve(dim: int, method: str, is_girdle: Array, t: Array, s: Array) -> tuple[Array, Array]:
    """The best capped κ of the given sign, and the mean log-likelihood that it attains."""
    spread = jnp.maximum(t, MIN_SPREAD), jnp.maximum(s, MIN_SPREAD)
    kappa = constrain(is_girdle, invert(watson_rule, method, *watson_shape(dim, t), *spread))
    return kappa, log_density(dim, kappa, jnp.maximum(t, 0), jnp.maximum(s, 0))


def constrain(is_girdle: Array, kappa: Array) -> Array:
    """The nearest κ of the given sign, within the cap."""
    kappa = jnp.where(jnp.where(is_girdle, kappa > 0, kappa < 0), 0, kappa)
    return jnp.clip(kappa, -MAX_CONCENTRATION, MAX_CONCENTRATION)


def choose(
    solver: Solver,
    kind: str,
    t: Array,
    s: Array,
    eligible: Array,
    established: Array,
    handicap: Callable[[Array], Array] = jnp.zeros_like,
) -> tuple[Array, Array, Array]:
    """Compare the cap and the girdle, whose t and s are stacked along a first dimension of 2.

    Under ``kind="auto"`` a girdle must be `eligible`, must not rest on missing rank, and must win
    by the `handicap` of its κ. None of this is asked of one that is `established`, since taking
    that away would lower the likelihood.

    Returns:
        Whether the girdle was chosen, its κ or the cap's, and the mean log-likelihood.
    """
    if kind != "auto":
        side = int(kind == "girdle")
        is_girdle = jnp.full(t.shape[1:], side, bool)
        return is_girdle, *solver(is_girdle, t[side], s[side])
    sides = jnp.array([False, True]).reshape(2, *(1,) * (t.ndim - 1))
    kappa, fit = solver(sides, t, s)
    is_convincing = eligible & ~is_capped(kappa[1]) & (fit[1] - handicap(kappa[1]) > fit[0])
    is_girdle = is_convincing | (established & (fit[1] > fit[0]))
    return is_girdle, jnp.where(is_girdle, kappa[1], kappa[0]), jnp.where(is_girdle, fit[1], fit[0])


def girdle_penalty(dim: int, rows: Array, kappa: Array) -> Array:
    """The log-likelihood (K,) that a mixture's girdles of few `rows` could owe to chance.

    With p − 1 angles to choose, EM can fit a thin girdle to a few times p rows of any diffuse
    cluster. This is Laplace's Occam factor for those angles, beyond what a cap would pay.
    """
    information = rows * -2 * kappa / dim
    is_doubtful = (rows < _AMPLE_ROWS_PER_DIM * dim) & (rows < jnp.sum(rows))
    excess = jnp.maximum(information / (_NOISE_INFORMATION * dim), 1)
    return jnp.where(is_doubtful, (dim - 1) / 2 * jnp.log(excess), 0)


def is_capped(kappa: Array) -> Array:
    """Whether κ stands for an infinite one."""
    return jnp.abs(kappa) >= MAX_CONCENTRATION


def effective_kind(kind: str, num_rows: int, dim: int) -> str:
    """Resolve "auto" where the shape decides.

    In the plane every girdle is a cap about the other axis. With fewer rows than columns every
    girdle rests on missing rank.
    """
    return "bipolar" if kind == "auto" and (dim == 2 or num_rows < dim) else kind
