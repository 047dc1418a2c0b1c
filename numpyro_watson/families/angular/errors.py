"""Standard errors of the κ, and confidence regions for the axes, of angular Gaussian components.

Near a fitted covariance Σ, write the inverse covariance as Σ^(−1/2) (I − H) Σ^(−1/2), in a basis
that starts with the component's r axes. With the unit vector y ∝ Σ^(−1/2) x, a row's log-density is

    (d/2) log|I − H| − (d p / 2) log(1 − yᴴ H y) + constant,

where d is 2 for complex rows and otherwise 1. The parameters are the log-weight, the first r
diagonal entries of H, and √2 times the entries to their right, as real and then imaginary parts.
They are scaled as families/information.py describes. The rank fixes H's other entries, which are
of second order. A block is a batch of n rows, and a share is a weight times a responsibility.
"""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_watson.families.components import MAX_CONCENTRATION, Parameters, is_at_limit
from numpyro_watson.families.family import Errors
from numpyro_watson.families.information import (
    Information,
    Request,
    Uncertainty,
    covariances,
    curvature_of,
    gather,
    kappa_errors,
    responsibilities,
    scales_for,
)
from numpyro_watson.families.intervals import reach, repulsion
from numpyro_watson.families.regions import BinghamUncertainty, angle_variances, regions
from numpyro_watson.geometry import square, times_i
from numpyro_watson.runtime.host import namespace
from numpyro_watson.special.batching import in_turn
from numpyro_watson.tables.blocks import Block
from numpyro_watson.tables.sources import AnyBlocks


def _matrix_size(family: Any, size: int, request: Request) -> int:
    return size + family.num_parameters(size)


