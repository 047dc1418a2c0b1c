"""Estimates a Watson law's κ for a given axis, and chooses between a cap and a girdle.

A cap, or bipolar component, has κ ≥ 0, and a girdle has κ ≤ 0. The estimate depends on the rows
only through t, their mean cos² to the axis, which is an eigenvalue of their scatter matrix. Its
complement s = 1 − t is passed separately, to keep its digits when t is near one. The limit is
`MAX_CONCENTRATION`, the largest |κ| allowed.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_watson.families.components import MAX_CONCENTRATION, is_at_limit
from numpyro_watson.special.inverse import halley, invert
from numpyro_watson.special.kummer import log_ring_area, rule_for, watson_shape
from numpyro_watson.special.moments import moments, tilt
from numpyro_watson.tracing import usual_promotion

# A floor on t and s keeps the solver's values finite. It is so low that κ is already at the limit.
MIN_SPREAD = 0.01 / MAX_CONCENTRATION

# A girdle with more rows than this for each dimension is judged by its likelihood alone.
_AMPLE_ROWS_PER_DIM = 8
# A cap fitted to pure noise has about this many times p of Fisher information on its axis.
_NOISE_INFORMATION = 4


class Concentration(NamedTuple):
    """An estimate of κ, with quantities that the solver computes along the way."""

    kappa: Array
    log_likelihood: Array  # the mean over the rows
    log_normalizer: Any = None  # with max(κ, 0) and the constant `log_ring_area` subtracted
    information: Any = None  # one row's Fisher information on κ


# A function (is_girdle, t, s) that acts as `solve` does for a fixed dimension and method.
Solver = Callable[[Array, Array, Array], Concentration]


def solve(
    dim: int, method: str, is_girdle: Array, t: Array, s: Array, num_parts: int = 1
) -> Concentration:
    """Estimate κ by `method`, keeping it within the limit and to the sign that `is_girdle` gives.

    `dim` is the real dimension of a row, and `num_parts` is 2 if the rows are complex.
    """
    if method == "exact":
        return _solve_exactly(dim, num_parts, is_girdle, t, s)
    return _solve_then_evaluate(dim, num_parts, method, is_girdle, t, s)


def _solve_then_evaluate(
    dim: int, num_parts: int, method: str, is_girdle: Array, t: Array, s: Array
) -> Concentration:
    """Solve for κ, and then evaluate the log-normaliser at that κ by a separate quadrature."""
    rule, shape = rule_for(num_parts), watson_shape(dim, t, num_parts)
    kappa = constrain(is_girdle, invert(rule, method, *shape, *_positive(t, s)))
    there = moments(rule, 2, *shape, kappa)
    return _concentration(dim, num_parts, t, s, kappa, there.log_integral_scaled, there.central[0])


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _solve_exactly(dim: int, num_parts: int, is_girdle: Array, t: Array, s: Array) -> Concentration:
    """Solve for the maximum-likelihood κ, and reuse the root finder's log-normaliser.

    This saves the extra quadrature of `_solve_then_evaluate`, which is much of a small fit's time.
    Derivatives are still taken through that function.
    """
    ends = constrain(is_girdle, jnp.array([-jnp.inf, jnp.inf], t.dtype).reshape(2, *[1] * t.ndim))
    root = halley(
        rule_for(num_parts), *watson_shape(dim, t, num_parts), *_positive(t, s), (ends[0], ends[1])
    )
    return _concentration(dim, num_parts, t, s, root.kappa, root.log_integral_scaled, root.variance)


@_solve_exactly.defjvp
@usual_promotion
def _solve_exactly_jvp(dim: int, num_parts: int, primals: Any, tangents: Any) -> Any:
    return jax.jvp(
        partial(_solve_then_evaluate, dim, num_parts, "exact", primals[0]),
        primals[1:],
        tangents[1:],
    )


def _positive(t: Array, s: Array) -> tuple[Array, Array]:
    return jnp.maximum(t, MIN_SPREAD), jnp.maximum(s, MIN_SPREAD)


def _concentration(
    dim: int,
    num_parts: int,
    t: Array,
    s: Array,
    kappa: Array,
    log_normalizer: Array,
    information: Array,
) -> Concentration:
    exponent = tilt(kappa, jnp.maximum(t, 0), jnp.maximum(s, 0))
    log_likelihood = exponent - (log_normalizer + log_ring_area(dim, num_parts))
    return Concentration(kappa, log_likelihood, log_normalizer, information)


def constrain(is_girdle: Array, kappa: Array) -> Array:
    """Return the nearest κ that has the given sign and is within the limit."""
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
    """Choose between a cap and a girdle, whose t and s are stacked in that order as (2, ...).

    Any `kind` but "auto" fixes the choice. Under "auto", a girdle wins only if it is `eligible`,
    its κ is short of the limit, and its mean log-likelihood exceeds the cap's by ``handicap(κ)``.
    (A girdle reaches the limit when its rows span fewer than p dimensions.)

    A component that is already a girdle is `established`, and need only be more likely than the
    cap, since replacing it would make EM lower the likelihood.

    Returns:
        Whether the girdle was chosen, and the estimate for the chosen shape.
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
    """Return the log-likelihood (K,) that each girdle in a mixture could have gained by chance.

    With p − 1 angles free, EM can fit a thin girdle to a few times p rows of any diffuse cluster.
    The penalty is minus the log of the Occam factor for those angles, by Laplace's approximation,
    relative to a cap's. It is zero for a cap, and for a girdle that has ample `rows` or all of
    them.
    """
    information = rows * -2 * kappa / dim
    is_doubtful = (rows < _AMPLE_ROWS_PER_DIM * dim) & (rows < jnp.sum(rows))
    excess = jnp.maximum(information / (_NOISE_INFORMATION * dim), 1)
    return jnp.where(is_doubtful, (dim - 1) / 2 * jnp.log(excess), 0)


def effective_kind(kind: str, num_rows: int, dim: int) -> str:
    """Replace "auto" by "bipolar" if the table's shape makes girdles pointless.

    In the plane, every girdle is also a cap about the perpendicular axis. With fewer rows than
    columns, all the rows lie in a hyperplane, so the best girdle is degenerate.
    """
    return "bipolar" if kind == "auto" and (dim == 2 or num_rows < dim) else kind
