"""What the fits return: immutable pytrees that pickle and print readably."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import CategoricalLogits, Distribution, MixtureSameFamily

from numpyro_watson.families.components import Parameters, with_uniform
from numpyro_watson.families.family import Family
from numpyro_watson.families.registry import family_named, round_family
from numpyro_watson.fit.prediction import (
    labels,
    labels_with_background,
    log_joint,
    log_prob,
    map_for_each,
    nearest_axes,
    open_for,
    responsibilities,
    to_axes,
    under_prior,
)
from numpyro_watson.inputs.checks import require
from numpyro_watson.inputs.tables import check_label_prior
from numpyro_watson.runtime.host import namespace, to_host
from numpyro_watson.runtime.results import Result, refuse_result
from numpyro_watson.tables.sources import TableLike
from numpyro_watson.tracing import usual_promotion


class _Fit(Result):
    def __setstate__(self, state: dict[str, Any]) -> None:
        """Formats 1 and 2 name no family, but had only these three."""
        watson = round_family(1 + np.iscomplexobj(state["loc"]))
        vars(self).update({"family": watson if state.get("axes") is None else "bingham"} | state)


@usual_promotion
class _SingleFit(_Fit):
    @property
    def distribution(self) -> Distribution:
        return family_of(self).law(_parameters(self, None))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class WatsonFit(_SingleFit):
    """The result of :func:`fit_watson`.

    Attributes:
        loc: the axis, shape ``(p,)``, with its largest coordinate in magnitude positive.
        concentration: κ.
        log_likelihood: the weighted sum over the rows.
        degenerate: whether the likelihood is unbounded, so that κ stands at its limit of ±1e8, or
            the law is a girdle that fits only the rounding of centred rows.
        converged: false, with NaN in the other fields, if traced input was bad. For a sparse
            table, also false if the axis was not found to full accuracy.
        family: ``"watson"`` or ``"complex_watson"``.
        kind: the signs of κ that the fit could choose from.
        distribution: the fitted :class:`Watson` or :class:`ComplexWatson`.

    >>> from numpyro_watson import fit_watson
    >>> fit = fit_watson([[1.0, 0.1], [-1.0, 0.1], [2.0, 0.0]])
    >>> fit.distribution.sample(jax.random.key(0), (4,)).shape
    (4, 2)
    """

    loc: Array
    concentration: Array
    log_likelihood: Array
    degenerate: Array
    converged: Array
    family: str = dataclasses.field(default="watson", metadata={"static": True})
    kind: str = dataclasses.field(default="auto", repr=False, metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class BinghamFit(_SingleFit):
    """The result of :func:`fit_bingham`.

    Attributes:
        loc: the mode, shape ``(p,)``, which is the first of the axes.
        axes: orthonormal rows ``(p, p)``, each with its largest coordinate in magnitude positive.
            The last is the one that the rows avoid most: the normal of a girdle.
        concentration: one value for each axis, shape ``(p,)``, falling from zero.
        log_likelihood: the weighted sum over the rows.
        degenerate: whether the rows lie in a hyperplane, so that the likelihood is unbounded and a
            concentration stands at its limit of −1e8, or fits only the rounding of centred rows.
        converged: false, with NaN in the other fields, if traced input was bad.
        family: ``"bingham"``.
        distribution: the fitted :class:`Bingham`.

    >>> from numpyro_watson import fit_bingham
    >>> fit = fit_bingham([[1.0, 0.1], [-1.0, 0.1], [2.0, 0.0]])
    >>> fit.distribution.sample(jax.random.key(0), (4,)).shape
    (4, 2)
    """

    loc: Array
    axes: Array
    concentration: Array
    log_likelihood: Array
    degenerate: Array
    converged: Array
    family: str = dataclasses.field(default="bingham", metadata={"static": True})


class ManyLaws(_Fit):
    """A fit with several laws, which has the fields that :class:`MixtureFit` has for them."""

    weights: Array
    loc: Array
    concentration: Array
    log_likelihood: Array
    degenerate: Array
    family: str


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
@usual_promotion
class MixtureFit(ManyLaws):
    """The result of :func:`fit_mixture`, with its K components in order of falling weight.

    Under a `label_prior` they are in the order of its columns. Otherwise a component that emptied
    or was dropped keeps its place at the end, with weight 0 and κ = 0.

    Attributes:
        weights: shape ``(K,)``. With any `background_weight`, they sum to one.
        loc: the axes, shape ``(K, p)``, each with its largest coordinate in magnitude positive. A
            Bingham component's is its mode, even if it is a girdle; its normal, which is a Watson
            girdle's `loc`, is ``axes[:, -1]``.
        concentration: shape ``(K,)``. Bingham components have ``(K, p)``, falling from zero, so
            that a round cap's is (0, −κ, …, −κ). Angular Gaussians have ``(K, rank)``, falling, and
            the covariance I + Σ κ · axis axisᴴ. At full rank they have p, and the last is zero.
        axes: one for each concentration, ``(K, p, p)`` or ``(K, rank, p)``, as in
            :class:`BinghamFit`. It is None for Watson components.
        background_weight: the share of the uniform background, or None if none was fitted.
        log_likelihood: the mixture's, as a weighted sum over the rows, whatever the assignment.
        num_iter: the iterations that the winning run took.
        converged: whether that run met `tol`, and found its axes to full accuracy.
        degenerate: whether the likelihood is unbounded: some κ stands at its limit of ±1e8, or a
            component has fewer rows than it needs: p, or at a low rank one more than the rank.
            It is true too if a component fits the rounding of centred rows.
        aic, bic: lower is better. They count components of positive weight. Sample weights that are
            whole numbers count rows, and others are scaled as in :func:`select_mixture`.
        family: the name that :func:`fit_mixture` took.
        kind: the signs of κ that Watson components could choose from.
        distribution: the fitted law, as NumPyro's ``MixtureSameFamily``. A background is its last
            component.

    >>> from numpyro_watson import fit_mixture
    >>> x = [[1.0, 0.1], [-1.0, 0.1], [2.0, 0.0], [0.1, 1.0], [0.0, -3.0]]
    >>> fit = fit_mixture(jax.random.key(0), x, 2)
    >>> print(fit.predict([[-5.0, 0.2], [0.1, 2.0]]), fit.responsibilities(x).shape)
    [0 1] (5, 2)
    """

    weights: Array
    loc: Array
    concentration: Array
    log_likelihood: Array
    num_iter: Array
    converged: Array
    degenerate: Array
    aic: Array
    bic: Array
    axes: Array | None = None
    background_weight: Array | None = None
    family: str = dataclasses.field(default="watson", metadata={"static": True})
    kind: str = dataclasses.field(default="auto", repr=False, metadata={"static": True})

    @property
    def distribution(self) -> MixtureSameFamily:
        # Logits keep a weight of zero exact, where NumPyro would clip a probability.
        parameters = as_parameters(self)
        mixing = CategoricalLogits(jnp.log(parameters.weights), validate_args=False)
        return _MixtureLaw(mixing, family_of(self).law(parameters))

    def responsibilities(self, x: TableLike, label_prior: ArrayLike | None = None) -> Array:
        """The probability ``(n, K)`` that each row of `x` belongs to each component.

        A background's is in one more column, the last. `label_prior` is as for :func:`fit_mixture`.
        """
        if label_prior is None:
            return each_row(self, responsibilities, x)
        return self._under(x, label_prior)[0]

    def log_prob(self, x: TableLike) -> Array:
        """The log-density ``(n,)`` of each row's direction."""
        return each_row(self, log_prob, x)

    def predict(self, x: TableLike, label_prior: ArrayLike | None = None) -> Array:
        """The most probable component ``(n,)`` of each row, under any `label_prior`.

        It is −1 for the background, and for a bad row under tracing.
        """
        if label_prior is None:
            return each_row(self, labeller(self), x)
        return self._under(x, label_prior)[1]

    def _under(self, x: TableLike, label_prior: ArrayLike) -> tuple[Array, Array]:
        logs = each_row(self, log_joint, x)
        prior = check_label_prior(label_prior, logs.shape, logs.dtype)
        return under_prior(logs, prior, has_background(self))


