"""Mixtures of axial distributions, fitted by EM."""

from collections.abc import Iterator
from functools import partial
from typing import Any, cast

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from numpyro_watson.em.guided import GuidedLabels
from numpyro_watson.em.labels import IndependentLabels
from numpyro_watson.em.loop import Solution
from numpyro_watson.em.m_step import first_background_weight
from numpyro_watson.em.model import Model
from numpyro_watson.families.components import Components, Parameters, take, with_uniform
from numpyro_watson.families.family import Family
from numpyro_watson.families.registry import family_named
from numpyro_watson.fit.diagnostics import warn_of_mixture
from numpyro_watson.fit.options import Options, check_earlier_fit, check_start, check_template
from numpyro_watson.fit.prediction import farthest_axes, nearest_axes, to_axes
from numpyro_watson.fit.results import DiametricalFit, LawFit, MixtureFit, components_of, family_of
from numpyro_watson.geometry import normalize, num_parts_of
from numpyro_watson.inputs.checks import check_count, check_key, require, spoil_unless
from numpyro_watson.inputs.tables import check_enough_rows, check_label_prior, weights_as_rows
from numpyro_watson.linalg.subspace import is_along_ones
from numpyro_watson.runtime.host import namespace, to_device, to_host
from numpyro_watson.runtime.programs import LITTLE, compiled
from numpyro_watson.search.engine import Engine, Start
from numpyro_watson.tables.sources import Source, TableLike, open_table
from numpyro_watson.tracing import usual_promotion


