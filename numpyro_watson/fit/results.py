"""What the fits return: immutable pytrees that pickle and print readably."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import CategoricalLogits, MixtureSameFamily

from numpyro_watson.distributions import Bingham, ComplexWatson, Watson
from numpyro_watson.families.bingham.density import BinghamParameters
from numpyro_watson.families.watson.density import Parameters
from numpyro_watson.fit.laws import AnyParameters, components_law, round_law, with_uniform
from numpyro_watson.fit.prediction import (
    labels,
    labels_with_background,
    log_prob,
    map_for_each,
    nearest_axes,
    open_for,
    responsibilities,
)
from numpyro_watson.inputs.promotion import usual_promotion
from numpyro_watson.runtime.host import namespace, to_host
from numpyro_watson.tables.sources import TableLike


class Result:
    """Prints one field a line, and shortens large arrays."""

    def __repr__(self) -> str:
        shown = {name: value for name, value in vars(self).items() if value is not None}
        fields = "".join(f"  {name}={_show(name, value)},\n" for name, value in shown.items())
        return f"{type(self).__name__}(\n{fields})"


def _show(name: str, value: Any) -> str:
    if isinstance(value, tuple) and value and isinstance(value[0], Result):
        return f"<{len(value)} of {type(value[0]).__name__}>"
    if isinstance(value, jax.core.Tracer) or not isinstance(value, jax.Array | np.ndarray):
        return repr(value)
    if not getattr(value, "is_fully_addressable", True):
        return f"<{value.shape} on several hosts>"
    return np.array2string(
        np.asarray(value), precision=4, threshold=60, edgeitems=3, prefix=f"  {name}="
    )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
@usual_promotion
class WatsonFit(Result):
    """The result of :func:`fit_watson`.

    Attributes:
        loc: the axis, shape ``(p,)``, with its largest coordinate in magnitude positive.
        concentration: κ.
        log_likelihood: the weighted sum over the rows.
        degenerate: whether the likelihood is unbounded, so that κ stands at its limit of ±1e8.
        converged: false, with NaN in the other fields, if traced input was bad. For a sparse
            table, also false if the axis was not found to full accuracy.
        distribution: the fitted :class:`Watson`, or :class:`ComplexWatson` if `loc` is complex.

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

    @property
    def distribution(self) -> Watson | ComplexWatson:
        return round_law(self.loc, self.concentration)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
