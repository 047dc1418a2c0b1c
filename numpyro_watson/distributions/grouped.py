"""The law of grouped rows whose groups' axes are themselves Watson, and are integrated out."""

import dataclasses
import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import validate_sample

from numpyro_watson.distributions import bingham_density, watson
from numpyro_watson.distributions.arguments import check_sample_shape
from numpyro_watson.distributions.bingham import Bingham
from numpyro_watson.distributions.constraints import projective
from numpyro_watson.geometry import dot, normalize_on_host, product, renormalize
from numpyro_watson.inputs.arrays import Reals, check_size, concrete, float_dtype, real_array
from numpyro_watson.inputs.checks import check_key, require, require_broadcastable
from numpyro_watson.special.kummer import log_ring_area, watson_moments
from numpyro_watson.special.spectral import principal_axes
from numpyro_watson.tracing import is_traced, usual_promotion


@usual_promotion
class GroupedWatson(Distribution):
    """A whole table of rows in groups, such as specimens within sites.

    Group g has the axis μ_g ~ Watson(`loc`, `between`), and its rows are Watson(μ_g, `within`).
    Each μ_g is integrated out exactly, so a sampler meets no funnel. With S_g = Σ x xᵀ over a
    group of n_g rows, Bingham's normaliser c_B and Watson's c_W,

        log p(x) = Σ_g [log c_B(τ μ μᵀ + κ S_g) − log c_W(τ) − n_g log c_W(κ)].

    For a concrete table, a gradient's cost grows with the G groups, and not with the rows.

    Args:
        loc: the common axis μ, of unit length and shape ``(p,)``, or ``(..., G, p)`` to give each
            group its own. Any dimensions in front of G are the batch.
        between, within: τ and κ, of either sign, and each one number or ``(..., G)``.
        groups: a number or a name ``(n,)`` for each row. They must be concrete.
        sample_weight: ``(n,)``. A row counts as that many in the density. Draws ignore it.
        validate_args: whether to check arguments and values; NumPyro's setting by default.

    Attributes:
        labels: the G groups' names in sorted order, which is that of every array over the groups.

    >>> law = GroupedWatson([0.0, 0.0, 1.0], 100.0, 10.0, ["b", "a", "b", "b", "a"])
    >>> x = law.sample(jax.random.key(0))
    >>> law.labels, x.shape, law.group_log_prob(x).shape, law.posterior(x).mode.shape
    (('a', 'b'), (5, 3), (2,), (2, 3))
    """

    arg_constraints: ClassVar = {
        "loc": projective,
        "between": constraints.real,
        "within": constraints.real,
    }
    reparametrized_params: ClassVar = list(arg_constraints)
    pytree_data_fields = (*arg_constraints, "_index", "_weight")
    pytree_aux_fields = ("labels",)
    support = constraints.independent(projective, 1)

    def __init__(
        self,
        loc: ArrayLike,
        between: ArrayLike,
        within: ArrayLike,
        groups: Any,
        *,
        sample_weight: ArrayLike | None = None,
        validate_args: bool | None = None,
    ) -> None:
        self.labels, self._index = _numbered(groups)
        reals = Reals(loc=loc, between=between, within=within)
        self.loc, self.between, self.within = reals.floats()
        if self.loc.shape[-1:] < (2,):
            raise ValueError(f"loc must have shape (..., p), p at least 2, got {self.loc.shape}")
        shapes = {"between": self.between.shape, "within": self.within.shape}
        shapes |= {"loc without its last dimension": self.loc.shape[:-1]}
        *batch, size = require_broadcastable(**shapes, groups=(len(self.labels),))
        require("groups", size == len(self.labels), f"names one group, but there are {size} values")
        # Equal ranks keep the parameters aligned when vmap or scan adds a leading dimension.
        with jax.ensure_compile_time_eval():
            self.loc = self.loc[(None,) * (len(batch) + 2 - self.loc.ndim)]
            self.between = self.between[(None,) * (len(batch) + 1 - self.between.ndim)]
            self.within = self.within[(None,) * (len(batch) + 1 - self.within.ndim)]
        weight = real_array("sample_weight", 1.0 if sample_weight is None else sample_weight)
        rule = f"must have shape {self._index.shape}, got {weight.shape}"
        require("sample_weight", weight.shape in ((), self._index.shape), rule)
        self._weight = concrete(weight) + np.zeros(self._index.shape, self.loc.dtype)
        is_weight = (self._weight >= 0) & (self._weight < math.inf)
        require("sample_weight", is_weight, "is negative, NaN or infinite")
        event_shape = len(self._index), self.loc.shape[-1]
        super().__init__(tuple(batch), event_shape, validate_args=validate_args)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Tables ``sample_shape + batch_shape + (n, p)``, each with new axes for the groups."""
        shape = check_sample_shape(self, key, sample_shape, self.loc.dtype)
        first, second = jax.random.split(check_key(key))
        axes = watson.sample(first, self.loc, self.between, (*shape, len(self.labels)))
        within = jnp.broadcast_to(self.within, axes.shape[:-1])[..., self._index]
        return watson.sample(second, axes[..., self._index, :], within, within.shape)

    @validate_sample
    def log_prob(self, value: ArrayLike) -> Array:
        """The log-density ``(...)`` of tables of unit rows ``(..., n, p)``."""
        return jnp.sum(self.group_log_prob(value), axis=-1)

    def group_log_prob(self, value: ArrayLike) -> Array:
        """Each group's term ``(..., G)`` of `log_prob`, as leaving out one group needs."""
        return _group_log_prob(self.loc, self.between, self.within, self._rows(value))

    def posterior(self, value: ArrayLike) -> Bingham:
        """The law of each group's axis, given its rows: a batch ``(..., G)`` of Bingham laws."""
        matrix, basis = _exponent(self.loc, self.between, self.within, self._rows(value))
        values, axes = principal_axes(matrix)
        return Bingham.from_axes(product(axes, basis), values, validate_args=False)

    def _rows(self, value: Any) -> "_Rows":
        """A concrete group of many rows is replaced by p weighted rows with the same scatter."""
        x, size, (num_rows, dim) = real_array("value", value), len(self.labels), self.event_shape
        if x.shape[-2:] != self.event_shape:
            raise ValueError(f"value must have shape (..., {num_rows}, {dim}), got {x.shape}")
        dtype, request = float_dtype(x, self.loc), f"{size} groups of {dim} columns"
        check_size(request, max(size * dim, num_rows) * dim * 4, dtype, "use fewer of either", self)
        if is_traced(x, self._index, self._weight) or x.ndim > 2 or num_rows <= size * dim:
            return _Rows(jnp.asarray(x, dtype), self._weight.astype(dtype), self._index, size)
        weight, rows = np.asarray(self._weight, float), np.arange(num_rows)
        with np.errstate(all="ignore"):
            x = np.where(weight[:, None] > 0, normalize_on_host(x), 0)
        members = scipy.sparse.csr_array((weight, (self._index, rows)), (size, num_rows))
        scatter = np.stack([members @ (x * column[:, None]) for column in x.T], axis=1)
        values, vectors = np.linalg.eigh(np.nan_to_num(scatter))
        values = values.clip(0) + 0 * scatter[:, 0]  # which keeps a bad row's NaN
        return _Rows(vectors.mT.astype(dtype), values.astype(dtype), None, size)


