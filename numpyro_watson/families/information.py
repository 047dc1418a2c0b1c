"""A mixture's observed information, by Louis's formula, and the covariance that follows from it.

The parameters are laid out as (K, m), with a row for each component: its log-weight, its one or
more κ, and then the parameters that rotate its axes. Each is scaled so that its Fisher information
per row would be one if the labels (the rows' components) were known.

Sums are taken over blocks, which are batches of n rows. A row's share in a component is its weight
times its responsibility. Robust errors are those of Huber's sandwich estimator.
"""

import dataclasses
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from numpyro_watson.families.intervals import floored, widening
from numpyro_watson.inputs.checks import spoil_unless
from numpyro_watson.linalg.scatter import inverse_cholesky
from numpyro_watson.runtime.host import namespace
from numpyro_watson.runtime.results import Result, Unpacks
from numpyro_watson.tables.blocks import Block
from numpyro_watson.tables.sources import AnyBlocks

_MAX_NUMBERS = 2**23  # in the rows' gradients at one time


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Uncertainty(Result, Unpacks):
    """The errors of Watson or complex laws. It unpacks as ``concentration_error, cone_degrees``.

    The shapes are for :func:`fit_watson`'s result. A mixture's have a first dimension of K.

    Attributes:
        concentration_error: the standard error of κ.
        cone_degrees: the half-angle of the confidence cone about the axis.
        concentration_interval: the low and the high end ``(2,)`` of κ's confidence interval.

    >>> from numpyro_watson import Watson, fit_watson, uncertainty
    >>> x = Watson([0.0, 0.0, 1.0], 20.0).sample(jax.random.key(0), (400,))
    >>> print(f"{uncertainty(x, fit_watson(x), prob=0.99).cone_degrees:.0f}")
    1
    """

    concentration_error: Array
    cone_degrees: Array
    concentration_interval: Any = None  # which formats 1 to 3 did not store

    def __iter__(self) -> Iterator[Array]:
        return iter((self.concentration_error, self.cone_degrees))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Request:
    """The settings of one call of `uncertainty`."""

    robust: bool = dataclasses.field(metadata={"static": True})
    # The last component is uniform, and only its weight was fitted.
    background: bool = dataclasses.field(metadata={"static": True})
    kind: str = dataclasses.field(metadata={"static": True})  # the signs that κ was allowed
    count: Any = 0  # one over the sum of the weights if they are counts, and otherwise zero

    def of_one(self, weight: Array) -> Array:
        """Return the weight of one observation in each row, for weights that total one."""
        return jnp.where(self.count > 0, self.count, weight)


class Curvature(NamedTuple):
    """Sums over the observations, whose weights w total one."""

    matrix: Array  # (K m, K m): minus the Hessian of the mean log-likelihood
    meat: Any = None  # the middle of a sandwich, if one is wanted: Σ w² g gᵀ, for gradients g


class Information(NamedTuple):
    """The log-likelihood and its derivatives at a fit, averaged over the rows."""

    request: Request
    log_likelihood: Array  # plus the constant `log_ring_area`, which the normalisers leave out
    squares: Array  # (K,): Σ w² × responsibility, over the observations
    total_weight: Array  # NaN if traced input was bad
    scales: Array  # (K, m): each parameter's unit, or zero where it is held fixed
    # (K, m): the gradient in the scaled parameters. It is left at zero for the log-weights, and for
    # a Bingham law's κ.
    slope: Array
    curvature: Curvature | None  # None if the family needs no matrix
    own: Any = None  # whatever else the family's summary needs

    @property
    def num_rows(self) -> Array:
        """The sample size: the sum of counts, or Kish's effective size for sampling weights."""
        return spoil_unless(self.total_weight > 0, 1 / self.squares.sum())

    def rows_in_each(self, weights: Array) -> Array:
        """Return each component's sample size (K,), counted as `num_rows` counts the whole."""
        return weights**2 / self.squares

    def rows_for(self, weights: Array, kappa: Array) -> Array:
        """The same for the estimates of `kappa` (K, j), which is their mean if that is shared."""
        return 1 / pooled(kappa, self.scales, 1 / self.rows_in_each(weights))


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


def responsibilities(logits: Array, block: Block, request: Request) -> tuple[Array, tuple]:
    """Return the responsibilities (K, n), and the block's part of the log-likelihood and `squares`.

    `logits` (K, n) are log(mixing weight × density).
    """
    chance, weight = jax.nn.softmax(logits, axis=0), block.weight
    squares = jnp.sum(chance * (weight * request.of_one(weight)), axis=1)
    return chance, (weight @ jax.nn.logsumexp(logits, axis=0), squares)


