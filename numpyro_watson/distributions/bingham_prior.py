"""The default prior for a Bingham matrix, and the coordinates in which samplers move one.

A symmetric, traceless matrix S is mapped to the Bingham matrix A = −Σ⁻¹/2 + cI, where
Σ = exp(S) / tr exp(S), and c makes A traceless. The map is one to one. Σ is near the law's second
moment E[x xᵀ], so S holds log-variances, whose posterior is nearly round however tight the rows.
"""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, biject_to, constraints
from numpyro.distributions.transforms import ParameterFreeTransform
from numpyro.distributions.util import validate_sample

from numpyro_watson.distributions.arguments import check_sample_shape
from numpyro_watson.distributions.constraints import is_hermitian
from numpyro_watson.geometry import dot
from numpyro_watson.inputs.arrays import Reals, concrete, real_array
from numpyro_watson.inputs.checks import check_count, check_key, require
from numpyro_watson.special.moments import log_mean_decay
from numpyro_watson.special.spectral import from_spectrum, in_basis, principal_axes
from numpyro_watson.tracing import usual_promotion

_TOLERANCE = 1e-4  # of a matrix's trace, relative to its largest entry
_NEWTON_STEPS = 8  # enough for float64 at any p and eigenvalues, by trial


@usual_promotion
class _Traceless(constraints.ParameterFreeConstraint):
    """Symmetric matrices whose trace is zero."""

    event_dim = 2

    def __call__(self, x: Any) -> Any:
        x = real_array("value", x)
        slack = _TOLERANCE * abs(x).max((-2, -1))
        return is_hermitian(x) & (abs(x.diagonal(0, -2, -1).mean(-1)) <= slack) & (slack < math.inf)

    def feasible_like(self, prototype: Array) -> Array:
        return jnp.zeros_like(prototype)

    def eq(self, other: object, static: bool = False) -> bool:
        return isinstance(other, _Traceless)

    def __repr__(self) -> str:
        return "TracelessSymmetric()"


@usual_promotion
class BinghamPrior(Distribution):
    """A weak prior for the matrix of a :class:`Bingham` law, which favours no direction.

    A Bingham law ignores its matrix's antisymmetric part and trace. So the draws are symmetric and
    traceless, and samplers move only the p (p + 1) / 2 − 1 coordinates that matter. A draw is

        A = −Σ⁻¹ / 2 + cI,    Σ = exp(S) / tr exp(S),

    where S is symmetric, traceless and normal, and c makes A traceless. Σ is near E[x xᵀ]. So each
    concentration has log-normal tails, as under :class:`ConcentrationPrior`, and a tight set is
    barely shrunk. The density is with respect to volume in an orthonormal basis of such matrices.

    Args:
        dim: the number of coordinates, p.
        scale: the typical standard deviation of S's eigenvalues, which are the logarithms of the
            variances along the law's axes, of shape ``(...)``. At p = 3, the default puts half of
            the mass on a largest concentration between 40 and 450.
        validate_args: whether to check arguments and values; NumPyro's setting by default.

    >>> BinghamPrior(3).sample(jax.random.key(0), (5,)).shape
    (5, 3, 3)
    """

    arg_constraints: ClassVar = {"scale": constraints.positive}
    reparametrized_params: ClassVar = ["scale"]
    support = _Traceless()

    def __init__(
        self, dim: int, scale: ArrayLike = 3.0, *, validate_args: bool | None = None
    ) -> None:
        dim, (self.scale,) = check_count("dim", dim, minimum=2), Reals(scale=scale).floats()
        value = concrete(self.scale)
        require("scale", (value > 0) & (value < math.inf), "must be positive and finite")
        super().__init__(self.scale.shape, (dim, dim), validate_args=validate_args)

    @property
    def dim(self) -> int:
        return self.event_shape[0]

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        shape = check_sample_shape(self, key, sample_shape, self.scale.dtype)
        z = jax.random.normal(check_key(key), (*shape, _size(self.dim)), self.scale.dtype)
        return BinghamTransform()(z * self._deviation[..., None])

    @validate_sample
    def log_prob(self, value: ArrayLike) -> Array:
        matrix, _ = Reals(value=value, scale=self.scale).floats()
        if matrix.shape[-2:] != self.event_shape:
            raise ValueError(
                f"value must have shape (..., {self.dim}, {self.dim}), got {matrix.shape}"
            )
        return _log_prob(matrix, self._deviation)

    @property
    def _deviation(self) -> Any:
        """That of each coordinate of S. With it, E tr S² = (p − 1) scale²."""
        return self.scale * math.sqrt(2 / (self.dim + 2))


@usual_promotion
class BinghamTransform(ParameterFreeTransform):
    """Maps the coordinates of S, in an orthonormal basis, to A.

    The first p − 1 coordinates are Helmert's contrasts of the diagonal. The rest are √2 times the
    entries above the diagonal, row by row.
    """

    domain = constraints.real_vector
    codomain = BinghamPrior.support

    def __call__(self, x: Array) -> Array:
        return _bingham_matrix(_as_matrix(jnp.asarray(x)))

    def _inverse(self, y: Array) -> Array:
        values, axes = principal_axes(jnp.asarray(y))
        return coordinates_of(from_spectrum(log_variances(values), axes))

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: Any = None) -> Array:
        return _log_jacobian(principal_axes(_as_matrix(jnp.asarray(x)))[0])

    def forward_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return *shape[:-1], _dim(shape[-1]), _dim(shape[-1])

    def inverse_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return *shape[:-2], _size(shape[-1])