def _numbered(groups: Any) -> tuple[tuple[Any, ...], np.ndarray]:
    """Return the groups' names in order, and each row's place among them."""
    if is_traced(groups):
        raise ValueError("groups must be concrete; under jit or vmap, close over them")
    names = np.asarray(groups)
    if names.ndim != 1 or not names.size:
        raise ValueError(
            f"groups must have shape (n,), with a name for each row, got {names.shape}"
        )
    try:
        require("groups", (names == names) & ~np.ma.getmask(groups), "has a missing name")
        labels, index = np.unique(names, return_inverse=True)
    except TypeError:
        raise ValueError("groups must be all numbers or all names, with none missing") from None
    return tuple(labels.tolist()), index.astype(np.int32)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Rows:
    x: Any  # (..., n, p), or (G, p, p) if there is no index
    weight: Any  # (n,), or (G, p)
    index: Any  # (n,): each row's group
    size: int = dataclasses.field(metadata={"static": True})

    def scatter(self, basis: Array | None = None) -> Array:
        """Return each group's Σ weight · x xᵀ (..., G, p, p), in any `basis` of its own."""
        x = renormalize(jnp.where(self.weight[..., None] == 0, 1, self.x))
        if basis is not None:
            own = basis[..., None, :, :] if self.index is None else basis[..., self.index, :, :]
            x = dot(own, x[..., None, :])
        weighted = x * self.weight[..., None]
        if self.index is None:
            return product(weighted.mT, x)
        terms = jnp.moveaxis(weighted[..., :, None] * x[..., None, :], -3, 0)
        return jnp.moveaxis(jax.ops.segment_sum(terms, self.index, self.size), 0, -3)

    @property
    def counts(self) -> Array:
        if self.index is None:
            return self.weight.sum(axis=-1)
        return jax.ops.segment_sum(self.weight, self.index, self.size)


@jax.jit
def _exponent(loc: Array, between: Array, within: Array, rows: _Rows) -> tuple[Array, Array]:
    """Return τ μ μᵀ + κ S, less (τ⁺ + n κ⁺) I, in a basis of its own eigenvectors; and that basis.

    There the subtraction needs no digits. On the diagonal, cos² less one is minus the sum of the
    other coordinates' squares, which are small where it matters.
    """
    loc, scatter = renormalize(loc), rows.scatter()
    between, within = (value.astype(scatter.dtype)[..., None, None] for value in (between, within))
    whole = between * loc[..., :, None] * loc[..., None, :] + within * scatter
    basis = bingham_density.quick_spectrum(lax.stop_gradient(whole)).axes
    identity, cos = np.eye(loc.shape[-1], dtype=whole.dtype), dot(basis, loc[..., None, :])

    def lowered(kappa: Array, matrix: Array) -> Array:
        others = dot(1 - identity, jnp.diagonal(matrix, 0, -2, -1)[..., None, :])
        return kappa * jnp.where((kappa > 0) & (identity > 0), -others[..., None], matrix)

    about_loc = lowered(between, cos[..., :, None] * cos[..., None, :])
    return about_loc + lowered(within, rows.scatter(basis)), basis


@jax.jit
def _group_log_prob(loc: Array, between: Array, within: Array, rows: _Rows) -> Array:
    matrix, dim = _exponent(loc, between, within, rows)[0], loc.shape[-1]

    def log_normalizer(kappa: Array) -> Array:
        """Watson's, less κ⁺."""
        return watson_moments(dim, kappa.astype(matrix.dtype)).log_integral_scaled + log_ring_area(
            dim
        )

    own = bingham_density.log_normalizer(matrix) - log_normalizer(between)
    return own - rows.counts * log_normalizer(within)
