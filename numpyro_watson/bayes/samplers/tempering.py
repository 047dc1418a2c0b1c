"""A mixture's evidence, by sequential Monte Carlo along a path that ends at its posterior.

The path's power rises from zero to one. Each rise multiplies the particles' weights, whose mean
then estimates the evidence, and each is followed by a sweep of Markov moves.

A first path starts from the prior, and finds the clusters. In many dimensions they condense
abruptly, the particles lag, and that path's estimate is too low by more than any spread would
show. So it only supplies guesses of where a component may lie. The second path starts from
mixtures of components drawn independently from those guesses, and has no such transition. It visits
every labelling, so it needs no factor of K!.
"""

from functools import partial
from operator import itemgetter
from typing import NamedTuple

import jax
import numpy as np
from scipy.special import gammaln, logsumexp, softmax

from numpyro_watson.bayes.problem import Problem
from numpyro_watson.bayes.samplers.particles import (
    Law,
    Particles,
    Point,
    Swept,
    Target,
    from_priors,
    sweep,
)
from numpyro_watson.bayes.sites import weight_sites
from numpyro_watson.bayes.table import Table
from numpyro_watson.families.components import MAX_CONCENTRATION
from numpyro_watson.inputs.checks import require
from numpyro_watson.runtime.host import to_host
from numpyro_watson.runtime.programs import LITTLE, Constant, Work, compiled, padded

# The deviation of the log-weights that one rise adds, on the first path and on the second. It
# shrinks with the share of their variance that a sweep renews, down to a floor. The floor doubles
# every so many rises, so that a hard path ends too, and shows as a spread between runs.
_RISES, _FIRST_FLOOR, _RISES_TO_DOUBLE = (1.0, 0.22), 0.1, 50
_MIN_EFFECTIVE_SHARE = 0.7  # a run is resampled once its weights are more uneven than this
_LAST_SWEEPS = 4  # which part the copies that the last resampling made
_MIN_GUESSES, _GUESSES_PER_PLACE, _BROAD_GUESSES = 48, 6, 3


class Run(NamedTuple):
    log_evidence: float
    draws: dict[str, np.ndarray]  # by site, with the log-likelihood


