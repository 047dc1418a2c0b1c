"""A mixture's observed information, by Louis's formula, and the covariance that follows from it.

The parameters are held as (K, m): each component's log-weight, then its one or more κ, and then
those that turn its axes. Each is scaled to have an information of one if the labels are known.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array, lax

from numpyro_watson.inputs.checks import spoil_unless
from numpyro_watson.linalg.scatter import inverse_cholesky
from numpyro_watson.runtime.host import by_scipy, namespace
from numpyro_watson.tables.blocks import Block
from numpyro_watson.tables.sources import AnyBlocks

_MAX_NUMBERS = 2**23  # in the rows' gradients at one time


class Uncertainty(NamedTuple):
    """The standard error of κ, and the half-angle of the confidence cone about the axis.

    Each is a scalar for :func:`fit_watson`'s result, and has shape ``(K,)`` for a mixture.

    >>> from numpyro_watson import Watson, fit_watson, uncertainty
    >>> x = Watson([0.0, 0.0, 1.0], 20.0).sample(jax.random.key(0), (400,))
    >>> print(f"{uncertainty(x, fit_watson(x), prob=0.99).cone_degrees:.0f}")
    1
    """

    concentration_error: Array
    cone_degrees: Array


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Request:
    robust: bool
    background: bool  # the last component is uniform, and only its weight was fitted


class Curvature(NamedTuple):
    """Sums over the rows, whose weights w total one. The last two are only for a sandwich."""

    matrix: Array  # (K m, K m): minus the Hessian
    meat: Any = None  # Σ w² g gᵀ, for each row's gradient g
    squares: Any = None  # (K,): Σ w² × responsibility


class Information(NamedTuple):
    """Averaged over the rows."""

    log_likelihood: Array  # plus log_ring_area
    total_weight: Array  # NaN if traced input was bad
    scales: Array  # (K, m): each parameter's unit, or zero where it is held fixed
    slope: Array  # (K, m): its gradient, in the columns after the first
    curvature: Curvature | None  # None where it is known to be the identity

    @property
    def is_robust(self) -> bool:
        return self.curvature is not None and self.curvature.meat is not None

    @property
    def num_rows(self) -> Array:
        """The weights' total, or for sampling weights Kish's effective number."""
        if self.curvature is None or not self.is_robust:
            return self.total_weight
        return spoil_unless(self.total_weight > 0, 1 / self.curvature.squares.sum())

    def rows_in_each(self, weights: Array) -> Array:
        """The same for each component."""
        if self.curvature is None or not self.is_robust:
            return weights * self.total_weight
        return weights**2 / self.curvature.squares


def scales_for(weights: Array, labelled: Array, is_held: Array, request: Request) -> Array:
    """From the Fisher information (K, m − 1) of a row whose label is known."""
    is_held |= request.background & (np.arange(len(weights)) == len(weights) - 1)
    own = jnp.column_stack([jnp.ones_like(weights), ~is_held[:, None] * labelled])
    return jnp.where(weights[:, None] * own > 0, lax.rsqrt(weights[:, None] * own), 0)


def responsibilities(logits: Array, block: Block) -> tuple[Array, Array]:
    """From log(weight × density) (K, n); and the block's part of the mean log-likelihood."""
    return jax.nn.softmax(logits, axis=0), block.weight @ jax.nn.logsumexp(logits, axis=0)


def gather(blocks: AnyBlocks, weights: Array, scales: Array, sums: tuple) -> Information:
    """From the table's `sums` of the log-likelihood, the slope and the curvature."""
    log_likelihood, slope, curvature = sums
    if curvature is not None:
        first = _total_of_weights(weights, scales)
        by_total = jnp.diag(jnp.sign(first)) - jnp.outer(first, first)
        curvature = curvature._replace(matrix=curvature.matrix + by_total)
    total_weight = spoil_unless(blocks.totals.valid, blocks.totals.weight)
    return Information(log_likelihood, total_weight, scales, slope, curvature)


def _total_of_weights(weights: Any, scales: Any) -> Any:
    """The gradient (K m,) of the total by which the weights are divided."""
    return (scales * weights[:, None] * (np.arange(scales.shape[1]) == 0)).ravel()


def curvature_of(
    labelled: Callable[..., tuple[Array, Array]],
    weights: Array,
    scales: Array,
    request: Request,
    *columns: Array,
) -> Curvature:
    """Over some rows, for which `columns` hold values along their last dimension.

    The first two are their weights and responsibilities. ``labelled(shares, *the others)`` gives
    the rows' scaled gradients (K, m, n) if each were in each component, and minus the sum of their
    Hessians (K, m, m), weighted by the shares.
    """
    louis = partial(_louis, labelled, _total_of_weights(weights, scales), request)
    num_rows = len(columns[0])
    num_pieces = -(-scales.size * num_rows // _MAX_NUMBERS)
    if num_pieces == 1:
        return louis(*columns)

    def cut(values: Array) -> Array:
        values = jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, -num_rows % num_pieces)])
        return jnp.moveaxis(values.reshape(*values.shape[:-1], num_pieces, -1), -2, 0)

    def add(total: Curvature, piece: tuple) -> tuple[Curvature, None]:
        return jax.tree.map(jnp.add, total, louis(*piece)), None

    pieces = jax.tree.map(cut, columns)
    shapes = jax.eval_shape(louis, *(piece[0] for piece in pieces))
    return lax.scan(add, jax.tree.map(jnp.zeros_like, shapes), pieces)[0]


