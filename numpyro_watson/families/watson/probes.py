"""The sandwich errors of one Watson law whose table is too wide for a p × p matrix.

To first order, the axis μ errs by (t − S)⁻¹ Σ w cos · r, where S is the scatter matrix, t its
eigenvalue, and r a row's residual. Giving the rows' terms random signs makes a probe, a vector
with the sandwich as its covariance. Conjugate gradients then need only products with S.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_watson.families.information import (
    Request,
)
from numpyro_watson.geometry import times_i
from numpyro_watson.runtime.host import repeat
from numpyro_watson.tables.blocks import Block
from numpyro_watson.tables.sources import AnyBlocks

_NUM_PROBES = 64  # their noise is then an eighth of the axis's own
_MAX_STEPS = 60
_TOLERANCE = 1e-5  # on the squared residual, relative to its first value


class AxisError(NamedTuple):
    """Three summaries (K,) of the covariance V of a fitted axis."""

    trace: Array
    square: Array  # the trace of V²
    overfit: Array  # the trace of V (t − S), by which the fitted axis's t exceeds the true one's


class _Solver(NamedTuple):
    solution: Array
    residual: Array
    direction: Array
    steps: Array


def probe_axis(blocks: AnyBlocks, loc: Array, t: Array, request: Request) -> AxisError:
    """Estimate the error of the axis `loc` (1, p). It is given as total if the solver stalls."""
    span = jnp.concatenate([loc, times_i(loc)]) if blocks.layout.num_parts == 2 else loc

    def across(vectors: Array) -> Array:
        return vectors - vectors @ span.T @ span

    def ratio(a: Array, b: Array) -> Array:
        return jnp.where(b == 0, 0, a / b)[:, None]

    def step(state: _Solver) -> _Solver:
        solution, residual, direction, steps = state
        image = across(t * direction - blocks.sum(_scatter_times, direction))
        before = jnp.sum(residual**2, axis=1)
        length = ratio(before, jnp.sum(direction * image, axis=1))
        residual = residual - length * image
        bend = ratio(jnp.sum(residual**2, axis=1), before)
        return _Solver(
            solution + length * direction, residual, residual + bend * direction, steps + 1
        )

    def is_unsolved(state: _Solver) -> Array:
        return jnp.sum(state.residual**2) > _TOLERANCE * jnp.sum(pulls**2)

    pulls = across(blocks.sum(_signed_pulls, loc, request))
    start = _Solver(0 * pulls, pulls, pulls, jnp.int32(0))
    end = repeat(lambda state: is_unsolved(state) & (state.steps < _MAX_STEPS), step, start)
    products = end.solution @ end.solution.T
    trace = jnp.where(is_unsolved(end), 1, jnp.trace(products) / _NUM_PROBES)
    square = jnp.sum(jnp.triu(products, 1) ** 2) / (_NUM_PROBES * (_NUM_PROBES - 1) / 2)
    return AxisError(trace[None], square[None], jnp.sum(end.solution * pulls)[None] / _NUM_PROBES)


def _signed_pulls(block: Block, loc: Array, request: Request) -> Array:
    key, weight = jax.random.fold_in(jax.random.key(0), block.number), block.weight
    signs = jax.random.rademacher(key, (_NUM_PROBES, len(weight)), weight.dtype)
    shares = signs * jnp.sqrt(weight * request.of_one(weight))
    return block.rows.scatter_times(shares, jnp.repeat(loc, _NUM_PROBES, axis=0))


def _scatter_times(block: Block, vectors: Array) -> Array:
    return block.rows.scatter_times(jnp.tile(block.weight, (len(vectors), 1)), vectors)
