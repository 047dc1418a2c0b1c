"""Diametrical clustering (Sra and Karp, Algorithm 2): k-means for axes."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from numpyro_watson.checks import count, prng_key
from numpyro_watson.fit.diagnostics import warn_unless_converged
from numpyro_watson.fit.engine import Seeding, fit_components
from numpyro_watson.fit.inputs import (
    check_enough_rows,
    check_table,
    prepare,
    spoil_unless,
    unit_rows,
)
from numpyro_watson.fit.model import Components, Limits, Model
from numpyro_watson.fit.options import check_limits, check_start
from numpyro_watson.fit.results import DiametricalFit, MixtureFit


def diametrical_clustering(
    key: Array,
    x: ArrayLike,
    num_clusters: int,
    *,
    sample_weight: ArrayLike | None = None,
    init: str | ArrayLike | DiametricalFit | MixtureFit = "spread",
    num_restarts: int | None = None,
    max_iter: int = 1000,
    tol: float = 1e-12,
) -> DiametricalFit:
    """Group rows that are correlated or anti-correlated, by maximising Σ (μ·x)².

    Each row goes to the axis with the largest (μ·x)², and each axis then takes one step of the
    power method on its rows' scatter matrix. This is hard EM for a Watson mixture with equal
    weights and one positive κ.

    Args:
        key, x, sample_weight, init, num_restarts, max_iter: as for :func:`fit_mixture`.
        num_clusters: K.
        tol: stop when an iteration raises the mean of (μ·x)² by less. 0 runs `max_iter`.

    >>> x = [[1.0, 0.1], [-1.0, 0.1], [2.0, 0.0], [0.1, 1.0], [0.0, -3.0]]
    >>> print(diametrical_clustering(jax.random.key(0), x, 2).labels)
    [0 0 0 1 1]
    """
    key, num_clusters = prng_key(key), count("num_clusters", num_clusters)
    table, weight = check_table(x, sample_weight)
    check_enough_rows("num_clusters", num_clusters, table, weight)
    limits = check_limits(max_iter, tol, 0, table.dtype)
    seeding, given = check_start(_as_start(init), num_restarts, num_clusters, table, weight)
    fit = _cluster(key, table, weight, given, limits, num_clusters, seeding)
    warn_unless_converged(fit.converged, max_iter, tol)
    return fit


def _as_start(init: Any) -> Any:
    if not isinstance(init, DiametricalFit | MixtureFit):
        return init
    ones = jnp.ones(len(init.loc))
    return Components(ones, init.loc, ones)


@partial(jax.jit, static_argnames=("num_clusters", "seeding"))
def _cluster(
    key: Array,
    x: Array,
    weight: Array | None,
    given: Components | Array | None,
    limits: Limits,
    num_clusters: int,
    seeding: Seeding | None,
) -> DiametricalFit:
    table = prepare(x, weight)
    model = Model(x.shape[1], diametrical=True)
    start: Any = seeding or given
    run, valid = fit_components(key, model, table, jnp.ones(num_clusters, bool), start, limits)

    def nearest(loc: Array) -> Array:
        return jnp.argmax(jnp.matmul(table.x, loc.T, precision="highest") ** 2, axis=1)

    sizes = jnp.bincount(nearest(run.components.loc), table.weight, length=num_clusters)
    loc = run.components.loc[jnp.argsort(-sizes, stable=True)]
    return DiametricalFit(
        loc=spoil_unless(valid, loc),
        labels=jnp.where(valid & unit_rows(x)[1], nearest(loc), -1),
        homogeneity=spoil_unless(valid, run.score),
        num_iter=run.step,
        converged=valid & run.converged,
    )