def _louis(
    labelled: Callable[..., tuple[Array, Array]],
    by_total: Array,
    request: Request,
    weight: Array,
    chance: Array,
    *columns: Array,
) -> Curvature:
    """The information if the labels were known, less the variance of the gradient over them."""
    share, size = chance * weight, len(by_total)
    gradient, known = labelled(share, *columns)
    own = known - jnp.einsum("kin,kjn->kij", gradient * share[:, None], gradient)
    diagonal = own[:, :, None] * jnp.eye(len(own), dtype=own.dtype)[:, None, :, None]
    mean = (chance[:, None] * gradient).reshape(size, -1)
    matrix = diagonal.reshape(size, size) + (mean * weight) @ mean.T
    if not request.robust:
        return Curvature(matrix)
    pull = (mean - by_total[:, None]) * weight
    return Curvature(matrix, pull @ pull.T, share @ weight)


def tied(kappa: Array, scales: Array, steps: Array) -> Array:
    """Project `steps` (..., K, m) on those that keep `kappa` (K, j) shared, if it is."""
    xp, columns = namespace(scales), slice(1, 1 + kappa.shape[1])
    own = scales[:, columns]
    is_shared = xp.all((kappa == kappa[0]) | (own == 0)) & xp.all(own[0] > 0)
    together = xp.where(own > 0, own[0] / own, 0)
    common = xp.sum(steps[..., columns] * together, axis=-2, keepdims=True) * together
    common = xp.where(is_shared, common / xp.sum(together**2, axis=0), steps[..., columns])
    return xp.concatenate([steps[..., :1], common, steps[..., columns.stop :]], axis=-1)


def covariances(measured: Information, weights: Array, kappa: Array, idle: Any = None) -> Array:
    """Of each component's scaled parameters, (K, m, m), as if from one row.

    `idle` (j, K, m) holds each component's j orthonormal directions of constant likelihood.
    """
    assert measured.curvature is not None
    xp, scales, (matrix, meat, _) = namespace(measured), measured.scales, measured.curvature
    identity = xp.eye(scales.size, dtype=scales.dtype)
    # So it is in the weights' total. These terms pin such directions down.
    total = _total_of_weights(weights, scales)
    pinned = xp.outer(total, total) + identity * (scales.ravel() == 0)
    ignored = 0 * identity
    if idle is not None:
        steps = xp.eye(len(scales), dtype=scales.dtype)[:, None, :, None] * idle
        ignored = steps.reshape(-1, scales.size).T @ steps.reshape(-1, scales.size)
    free = tied(kappa, scales, identity.reshape(-1, *scales.shape)).reshape(identity.shape)
    root = inverse_cholesky(free @ (pinned + ignored + matrix) @ free + (identity - free))
    whole = free @ root.T @ root - ignored
    if meat is not None:
        whole = whole @ meat @ whole * measured.num_rows
    return xp.einsum("kikj->kij", whole.reshape(*scales.shape, *scales.shape))


def kappa_errors(
    measured: Information, weights: Array, variance: Array, scale: Array, coordinates: Any
) -> Array:
    """Standard errors (K, ...), from scaled variances and their units.

    κ's estimate is a function of a mean of squares, each with `coordinates` degrees of freedom.
    Those are skewed, so a sandwich from n rows is noisy and often low. It is raised by
    (kurtosis − 1) / n, as for normal coordinates, which is about what Student's t would add to a
    95% interval.
    """
    allowance = 1 + measured.is_robust * (2 + 12 / coordinates) / measured.rows_in_each(weights)
    return scale * (variance.T * allowance / measured.num_rows).T ** 0.5


def cone_degrees(trace: Array, square: Array, freedom: Array, prob: float) -> Array:
    """The half-angle that holds an axis, by Satterthwaite's approximation.

    `trace` and `square` are the traces of the axis's covariance and of its square, and the
    estimate of that covariance has `freedom` degrees of freedom.
    """
    return as_degrees(
        trace * by_scipy(scipy.special.fdtri, trace**2 / square, freedom, prob), freedom
    )


def as_degrees(squared_sine: Array, freedom: Array) -> Array:
    """90° if the rows were too few to leave any degrees of `freedom`."""
    xp = namespace(squared_sine)
    return xp.degrees(xp.arcsin(xp.sqrt(xp.where(freedom > 0, xp.minimum(squared_sine, 1), 1))))