@usual_promotion
def fit_mixture(
    key: Array,
    x: TableLike,
    num_components: int,
    *,
    sample_weight: ArrayLike | None = None,
    label_prior: ArrayLike | None = None,
    family: str = Options.family,
    rank: int | None = Options.rank,
    background: bool = Options.background,
    kind: str = Options.kind,
    assignment: str = Options.assignment,
    method: str = Options.method,
    shared_concentration: bool = Options.shared_concentration,
    equal_weights: bool = Options.equal_weights,
    init: str | ArrayLike | LawFit | DiametricalFit = Options.init,
    num_restarts: int | None = Options.num_restarts,
    num_swaps: int | None = Options.num_swaps,
    max_iter: int = Options.max_iter,
    tol: float = Options.tol,
    min_weight: float = Options.min_weight,
    progress_bar: bool | None = Options.progress_bar,
) -> MixtureFit:
    """Fit a mixture of Watson, Bingham or angular Gaussian distributions by compiled EM.

    Ctrl-C raises :class:`FitInterrupted`, which holds the best fit so far.

    Args:
        key: a JAX random key, for the starts and for stochastic assignment.
        x: observations in rows, shape ``(n, p)``. Each is scaled to unit length. It may be an
            array, a SciPy sparse matrix, a JAX array with its rows sharded, a memory map, a list
            or other re-iterable of chunks, or a function that returns an iterator of chunks.
        num_components: the number of components, K.
        sample_weight: shape ``(n,)``, not negative. A row of weight zero is ignored.
        label_prior: shape ``(n, K)``, or ``(n, K + 1)`` with a background, and not negative. It
            multiplies the weights row by row, so a row of ones says nothing, and a single 1 fixes
            the row's label. The likelihood is Σᵢ log Σₖ priorᵢₖ weightₖ fₖ(xᵢ), and the components
            keep the order of its columns.
        family: ``"watson"`` for round components, or ``"bingham"`` or ``"angular_gaussian"`` for
            ones that may be oval. ``"complex_watson"`` and ``"complex_angular_gaussian"`` are for
            complex rows, whose phase is ignored. Only Watson components take `kind` and `method`.
            So that no Bingham component collapses onto a line, the p − 1 smaller eigenvalues of its
            scatter matrix are shrunk towards their mean, as by a prior worth up to p − 1 rows. That
            leaves the likelihood a little below its maximum.
        rank: the number of axes along which an angular Gaussian component spreads more than in the
            other directions. None is full rank. A low rank takes a sparse `x` and fewer rows than
            columns, as Watson components do. A row that, with its copies, holds over 1/(2p) of a
            component's weight may then determine only a quarter of an axis, or the axis would
            collapse onto it.
        background: add a uniform component for scattered rows. It is not one of the K, and its
            label is −1.
        kind: ``"bipolar"`` for κ ≥ 0, ``"girdle"`` for κ ≤ 0, or ``"auto"`` to let each component
            choose. ``"auto"`` chooses no girdle for rows that span fewer than p dimensions, where
            its likelihood is unbounded, nor for centred rows that were then rounded.
        assignment: ``"soft"`` shares each row among the components, and, but for Bingham
            components, never lowers the likelihood. ``"hard"`` gives it to the most probable.
            ``"stochastic"`` draws one, and returns the best iterate once 20 in a row have brought
            no better.
        method: how κ is found; see :func:`inverse_kummer_ratio`.
        shared_concentration: fit one κ for all components, or one set of them under Bingham.
        equal_weights: hold the components' weights equal.
        init: ``"spread"`` seeds at rows far from one another, ``"random"`` at any rows. Integer
            labels ``(n,)``, template axes ``(K, p)`` or an earlier fit give a single start. A real
            fit can start any family. :func:`match_components` restores a template's order.
        num_restarts: the number of random starts, each of which gets a short run. By default
            there are up to 30, fewer if they agree, and only one from 20 components.
        num_swaps: the best start is then run again with some components replaced, until this many
            tries in a row bring nothing. By default that is 2 to 99, and more if restarts disagree.
        max_iter: the most iterations for any one start. With 0, labelled classes are fitted as
            they are, and an earlier fit is only scored.
        tol: stop when an iteration changes the mean log-likelihood by less. 0 runs `max_iter`.
        min_weight: drop components lighter than this, the lightest first.
        progress_bar: show the iterations and the score, except under tracing. By default, a
            terminal shows them after three seconds.

    Returns:
        A :class:`MixtureFit`, with ``loc`` of shape ``(K, p)``.

    >>> import jax, jax.numpy as jnp
    >>> from numpyro_watson import Watson
    >>> x = Watson(jnp.eye(3)[:2], 50.0).sample(jax.random.key(0), (200,)).reshape(-1, 3)
    >>> fit = fit_mixture(jax.random.key(1), x, 2)
    >>> print(fit.weights.round(2), fit.converged)
    [0.5 0.5] True
    """
    options = Options(
        family=family,
        rank=rank,
        background=background,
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
    size, key = check_count("num_components", num_components), check_key(key)
    source = open_table(x, sample_weight, num_parts=family_named(family).num_parts)
    num_rows = None if source.weight is None else weights_as_rows(source.weight, None, 0).sum()
    (fit,) = fit_each(key, source, "num_components", (size,), options, label_prior, num_rows)
    warn_of_mixture(fit, options, source.num_counted)
    return fit


def fit_each(
    key: Array,
    source: Source,
    name: str,
    sizes: tuple[int, ...],
    options: Options,
    label_prior: Any = None,
    num_rows: Any = None,
) -> Iterator[MixtureFit]:
    """Fit each of the `sizes` on demand, with one program. An error calls them `name`."""
    largest, stopping = max(sizes), options.stopping(source.dtype)
    law = IndependentLabels if label_prior is None else GuidedLabels
    label_law = law(options.assignment, options.equal_weights)
    model = model_for(source, name, largest, options, label_law)
    start = start_at(options.init, source, model, largest, options)
    if label_prior is not None:
        require("min_weight", stopping.min_weight == 0, "could drop a label that label_prior needs")
        shape = source.shape[0], largest + model.background
        prior = check_label_prior(label_prior, shape, source.dtype, source.weight)
        start = start._replace(extras=start.extras._replace(prior=prior))
    engine = Engine(key, source, model, start, largest)
    result = partial(present, model, num_rows=num_rows)
    return (engine.fit(size, stopping, result, options.progress_bar) for size in sizes)


def model_for(
    source: Source, name: str, size: int, options: Options, label_law: IndependentLabels
) -> Model:
    """Return the model that the options name, or raise if the table cannot take it."""
    check_enough_rows(name, size, source.shape[0], source.num_counted)
    return Model(options.family_for(source, size), label_law, options.background)


def start_at(init: Any, source: Source, model: Model, size: int, options: Options) -> Start:
    """Check any form of `fit_mixture`'s `init`, and return it as the search takes it."""
    if (axes := check_template(init, size, source)) is not None:
        init = to_axes(source, farthest_axes if options.kind == "girdle" else nearest_axes, axes)
    init = _as_start(init, cast(Family, model.family), model.background, size, source)
    return check_start(init, options, range(-model.background, size), source)


def _as_start(init: Any, family: Family, background: bool, size: int, source: Source) -> Any:
    """An earlier fit becomes parameters of this family, and a clustering becomes labels."""
    if isinstance(init, DiametricalFit):
        # Clusters of other columns, such as principal components, can give only their labels.
        columns = np.shape(init.loc)[1:], num_parts_of(init.loc)
        is_alike = columns == ((family.columns,), family.num_parts)
        return to_axes(source, nearest_axes, init.loc) if is_alike else init.labels
    if not isinstance(init, LawFit):
        return init
    start = check_earlier_fit(components_of(init), size, source)
    if init.family == family.name:
        start = family.from_own(family.held(start))
    else:
        start = compiled(_from_round, LITTLE)(family, family.held(family_of(init).as_round(start)))
    weight = getattr(init, "background_weight", None)
    weight = first_background_weight(to_host(0.0 if weight is None else weight))
    return with_uniform(start, weight) if background else start


def _from_round(family: Family, laws: Parameters) -> Parameters:
    kappa = laws.kappa * 1.0
    loc, kappa, _, axes = family.from_round(Components(normalize(laws.loc * 1.0), kappa, 0 * kappa))
    return Parameters(laws.weights, loc, kappa, axes)


def shown_order(model: Model, weights: Array) -> Array:
    """Return the components' indices, without any background: usually by falling weight."""
    own = weights[: len(weights) - model.background]
    return namespace(weights).argsort(-own * (not model.label_law.keeps_order), stable=True)


@np.errstate(all="ignore")
def present(
    model: Model, solution: Solution, total_weight: Array, num_rows: Any = None
) -> MixtureFit:
    """AIC and BIC take the table for `num_rows` rows, which by default is its total weight."""
    solution, num_rows = to_host((solution, total_weight if num_rows is None else num_rows))
    xp, valid = namespace(solution, num_rows), solution.is_scored
    family, (weights, components) = cast(Family, model.family), solution.mixture[:2]
    order = shown_order(model, weights)
    law = take(family.shown(weights, components), order)
    is_present = law.weights > 0
    law = law._replace(kappa=xp.where(is_present, law.kappa.T, 0).T)
    has_too_few = solution.rows[order] < family.least_rows - 0.5
    fits_rounding = solution.mixture.form.is_centred & is_along_ones(family.thinnest(law)[0])
    is_degenerate = is_present & (family.is_degenerate(law.kappa) | has_too_few | fits_rounding)
    mean = spoil_unless(valid, family.report(solution.score)[1])
    num_rows = xp.asarray(num_rows, weights.dtype)
    num_parameters = xp.asarray(model.num_parameters(xp.sum(is_present)), weights.dtype)
    shares, loc, kappa, axes = jax.tree.map(partial(spoil_unless, valid), law)
    fit = MixtureFit(
        weights=shares,
        loc=loc,
        concentration=kappa,
        log_likelihood=mean * total_weight,
        num_iter=solution.num_iter,
        converged=valid & solution.converged,
        degenerate=valid & is_degenerate.any(),
        aic=2 * num_parameters - 2 * mean * num_rows,
        bic=num_parameters * xp.log(num_rows) - 2 * mean * num_rows,
        axes=axes,
        background_weight=spoil_unless(valid, weights[-1]) if model.background else None,
        family=family.name,
        kind=getattr(family, "kind", "auto"),
    )
    return to_device(fit)


def fit_one(family: Family, source: Source) -> MixtureFit:
    """A single law, by one M-step of a mixture of one. `converged` says if its axes are exact."""

    def whole(solution: Solution, total_weight: Array) -> MixtureFit:
        solution = solution._replace(converged=~solution.approximate)
        return present(Model(family), solution, total_weight)

    engine = Engine(jax.random.key(0), source, Model(family), Start(), 1)
    return engine.fit(1, Options(max_iter=0, tol=0).stopping(source.dtype), whole)
