"""Diametrical clustering (Sra and Karp, Algorithm 2): k-means for axes."""

from functools import partial
from typing import Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike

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
from numpyro_watson.inputs.checks import check_count, check_key, check_option, spoil_unless
from numpyro_watson.inputs.promotion import usual_promotion
from numpyro_watson.inputs.tables import check_enough_rows
from numpyro_watson.runtime.host import namespace, to_device
from numpyro_watson.search.engine import Engine
from numpyro_watson.tables.sources import Source, TableLike, num_parts_of_table, open_table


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
