"""Updates the axes of caps (κ ≥ 0) by products with the table alone, forming no p × p matrix.

For a standard normal z, exp(κ t²) = E exp(√(2κ) t z). So each row x of a cap gets an auxiliary
z ~ N(√(2κ) μ·x, 1). Given those, the axis μ has a von Mises–Fisher law whose natural parameter is
√(2κ) Σ z x. A Watson prior on the axis acts as one more row.

Drawing z and then μ mixes as the power method converges. Along an eigenvector of the scatter
matrix, successive axes have the correlation ρ, the ratio of its eigenvalue to the largest. That is
slow for a weak cap. So between the two draws, μ and z are in turn reflected in their conditional
means, which also preserves their joint law. This is Adler's overrelaxation. With ρ = cos² θ, r
pairs of reflections lower the correlation to cos θ · cos((2r + 1) θ).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from numpyro_watson.bayes.models.problem import Problem
from numpyro_watson.bayes.samplers.gibbs.priors import axis_prior
from numpyro_watson.distributions.draws import as_normal, uniforms
from numpyro_watson.families.components import Components
from numpyro_watson.geometry import renormalize
from numpyro_watson.special.quadrature import log1pmx
from numpyro_watson.tables.rows import Rows

_MAX_REFLECTIONS = 8  # each costs two products with the table, as an iteration of EM does


class _Normals(NamedTuple):
    """The auxiliary variables z, or their means."""

    of_rows: Array  # (K, n): zero where a row is not the component's
    of_prior: Array  # (K,)


def update_caps(
    key: Array, problem: Problem, rows: Rows, members: Array, law: Components, wanted: Array
) -> Array:
    """Return new axes (K, p), of which only those that are `wanted` (K,) may be used.

    `members` (K, n) is one where a row belongs to a component, and otherwise zero.
    """
    (size, num_rows), dim = members.shape, problem.dim
    (key,), (for_rows, for_prior, coin) = uniforms(key, members.dtype, (num_rows,), (size,), ())
    root = jnp.sqrt(2 * jnp.maximum(law.kappa, 0))[:, None]
    centre, kappa = axis_prior(problem, jnp.arange(size), root) or (0 * law.loc, 0 * law.kappa)
    prior_row = jnp.sqrt(2 * jnp.maximum(kappa, 0))[:, None] * centre

    def mean_given(loc: Array) -> _Normals:
        return _Normals(members * root * rows.cos(loc), jnp.sum(prior_row * loc, axis=1))

    def natural_given(z: _Normals) -> Array:
        return root * rows.combine(z.of_rows, dim) + z.of_prior[:, None] * prior_row

    def reflect_both(_: Array, state: tuple[Array, _Normals, Array]) -> tuple:
        loc, z, natural = state
        mean = _direction(natural, loc)
        loc = 2 * jnp.sum(loc * mean, axis=1, keepdims=True) * mean - loc
        z = _Normals(*(2 * middle - old for middle, old in zip(mean_given(loc), z, strict=True)))
        return loc, z, natural_given(z)

    mean = mean_given(law.loc)
    z = _Normals(mean.of_rows + members * as_normal(for_rows), mean.of_prior + as_normal(for_prior))
    needed = _reflections_needed(dim, law.kappa, jnp.sum(members, axis=1))
    # The number is random, since any fixed one would bring some direction back to where it began.
    number = (jnp.max(jnp.where(wanted, needed, 0)).clip(min=0) + coin).astype(jnp.int32)
    loc, _, natural = lax.fori_loop(0, number, reflect_both, (law.loc, z, natural_given(z)))
    length = jnp.linalg.norm(natural, axis=1)
    return sample_von_mises_fisher(key, _direction(natural, loc), length)


def _direction(natural: Array, otherwise: Array) -> Array:
    unit = renormalize(natural)
    return jnp.where(jnp.isnan(unit), otherwise, unit)


def typical_squared_cos(dim: int, kappa: Array) -> Array:
    """Approximate a cap's mean cos² g, by solving Bijral et al.'s κ = (pg − 1) / (2g (1 − g))."""
    excess, kappa = dim - 2 * jnp.maximum(kappa, 0), jnp.maximum(kappa, 1e-3)
    root = jnp.sqrt(excess**2 + 8 * kappa)
    return jnp.where(excess > 0, 2 / (root + excess), (root - excess) / (4 * kappa))


def _reflections_needed(dim: int, kappa: Array, count: Array) -> Array:
    """Return the r (K,) at which the correlation is zero along the slowest direction.

    The eigenvalues are those that `count` rows of a Watson cap would have: the second is at the
    upper edge of Marchenko and Pastur's law. They cannot come from the rows and the axis, since an
    update whose form depended on the axis would not preserve the axis's law.
    """
    g = typical_squared_cos(dim, kappa)
    second = (1 - g) / (dim - 1) * (jnp.sqrt(count) + dim**0.5) ** 2 * (count > 1)
    # With little information, the draw itself is diffuse, and forgets the old axis.
    ratio = 2 * kappa * second / (2 * kappa * count * g + dim)
    angle = jnp.arccos(jnp.sqrt(jnp.clip(ratio, 0, 1)))
    return jnp.minimum(np.pi / 4 / angle - 0.5, _MAX_REFLECTIONS)


def sample_von_mises_fisher(key: Array, mean: Array, concentration: Array) -> Array:
    """Draw unit vectors (K, p) with log-density concentration · mean·y, by Wood's rejection method.

    A proposal is a uniform direction, whose cosine u to the mean becomes (m + u) / (1 + m u), for a
    suitable m. Two in three or more are accepted. A draw is NaN if its parameters are not finite.
    """
    (size, dim), is_usable = mean.shape, jnp.isfinite(concentration + jnp.sum(mean, axis=1))
    b = (dim - 1) / (2 * concentration + jnp.hypot(2 * concentration, dim - 1))[:, None]
    middle, across = (1 - b) / (1 + b), 2 * jnp.sqrt(b) / (1 + b)  # m, and √(1 − m²)

    def propose(state: tuple[Array, Array]) -> tuple[Array, Array]:
        draws, key = state
        (key,), (levels, level) = uniforms(key, mean.dtype, (size, dim), (size, 1))
        uniform = renormalize(as_normal(levels))
        u = jnp.sum(uniform * mean, axis=1, keepdims=True)
        ratio = 1 / (1 + middle * u)
        accept = jnp.log(level) < (dim - 1) * log1pmx(-middle * u * ratio, ratio)
        proposal = renormalize((middle + u) * mean + across * (uniform - u * mean))
        return jnp.where(jnp.isnan(draws) & accept, proposal, draws), key

    def is_waiting(state: tuple[Array, Array]) -> Array:
        return jnp.any(jnp.isnan(state[0][:, 0]) & is_usable)

    return lax.while_loop(is_waiting, propose, (jnp.full_like(mean, jnp.nan), key))[0]
