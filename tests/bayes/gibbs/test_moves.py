"""Each of the Gibbs sampler's moves is exact, and the weights of overlapping caps mix."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from monte_carlo import SIGMAS, in_both_types
from samples import random_axes, unit
from workloads import draw_overlapping

import numpyro_watson as nw
from numpyro_watson.bayes.convergence import mixing
from numpyro_watson.bayes.problem import set_up
from numpyro_watson.bayes.samplers.gibbs import resplit, split_merge
from numpyro_watson.bayes.samplers.gibbs.observations import Observations
from numpyro_watson.bayes.samplers.gibbs.pairs import move_pairs
from numpyro_watson.bayes.samplers.gibbs.sweeps import GibbsState, sweep
from numpyro_watson.bayes.sites import law_of, sites_of
from numpyro_watson.families.components import Parameters
from numpyro_watson.tables.rows import dense_rows

pytestmark = [pytest.mark.optimised, pytest.mark.slow]

REPLICATES, ROWS = 20_000, 12


def whole_sweep(key, problem, table, law):
    state = GibbsState(sites_of(law, problem.background), jnp.zeros(0, "int32"), key)
    return law_of(sweep(problem, table, state).z)


def differing_priors(dim):
    return {
        "background": True,
        "weights_prior": dist.Dirichlet(np.array([4, 2, 0.8, 1])),
        "loc_prior": nw.Watson(random_axes((3, dim)), np.array([4.0, 2.0, -3.0]) * dim / 5),
        "concentration_prior": dist.Uniform(*np.array([[-9, -20, -5], [12, 4, 15]]) * dim / 5),
    }


CASES = {
    "pairs of caps": (move_pairs, 3, 2, {"concentration_prior": dist.LogNormal(1.5, 0.7)}),
    "pairs of both signs, with priors that differ": (move_pairs, 5, 3, differing_priors(5)),
    "a sweep with no matrix": (
        whole_sweep,
        14,
        2,
        {"loc_prior": nw.Watson(np.eye(14)[0], 8.0), "concentration_prior": dist.Gamma(4, 0.3)},
    ),
    "a sweep with some matrices": (whole_sweep, 14, 3, differing_priors(14)),
}


def log_stretch(function, pair):
    """How a map of pairs changes volume, by automatic differentiation. Also its second result."""
    dim, tangents = pair.loc.shape[1], np.linalg.svd(pair.loc[:, None])[2][:, 1:]

    def mapped(step):
        loc = pair.loc + (step[4:].reshape(2, dim - 1, 1) * tangents).sum(axis=1)
        new, other = function(Parameters(pair.weights + step[:2], loc, pair.kappa + step[2:4]))
        return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(new)]), other

    slopes, other = jax.jit(jax.jacfwd(mapped, has_aux=True))(np.zeros(2 + 2 * dim))
    return np.linalg.slogdet(slopes.T @ slopes)[1] / 2, other


@pytest.mark.parametrize(("dim", "sign"), [(3, 1), (5, -1)])
def test_the_volume_term_is_the_jacobian_of_the_jump(dim, sign, x64):
    def jump(pair):
        new = resplit._along_orbit(pair, jnp.array([0.4]), jnp.array([-0.7]))
        return new, resplit._log_volume(new)[0] - resplit._log_volume(pair)

    pair = Parameters(np.array([0.2, 0.5]), random_axes((2, dim)), sign * np.array([2.0, 11.0]))
    expected, found = log_stretch(jump, pair)
    assert float(found) == pytest.approx(expected, abs=1e-10)


def test_a_merge_is_undone_by_its_remainder_and_has_its_jacobian(x64):
    def merge(pair):
        heavier, lighter = split_merge._sides(jax.tree.map(lambda leaf: leaf[None], pair))
        merged = split_merge._merge(heavier, lighter)
        back = split_merge._remainder(merged, lighter)
        jacobian = split_merge._log_jacobian(merged, heavier, lighter)
        return (merged, pair.weights, lighter.loc, lighter.kappa), (jacobian, back)

    constants = []
    for seed, (share, kappa) in enumerate([(0.1, 40.0), (0.4, 3.0), (0.02, -9.0)]):
        loc = unit(1 + random_axes((2, 4), seed))
        pair = Parameters(np.array([1 - share, share]), loc, np.array([7.0 + seed, kappa]))
        forward, (backward, back) = log_stretch(merge, pair)
        assert np.c_[back.loc, back.kappa][0] == pytest.approx(np.r_[loc[0], pair.kappa[0]])
        constants.append(forward + backward[0])
    assert np.ptp(constants) < 1e-10


def laws_and_rows(problem):
    """Draws from the prior, each with a table of its own."""
    keys, shape = jax.random.split(jax.random.key(0), 5), (REPLICATES, problem.num_places)
    size, places = problem.num_components, np.arange(problem.num_places)
    weights = problem.weights_prior.sample(keys[0], shape[:1])
    loc = problem.priors["loc"].expand((REPLICATES, size)).sample(keys[1])[:, places % size]
    kappa = problem.priors["concentration"].expand((REPLICATES, size)).sample(keys[2])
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
@pytest.mark.release
def test_the_joint_law_of_parameters_and_rows_is_kept(case, dtype):
    # Geweke's test: a move that keeps each posterior keeps this law, whether or not it mixes.
    step, dim, size, options = CASES[case]
    problem = set_up(None, size, shape=(ROWS, dim), **options)
    before, x = jax.tree.map(lambda leaf: leaf.astype(dtype), laws_and_rows(problem))

    def move(case):
        key, law, x = case
        return step(key, problem, Observations(dense_rows(x.T, 1), jnp.ones(ROWS, bool)), law)

    after = jax.lax.map(move, (jax.random.split(jax.random.key(1), REPLICATES), before, x))
    assert np.mean(np.any(after.kappa != before.kappa, axis=1)) > 0.5
    change = features(after, x, size) - features(before, x, size)
    z = change.mean(axis=0) / change.std(axis=0) * np.sqrt(REPLICATES)
    assert np.all(np.abs(z) < SIGMAS), z


def test_the_weights_of_overlapping_caps_mix_in_the_default_call():
    # Without splits and merges, this table's chains linger with one cap empty.
    posterior = nw.sample_posterior(jax.random.key(29), draw_overlapping(29), 2)
    assert mixing(posterior.samples["weights"])[0] > 1000
