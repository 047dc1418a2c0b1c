"""Tests of whether axes are uniform, their scatter is round, or groups of them are alike."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from numpyro_watson.distributions.concentration_prior import KINDS
from numpyro_watson.distributions.sampler import sample_watson
from numpyro_watson.families.components import MAX_CONCENTRATION
from numpyro_watson.fit.single import fit_watson
from numpyro_watson.inputs.arrays import AnyArray
from numpyro_watson.inputs.checks import (
    check_count,
    check_key,
    check_option,
    require,
    spoil_unless,
    warn,
)
from numpyro_watson.inputs.memory import require_memory
from numpyro_watson.inputs.tables import check_table, counts_rows, group_rows, weights_as_rows
from numpyro_watson.linalg.scatter import scatter_matrix
from numpyro_watson.runtime.host import to_device, to_host
from numpyro_watson.runtime.programs import Work, compiled
from numpyro_watson.special.tails import chi_squared_tail
from numpyro_watson.tables.arranging import prepare
from numpyro_watson.tables.dense import DenseSource
from numpyro_watson.tracing import for_platform, is_traced, usual_promotion

EQUALITY_METHODS = ("bootstrap", "permutation")
_SAME_STATISTIC = 100  # roundings of the log-likelihood
_BATCH_SIZE = 2**20  # numbers in the replicates that are fitted at once


class Significance(NamedTuple):
    """A test's statistic, and the chance of one as large under the null hypothesis: two scalars.

    >>> print(bingham_test([[1.0, 0.0], [0.0, 1.0]] * 5).p_value < 0.05)
    False
    """

    statistic: Array
    p_value: Array


@usual_promotion
def bingham_test(
    x: ArrayLike, *, sample_weight: ArrayLike | None = None, sampling_weights: bool | None = None
) -> Significance:
    """Bingham's test that axes are uniform. It works under ``jit`` and ``vmap``.

    The statistic, n p (p + 2) / 2 · |S − I/p|² for the scatter matrix S, is compared with χ² on
    (p − 1)(p + 2)/2 degrees of freedom. It is blind to a pattern whose scatter is even, such as
    three equal and orthogonal joint sets.

    Args:
        x: a dense table ``(n, p)``. Each row is scaled to unit length.
        sample_weight: shape ``(n,)``.
        sampling_weights: as for :func:`select_mixture`. Sampling weights give Kish's effective n.

    >>> statistic, p_value = bingham_test([[1.0, 0.0]] * 8 + [[0.0, 1.0]] * 2)
    >>> print(f"{statistic:.1f} {p_value:.3f}")
    7.2 0.027
    """
    x, weight = check_table(x, sample_weight)
    return _bingham_test(x, weights_as_rows(weight, sampling_weights, 2))


@jax.jit
@for_platform
def _bingham_test(x: Array, weight: Array | None) -> Significance:
    x, weight, total, valid = prepare(x, weight)
    num_rows, dim = x.shape
    if num_rows < dim:
        distance = _squared_norm_of_scatter(x, weight) - 1 / dim
    else:  # where that difference would cancel
        distance = jnp.sum((scatter_matrix(x, weight) - jnp.eye(dim, dtype=x.dtype) / dim) ** 2)
    statistic = spoil_unless(valid, dim * (dim + 2) / 2 * total * distance)
    freedom = (dim - 1) * (dim + 2) / 2
    return Significance(statistic, chi_squared_tail(freedom, statistic))


@usual_promotion
def symmetry_test(
    x: ArrayLike,
    *,
    sample_weight: ArrayLike | None = None,
    sampling_weights: bool | None = None,
    kind: str = "auto",
) -> Significance:
    """The test that the rows scatter evenly about their axis, as under one Watson law.

    Rejection speaks for an oval law, or for several components. The statistic measures how far
    the scatter orthogonal to the fitted axis is from a multiple of the identity, scaled by its
    expectation under rotational symmetry. It is compared with χ² on (p + 1)(p − 2)/2 degrees of
    freedom. It does not ask how the density falls with the angle. It works under ``jit`` and
    ``vmap``.

    Args:
        x: a dense table ``(n, p)``, with p ≥ 3. Each row is scaled to unit length.
        sample_weight: shape ``(n,)``.
        sampling_weights: as for :func:`select_mixture`.
        kind: whether the axis is a cap's or a girdle's, as for :func:`fit_watson`.

    >>> from numpyro_watson import Bingham
    >>> x = Bingham(jnp.diag(jnp.array([0.0, -10.0, -90.0]))).sample(jax.random.key(0), (100,))
    >>> print(symmetry_test(x).p_value < 0.001)
    True
    """
    x, weight = check_table(x, sample_weight)
    require(
        "x", x.shape[1] > 2, "must have at least 3 columns, since no scatter in a plane is oval"
    )
    is_sampling = ~counts_rows(weight, sampling_weights, 3)
    weight = weights_as_rows(weight, sampling_weights, 3)
    fit = fit_watson(x, sample_weight=weight, kind=kind)
    x, weight, _ = DenseSource(x, weight).padded()
    measure = compiled(_ovalness, Work(*x.shape))
    measured = measure(x, weight, is_sampling, fit.loc, fit.concentration)
    statistic, freedom = to_host(measured), (x.shape[1] + 1) * (x.shape[1] - 2) / 2
    if not is_traced(statistic) and np.isnan(statistic):
        raise ValueError("x has no scatter to test, since its rows repeat one axis")
    p_value = chi_squared_tail(freedom, statistic)
    return to_device(Significance(statistic, p_value.astype(statistic.dtype)))


@for_platform
def _ovalness(
    x: Array, weight: Array | None, is_sampling: Array, loc: Array, kappa: Array
) -> Array:
    x, weight, total, _ = prepare(x, weight)
    across = x.shape[1] - 1
    residual = x - jnp.outer(x @ loc, loc)
    squares = jnp.sum(residual**2, axis=1)
    size = _squared_norm_of_scatter(residual, weight)
    distance = jnp.maximum(size - (weight @ squares) ** 2 / across, 0)
    # A cap's residuals are centred by its axis, which costs them one row.
    statistic = (total - (kappa > 0)) * across * (across + 2) / 2 * distance
    # A count adds to the variance as that many rows, and a sampling weight by its square.
    shares = jnp.where(is_sampling, weight**2 / jnp.sum(weight**2), weight)
    return spoil_unless(kappa < MAX_CONCENTRATION, statistic / (shares @ squares**2))


def _squared_norm_of_scatter(x: Array, weight: Array) -> Array:
    """Frobenius's, through the smaller of the two Gram matrices."""
    if len(x) < x.shape[1]:
        return weight @ (x @ x.T) ** 2 @ weight
    return jnp.sum(scatter_matrix(x, weight) ** 2)


