"""Markov moves of many Watson mixtures at once, on a path from a simple law to their posterior.

The target is r · exp(power · U), where r is the law at the path's start, and U is the logarithm of
prior × likelihood / r. It has no labels for a Gibbs sampler to draw. So each component in turn is
moved by Metropolis–Hastings, with the others held. Two kinds of proposal draw it afresh, so that a
surplus component can leave and a missed cluster be found. The third is a Langevin step, scaled by
the information in the component's rows.

The weights are independent Gamma variables, called masses, over their sum S. The likelihood has one
more factor, Sⁿ exp(−nS), as if the rows were a Poisson process. That leaves the weights' posterior
as it is, and lets each mass move by itself. A mixture with fewer components than there are places
gives the last ones no mass, so that one program serves every number of components.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.distributions import biject_to

from numpyro_watson.bayes.problem import Problem
from numpyro_watson.bayes.table import Table
from numpyro_watson.distributions.draws import as_normal, uniforms
from numpyro_watson.families.components import (
    MAX_CONCENTRATION,
    Components,
    Mixture,
    Parameters,
    where_each,
)
from numpyro_watson.families.family import Family
from numpyro_watson.geometry import dot, renormalize, squared_cos_sin, times_i
from numpyro_watson.runtime.programs import Constant
from numpyro_watson.special.batching import in_pieces
from numpyro_watson.special.kummer import axis_information

_START, _NEAR_A_ROW, _GUESS, _LANGEVIN = range(4)
_STEPS = np.array([_START, _NEAR_A_ROW, _GUESS, _GUESS, _LANGEVIN, _LANGEVIN], np.int32)
_DENSITIES_IN_PIECE = 2**16  # of one component in some particles, which then stay in the cache
# A Langevin step with the angle a has the correlation cos a on a normal target. The angle is drawn,
# since the information is far from the curvature for an oval cluster or a narrow prior.
_ANGLES = 0.3, 1.5
_MAX_DRIFT = 4.0  # in deviations for each coordinate; far from a mode, the gradient overshoots


class Point(NamedTuple):
    """Components, with the dimensions (particle,) or (particle, place) in front."""

    log_mass: Any
    z: Any  # κ on its prior's unconstrained scale
    loc: Any  # held in real numbers


class Particles(NamedTuple):
    point: Point
    kappa: Any  # zero for a background, which has the first place, and whose z and axis are idle
    log_normalizer: Any


class Law(NamedTuple):
    """Normal laws of components. An axis's is in the plane that touches the sphere at its mean."""

    mean: Point
    deviation: Point  # with one number for an axis

    def draw(self, family: Family, normal: Array) -> Point:
        noise = Point(normal[:, 0], normal[:, 1], _tangent(family, normal[:, 2:], self.mean.loc))
        point = jax.tree.map(lambda m, s, e: m + (s * e.T).T, self.mean, self.deviation, noise)
        return point._replace(loc=renormalize(point.loc))

    def log_densities(self, family: Family, point: Point) -> tuple[Any, Array]:
        """That of the mass and κ, and that of the axis, spread over its signs or phases."""
        cos2, sin2 = squared_cos_sin(family.as_given(point.loc), family.as_given(self.mean.loc))
        width = jax.tree.map(lambda s: jnp.log(s * math.sqrt(2 * math.pi)), self.deviation)
        of_axis = -sin2 / cos2 / self.deviation.loc**2 / 2 - family.dim / 2 * jnp.log(cos2)
        of_axis -= (family.dim - family.num_parts) * width.loc
        of_axis -= math.log(2 * math.pi ** (family.num_parts - 1))
        parts = zip(point[:2], self.mean, self.deviation, width, strict=False)
        return -sum(((x - m) / s) ** 2 / 2 + w for x, m, s, w in parts), of_axis


class Target(NamedTuple):
    table: Table
    alpha: Any  # the weights' Dirichlet prior, by place; zero for a place that is not in use
    log_gamma: Any  # log Γ(α)
    guesses: Law  # of a component. The first is as broad as the prior.
    axis_precision: Any  # the prior's
    power: Any
    is_from_guesses: Any  # whether r draws each component from the guesses, or from the prior


class _State(NamedTuple):
    """One component of each particle, and all that a proposal from there needs."""

    component: Particles
    log_likelihood: Array
    log_ratio: Array  # this component's part of log(prior / r)
    log_target: Array
    log_near_a_row: Array  # the densities with which it would be drawn afresh
    log_guess: Array
    gradient: Point
    precision: Point