def _pairs(family: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the row and the column of each free entry of H above the diagonal."""
    return np.triu_indices(family.rank, 1, family.columns)


def _variances(family: Any, kappa: Any) -> Any:
    """Return all p eigenvalues (K, p) of each covariance."""
    return 1 + namespace(kappa).pad(kappa, ((0, 0), (0, family.columns - kappa.shape[1])))


def _measure(
    blocks: AnyBlocks, family: Any, parameters: Parameters, request: Request
) -> Information:
    """Compute the log-likelihood, its gradient and the information, in one pass over the table."""
    weights, _, kappa, axes = parameters
    basis = family.as_given(axes)
    if not family.is_full:
        whole = in_turn(lambda rows: jnp.linalg.qr(rows.mT, mode="complete")[0].mT, basis)
        basis = jnp.concatenate([basis, whole[:, family.rank :]], axis=1)
    # At a low rank, an axis whose κ is zero means nothing, and so has no parameters.
    owner = np.r_[np.arange(family.rank), np.tile(_pairs(family)[0], family.num_parts)]
    fisher = family.num_parts / 2 * family.dim / (family.dim + 2)
    labelled = jnp.where((kappa[:, owner] > 0) | family.is_full, fisher, 0).astype(kappa.dtype)
    scales = scales_for(weights, labelled, is_at_limit(kappa).any(axis=1), request)
    sums = blocks.sum(_block_terms, family, parameters, basis, scales, request)
    return gather(blocks, weights, scales, request, sums, basis)


def _block_terms(
    block: Block, family: Any, parameters: Parameters, basis: Array, scales: Array, request: Request
) -> tuple:
    """Return one block's parts of the mean log-likelihood, its gradient and its `Curvature`."""
    logits = family.log_joint(family.mixture(parameters), block.rows)
    chance, totals = responsibilities(logits, block, request)
    x = block.rows.cos(jnp.eye(family.dim, dtype=scales.dtype))
    y = basis.conj() @ family.as_given(x.T).T
    y /= jnp.sqrt(_variances(family, parameters.kappa))[..., None]
    length = jnp.linalg.norm(y, axis=1, keepdims=True)
    y /= jnp.where(length > 0, length, 1)
    labelled = partial(_labelled, family, parameters.kappa, scales)
    # The gradient is linear in the products y yᴴ, so their sums over the rows give its own.
    share, (first, second) = chance * block.weight, _pairs(family)
    moment = (y[:, : family.rank].conj() * share[:, None]) @ y.mT
    sums = _features(family, jnp.diagonal(moment, 0, 1, 2).real, moment[:, first, second])
    slope = scales * (family.dim / 2 * sums - _traces(family, scales) * share.sum(1)[:, None])
    curvature = curvature_of(labelled, parameters.weights, scales, request, block.weight, chance, y)
    return totals, slope, curvature


def _features(family: Any, squares: Array, products: Array) -> Array:
    """Return yᴴ H y's derivative in each parameter (K, m, ...), with zero for the log-weight."""
    parts = (products.real, products.imag)[: family.num_parts]
    return jnp.concatenate([0 * squares[:, :1], squares, *(2**0.5 * part for part in parts)], 1)


def _traces(family: Any, scales: Array) -> Any:
    """Return the derivative (m,) of −(d/2) log|I − H|."""
    places = np.arange(scales.shape[1])
    return (family.num_parts / 2 * ((places > 0) & (places <= family.rank))).astype(scales.dtype)


def _labelled(
    family: Any, kappa: Array, scales: Array, share: Array, y: Array
) -> tuple[Array, Array]:
    """Return the complete-data gradients and information that `curvature_of` needs."""
    (first, second), half, rank = _pairs(family), family.num_parts / 2, family.rank
    features = _features(family, square(y[:, :rank]), y[:, first].conj() * y[:, second])
    gradient = (family.dim / 2 * features - _traces(family, scales)[:, None]).at[:, 0].set(1)
    mass = jnp.sum(share, axis=1)[:, None, None]
    is_free = np.diag(np.arange(scales.shape[1]) > 0).astype(scales.dtype)
    known = half * mass * is_free - family.dim / 2 * (features * share[:, None]) @ features.mT
    if not family.is_full:
        # To keep the rank, H has Σⱼ hⱼ hⱼᴴ / κⱼ across the axes, where hⱼ is axis j's row there.
        across = family.as_stored(y[:, rank:].mT)
        turned = (across, times_i(across))[: family.num_parts]
        excess = family.columns * sum((each.mT * share[:, None]) @ each for each in turned)
        excess -= mass * np.eye(across.shape[2], dtype=scales.dtype)
        index = np.flatnonzero(second >= rank).reshape(rank, -1)
        index = 1 + rank + np.hstack([index, index + len(first)][: family.num_parts])
        bend = half * excess[:, None] / jnp.where(kappa > 0, kappa, 1)[..., None, None]
        known = known.at[:, index[:, :, None], index[:, None]].add(-bend)
    return scales[:, :, None] * gradient, known * scales[:, :, None] * scales[:, None]


def _summarise(family: Any, parameters: Parameters, measured: Information, prob: float) -> Any:
    """Return the κ's errors and intervals, and confidence regions about the first and last axes."""
    xp, (weights, _, kappa, _), rank = namespace(measured), parameters, family.rank
    both, variances = covariances(measured, weights, kappa[:, :rank]), _variances(family, kappa)
    # A diagonal entry of H is the change in log(1 + κ), whose estimate is nearly normal.
    diagonal = xp.diagonal(both, axis1=2, axis2=3)[..., 1 : 1 + rank]
    errors, wider = kappa_errors(measured, weights, kappa[:, :rank], diagonal, 1, np.inf)
    unit, (first, second) = measured.scales[:, 1 : 1 + rank], _pairs(family)

    places = np.zeros((family.num_parts, family.num_axes, family.columns), int)
    places[:, first, second] = (
        1 + rank + np.arange(family.num_parts * len(first)).reshape(len(places), -1)
    )
    places[..., : family.num_axes] += places[..., : family.num_axes].mT.copy()
    places, others = np.hstack(list(places)), np.tile(np.arange(family.columns), family.num_parts)
    # An entry of H turns two axes towards each other by √(product of their variances) / their gap.
    mine, theirs = variances[:, : family.num_axes, None], variances[:, None, others]
    gaps = abs(mine - theirs) * (2 / (mine * theirs)) ** 0.5

    shifts = repulsion(angle_variances(measured, both[0], places, gaps), 1 - theirs / mine, prob)
    shifts = -xp.log1p(-shifts.clip(max=0.9))
    if family.is_full:  # 1 + κ is then a ratio to the last variance, whose skewness cancels its own
        shifts = shifts[:, :-1] - shifts[:, -1:, ::-1]
    steps = reach(wider * unit * (not family.is_full), prob) * (wider * unit)[..., None]
    ends = (variances[:, :rank, None] * xp.exp(shifts + steps) - 1).clip(0, MAX_CONCENTRATION)
    margin = (0, 0), (0, int(family.is_full))
    errors, ends = (
        xp.pad(errors * unit * variances[:, :rank], margin),
        xp.pad(ends, (*margin, (0, 0))),
    )

    def about(place: int) -> tuple[Array, Array, Array]:
        turning = np.flatnonzero(places[place])
        turns, gap, axes = places[place, turning], gaps[:, place, turning], others[turning]
        uneven = 1 + family.dim / (family.dim + 2)  # by simulation; 2 is the limit of a wide table
        basis = measured.own[:, axes]
        return regions(measured, weights, both[0], turns, gap, basis, prob, unevenness=uneven)

    if family.num_parts == 2:
        return Uncertainty(errors, about(0)[0], ends)
    return BinghamUncertainty(errors, *about(0), *about(family.num_axes - 1), ends)


ERRORS = Errors(_matrix_size, _measure, _summarise)