@usual_promotion
def equality_test(
    key: Array,
    x: ArrayLike,
    labels: Any,
    *,
    kind: str = "auto",
    num_replicates: int = 999,
    method: str = "permutation",
) -> Significance:
    """The likelihood-ratio test that labelled groups share one axis and one κ.

    The statistic is twice the log-likelihood gained by fitting each group alone. So it sees
    differences of axis and of spread, but not of shape, such as ovals that cross. This works under
    ``jit`` and ``vmap`` if `labels` is a constant.

    Args:
        key: a JAX random key.
        x: a dense table ``(n, p)``. Each row is scaled to unit length.
        labels: each row's group, as numbers or names, shape ``(n,)``. A group needs two rows, or p
            if ``kind="girdle"``.
        kind: as for :func:`fit_watson`.
        num_replicates: the tables drawn. The p-value is at least 1 / (`num_replicates` + 1).
        method: where they come from. ``"permutation"`` shuffles the rows among the groups, and has
            its stated level whatever law they share. ``"bootstrap"`` draws them from the pooled
            fit, and so tests that the groups share one *Watson* law.

    >>> from numpyro_watson import Watson
    >>> x = Watson(jnp.eye(3)[:2], 20.0).sample(jax.random.key(0), (30,)).reshape(-1, 3)
    >>> print(f"{equality_test(jax.random.key(1), x, ['east', 'north'] * 30).p_value:.3f}")
    0.001
    """
    key, num_replicates = check_key(key), check_count("num_replicates", num_replicates)
    check_option("kind", kind, KINDS)
    check_option("method", method, EQUALITY_METHODS)
    x, _ = check_table(x)
    require_memory(f"num_replicates={num_replicates}", 2 * num_replicates, x.dtype, "lower it")
    members = _members(labels, x, x.shape[1] if kind == "girdle" else 2)
    result, degenerate = _equality_test(key, x, members, kind, num_replicates, method)
    if method == "bootstrap" and not is_traced(degenerate) and degenerate:
        warn(
            "a group's rows repeat one axis or lie in a hyperplane, so its likelihood has no "
            'maximum and the p-value means little; pass method="permutation"'
        )
    return result


