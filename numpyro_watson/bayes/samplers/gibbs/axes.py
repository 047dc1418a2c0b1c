"""Updates each component's axis, given its rows and κ, and now and then reverses the sign of κ.

An axis's conditional law is Bingham, and an exact draw from it needs the eigenvectors of the rows'
scatter matrix. So does the jump that reverses a sign. At large p those cost as much as hundreds of
sweeps. There, caps are updated with no matrix (caps.py), and a component gets its eigenvectors only
if it is a girdle, or by chance.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from numpyro_watson.bayes.models.problem import Problem
from numpyro_watson.bayes.samplers.gibbs.caps import typical_squared_cos, update_caps
from numpyro_watson.bayes.samplers.gibbs.kappa_moves import flip_sign
from numpyro_watson.bayes.samplers.gibbs.observations import Observations, Spectra
from numpyro_watson.bayes.samplers.gibbs.priors import axis_prior, has_only_caps
from numpyro_watson.distributions.bingham_sampler import Envelope, reject
from numpyro_watson.distributions.draws import uniforms
from numpyro_watson.families.components import Components
from numpyro_watson.special.spectral import from_spectrum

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
