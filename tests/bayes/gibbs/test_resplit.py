"""The move for overlapping components is exact, and makes their weights mix."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from monte_carlo import SIGMAS, in_both_types
from samples import random_axes
from workloads import draw_overlapping

import numpyro_watson as nw
from numpyro_watson.bayes.models.problem import set_up
from numpyro_watson.bayes.samplers.gibbs.classes import Observations
from numpyro_watson.bayes.samplers.gibbs.resplit import (
    _along_orbit,
    _log_volume,
    level_shapes,
    resplit,
)
from numpyro_watson.bayes.tools.diagnostics import mixing
from numpyro_watson.families.components import Parameters

pytestmark = [pytest.mark.optimised, pytest.mark.slow]

REPLICATES, ROWS = 20_000, 12
CASES = {
    "caps": (3, 2, {"concentration_prior": dist.LogNormal(1.5, 0.7)}),
    "both signs, a background, and priors that differ": (
        5,
        3,
        {
            "background": True,
            "weights_prior": dist.Dirichlet(np.array([4, 2, 0.8, 1])),
            "loc_prior": nw.Watson(random_axes((3, 5)), np.array([4.0, 2.0, -3.0])),
            "concentration_prior": dist.Uniform(np.array([-9, -20, -5]), np.array([12, 4, 15.0])),
        },
    ),
}


@pytest.mark.parametrize(("dim", "sign"), [(3, 1), (5, -1)])
def test_the_volume_term_is_the_jacobian_of_the_jump(dim, sign, x64):
    pair = Parameters(np.array([0.2, 0.5]), random_axes((2, dim)), sign * np.array([2.0, 11.0]))
    tangents = np.linalg.svd(pair.loc[:, None])[2][:, 1:]

    def jumped(step):
        weights, kappa, across = step[:2], step[2:4], step[4:].reshape(2, dim - 1, 1)
        loc = pair.loc + (across * tangents).sum(axis=1)
        moved = Parameters(pair.weights + weights, loc, pair.kappa + kappa)
        new = _along_orbit(moved, jnp.array([0.4]), jnp.array([-0.7]))
        return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(new)]), _log_volume(new)[0]

    slopes, volume = jax.jit(jax.jacfwd(jumped, has_aux=True))(np.zeros(2 + 2 * dim))
    expected = np.linalg.slogdet(slopes.T @ slopes)[1] / 2
    assert float(volume - _log_volume(pair)) == pytest.approx(expected, abs=1e-10)


def laws_and_rows(problem):
    """Draws from the prior, each with a table of its own."""
    keys, shape = jax.random.split(jax.random.key(0), 5), (REPLICATES, problem.num_places)
    size, places = problem.num_components, np.arange(problem.num_places)
    weights = problem.weights_prior.sample(keys[0], shape[:1])
    loc = problem.loc_prior.expand((REPLICATES, size)).sample(keys[1])[:, places % size]
    kappa = problem.concentration_prior.expand((REPLICATES, size)).sample(keys[2])
    kappa = kappa[:, places % size] * (places < size)
    labels = dist.Categorical(weights).sample(keys[3], (ROWS,)).T
    chosen = np.arange(REPLICATES)[:, None], labels
    return Parameters(weights, loc, kappa), nw.Watson(loc[chosen], kappa[chosen]).sample(keys[4])


def features(law, x, size):
    weights, loc, kappa = (np.asarray(leaf, float)[:, :size] for leaf in jax.tree.leaves(law))
    fit = np.mean(np.einsum("rkp,rnp->rkn", loc, x) ** 2, axis=2)
    apart = np.sum(loc * np.roll(loc, 1, axis=1), axis=2) ** 2
    parts = np.log(weights), weights**2, np.log(abs(kappa)), kappa**2, loc[..., 0] ** 2, apart
    return np.concatenate([*parts, fit, weights * kappa * fit], axis=1)


@in_both_types("case", CASES)
def test_the_joint_law_of_parameters_and_rows_is_kept(case, dtype):
    # Geweke's test: a move that keeps each posterior keeps this law, whether or not it mixes.
    dim, size, options = CASES[case]
    problem = set_up(None, size, shape=(ROWS, dim), **options)
    before, x = jax.tree.map(lambda leaf: leaf.astype(dtype), laws_and_rows(problem))

    def move(case):
        levels, law, x = case
        return resplit(levels, problem, Observations.of(x), law)

    rng = np.random.default_rng(0)
    levels = [rng.random((REPLICATES, *shape), dtype) for shape in level_shapes(size)]
    after = jax.lax.map(move, (levels, before, x))
    assert np.mean(np.any(after.kappa != before.kappa, axis=1)) > 0.5
    change = features(after, x, size) - features(before, x, size)
    z = change.mean(axis=0) / change.std(axis=0) * np.sqrt(REPLICATES)
    assert np.all(np.abs(z) < SIGMAS), z


def test_the_weights_of_overlapping_caps_mix_in_the_default_call():
    posterior = nw.sample_posterior(jax.random.key(0), draw_overlapping(0), 2)
    assert mixing(posterior.samples["weights"])[0] > 400