LawFit = WatsonFit | BinghamFit | ManyLaws


@usual_promotion
class _MixtureLaw(MixtureSameFamily):
    """NumPyro's own, whose density would raise under ``jax_numpy_rank_promotion="raise"``."""

    def component_log_probs(self, value: Any) -> Array:
        return super().component_log_probs(value)


def family_of(fit: Any) -> Family:
    """The record of a result's family, for the result's columns and rank."""
    is_plain = getattr(fit, "axes", None) is None and not np.iscomplexobj(fit.loc)
    require("family", fit.family != "watson" or is_plain, "must be given for oval or complex laws")
    return family_named(fit.family).of(fit.loc, fit.concentration)


def _parameters(fit: Any, weights: Any) -> Parameters:
    return Parameters(weights, fit.loc, fit.concentration, getattr(fit, "axes", None))


def components_of(fit: LawFit) -> Parameters:
    """Without the background. A single fit is a mixture of one."""
    if isinstance(fit, ManyLaws):
        return _parameters(fit, fit.weights)
    if not isinstance(fit, LawFit):
        refuse_result("fit must come from fit_watson, fit_bingham or fit_mixture", fit)
    law = to_host(_parameters(fit, None))
    xp, place = namespace(law), law.loc.ndim - 1
    law = jax.tree.map(lambda leaf: xp.expand_dims(leaf, place), law)
    return law._replace(weights=xp.ones_like(law.loc[..., 0].real))


