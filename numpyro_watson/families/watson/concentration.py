"""From the spread of rows about an axis to κ, and the choice between a cap and a girdle.

A cap, or bipolar component, has κ ≥ 0, and a girdle κ ≤ 0. The spread is t, the rows' mean cos² to
the axis, with s = 1 − t beside it.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_watson.families.components import MAX_CONCENTRATION, is_at_limit
from numpyro_watson.inputs.promotion import usual_promotion
from numpyro_watson.special.inverse import halley, invert
from numpyro_watson.special.kummer import log_ring_area, rule_for, watson_shape
from numpyro_watson.special.moments import moments
from numpyro_watson.special.quadrature import tilt

MIN_SPREAD = 0.01 / MAX_CONCENTRATION  # beyond the limit, and keeps the solver's values finite

# A girdle with more rows than this for each dimension is judged by its likelihood alone.
_AMPLE_ROWS_PER_DIM = 8
# About the information on its axis, for each dimension, of a cap that is fitted to noise.
_NOISE_INFORMATION = 4


class Concentration(NamedTuple):
    """An estimate of κ, with what the solver learnt on the way."""

    kappa: Array
    log_likelihood: Array  # of a row, on average
    log_normalizer: Any = None  # less max(κ, 0) and log_ring_area
    information: Any = None  # of one row, about κ


Solver = Callable[[Array, Array, Array], Concentration]  # `solve`, for one p and method


def solve(
    dim: int, method: str, is_girdle: Array, t: Array, s: Array, rank: int = 1
) -> Concentration:
    """The best κ of the given sign, within the limit. `rank` is 2 for a complex axis."""
    if method == "exact":
        return _solve_exactly(dim, rank, is_girdle, t, s)
    return _solve_then_evaluate(dim, rank, method, is_girdle, t, s)


def _solve_then_evaluate(
    dim: int, rank: int, method: str, is_girdle: Array, t: Array, s: Array
) -> Concentration:
    rule, shape = rule_for(rank), watson_shape(dim, t, rank)
    kappa = constrain(is_girdle, invert(rule, method, *shape, *_positive(t, s)))
    there = moments(rule, 2, *shape, kappa)
    return _concentration(dim, rank, t, s, kappa, there.log_integral_scaled, there.central[0])


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _solve_exactly(dim: int, rank: int, is_girdle: Array, t: Array, s: Array) -> Concentration:
    """The same with no second quadrature, which is much of a small fit's time."""
    ends = constrain(is_girdle, jnp.array([-jnp.inf, jnp.inf], t.dtype).reshape(2, *[1] * t.ndim))
    root = halley(rule_for(rank), *watson_shape(dim, t, rank), *_positive(t, s), (ends[0], ends[1]))
    return _concentration(dim, rank, t, s, root.kappa, root.log_integral_scaled, root.variance)


@_solve_exactly.defjvp
@usual_promotion
def _solve_exactly_jvp(dim: int, rank: int, primals: Any, tangents: Any) -> Any:
    return jax.jvp(
        partial(_solve_then_evaluate, dim, rank, "exact", primals[0]), primals[1:], tangents[1:]
    )


def _positive(t: Array, s: Array) -> tuple[Array, Array]:
    return jnp.maximum(t, MIN_SPREAD), jnp.maximum(s, MIN_SPREAD)


def _concentration(
    dim: int, rank: int, t: Array, s: Array, kappa: Array, log_normalizer: Array, information: Array
) -> Concentration:
    exponent = tilt(kappa, jnp.maximum(t, 0), jnp.maximum(s, 0))
    log_likelihood = exponent - (log_normalizer + log_ring_area(dim, rank))
    return Concentration(kappa, log_likelihood, log_normalizer, information)


def constrain(is_girdle: Array, kappa: Array) -> Array:
    """The nearest κ of the given sign, within the limit."""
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
) -> tuple[Array, Concentration]:
    """Compare the cap and the girdle, whose t and s are stacked along a first dimension of 2.

    Under ``kind="auto"`` a girdle must be `eligible`, must stay short of the limit, which it
    reaches if its rows span fewer than p dimensions, and must win by the `handicap` of its κ. None
    of this is asked of one that is `established`, since losing it would lower the likelihood.

    Returns:
        Whether the girdle was chosen, and its estimate or the cap's.
    """
    if kind != "auto":
        side = int(kind == "girdle")
        is_girdle = jnp.full(t.shape[1:], side, bool)
        return is_girdle, solver(is_girdle, t[side], s[side])
    both = solver(jnp.array([False, True]).reshape(2, *(1,) * (t.ndim - 1)), t, s)
    kappa, (as_cap, as_girdle) = both.kappa[1], both.log_likelihood
    is_convincing = eligible & ~is_at_limit(kappa) & (as_girdle - handicap(kappa) > as_cap)
    is_girdle = is_convincing | (established & (as_girdle > as_cap))
    return is_girdle, jax.tree.map(lambda leaf: jnp.where(is_girdle, leaf[1], leaf[0]), both)


def girdle_penalty(dim: int, rows: Array, kappa: Array) -> Array:
    """The log-likelihood (K,) that a mixture's girdles of few `rows` could owe to chance.

    With p − 1 angles to choose, EM can fit a thin girdle to a few times p rows of any diffuse
    cluster. This is Laplace's Occam factor for those angles, beyond what a cap would pay.
    """
    information = rows * -2 * kappa / dim
    is_doubtful = (rows < _AMPLE_ROWS_PER_DIM * dim) & (rows < jnp.sum(rows))
    excess = jnp.maximum(information / (_NOISE_INFORMATION * dim), 1)
    return jnp.where(is_doubtful, (dim - 1) / 2 * jnp.log(excess), 0)


def effective_kind(kind: str, num_rows: int, dim: int) -> str:
    """Resolve "auto" where the shape decides.

    In the plane every girdle is a cap about the other axis. With fewer rows than columns, all the
    rows lie in a hyperplane, and every girdle is degenerate.
    """
    return "bipolar" if kind == "auto" and (dim == 2 or num_rows < dim) else kind