def from_priors(model: Constant, seed: Array, shape: tuple[int, int]) -> tuple[Particles, Array]:
    """Draw particles (particle, place) with no masses, and measure the axes' prior precision."""
    problem, dtype = model.value
    first, second = jax.random.split(jax.random.key(seed))
    prior = problem.priors["concentration"]
    kappa = prior.sample(first, (math.prod(shape),)).astype(dtype)
    loc = _held(problem.family, problem.priors["loc"].sample(second, kappa.shape), dtype)
    point = Point(0 * kappa, biject_to(prior.support).inv(kappa).astype(dtype), loc)
    slope = jax.grad(lambda loc: _log_axis_prior(problem, loc).sum())(loc)
    kappa = jnp.where(np.arange(kappa.size) % shape[1] < problem.background, 0, kappa)
    flat = Particles(point, kappa, problem.family.log_normalizer(kappa))
    particles = jax.tree.map(lambda leaf: leaf.reshape(*shape, *leaf.shape[1:]), flat)
    return particles, jnp.nanmean(_tangent(problem.family, slope, loc) ** 2)


class Swept(NamedTuple):
    particles: Particles
    log_likelihood: Any  # with its factor for the masses' sum
    log_ratio: Any  # of the prior to r
    laws: Law  # a guess at each component's posterior, given the others