class Tempering:
    """Serves any number of components up to that of `widest`, under its priors on each."""

    def __init__(self, widest: Problem, num_particles: int) -> None:
        """The first path has half of the `num_particles`, and they are moved so many at a time."""
        self.widest, self.dtype = widest, widest.source.dtype
        self.batch = num_particles // 2
        self.table = jax.device_put(Table.of(widest.source, is_padded=False))
        self.model = Constant((widest.without_rows()._replace(weights_prior=None), self.dtype))
        work = Work(len(self.table.weight) * self.batch, widest.source.row_cost, is_repeated=True)
        self.sweep = partial(compiled(sweep, work), self.model)

    def run(self, random: np.random.Generator, alpha: np.ndarray) -> Run:
        """`alpha` is the weights' Dirichlet prior, in which a background's entry is the last."""
        count, first, size = self.widest.num_observations, int(self.widest.background), len(alpha)
        found, target, _ = self._follow(random, *self._start(random, np.roll(alpha, first)))
        twice = jax.tree.map(lambda leaf: np.concatenate([leaf, leaf]), found.particles)
        target = target._replace(is_from_guesses=True)
        found, _, log_evidence = self._follow(random, target, twice)

        # Take out the likelihood's factor for the masses' sum, and its mean under the prior.
        (point, kappa, _), total = found.particles, alpha.sum()
        log_evidence -= gammaln(total + count) - gammaln(total) + count
        log_evidence += (total + count) * np.log1p(count)
        log_sum = logsumexp(point.log_mass.astype(float), axis=1)
        log_likelihood = found.log_likelihood - count * (log_sum - np.expm1(log_sum))
        weights = np.roll(softmax(point.log_mass[:, :size], axis=1), -first, axis=1)
        draws = weight_sites(weights, self.widest.background) | {
            "loc": self.widest.family.as_given(point.loc[:, first:size]),
            "concentration": kappa[:, first:size],
            "log_likelihood": log_likelihood.astype(self.dtype),
        }
        return Run(log_evidence, draws)

    def _start(self, random: np.random.Generator, alpha: np.ndarray) -> tuple[Target, Particles]:
        """Draws from the prior, and guesses that are all broad."""
        shape, seed = (self.batch, self.widest.num_places), random.integers(2**32, dtype=np.uint32)
        particles, precision = to_host(compiled(from_priors, LITTLE, 2)(self.model, seed, shape))
        is_allowed = np.abs(particles.kappa) <= MAX_CONCENTRATION
        require("concentration_prior", is_allowed.mean() > 0.9, "has much of its mass beyond ±1e8")
        # A Gamma(α) variable is Gamma(α + 1) · U^(1/α), which a small α would round to zero.
        log_mass, own = np.full(shape, -np.inf, self.dtype), (self.batch, len(alpha))
        gamma, exponential = random.gamma(alpha + 1, size=own), random.exponential(size=own)
        log_mass[:, : len(alpha)] = np.log(gamma) - exponential / alpha
        point = particles.point._replace(log_mass=log_mass)

        # An empty component's mass falls by this factor along the first path.
        z, span = point.z[np.isfinite(point.z)], np.log1p(self.widest.num_observations)
        mean = Point(np.log(alpha.max()) - span / 2, z.mean(), point.loc[0, 0])
        of_mass = max(alpha.min() ** -0.5, 1 / alpha.min()) + span / 3
        broad = Law(mean, Point(of_mass, 1.2 * z.std(), 1.0))
        number = max(_MIN_GUESSES, _GUESSES_PER_PLACE * shape[1])
        guesses = jax.tree.map(lambda leaf: np.stack([leaf] * number).astype(self.dtype), broad)
        by_place, log_gamma = (
            padded(a.astype(self.dtype), shape[1]) for a in (alpha, gammaln(alpha))
        )
        target = Target(self.table, by_place, log_gamma, guesses, precision, None, False)
        return target, particles._replace(point=point)

    def _follow(
        self, random: np.random.Generator, target: Target, particles: Particles
    ) -> tuple[Swept, Target, float]:
        """Return the last sweep, its guesses, and the log of the mean weight."""
        log_weight = np.zeros(len(particles.kappa))
        power, floor, num_last, before = 0.0, _FIRST_FLOOR, 0, None
        while num_last < _LAST_SWEEPS:
            found = self._moved(random, target._replace(power=self.dtype.type(power)), particles)
            particles, after = found.particles, found.log_ratio + found.log_likelihood.astype(float)
            if not target.is_from_guesses:
                target = target._replace(guesses=_new_guesses(random, target, found.laws))
            if power == 1 or before is None:
                num_last, before = num_last + (power == 1), after
                continue
            # A rise that was fitted to the values that it multiplies would bias the estimate.
            pace = _RISES[target.is_from_guesses] * max(_renewal(before, after), floor)
            rise = _rise(log_weight, before, 1 - power, pace)
            floor *= 2 ** (1 / _RISES_TO_DOUBLE)
            power = 1.0 if rise == 1 - power else power + rise
            index, log_weight = _resampled(random, log_weight + rise * after, power == 1)
            particles, before = jax.tree.map(itemgetter(index), (particles, after))
        return found, target, log_weight[0]

    def _moved(self, random: np.random.Generator, target: Target, particles: Particles) -> Swept:
        parts = []
        for start in range(0, len(particles.kappa), self.batch):
            batch = jax.tree.map(itemgetter(slice(start, start + self.batch)), particles)
            seeds = random.integers(2**32, size=self.batch, dtype=np.uint32)
            parts.append(self.sweep(target, batch, seeds))
        return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


def _new_guesses(random: np.random.Generator, target: Target, laws: Law) -> Law:
    """Keep a few broad ones, and fill up with all the components of some random particles."""
    rank = np.arange(len(target.guesses.mean.z) - _BROAD_GUESSES)
    which, place = np.divmod(rank, np.count_nonzero(target.alpha))
    chosen = random.integers(len(laws.mean.z), size=len(rank))[which], place
    return jax.tree.map(
        lambda old, new: np.concatenate([old[:_BROAD_GUESSES], new[chosen]]), target.guesses, laws
    )


def _renewal(before: np.ndarray, after: np.ndarray) -> float:
    """One less the rank correlation across a sweep."""
    first, second = (np.argsort(np.argsort(values)) for values in (before, after))
    return float(6 * np.mean((first - second) ** 2) / (len(first) ** 2 - 1))


def _rise(log_weight: np.ndarray, potential: np.ndarray, most: float, pace: float) -> float:
    """The rise in power, up to `most`, at which the new factors' relative deviation is `pace`."""
    rises, is_alive = most * 0.8 ** np.arange(150), np.isfinite(log_weight + potential)
    below = potential[is_alive] - potential[is_alive].max()
    weight, factors = softmax(log_weight[is_alive]), np.exp(np.outer(rises, below))
    is_small = factors**2 @ weight <= (1 + pace**2) * (factors @ weight) ** 2
    return float(np.max(rises[is_small], initial=rises[-1]))


def _resampled(
    random: np.random.Generator, log_weight: np.ndarray, is_last: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Resample systematically if it is due. Return the parents' indices, and the new weights."""
    size, log_sum = len(log_weight), np.logaddexp.reduce(log_weight)
    weight = np.exp(log_weight - log_sum)
    if not is_last and size * _MIN_EFFECTIVE_SHARE * np.sum(weight**2) < 1:
        return np.arange(size), log_weight
    index = np.searchsorted(np.cumsum(weight)[:-1], (np.arange(size) + random.random()) / size)
    return index, np.full(size, log_sum - np.log(size))
