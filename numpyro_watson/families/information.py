"""A mixture's observed information, by Louis's formula, and the covariance that follows from it.

The parameters are laid out as (K, m), with a row for each component: its log-weight, its one or
more κ, and then the parameters that rotate its axes. Each is scaled so that its Fisher information
per row would be one if the labels (the rows' components) were known.

Sums are taken over blocks, which are batches of n rows. A row's share in a component is its weight
times its responsibility. Robust errors are those of Huber's sandwich estimator.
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
    """The settings of one call of `uncertainty`."""

    robust: bool
    background: bool  # the last component is uniform, and only its weight was fitted


class Curvature(NamedTuple):
    """Sums over the rows, whose weights w total one. Only robust errors need the last two."""

    matrix: Array  # (K m, K m): minus the Hessian of the mean log-likelihood
    meat: Any = None  # the middle of the sandwich: Σ w² g gᵀ, where g is a row's gradient
    squares: Any = None  # (K,): Σ w² × responsibility


class Information(NamedTuple):
    """The log-likelihood and its derivatives at a fit, averaged over the rows."""

    log_likelihood: Array  # plus the constant `log_ring_area`, which the normalisers leave out
    total_weight: Array  # NaN if traced input was bad
    scales: Array  # (K, m): each parameter's unit, or zero where it is held fixed
    # (K, m): the gradient in the scaled parameters. It is left at zero for the log-weights, and for
    # a Bingham law's κ.
    slope: Array
    curvature: Curvature | None  # None where it is known to be the identity
    basis: Any = None  # (K, p, p): the axes that the parameters refer to, if the family chose them

    @property
    def is_robust(self) -> bool:
        return self.curvature is not None and self.curvature.meat is not None

    @property
    def num_rows(self) -> Array:
        """The sample size: the total weight, or Kish's effective size if the errors are robust."""
        if self.curvature is None or not self.is_robust:
            return self.total_weight
        return spoil_unless(self.total_weight > 0, 1 / self.curvature.squares.sum())

    def rows_in_each(self, weights: Array) -> Array:
        """Return each component's sample size (K,), counted as `num_rows` counts the whole."""
        if self.curvature is None or not self.is_robust:
            return weights * self.total_weight
        return weights**2 / self.curvature.squares


def scales_for(weights: Array, labelled: Array, is_held: Array, request: Request) -> Array:
    """Return each parameter's unit (K, m), which is one over the root of its information per row.

    `labelled` (K, m − 1) is the Fisher information of a row known to be in the component, for each
    parameter but the log-weight. A unit of zero marks a parameter as fixed. That applies to any
    with no information, and to all but the weight of the background and of a component that
    `is_held`.
    """
    is_held |= request.background & (np.arange(len(weights)) == len(weights) - 1)
    own = jnp.column_stack([jnp.ones_like(weights), ~is_held[:, None] * labelled])
    return jnp.where(weights[:, None] * own > 0, lax.rsqrt(weights[:, None] * own), 0)


def responsibilities(logits: Array, block: Block) -> tuple[Array, Array]:
    """Return the responsibilities (K, n), and the block's part of the mean log-likelihood.

    `logits` (K, n) are log(mixing weight × density).
    """
    return jax.nn.softmax(logits, axis=0), block.weight @ jax.nn.logsumexp(logits, axis=0)


def gather(blocks: AnyBlocks, weights: Array, scales: Array, sums: tuple) -> Information:
    """Build the `Information` from the table's `sums` of log-likelihood, gradient and curvature.

    The rows' terms treat the log-weights as free, so the curvature that comes from normalising the
    mixing weights is added here.
    """
    log_likelihood, slope, curvature = sums
    if curvature is not None:
        first = _total_of_weights(weights, scales)
        by_total = jnp.diag(jnp.sign(first)) - jnp.outer(first, first)
        curvature = curvature._replace(matrix=curvature.matrix + by_total)
    total_weight = spoil_unless(blocks.totals.valid, blocks.totals.weight)
    return Information(log_likelihood, total_weight, scales, slope, curvature)


