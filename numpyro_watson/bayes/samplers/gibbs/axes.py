"""Updates each component's axis, given its rows and κ, and now and then reverses the sign of κ.

An axis's conditional law is Bingham, and an exact draw from it needs the eigenvectors of the rows'
scatter matrix. So does the jump that reverses a sign. At large p those cost as much as hundreds of
sweeps. There, caps are updated with no matrix, and a component gets its eigenvectors only
if it is a girdle, or by chance.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from numpyro_watson.bayes.problem import Problem
from numpyro_watson.bayes.samplers.gibbs.kappa_moves import flip_sign
from numpyro_watson.bayes.samplers.gibbs.observations import (
    Observations,
    Spectra,
    axis_prior,
    has_only_caps,
)
from numpyro_watson.distributions.bingham_sampler import Envelope, reject
from numpyro_watson.distributions.draws import as_normal, uniforms
from numpyro_watson.families.components import Components
from numpyro_watson.geometry import renormalize
from numpyro_watson.special.moments import log1pmx
from numpyro_watson.special.spectral import from_spectrum
from numpyro_watson.tables.rows import Rows

# The sign of κ is in doubt mainly while a cap fits its rows little better than a uniform law does.
# Choosing the axis gains about p in log-likelihood by chance. So a cap gets its eigenvectors in
# every sweep up to a gain of _DOUBTFUL_GAIN_PER_DIM × p, and exponentially less often beyond. The
# chance stops falling at _MIN_CHANCE_TIMES_DIM / p, where the matrices add little to a mean sweep.
_DOUBTFUL_GAIN_PER_DIM = 2.0
_MIN_CHANCE_TIMES_DIM = 0.2


def update_axes(
    key: Array, problem: Problem, table: Observations, members: Array, law: Components
) -> Components:
    """Return the components with new axes. `members` (K, n) marks each component's rows."""
    size, count = problem.num_components, jnp.sum(members, axis=1)
    every = jnp.arange(size, dtype=jnp.int32)
    if table.has_cheap_spectra:
        return _by_spectra(key, problem, every, table.spectra(members), count, law, lambda _: 0)
    if has_only_caps(problem):
        return law._replace(
            loc=update_caps(key, problem, table.rows, members, law, jnp.array(True))
        )

    (cap_key, key), (coins,) = uniforms(key, count.dtype, (size,), num_keys=2)
    is_due = jnp.log(coins) < _log_chance(problem, every, count, law.kappa)
    loc = update_caps(cap_key, problem, table.rows, members, law, ~is_due)

    def draw_next(state: tuple[Array, Components]) -> tuple[Array, Components]:
        """A loop, since under ``vmap`` a branch would be taken whether or not it was due."""
        is_waiting, law = state
        place = jnp.argmax(is_waiting)[None]
        own = jax.tree.map(lambda leaf: leaf[place], law)
        log_chance = partial(_log_chance, problem, place, count[place])
        spectra, own_key = table.spectra(members[place]), jax.random.fold_in(key, place[0])
        new = _by_spectra(own_key, problem, place, spectra, count[place], own, log_chance)
        law = jax.tree.map(lambda leaf, value: leaf.at[place].set(value), law, new)
        return is_waiting & (every != place), law

    law = law._replace(loc=jnp.where(is_due[:, None], law.loc, loc))
    return lax.while_loop(lambda state: jnp.any(state[0]), draw_next, (is_due, law))[1]


def _log_chance(problem: Problem, places: Array, count: Array, kappa: Array) -> Array:
    """Return the log of the chance that each component gets its eigenvectors in a sweep.

    It must not depend on the axis, whose update it selects. It may depend on κ, since the jump that
    reverses κ allows for it. An empty component needs no matrix, whatever its κ.
    """
    dim, g = problem.dim, typical_squared_cos(problem.dim, kappa).clip(max=1 - 1e-6)
    gain = -count / 2 * ((dim - 1) * jnp.log((1 - g) * dim / (dim - 1)) + jnp.log(dim * g))
    of_cap = jnp.clip(_DOUBTFUL_GAIN_PER_DIM - gain / dim, np.log(_MIN_CHANCE_TIMES_DIM / dim), 0)
    found = jnp.where(count > 0, jnp.where(kappa > 0, of_cap, 0), -jnp.inf)
    prior = axis_prior(problem, places, kappa)
    return found if prior is None else jnp.where(prior[1] < 0, 0, found)


def _by_spectra(
    key: Array,
    problem: Problem,
    places: Array,
    spectra: Spectra,
    count: Array,
    law: Components,
    log_chance: Callable[[Array], Array | float],
) -> Components:
    """Try to reverse each κ, and then draw each axis exactly, for the components at `places`."""
    if problem.kind == "auto":
        (key,), (levels,) = uniforms(key, count.dtype, (len(places), problem.dim + 2))
        law = flip_sign(levels, problem, places, law, count, spectra, log_chance)
    # An axis y has the log-density yᵀEy, up to a constant. These are E's eigenpairs.
    values, vectors = law.kappa[:, None] * spectra.values, spectra.vectors
    if (prior := axis_prior(problem, places, count)) is not None:
        exponent = from_spectrum(values, vectors.mT)
        values, vectors = Spectra.of(exponent + from_spectrum(prior[1][:, None], prior[0][:, None]))
    local = reject(key, Envelope.around(values).root)
    return law._replace(loc=jnp.einsum("kij,kj->ki", vectors, local))


# Updates the axes of caps (κ ≥ 0) by products with the table alone, forming no p × p matrix.
#
# For a standard normal z, exp(κ t²) = E exp(√(2κ) t z). So each row x of a cap gets an auxiliary
# z ~ N(√(2κ) μ·x, 1). Given those, the axis μ has a von Mises–Fisher law whose natural parameter is
# √(2κ) Σ z x. A Watson prior on the axis acts as one more row.
#
# Drawing z and then μ mixes as the power method converges. Along an eigenvector of the scatter
# matrix, successive axes have the correlation ρ, the ratio of its eigenvalue to the largest. That
# is slow for a weak cap. So between the two draws, μ and z are in turn reflected in their
# conditional means, which also preserves their joint law. This is Adler's overrelaxation. With ρ =
# cos² θ, r pairs of reflections lower the correlation to cos θ · cos((2r + 1) θ).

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