def gather(
    blocks: AnyBlocks, weights: Array, scales: Array, request: Request, sums: tuple, own: Any
) -> Information:
    """Build the `Information` from the table's `sums` of log-likelihood, gradient and curvature.

    The rows' terms treat the log-weights as free, so the curvature that comes from normalising the
    mixing weights is added here.
    """
    (log_likelihood, squares), slope, curvature = sums
    if curvature is not None:
        first = _total_of_weights(weights, scales)
        by_total = jnp.diag(jnp.sign(first)) - jnp.outer(first, first)
        curvature = curvature._replace(matrix=curvature.matrix + by_total)
    total_weight = spoil_unless(blocks.totals.valid, blocks.totals.weight)
    return Information(
        request, log_likelihood, squares, total_weight, scales, slope, curvature, own
    )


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
    pull = mean - by_total[:, None]
    return Curvature(matrix, (pull * (weight * request.of_one(weight))) @ pull.T)


def is_shared(kappa: Array, scales: Array) -> Array:
    """Whether `kappa` (K, j) is the same in all the several components where it is not fixed."""
    xp, own = namespace(scales), scales[:, 1 : 1 + kappa.shape[1]]
    is_same = xp.all((kappa == kappa[0]) | (own == 0)) & xp.all(own[0] > 0)
    return is_same & xp.any(own[1:] > 0)


def pooled(kappa: Array, scales: Array, values: Array) -> Array:
    """Average `values` (K, ...) over the components by their information, if they share a κ."""
    xp = namespace(scales)
    weight = xp.where(scales[:, 1] > 0, scales[:, 1] ** -2, 0)
    mean = xp.sum(xp.where(weight > 0, values.T * weight, 0), axis=-1).T / xp.sum(weight)
    return xp.where(is_shared(kappa, scales), mean, values)


def tied(kappa: Array, scales: Array, steps: Array) -> Array:
    """Project `steps` (..., K, m) onto the directions that keep a shared κ equal across components.

    If `kappa` (K, j) is not shared, the steps are returned unchanged.
    """
    xp, columns = namespace(scales), slice(1, 1 + kappa.shape[1])
    own = scales[:, columns]
    together = xp.where(own > 0, own[0] / own, 0)
    common = xp.sum(steps[..., columns] * together, axis=-2, keepdims=True) * together
    common /= xp.sum(together**2, axis=0)
    common = xp.where(is_shared(kappa, scales), common, steps[..., columns])
    return xp.concatenate([steps[..., :1], common, steps[..., columns.stop :]], axis=-1)


def covariances(measured: Information, weights: Array, kappa: Array, idle: Any = None) -> Array:
    """Return the covariance (2, K, m, m) of each component's scaled parameters.

    The first is the one requested, and the second is that under the fitted law.

    `idle` (j, K, m) gives, for each component, j orthonormal directions along which the likelihood
    is constant, such as the length of its axis. They are left out of the covariance.
    """
    assert measured.curvature is not None
    xp, scales, (matrix, meat) = namespace(measured), measured.scales, measured.curvature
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
    of_law = whole / measured.num_rows
    both = xp.stack([of_law if meat is None else whole @ meat @ whole, of_law])
    return xp.einsum("akikj->akij", both.reshape(2, *scales.shape, *scales.shape))


def kappa_errors(
    measured: Information,
    weights: Array,
    kappa: Array,
    variances: Array,
    spent: Any,
    coordinates: Any,
) -> tuple[Array, Array]:
    """Return the standard errors (K, j) of the scaled κ, and those on which its intervals rest.

    `variances` (2, K, j) are as from `covariances`, and the axes have `spent` some rows' degrees of
    freedom. The estimate of κ is a function of a mean of squares, each with so many `coordinates`.
    Such squares are skewed, so a sandwich variance from n rows is noisy and often too low. The
    standard error therefore has its square multiplied by 1 + (kurtosis − 1) / n, with the kurtosis
    of a chi-squared variable, which widens it by about as much as Student's t would.
    """
    is_robust, rows = measured.request.robust, measured.rows_for(weights, kappa)[:, None]
    variance = floored(variances[0], variances[1], rows - spent)
    return (
        (variance * (1 + is_robust * (2 + 12 / coordinates) / rows)) ** 0.5,
        (variance * widening(is_robust, rows, rows - spent, coordinates)) ** 0.5,
    )
