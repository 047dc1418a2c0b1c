"""Diametrical clustering (Sra and Karp, Algorithm 2), and three measures of a clustering."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from numpyro_watson.em.assignment import one_hot
from numpyro_watson.em.labels import IndependentLabels
from numpyro_watson.em.loop import Solution
from numpyro_watson.em.model import Model
from numpyro_watson.families.components import Parameters
from numpyro_watson.families.diametrical import Diametrical
from numpyro_watson.families.family import Family
from numpyro_watson.families.registry import family_named, round_family
from numpyro_watson.fit.diagnostics import warn_unless_converged
from numpyro_watson.fit.options import Options, check_earlier_fit, check_start, check_template
from numpyro_watson.fit.prediction import nearest_axes, to_axes
from numpyro_watson.fit.results import DiametricalFit, ManyLaws, MixtureFit
from numpyro_watson.geometry import adjoint, as_complex, as_real, num_parts_of, product, unit_rows
from numpyro_watson.inputs.arrays import AnyArray, concrete, number_array, real_array
from numpyro_watson.inputs.checks import check_count, check_key, check_option, require, spoil_unless
from numpyro_watson.inputs.memory import require_memory
from numpyro_watson.inputs.tables import (
    check_enough_rows,
    check_labels,
    check_table,
    check_table_shape,
    check_weights,
)
from numpyro_watson.runtime.host import namespace, to_device, to_host
from numpyro_watson.search.engine import Engine
from numpyro_watson.tables.blocks import BLOCK_ROWS, Block, Extras, num_bad_extras
from numpyro_watson.tables.rows import Rows
from numpyro_watson.tables.sources import (
    AnyBlocks,
    Source,
    TableLike,
    num_parts_of_table,
    open_table,
)
from numpyro_watson.tracing import is_traced, usual_promotion


@usual_promotion
def diametrical_clustering(
    key: Array,
    x: TableLike,
    num_clusters: int,
    *,
    sample_weight: ArrayLike | None = None,
    family: str | None = None,
    init: str | ArrayLike | DiametricalFit | MixtureFit = Options.init,
    num_restarts: int | None = Options.num_restarts,
    num_swaps: int | None = Options.num_swaps,
    max_iter: int = Options.max_iter,
    tol: float = 1e-12,
    progress_bar: bool | None = Options.progress_bar,
) -> DiametricalFit:
    """Group rows that are correlated or anti-correlated, by maximising Σ (μ·x)².

    Each row goes to the axis with the largest (μ·x)², and each axis then takes one step of the
    power method on its rows' scatter matrix. This is hard EM for a Watson mixture with equal
    weights and one positive κ.

    Args:
        key, x, sample_weight, init, max_iter, progress_bar: as for :func:`fit_mixture`.
        num_restarts, num_swaps: likewise.
        num_clusters: the number of clusters, K.
        family: ``"watson"`` for real rows, or ``"complex_watson"`` for complex ones, whose phase is
            ignored and whose score is |μᴴz|². By default, the type of `x` decides.
        tol: stop when an iteration raises the mean of (μ·x)² by less. 0 runs `max_iter`.

    Returns:
        A :class:`DiametricalFit`, with ``loc`` of shape ``(K, p)`` and ``labels`` of ``(n,)``.

    >>> import jax
    >>> x = [[1.0, 0.1], [-1.0, 0.1], [2.0, 0.0], [0.1, 1.0], [0.0, -3.0]]
    >>> print(diametrical_clustering(jax.random.key(0), x, 2).labels)
    [0 0 0 1 1]
    """
    key, num_clusters = check_key(key), check_count("num_clusters", num_clusters)
    if family is not None:
        check_option("family", family, [round_family(1), round_family(2)])
    named = family_named(family or round_family(num_parts_of_table(x)))
    source = open_table(x, sample_weight, num_parts=named.num_parts)
    limit_of = named(source.shape[1])
    check_enough_rows("num_clusters", num_clusters, source.shape[0], source.num_counted)
    effort: Any = {"num_restarts": num_restarts, "num_swaps": num_swaps}
    options = Options(**effort, max_iter=max_iter, tol=tol, progress_bar=progress_bar)
    init = _as_start(init, limit_of, num_clusters, source)
    start = check_start(init, options, range(num_clusters), source)
    clusters = Diametrical(source.shape[1], source.num_parts)
    model = Model(clusters, IndependentLabels("nearest", equal_weights=True))
    engine = Engine(key, source, model, start, num_clusters)
    result = partial(_present, limit_of, source)
    fit = engine.fit(num_clusters, options.stopping(source.dtype), result, progress_bar)
    warn_unless_converged(fit, max_iter, tol)
    return fit


def _as_start(init: Any, family: Family, size: int, source: Source) -> Any:
    is_fit = isinstance(init, DiametricalFit | ManyLaws)
    if (axes := init.loc if is_fit else check_template(init, size, source)) is None:
        return init
    ones = np.ones(len(axes))
    return family.held(check_earlier_fit(Parameters(ones, axes, ones), size, source))


@np.errstate(all="ignore")
def _present(family: Family, source: Source, solution: Solution, _: Array) -> DiametricalFit:
    valid = solution.is_scored
    order = namespace(solution).argsort(-solution.mass, stable=True)
    loc = spoil_unless(valid, family.shown(*solution.mixture[:2]).loc[order])
    fit = DiametricalFit(
        loc=loc,
        labels=to_axes(source, nearest_axes, loc),
        homogeneity=spoil_unless(valid, solution.score),
        num_iter=solution.num_iter,
        converged=valid & solution.converged,
        family=family.name,
    )
    return to_device(fit)


@usual_promotion
def homogeneity(
    x: TableLike, labels: ArrayLike, loc: ArrayLike, *, sample_weight: ArrayLike | None = None
) -> Array:
    """The mean of (μ·x)² between each row and its cluster's axis: from 0 to 1, higher is tighter.

    Args:
        x: rows, shape ``(n, p)``. They are scaled to unit length, as are the axes. Both may be
            complex.
        labels: each row's cluster, shape ``(n,)``.
        loc: the clusters' axes, shape ``(K, p)``.
        sample_weight: shape ``(n,)``. A row of weight zero is ignored.

    >>> print(f"{homogeneity([[1, 0], [-1, 1]], [0, 0], [[1, 0]]):.2f}")
    0.75
    """
    return _mean_over_rows(_own_squares, x, labels, loc, sample_weight)


@usual_promotion
def silhouette(
    x: TableLike, labels: ArrayLike, loc: ArrayLike, *, sample_weight: ArrayLike | None = None
) -> Array:
    """The mean silhouette of a clustering of axes: from −1 to 1, higher is better separated.

    A row scores (b − a) / max(a, b), where a is sin² of its angle to its cluster's axis, and b is
    that to the nearest other axis. Measuring to the axes, and not to every row, costs n × K. Where
    clusters lie well apart, the score peaks at their number. Where they hold smaller clusters, as
    in text, it can go on rising with K. The arguments are as for :func:`homogeneity`, with at least
    two axes.

    >>> print(f"{silhouette([[1, 0], [-2, 1]], [0, 0], [[1, 0], [0, 1]]):.3f}")
    0.875
    """
    require("loc", number_array("loc", loc).shape[:1] != (1,), "must have at least two axes")
    return _mean_over_rows(_silhouettes, x, labels, loc, sample_weight)


def _mean_over_rows(score: Any, x: Any, labels: Any, loc: Any, sample_weight: Any) -> Array:
    """`score` takes the rows, the axes, and the labels as indicators (K, n)."""
    axes, num_parts = _check_axes(loc, num_parts_of_table(x))
    source = open_table(x, sample_weight, dim=axes.shape[1] // num_parts, num_parts=num_parts)
    check_table_shape("x", source.shape, None)
    blocks = source.blocks(extras=Extras(source.check_labels("labels", labels, range(len(axes)))))
    return to_device(to_host(blocks.run(_mean, len(axes), Partial(score), axes)))


@usual_promotion
def separation(
    labels: ArrayLike, loc: ArrayLike, *, sample_weight: ArrayLike | None = None
) -> Array:
    """The mean of −|μⱼ·μₗ| over pairs of different clusters, weighted by their sizes' product.

    This is the paper's S_avg as defined, with min(μⱼ·μₗ, −μⱼ·μₗ). It runs from −1 for coincident
    axes to 0 for orthogonal ones.

    Args:
        labels: each row's cluster, shape ``(n,)``. At least two clusters must have rows.
        loc: the clusters' axes, shape ``(K, p)``. They are scaled to unit length.
        sample_weight: shape ``(n,)``. A row of weight zero is ignored.

    >>> print(f"{separation([0, 0, 1], [[1, 0], [-0.6, 0.8]]):.2f}")
    -0.60
    """
    axes, num_parts = _check_axes(loc)
    require_memory(f"the pairs of loc's {len(axes)} axes", len(axes) ** 2, axes.dtype, "pass fewer")
    size = real_array("labels", labels).size
    require("labels", size > 0, "has no rows")
    given = np.ones(size) if sample_weight is None else sample_weight
    weight = check_weights(given, size, axes.dtype)
    checked = check_labels("labels", labels, size, range(len(axes)), weight)
    if not is_traced(checked, weight):
        counted = np.asarray(checked)[np.asarray(weight) > 0]
        require("labels", np.ptp(counted) > 0, "must name at least two clusters")
    return _separation(checked, weight, axes, num_parts)


def _check_axes(loc: Any, num_parts: int = 1) -> tuple[AnyArray, int]:
    """The axes as real vectors, and the real dimensions that each spans: `num_parts` or more."""
    given = concrete(number_array("loc", loc))
    check_table_shape("loc", given.shape, None)
    num_parts = max(num_parts, num_parts_of(given))
    return check_table(given if num_parts == 1 else as_real(given), name="loc")[0], num_parts


def _mean(blocks: AnyBlocks, score: Partial, loc: Array) -> Array:
    loc, good = unit_rows(loc)
    value, num_unknown = blocks.sum(_weighted, score, loc)
    return spoil_unless(blocks.totals.valid & jnp.all(good) & (num_unknown == 0), value)


def _weighted(block: Block, score: Partial, loc: Array) -> tuple[Array, Array]:
    each = score(block.rows, loc, one_hot(block.extras.labels, loc))
    return each @ block.weight, num_bad_extras(block, np.arange(len(loc)))


def _own_squares(rows: Rows, loc: Array, is_own: Array) -> Array:
    return jnp.sum(is_own * rows.squared_cos(loc), axis=0)


def _silhouettes(rows: Rows, loc: Array, is_own: Array) -> Array:
    sin2 = rows.squared_cos_sin(loc)[1]
    own, other = jnp.sum(is_own * sin2, axis=0), jnp.min(sin2 + is_own, axis=0)
    return (other - own) / jnp.maximum(jnp.maximum(own, other), jnp.finfo(sin2.dtype).tiny)


@partial(jax.jit, static_argnums=3)
def _separation(labels: Array, weight: Array, loc: Array, num_parts: int) -> Array:
    loc, good = unit_rows(loc)
    # In blocks, since one long running total would lose its digits in float32.
    block = jnp.arange(len(labels)) // BLOCK_ROWS
    sizes = jnp.zeros((len(labels) // BLOCK_ROWS + 1, len(loc)), weight.dtype)
    sizes = jnp.sum(sizes.at[block, labels].add(weight, mode="drop"), axis=0)
    sizes /= jnp.sum(sizes)
    pairs = jnp.where(jnp.eye(len(loc), dtype=bool), 0, jnp.outer(sizes, sizes))
    axes = loc if num_parts == 1 else as_complex(loc)
    cos = product(axes, adjoint(axes))
    is_known = (labels >= 0) & (labels < len(loc))
    valid = jnp.all(good) & jnp.all((weight == 0) | ((weight > 0) & is_known))
    return spoil_unless(valid, -jnp.sum(pairs * jnp.abs(cos)) / jnp.sum(pairs))
