"""Mixtures of Watson distributions, fitted by EM."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from numpyro_watson.em.model import ASSIGNMENTS, Model
from numpyro_watson.families.concentration import KINDS, effective_kind
from numpyro_watson.fit.diagnostics import warn_of_centred_rows, warn_unless_converged
from numpyro_watson.fit.options import check_limits, check_start
from numpyro_watson.fit.results import DiametricalFit, MixtureFit, WatsonFit, as_components
from numpyro_watson.inputs.checks import (
    check_count,
    check_flag,
    check_key,
    check_option,
    spoil_unless,
)
from numpyro_watson.inputs.tables import check_enough_rows
from numpyro_watson.search.engine import Engine, Fitted
from numpyro_watson.special.inverse import METHODS
from numpyro_watson.special.kummer import log_ring_area
from numpyro_watson.tables.sources import TableLike, open_table


def fit_mixture(
    key: Array,
    x: TableLike,
    num_components: int,
    *,
    sample_weight: ArrayLike | None = None,
    kind: str = "auto",
    assignment: str = "soft",
    method: str = "exact",
    shared_concentration: bool = False,
    equal_weights: bool = False,
    init: str | ArrayLike | MixtureFit | WatsonFit | DiametricalFit = "spread",
    num_restarts: int | None = None,
    num_swaps: int | None = None,
    max_iter: int = 1000,
    tol: float = 1e-7,
    min_weight: float = 0.0,
    progress_bar: bool = False,
) -> MixtureFit:
    """Fit a mixture of Watson distributions by compiled EM.

    Ctrl-C raises :class:`FitInterrupted`, which holds the best fit so far.

    Args:
        key: a JAX random key, for the starts and for stochastic assignment.
        x: observations in rows, shape ``(n, p)``. Each is scaled to unit length. It may be an
            array, a SciPy sparse matrix, a JAX array with its rows sharded, a memory map, a list
            or other re-iterable of chunks, or a function that returns an iterator of chunks.
        num_components: K.
        sample_weight: shape ``(n,)``, not negative. A row of weight zero is ignored.
        kind: ``"bipolar"`` for κ ≥ 0, ``"girdle"`` for κ ≤ 0, or ``"auto"`` to let each component
            choose. ``"auto"`` passes over a girdle that rests only on missing rank.
        assignment: ``"soft"`` shares each row among the components and never lowers the
            likelihood. ``"hard"`` gives it to the most probable. ``"stochastic"`` draws one, and
            returns the best iterate once 20 in a row have brought no better.
        method: how κ is found; see :func:`inverse_kummer_ratio`.
        shared_concentration: fit one κ for all components.
        equal_weights: hold the mixing weights at 1/K.
        init: ``"spread"`` seeds at rows far from one another, ``"random"`` at any rows. Integer
            labels ``(n,)`` or an earlier fit give a single start.
        num_restarts: the number of random starts, each of which gets a short run: 8 by default, or
            32 for a table of up to 100,000 numbers.
        num_swaps: the best start is then run again with a component or two replaced, until this
            many tries in a row bring nothing: 4 K by default. The best runs are finished.
        max_iter: the most iterations for any one start. With 0, labelled classes are fitted as
            they are, and an earlier fit is only scored.
        tol: stop when an iteration changes the mean log-likelihood by less. 0 runs `max_iter`.
        min_weight: drop components lighter than this, the lightest first.
        progress_bar: show the iterations and the score, except under tracing.

    Returns:
        A :class:`MixtureFit`, with ``loc`` of shape ``(K, p)``.

    >>> from numpyro_watson import Watson
    >>> x = Watson(jnp.eye(3)[:2], 50.0).sample(jax.random.key(0), (200,)).reshape(-1, 3)
    >>> fit = fit_mixture(jax.random.key(1), x, 2)
    >>> print(fit.weights.round(2), fit.converged)
    [0.5 0.5] True
    """
    num_components = check_count("num_components", num_components)
    (fit,) = fit_each(
        key,
        x,
        "num_components",
        (num_components,),
        sample_weight=sample_weight,
        kind=kind,
        assignment=assignment,
        method=method,
        shared_concentration=shared_concentration,
        equal_weights=equal_weights,
        init=init,
        num_restarts=num_restarts,
        num_swaps=num_swaps,
        max_iter=max_iter,
        tol=tol,
        min_weight=min_weight,
        progress_bar=progress_bar,
    )
    warn_unless_converged(fit, max_iter, tol)
    warn_of_centred_rows(fit.loc, fit.concentration, kind, fit.weights)
    return fit


def with_defaults(**options: Any) -> dict[str, Any]:
    """All of `fit_mixture`'s options. Its signature is the one home of their defaults."""
    defaults = fit_mixture.__kwdefaults__ or {}
    if unknown := options.keys() - defaults.keys():
        raise TypeError(f"{min(unknown)!r} is no keyword argument of fit_mixture")
    return defaults | options


def fit_each(
    key: Array, x: TableLike, name: str, sizes: tuple[int, ...], **options: Any
) -> list[MixtureFit]:
    """Check all of `fit_mixture`'s options and fit each size, padded so as to compile once."""
    key = check_key(key)
    check_option("kind", options["kind"], KINDS)
    check_option("assignment", options["assignment"], ASSIGNMENTS)
    check_option("method", options["method"], METHODS)
    source = open_table(x, options["sample_weight"])
    check_enough_rows(name, max(sizes), source.shape[0], source.num_counted)
    model = Model(
        source.shape[1],
        effective_kind(options["kind"], *source.shape),
        options["assignment"],
        options["method"],
        check_flag("shared_concentration", options["shared_concentration"]),
        check_flag("equal_weights", options["equal_weights"]),
    )
    limits = check_limits(options["max_iter"], options["tol"], options["min_weight"], source.dtype)
    show = check_flag("progress_bar", options["progress_bar"])
    init = _as_start(options["init"])
    start = check_start(init, options["num_restarts"], options["num_swaps"], max(sizes), source)
    engine, present = Engine(source, model, start, max(sizes)), partial(_present, model)
    return [engine.fit(key, np.arange(max(sizes)) < size, limits, present, show) for size in sizes]


def _as_start(init: Any) -> Any:
    if isinstance(init, MixtureFit | WatsonFit):
        return as_components(init)
    return init.labels if isinstance(init, DiametricalFit) else init


@jax.jit
def _present(model: Model, fitted: Fitted) -> MixtureFit:
    run, (total_weight, _, valid) = fitted
    order = jnp.argsort(-run.components.weights, stable=True)
    weights, loc, kappa = (spoil_unless(valid, leaf[order]) for leaf in run.components)
    mean_log_likelihood = spoil_unless(valid, run.score - log_ring_area(model.dim))
    log_likelihood = mean_log_likelihood * total_weight
    size = num_parameters(model, jnp.sum(weights > 0)).astype(weights.dtype)
    return MixtureFit(
        weights=weights,
        loc=loc,
        concentration=kappa,
        log_likelihood=log_likelihood,
        num_iter=run.step,
        converged=valid & run.converged,
        degenerate=valid & run.components.degenerate,
        aic=2 * size - 2 * log_likelihood,
        bic=size * jnp.log(total_weight) - 2 * log_likelihood,
    )


def num_parameters(model: Model, num_components: Any) -> Any:
    """The free ones, as AIC and BIC count them."""
    concentrations = 1 if model.shared_concentration else num_components
    weights = 0 if model.equal_weights else num_components - 1
    return num_components * (model.dim - 1) + concentrations + weights
