"""What the fits return: immutable pytrees that pickle and print readably."""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import CategoricalLogits, MixtureSameFamily

from numpyro_watson.distributions import Watson
from numpyro_watson.fit.e_step import log_joint_density
from numpyro_watson.fit.inputs import check_table, spoil_unless, unit_rows
from numpyro_watson.fit.model import Components, Model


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
        degenerate: whether the likelihood is unbounded, so that κ stands at its cap of ±1e8.
        converged: false, with NaN in the other fields, if traced input was bad.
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
        converged: whether that run met `tol`.
        degenerate: whether the likelihood is unbounded, so that some κ stands at its cap of ±1e8.
        aic, bic: lower is better. They count components of positive weight, and take the sum of
            the sample weights as the number of rows.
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

    def responsibilities(self, x: ArrayLike) -> Array:
        """The probability ``(n, K)`` that each row of `x` belongs to each component."""
        return self._assign(x)[0]

    def predict(self, x: ArrayLike) -> Array:
        """The most probable component ``(n,)`` of each row; −1 for a bad row under tracing."""
        return self._assign(x)[1]

    def _assign(self, x: ArrayLike) -> tuple[Array, Array]:
        return assign_rows(x, Components(self.weights, self.loc, self.concentration))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class DiametricalFit(Result):
    """The result of :func:`diametrical_clustering`, with its K clusters in order of falling size.

    Attributes:
        loc: the axes, shape ``(K, p)``, each with its largest coordinate in magnitude positive.
        labels: shape ``(n,)``; −1 for a row of weight zero that has no direction.
        homogeneity: the weighted mean of (μ·x)² to each row's own axis, which the fit maximises.
        num_iter: the iterations that the winning run took.
        converged: whether that run met `tol`.
    """

    loc: Array
    labels: Array
    homogeneity: Array
    num_iter: Array
    converged: Array

    def predict(self, x: ArrayLike) -> Array:
        """The nearest axis ``(n,)`` to each row; −1 for a bad row under tracing."""
        ones = jnp.ones(jnp.shape(self.loc)[:-1], self.loc.dtype)
        return assign_rows(x, Components(ones, self.loc, ones), diametrical=True)[1]


def assign_rows(
    x: ArrayLike, components: Components, diametrical: bool = False
) -> tuple[Array, Array]:
    """Check `x`, and return its responsibilities (n, K) and labels (n,)."""
    if components.loc.ndim != 2:
        raise ValueError("this is a batch of fits; call the method under jax.vmap")
    dim = components.loc.shape[1]
    table, _ = check_table(x, dim=dim)
    return _assign_rows(table, components, Model(dim, diametrical=diametrical))


@partial(jax.jit, static_argnames="model")
def _assign_rows(x: Array, components: Components, model: Model) -> tuple[Array, Array]:
    dtype = jnp.result_type(x, components.loc)
    x, good = unit_rows(x.astype(dtype))
    components = Components(*(leaf.astype(dtype) for leaf in components))
    with jax.default_matmul_precision("highest"):
        logits = log_joint_density(model, components)(x.T, None).T
    good &= ~jnp.any(jnp.isnan(logits), axis=1)
    labels = jnp.where(good, jnp.argmax(logits, axis=1), -1)
    return spoil_unless(good[:, None], jax.nn.softmax(logits, axis=1)), labels