def _members(labels: Any, x: AnyArray, least: int) -> np.ndarray:
    """Each group's row numbers, padded with −1 to (groups, the largest's size)."""
    groups = group_rows(labels, len(x))
    require("labels", len(groups) > 1, "must name at least two groups")
    for label, rows in groups.items():
        require("labels", len(rows) >= least, f"gives group {label!r} fewer than {least} rows")
    width = max(map(len, groups.values()))
    request = f"labels, whose {len(groups)} groups are each padded to {width} rows,"
    require_memory(request, 2 * len(groups) * width * x.shape[1], x.dtype, "test fewer groups")
    padded = [np.pad(rows, (0, width - len(rows)), constant_values=-1) for rows in groups.values()]
    return np.stack(padded)


@partial(jax.jit, static_argnums=(3, 4, 5))
def _equality_test(
    key: Array, x: Array, members: Array, kind: str, num_replicates: int, method: str
) -> tuple[Significance, Array]:
    pooled = fit_watson(x, kind=kind)

    def compare(x: Array, together: Array | None = None) -> tuple[Array, Array]:
        apart = jax.vmap(lambda rows: fit_watson(x[rows], sample_weight=rows >= 0, kind=kind))(
            members
        )
        together = fit_watson(x, kind=kind).log_likelihood if together is None else together
        return 2 * (jnp.sum(apart.log_likelihood) - together), jnp.any(apart.degenerate)

    num_batches = min(-(-num_replicates * members.size * x.shape[1] // _BATCH_SIZE), num_replicates)
    shape = -(-num_replicates // num_batches), len(x)

    def replicate(key: Array) -> Array:
        if method == "permutation":
            order = jnp.broadcast_to(jnp.arange(len(x)), shape)
            tables = x[jax.random.permutation(key, order, axis=1, independent=True)]
            return jax.vmap(partial(compare, together=pooled.log_likelihood))(tables)[0]
        return jax.vmap(compare)(sample_watson(key, pooled.loc, pooled.concentration, shape))[0]

    null = lax.map(replicate, jax.random.split(key, num_batches)).ravel()[:num_replicates]
    statistic, degenerate = compare(x, pooled.log_likelihood)
    # A shuffle of a few rows often gives the same groups again, which rounding must not hide.
    rounding = _SAME_STATISTIC * jnp.finfo(x.dtype).eps * (len(x) + jnp.abs(pooled.log_likelihood))
    least = statistic - jnp.minimum(rounding, 0.01) * (method == "permutation")
    p_value = (1 + jnp.sum(null >= least, dtype=x.dtype)) / (1 + num_replicates)
    return Significance(statistic, spoil_unless(pooled.converged, p_value)), degenerate