@usual_promotion
class BinghamFit(Result):
    """The result of :func:`fit_bingham`.

    Attributes:
        loc: the mode, shape ``(p,)``, which is the first of the axes.
        axes: orthonormal rows ``(p, p)``, each with its largest coordinate in magnitude positive.
            The last is the one that the rows avoid most: the normal of a girdle.
        concentration: one value for each axis, shape ``(p,)``, falling from zero.
        log_likelihood: the weighted sum over the rows.
        degenerate: whether the rows lie in a hyperplane, so that the likelihood is unbounded and a
            concentration stands at its limit of −1e8.
        converged: false, with NaN in the other fields, if traced input was bad.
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

    @property
    def distribution(self) -> Bingham:
        return Bingham.from_axes(self.axes, self.concentration)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
@usual_promotion
class MixtureFit(Result):
    """The result of :func:`fit_mixture`, with its K components in order of falling weight.

    A component that emptied or was dropped keeps its place at the end, with weight 0 and κ = 0.

    Attributes:
        weights: shape ``(K,)``. With any `background_weight`, they sum to one.
        loc: the axes, shape ``(K, p)``, each with its largest coordinate in magnitude positive. A
            Bingham component's is its mode, even if it is a girdle; its normal, which is a Watson
            girdle's `loc`, is ``axes[:, -1]``.
        concentration: shape ``(K,)``. Bingham components have ``(K, p)``, falling from zero, so
            that a round cap's is (0, −κ, …, −κ).
        axes: Bingham components' axes ``(K, p, p)``, as in :class:`BinghamFit`; otherwise None.
        background_weight: the share of the uniform background, or None if none was fitted.
        log_likelihood: the mixture's, as a weighted sum over the rows, whatever the assignment.
        num_iter: the iterations that the winning run took.
        converged: whether that run met `tol`, and found its axes to full accuracy.
        degenerate: whether the likelihood is unbounded, so that some κ stands at its limit of ±1e8.
        aic, bic: lower is better. They count components of positive weight, and take the sum of
            the sample weights as the number of rows.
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

    @property
    def distribution(self) -> MixtureSameFamily:
        # Logits keep a weight of zero exact, where NumPyro would clip a probability.
        parameters = as_parameters(self)
        mixing = CategoricalLogits(jnp.log(parameters.weights), validate_args=False)
        return MixtureSameFamily(mixing, components_law(parameters))

    def responsibilities(self, x: TableLike) -> Array:
        """The probability ``(n, K)`` that each row of `x` belongs to each component.

        A background's is in one more column, the last.
        """
        source, parameters = open_for(x, self.loc), as_parameters(self)
        return map_for_each(source, len(parameters.loc), responsibilities, parameters)

    def log_prob(self, x: TableLike) -> Array:
        """The log-density ``(n,)`` of each row's direction."""
        return open_for(x, self.loc).map(log_prob, as_parameters(self))

    def predict(self, x: TableLike) -> Array:
        """The most probable component ``(n,)`` of each row.

        It is −1 for the background, and for a bad row under tracing.
        """
        return open_for(x, self.loc).map(labeller(self), as_parameters(self))


LawFit = WatsonFit | BinghamFit | MixtureFit


def components_of(fit: LawFit) -> AnyParameters:
    """Without the background. A single fit is a mixture of one."""
    if isinstance(fit, MixtureFit):
        parts = fit.weights, fit.loc, fit.concentration
        return Parameters(*parts) if fit.axes is None else BinghamParameters(*parts, fit.axes)
    if not isinstance(fit, LawFit):
        raise ValueError(
            f"fit must come from fit_watson, fit_bingham or fit_mixture, got {type(fit).__name__}"
        )
    fit = to_host(fit)
    xp, place = namespace(fit.loc), fit.loc.ndim - 1
    given = fit.loc, fit.concentration, *([fit.axes] if isinstance(fit, BinghamFit) else [])
    loc, *others = (xp.expand_dims(part, place) for part in given)
    form = BinghamParameters if isinstance(fit, BinghamFit) else Parameters
    return form(xp.ones_like(loc[..., 0]), loc, *others)


def has_background(fit: Any) -> bool:
    return getattr(fit, "background_weight", None) is not None


def as_parameters(fit: LawFit) -> AnyParameters:
    """The whole law, in which a background is the last component."""
    weight = getattr(fit, "background_weight", None)
    return components_of(fit) if weight is None else with_uniform(components_of(fit), weight)


def labeller(fit: MixtureFit) -> Callable[..., Array]:
    """The function of rows and of `as_parameters` that gives their labels."""
    return labels_with_background if has_background(fit) else labels


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class DiametricalFit(Result):
    """The result of :func:`diametrical_clustering`, with its K clusters in order of falling size.

    Attributes:
        loc: the axes, shape ``(K, p)``, each with its largest coordinate in magnitude positive.
        labels: shape ``(n,)``; −1 for a row of weight zero that has no direction.
        homogeneity: the weighted mean of (μ·x)² to each row's own axis, which the fit maximises.
        num_iter: the iterations that the winning run took.
        converged: whether that run met `tol`, and found its axes to full accuracy.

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

    def predict(self, x: TableLike) -> Array:
        """The nearest axis ``(n,)`` to each row; −1 for a bad row under tracing."""
        return open_for(x, self.loc).map(nearest_axes, self.loc)