def _total_of_weights(weights: Any, scales: Any) -> Any:
    """Return the gradient (K m,) of the sum of the mixing weights, in the scaled parameters."""
    return (scales * weights[:, None] * (np.arange(scales.shape[1]) == 0)).ravel()


def curvature_of(
    labelled: Callable[..., tuple[Array, Array]],
    weights: Array,
    scales: Array,
    request: Request,
    *columns: Array,
) -> Curvature:
    """Return the `Curvature` of one block, working in pieces if its gradients need much memory.

    Each of `columns` has the rows along its last dimension. The first two are the rows' weights and
    responsibilities, and the rest are passed on as ``labelled(shares, *rest)``. That function must
    return the scaled gradient (K, m, n) that each row would have if it were known to be in each
    component, and minus the sum of the matching Hessians (K, m, m), weighted by the shares.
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
    """Apply Louis's formula to rows with these weights and the responsibilities `chance`.

    The observed information is the expected complete-data information, less the variance of the
    complete-data gradient. Both moments are over the unknown labels.
    """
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
    """Project `steps` (..., K, m) onto the directions that keep a shared κ equal across components.

    `kappa` (K, j) counts as shared if it is the same in every component where it is not held fixed.
    Otherwise the steps are returned unchanged.
    """
    xp, columns = namespace(scales), slice(1, 1 + kappa.shape[1])
    own = scales[:, columns]
    is_shared = xp.all((kappa == kappa[0]) | (own == 0)) & xp.all(own[0] > 0)
    together = xp.where(own > 0, own[0] / own, 0)
    common = xp.sum(steps[..., columns] * together, axis=-2, keepdims=True) * together
    common = xp.where(is_shared, common / xp.sum(together**2, axis=0), steps[..., columns])
    return xp.concatenate([steps[..., :1], common, steps[..., columns.stop :]], axis=-1)


def covariances(measured: Information, weights: Array, kappa: Array, idle: Any = None) -> Array:
    """Return the covariance (K, m, m) of each component's scaled parameters, times the sample size.

    `idle` (j, K, m) gives, for each component, j orthonormal directions along which the likelihood
    is constant, such as the length of its axis. They are left out of the covariance.
    """
    assert measured.curvature is not None
    xp, scales, (matrix, meat, _) = namespace(measured), measured.scales, measured.curvature
    identity = xp.eye(scales.size, dtype=scales.dtype)
    # The likelihood is also constant when all the mixing weights are scaled together, and in the
    # fixed parameters. Adding unit curvature in such directions makes the matrix invertible.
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
    """Return the standard errors (K, ...) of κ, from its scaled `variance` and its unit `scale`.

    The estimate of κ is a function of a mean of squares, each with `coordinates` degrees of
    freedom. Such squares are skewed, so a sandwich variance from n rows is noisy and often too low.
    A robust variance is therefore multiplied by 1 + (kurtosis − 1) / n, using the kurtosis of a
    chi-squared variable. This widens a 95% interval by about as much as Student's t would.
    """
    allowance = 1 + measured.is_robust * (2 + 12 / coordinates) / measured.rows_in_each(weights)
    return scale * (variance.T * allowance / measured.num_rows).T ** 0.5


def cone_degrees(trace: Array, square: Array, freedom: Array, prob: float) -> Array:
    """Return the half-angle of an axis's confidence cone, by Satterthwaite's approximation.

    `trace` and `square` are the traces of the axis's covariance matrix and of its square. The
    estimate of that matrix has `freedom` degrees of freedom, and `prob` is the confidence level.
    """
    return as_degrees(
        trace * by_scipy(scipy.special.fdtri, trace**2 / square, freedom, prob), freedom
    )


def as_degrees(squared_sine: Array, freedom: Array) -> Array:
    """Convert sin² to an angle in degrees, or give 90° if no degrees of `freedom` are left."""
    xp = namespace(squared_sine)
    return xp.degrees(xp.arcsin(xp.sqrt(xp.where(freedom > 0, xp.minimum(squared_sine, 1), 1))))