def sweep(model: Constant, target: Target, particles: Particles, seeds: Array) -> Swept:
    """Move each component of each particle. `seeds` has a random integer for each particle."""

    def piece(batch: tuple[Particles, Array]) -> Swept:
        particles, seeds = batch

        def move(place: Array, old: Swept) -> Swept:
            moves = _Moves(model.value[0], target, old.particles, place)
            state = moves.run(jax.random.fold_in(jax.random.key(seeds[0]), place))
            new = state.component, _step_law(state, jnp.full_like(state.log_target, np.pi / 2))
            both = old.particles, old.laws
            both = jax.tree.map(lambda whole, one: whole.at[:, place].set(one), both, new)
            return Swept(both[0], state.log_likelihood, old.log_ratio + state.log_ratio, both[1])

        zeros, point = jnp.zeros_like(particles.kappa[:, 0]), particles.point
        first = Swept(particles, zeros, zeros, Law(point, Point(*[particles.kappa] * 3)))
        return lax.fori_loop(jnp.int32(0), jnp.sum(target.alpha > 0, dtype=np.int32), move, first)

    step = max(_DENSITIES_IN_PIECE // len(target.table.weight), 16)
    return in_pieces(piece, (particles, seeds), len(seeds), step)


def _held(family: Family, loc: Array, dtype: Any) -> Array:
    return renormalize(family.as_stored(loc).astype(dtype))


def _log_axis_prior(problem: Problem, loc: Array) -> Array:
    """The mean over both ends, since a prior of directions may tell them apart."""
    ends = problem.priors["loc"].log_prob(problem.family.as_given(jnp.stack([loc, -loc])))
    return jnp.logaddexp(*ends.astype(loc.dtype)) - math.log(2)


def _tangent(family: Family, vectors: Array, loc: Array) -> Array:
    for along in [loc] if family.num_parts == 1 else [loc, times_i(loc)]:
        vectors = vectors - dot(vectors, along)[..., None] * along
    return vectors


def _step_law(state: _State, angle: Array) -> Law:
    """A Langevin step, in the form that is exact for a normal target."""
    deviation = jax.tree.map(lax.rsqrt, state.precision)

    def moved(x: Array, gradient: Array, deviation: Array) -> Array:
        drift = jnp.clip(jnp.nan_to_num(gradient.T * deviation), -_MAX_DRIFT, _MAX_DRIFT)
        return x + ((1 - jnp.cos(angle)) * deviation * drift).T

    mean = jax.tree.map(moved, state.component.point, state.gradient, deviation)
    deviation = jax.tree.map(lambda leaf: jnp.sin(angle) * leaf, deviation)
    return Law(mean._replace(loc=renormalize(mean.loc)), deviation)


class _Moves:
    """The moves of the component at one place, in every particle."""

    def __init__(
        self, problem: Problem, target: Target, particles: Particles, place: Array
    ) -> None:
        self.problem, self.target, self.family, self.place = problem, target, problem.family, place
        self.start = jax.tree.map(lambda leaf: leaf[:, place], particles.point)
        self.to_kappa = biject_to(problem.priors["concentration"].support)
        self.broad = jax.tree.map(lambda leaf: leaf[0], target.guesses)
        by_place = jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), particles)
        is_other = (jnp.arange(len(by_place.kappa), dtype=place.dtype) != place)[:, None]
        log_mass = jnp.where(is_other, by_place.point.log_mass, -jnp.inf)
        parts = by_place.point.loc, by_place.kappa, by_place.log_normalizer - log_mass
        logits = self._exponents(*(lax.collapse(part, 0, 2) for part in parts))
        self.others = jax.nn.logsumexp(logits.reshape(*log_mass.shape, -1), axis=0)
        self.other_mass = jnp.sum(jnp.exp(log_mass), axis=0)

    def run(self, key: Array) -> _State:
        """The first step only scores the start, so that the scoring is compiled once."""
        family, (size, dim), dtype = self.family, self.start.loc.shape, self.start.loc.dtype

        def step(carried: tuple[_State, Array], kind: Array) -> tuple[tuple[_State, Array], None]:
            old, key = carried
            keys, (coins, noise) = uniforms(key, dtype, (3, size), (size, dim + 2), num_keys=3)
            normal, angle = as_normal(noise), _ANGLES[0] * (_ANGLES[1] / _ANGLES[0]) ** coins[0]
            forward = _step_law(old, angle)
            proposals = (
                lambda: self.start,
                lambda: self._near_a_row(keys[0], coins[0], normal),
                lambda: self._guess(coins[0], normal),
                lambda: forward.draw(family, normal),
            )
            there, here = lax.switch(kind, proposals), old.component.point
            # A component that holds no cluster has its axis anywhere. Were that never proposed, no
            # jump from there could be reversed, and none would be accepted.
            anywhere = _held(family, self.problem.priors["loc"].sample(keys[1], (size,)), dtype)
            is_anywhere = (coins[1] < 0.5) & ((kind == _NEAR_A_ROW) | (kind == _GUESS))
            there = there._replace(loc=where_each(is_anywhere, anywhere, there.loc))
            new = self._score(there, kind <= _NEAR_A_ROW)
            back = jnp.add(*_step_law(new, angle).log_densities(family, here))
            corrections = (
                0 * back,
                old.log_near_a_row - new.log_near_a_row,
                old.log_guess - new.log_guess,
                back - jnp.add(*forward.log_densities(family, there)),
            )
            gain = new.log_target - old.log_target + lax.select_n(kind, *corrections)
            is_taken = (kind == _START) | (old.log_target == -jnp.inf) | (jnp.log(coins[2]) < gain)
            return (where_each(is_taken, new, old), keys[2]), None

        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(self._score, self.start, True))
        return lax.scan(step, (blank, key), jnp.asarray(_STEPS))[0][0]

    def _exponents(self, loc: Array, kappa: Array, less: Array) -> Array:
        """κ cos² − max(κ, 0) − `less`, at each row."""
        mixture = Mixture(jnp.ones_like(kappa), Components(loc, kappa, less))
        return self.family.log_joint(mixture, self.target.table.rows)

    def _kappa(self, z: Array) -> Array:
        return jnp.where(self.place < self.problem.background, 0, self.to_kappa(z).astype(z.dtype))

    def _log_prior(self, point: Point) -> tuple[Array, Array]:
        """The whole, and the axis's part."""
        kappa, alpha = self.to_kappa(point.z), self.target.alpha[self.place]
        value = self.problem.priors["concentration"].log_prob(kappa)
        value = (value + self.to_kappa.log_abs_det_jacobian(point.z, kappa)).astype(alpha.dtype)
        value += alpha * point.log_mass - jnp.exp(point.log_mass)
        of_axis = _log_axis_prior(self.problem, point.loc)
        return value + of_axis - self.target.log_gamma[self.place], of_axis

    def _score(self, point: Point, needs_rows: Any) -> _State:
        family, target, (rows, weight) = self.family, self.target, self.target.table
        ones, count, mass = jnp.ones_like(point.z), jnp.sum(weight), jnp.exp(point.log_mass)
        kappa, stretch = jax.jvp(self._kappa, (point.z,), (ones,))
        moments, slopes = jax.jvp(lambda k: family.priors.moments(family, k), (kappa,), (ones,))
        exponent = self._exponents(point.loc, kappa, 0 * ones)
        own = exponent + (point.log_mass - moments.log_integral_scaled)[:, None]
        odds = jnp.exp(-jnp.abs(own - self.others))
        each = jnp.maximum(own, self.others) + jnp.log(1 + odds) - family.offset
        log_likelihood = each @ weight - count * (mass + self.other_mass - 1)
        is_allowed = (jnp.abs(kappa) <= MAX_CONCENTRATION) & ~jnp.isnan(log_likelihood)
        log_likelihood = jnp.where(is_allowed, log_likelihood, -jnp.inf)

        log_prior, pull_back, anywhere = jax.vjp(self._log_prior, point, has_aux=True)
        log_guess = self._log_guess(point, anywhere)
        log_start = jnp.where(target.is_from_guesses, log_guess, log_prior)
        log_ratio = jnp.where(target.is_from_guesses, log_prior - log_guess, 0)
        log_ratio = jnp.where(jnp.isnan(log_prior + log_ratio), -jnp.inf, log_ratio)
        potential = jnp.where(target.power > 0, log_likelihood + log_ratio, 0)
        log_target = jnp.nan_to_num(
            log_start + target.power * potential, nan=-np.inf, neginf=-np.inf
        )

        def near_a_row() -> Array:
            """A Watson density is the same with the axis and the row exchanged."""
            near = jax.nn.logsumexp(exponent, axis=1, where=weight[None] > 0) - family.offset
            near -= jnp.log(jnp.sum(weight > 0, dtype=near.dtype)) + moments.log_integral_scaled
            return self.broad.log_densities(family, point)[0] + jnp.logaddexp(near, anywhere)

        # The guesses are near the posterior, so on their path the steps are scaled as at its end.
        power = jnp.where(target.is_from_guesses, 1, target.power)
        shares = jnp.where(own > self.others, 1, odds) / (1 + odds) * (power * weight)
        held = jnp.sum(shares, axis=1)
        on_kappa = jnp.sum(shares * exponent, axis=1) / kappa - held * slopes.log_integral_scaled
        on_kappa = jnp.where(kappa == 0, 0, on_kappa * stretch)
        on_axis = 2 * kappa[:, None] * rows.scatter_times(shares, point.loc)
        of_rows = Point(held - power * count * mass, on_kappa, on_axis)
        gradient = jax.tree.map(jnp.add, pull_back(ones)[0], of_rows)
        turning = axis_information(
            family.dim, kappa, moments.mean, moments.complement, family.num_parts
        )
        precision = Point(
            target.alpha[self.place] + held,
            self.broad.deviation.z**-2 + held * slopes.mean * stretch**2,
            family.dim + target.axis_precision + held * turning,
        )
        return _State(
            Particles(point, kappa, moments.log_integral_scaled),
            log_likelihood,
            log_ratio,
            log_target,
            lax.cond(needs_rows, near_a_row, lambda: 0 * ones),
            log_guess,
            gradient._replace(loc=_tangent(family, gradient.loc, point.loc)),
            precision,
        )

    def _near_a_row(self, key: Array, level: Array, normal: Array) -> Point:
        """Draw a mass and κ broadly, and the axis as that κ would scatter it about a random row."""
        family, (rows, weight), dtype = self.family, self.target.table, level.dtype
        parts = zip(self.broad.mean[:2], self.broad.deviation, normal.T, strict=False)
        log_mass, z = (mean + deviation * noise for mean, deviation, noise in parts)
        index = (level * jnp.sum(weight > 0, dtype=dtype)).astype(np.int32)
        row = rows.combine(jax.nn.one_hot(index, len(weight), dtype=dtype), family.dim)
        kappa = jnp.clip(self._kappa(z), -MAX_CONCENTRATION, MAX_CONCENTRATION)
        loc = family.law(Parameters(None, family.as_given(row), kappa)).sample(key)
        return Point(log_mass, z, _held(family, loc, dtype))

    def _guess(self, level: Array, normal: Array) -> Point:
        index = (level * len(self.target.guesses.mean.z)).astype(np.int32)
        return jax.tree.map(lambda leaf: leaf[index], self.target.guesses).draw(self.family, normal)

    def _log_guess(self, point: Point, anywhere: Array) -> Array:
        each = jax.tree.map(lambda leaf: leaf[:, None], point)
        rest, of_axis = self.target.guesses.log_densities(self.family, each)
        both = jnp.concatenate([rest + of_axis, rest + anywhere[:, None]], axis=1)
        return jax.nn.logsumexp(both, axis=1) - math.log(both.shape[1])
