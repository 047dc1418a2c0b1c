"""What the fits return: immutable pytrees that pickle and print readably."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import CategoricalLogits, MixtureSameFamily

from numpyro_watson.distributions import Watson
from numpyro_watson.families.watson_density import Parameters
from numpyro_watson.fit.prediction import (
    labels,
    log_prob,
    map_for_each,
    nearest_axes,
    open_for,
    responsibilities,
)
from numpyro_watson.runtime.host import namespace, to_host
from numpyro_watson.tables.sources import TableLike


class Result:
    """Prints one field a line, and shortens large arrays."""

    def __repr__(self) -> str:
        fields = "".join(f"  {name}={_show(name, value)},\n" for name, value in vars(self).items())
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
class WatsonFit(Result):
    """The result of :func:`fit_watson`.

    Attributes:
        loc: the axis, shape ``(p,)``, with its largest coordinate in magnitude positive.
        concentration: κ.
        log_likelihood: the weighted sum over the rows.
        degenerate: whether the likelihood is unbounded, so that κ stands at its limit of ±1e8.
        converged: false, with NaN in the other fields, if traced input was bad. For a sparse
            table, also false if the axis was not found to full accuracy.
        distribution: the fitted :class:`Watson`.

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
    def distribution(self) -> Watson:
        return Watson(self.loc, self.concentration)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class MixtureFit(Result):
    """The result of :func:`fit_mixture`, with its K components in order of falling weight.

    A component that emptied or was dropped keeps its place at the end, with weight 0 and κ = 0.

    Attributes:
        weights: shape ``(K,)``.
        loc: the axes, shape ``(K, p)``, each with its largest coordinate in magnitude positive.
        concentration: shape ``(K,)``.
        log_likelihood: the mixture's, as a weighted sum over the rows, whatever the assignment.
        num_iter: the iterations that the winning run took.
        converged: whether that run met `tol`, and found its axes to full accuracy.
        degenerate: whether the likelihood is unbounded, so that some κ stands at its limit of ±1e8.
        aic, bic: lower is better. They count components of positive weight, and take the sum of
            the sample weights as the number of rows.
        distribution: the fitted law, as NumPyro's ``MixtureSameFamily``.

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

    @property
    def distribution(self) -> MixtureSameFamily:
        # Logits keep a weight of zero exact, where NumPyro would clip a probability.
        mixing = CategoricalLogits(jnp.log(self.weights), validate_args=False)
        return MixtureSameFamily(mixing, Watson(self.loc, self.concentration))

    def responsibilities(self, x: TableLike) -> Array:
        """The probability ``(n, K)`` that each row of `x` belongs to each component."""
        source = open_for(x, self.loc)
        return map_for_each(source, len(self.loc), responsibilities, as_parameters(self))

    def log_prob(self, x: TableLike) -> Array:
        """The log-density ``(n,)`` of each row's direction."""
        return open_for(x, self.loc).map(log_prob, as_parameters(self))

    def predict(self, x: TableLike) -> Array:
        """The most probable component ``(n,)`` of each row; −1 for a bad row under tracing."""
        return open_for(x, self.loc).map(labels, as_parameters(self))


def as_parameters(fit: WatsonFit | MixtureFit) -> Parameters:
    """A single fit is a mixture of one."""
    if isinstance(fit, MixtureFit):
        return Parameters(fit.weights, fit.loc, fit.concentration)
    if not isinstance(fit, WatsonFit):
        raise ValueError(f"fit must come from fit_watson or fit_mixture, got {type(fit).__name__}")
    loc, kappa = to_host((fit.loc, fit.concentration))
    kappa = kappa[..., None]
    return Parameters(namespace(kappa).ones_like(kappa), loc[..., None, :], kappa)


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