def has_background(fit: Any) -> bool:
    return getattr(fit, "background_weight", None) is not None


def as_parameters(fit: LawFit) -> Parameters:
    """The whole law, in which a background is the last component."""
    weight = getattr(fit, "background_weight", None)
    return components_of(fit) if weight is None else with_uniform(components_of(fit), weight)


def each_row(
    fit: MixtureFit,
    function: Callable[..., Array],
    x: TableLike,
    sample_weight: Any = None,
) -> Array:
    """A function of fit/prediction.py, at the rows of `x`. One of weight zero may be a bad row."""
    source, family, law = open_for(x, fit.loc, sample_weight), family_of(fit), as_parameters(fit)
    size = len(law.loc) if function in (responsibilities, log_joint) else 1
    return map_for_each(source, size, function, family, family.held(law))


def labeller(fit: MixtureFit) -> Callable[..., Array]:
    """The function of rows that gives their labels."""
    return labels_with_background if has_background(fit) else labels


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
@usual_promotion
class DiametricalFit(_Fit):
    """The result of :func:`diametrical_clustering`, with its K clusters in order of falling size.

    Attributes:
        loc: the axes, shape ``(K, p)``, each with its largest coordinate in magnitude positive.
        labels: shape ``(n,)``; −1 for a row of weight zero that has no direction.
        homogeneity: the weighted mean of (μ·x)² to each row's own axis, which the fit maximises.
        num_iter: the iterations that the winning run took.
        converged: whether that run met `tol`, and found its axes to full accuracy.
        family: ``"watson"``, or ``"complex_watson"`` for complex rows: that of the mixture of which
            these clusters are a limit.

    >>> from numpyro_watson import diametrical_clustering
    >>> x = [[1.0, 0.1], [-1.0, 0.1], [2.0, 0.0], [0.1, 1.0], [0.0, -3.0]]
    >>> print(diametrical_clustering(jax.random.key(0), x, 2).predict([[0.1, -2.0]]))
    [1]
    """

    loc: Array
    labels: Array
    homogeneity: Array
    num_iter: Array
    converged: Array
    family: str = dataclasses.field(default="watson", metadata={"static": True})

    def predict(self, x: TableLike) -> Array:
        """The nearest axis ``(n,)`` to each row; −1 for a bad row under tracing."""
        return to_axes(open_for(x, self.loc), nearest_axes, self.loc)
