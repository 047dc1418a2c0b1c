"""The support of axial distributions, and the constraints on their parameters."""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import constraints
from numpyro.distributions.constraints import Constraint, ParameterFreeConstraint

from numpyro_watson.geometry import adjoint, full_precision
from numpyro_watson.inputs.arrays import AnyArray, cast, float_dtype, number_array, real_array
from numpyro_watson.inputs.promotion import usual_promotion

# Rounding to four decimals moves each coordinate by 5e-5 at most, and so the length by 5e-5 √p.
_TOLERANCE_PER_COORDINATE = 1e-4
_ASYMMETRY = 1e-4  # the most that is put down to rounding, relative to a matrix's largest entry


@usual_promotion
class _Projective(ParameterFreeConstraint):
    """Unit vectors along the last dimension, where x and −x stand for the same axis.

    Called on vectors ``(..., p)``, it says which ``(...)`` have a length within 1e-4 √p of one.

    >>> print(projective([[0.5774, -0.5774, 0.5774], [1.0, 1.0, 1.0]]))
    [ True False]
    """

    event_dim = 1
    _instance: ClassVar["_Projective"]

    def __new__(cls) -> "_Projective":
        """There is one instance, as of NumPyro's own, even after a round trip as a pytree."""
        if "_instance" not in vars(cls):
            cls._instance = super().__new__(cls)
        return cls._instance

    def __call__(self, x: Any) -> AnyArray:
        x = real_array("value", x)
        if not x.ndim:
            raise ValueError("value must have shape (..., p), got ()")
        tolerance = _TOLERANCE_PER_COORDINATE * math.sqrt(x.shape[-1])
        if jnp.issubdtype(x.dtype, jnp.floating):
            tolerance = max(tolerance, float(jnp.finfo(x.dtype).eps))
        x = cast(x, float_dtype(x))
        xp: Any = jnp if isinstance(x, jax.Array) else np
        with np.errstate(over="ignore"):
            return xp.abs(xp.linalg.norm(x, axis=-1) - 1) <= tolerance

    def feasible_like(self, prototype: Array) -> Array:
        shape = jnp.shape(prototype)
        return jnp.full(shape, shape[-1] ** -0.5, float_dtype(prototype))

    def __repr__(self) -> str:
        return "Projective()"

    def __reduce__(self) -> str:
        return "projective"


class _ComplexProjective(_Projective):
    """Complex unit vectors along the last dimension, where every phase stands for the same axis."""

    def __call__(self, x: Any) -> AnyArray:
        return super().__call__(abs(number_array("value", x)))

    def __repr__(self) -> str:
        return "ComplexProjective()"

    def __reduce__(self) -> str:
        return "complex_projective"


projective, complex_projective = _Projective(), _ComplexProjective()


def is_projective(support: Constraint, space: Constraint = projective) -> bool:
    """Whether this is the support of an axis, or of several that make up one event."""
    return base_of(support) is space


def base_of(support: Constraint) -> Constraint:
    """Return the constraint on each of the independent parts of an event."""
    while hasattr(support, "reinterpreted_batch_ndims"):
        support = support.base_constraint
    return support


def are_orthonormal(axes: AnyArray, tolerance: float | None = None) -> AnyArray:
    """Which of `axes` (..., k, p) have orthonormal rows; by default, to within four decimals."""
    tolerance = tolerance or 2 * _TOLERANCE_PER_COORDINATE * math.sqrt(axes.shape[-1])
    with jax.default_matmul_precision(full_precision()):
        overlap = axes @ axes.mT - np.eye(axes.shape[-2], dtype=axes.dtype)
    return (abs(overlap) <= tolerance).all((-2, -1))


def is_hermitian(matrix: Any) -> AnyArray:
    """Which matrices (..., p, p) equal their conjugate transposes, to within rounding."""
    return abs(matrix - adjoint(matrix)).max((-2, -1)) <= _ASYMMETRY * abs(matrix).max((-2, -1))


@usual_promotion
class _ComplexPositiveDefinite(ParameterFreeConstraint):
    """Hermitian matrices whose eigenvalues are positive."""

    event_dim = 2

    def __call__(self, x: Any) -> AnyArray:
        x = number_array("value", x)
        with jax.ensure_compile_time_eval():
            return is_hermitian(x) & jnp.isfinite(jnp.linalg.cholesky(x)).all((-2, -1))

    def feasible_like(self, prototype: Array) -> Array:
        return constraints.positive_definite.feasible_like(prototype) + 0j

    def eq(self, other: object, static: bool = False) -> bool:
        return isinstance(other, _ComplexPositiveDefinite)


complex_positive_definite = _ComplexPositiveDefinite()
complex_matrix = constraints.independent(constraints.complex, 2)