biject_to.register(_Traceless, lambda constraint: BinghamTransform())


def _size(dim: int) -> int:
    return dim * (dim + 1) // 2 - 1


def _dim(size: int) -> int:
    dim = math.isqrt(2 * size + 2)
    if dim < 2 or _size(dim) != size:
        raise ValueError(f"a p × p Bingham matrix has p (p + 1) / 2 − 1 coordinates, not {size}")
    return dim


def _contrasts(dim: int, dtype: Any) -> Any:
    """Helmert's p − 1 orthonormal rows, each of which sums to zero."""
    rows = (np.tri(dim, k=-1) - np.diag(np.arange(dim)))[1:]
    return (rows / np.linalg.norm(rows, axis=1, keepdims=True)).astype(dtype)


def coordinates_of(matrix: Array) -> Array:
    """Return the coordinates of a symmetric matrix's traceless part."""
    dim, diagonal = matrix.shape[-1], jnp.diagonal(matrix, 0, -2, -1)
    above = matrix[(..., *np.triu_indices(dim, 1))] * math.sqrt(2)
    return jnp.concatenate([dot(diagonal[..., None, :], _contrasts(dim, matrix.dtype)), above], -1)


@jax.jit
def _as_matrix(z: Array) -> Array:
    dim = _dim(z.shape[-1])
    diagonal = dot(z[..., None, : dim - 1], _contrasts(dim, z.dtype).T)
    entries = jnp.concatenate([diagonal, z[..., dim - 1 :] / math.sqrt(2)], axis=-1)
    index, (first, second) = np.diag(np.arange(dim)), np.triu_indices(dim, 1)
    index[first, second] = index[second, first] = dim + np.arange(len(first))
    return entries[..., index]


def log_variances(values: Array) -> Array:
    """Return S's eigenvalues (..., p) from A's, or from A's plus any constant.

    A variance is 1 / (b + 2 · gap), where the gap is to the largest of A's eigenvalues. Newton's
    method finds the b at which the variances sum to one. It works on the sum's reciprocal, which is
    concave and nearly linear.
    """
    gaps = lax.stop_gradient(jnp.max(values, axis=-1, keepdims=True)) - values

    def newton(_: Array, b: Array) -> Array:
        variances = 1 / (b + 2 * gaps)
        total = jnp.sum(variances, axis=-1, keepdims=True)
        return b + total * (total - 1) / jnp.sum(variances**2, axis=-1, keepdims=True)

    b = lax.fori_loop(0, _NEWTON_STEPS, newton, jnp.ones_like(gaps[..., :1]))
    logs = -jnp.log(b + 2 * gaps)
    return logs - jnp.mean(logs, axis=-1, keepdims=True)


def log_stretch(s: Array) -> Array:
    """Return log(sinh(d/2) / (d/2)) for the difference d of each pair (..., p, p) of `s`."""
    difference = jnp.abs(s[..., :, None] - s[..., None, :])
    return difference / 2 + log_mean_decay(difference)


def _log_slopes(s: Array) -> Array:
    """Return the logarithms (..., p, p) of the divided differences of A's eigenvalues over S's."""
    half = -jax.nn.log_softmax(s) / 2
    return half[..., :, None] + half[..., None, :] - math.log(2) + log_stretch(s)


def _log_jacobian(s: Array) -> Array:
    """Return log |dA / dS|, from S's eigenvalues."""
    slopes = _log_slopes(s)
    on_and_above = (jnp.sum(slopes, axis=(-2, -1)) + jnp.trace(slopes, axis1=-2, axis2=-1)) / 2
    return on_and_above + jnp.log(2 * jnp.sum(jax.nn.softmax(s) ** 2, axis=-1))


@jax.custom_jvp
def _bingham_matrix(log_covariance: Array) -> Array:
    s, axes = principal_axes(log_covariance)
    return _traceless(from_spectrum(-0.5 / jax.nn.softmax(s), axes))


@_bingham_matrix.defjvp
@usual_promotion
def _bingham_matrix_jvp(primals: Any, tangents: Any) -> Any:
    # Daleckii and Krein's formula. Unlike the eigenvectors' own derivatives, it holds at ties.
    s, axes = principal_axes(primals[0])
    change, identity = in_basis(axes, tangents[0]), np.eye(s.shape[-1], dtype=s.dtype)
    growth = dot(jax.nn.softmax(s), jnp.diagonal(change, 0, -2, -1))  # of log tr exp(S)
    response = jnp.exp(_log_slopes(s)) * (change - growth[..., None, None] * identity)
    return _bingham_matrix(*primals), _traceless(in_basis(axes.mT, response))


def _traceless(matrix: Array) -> Array:
    identity = np.eye(matrix.shape[-1], dtype=matrix.dtype)
    level = jnp.mean(jnp.diagonal(matrix, 0, -2, -1), axis=-1)
    return (matrix + matrix.mT) / 2 - level[..., None, None] * identity


@jax.jit
def _log_prob(matrix: Array, deviation: Array) -> Array:
    s = log_variances(principal_axes(matrix)[0])
    log_volume = _size(s.shape[-1]) * jnp.log(deviation * math.sqrt(2 * math.pi))
    return -jnp.sum(s**2, axis=-1) / (2 * deviation**2) - log_volume - _log_jacobian(s)
