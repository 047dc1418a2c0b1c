"""The support of axial laws, its transforms, and the constraints on their parameters."""

import math
import operator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.primitives
from jax import Array
from numpyro.distributions import biject_to, constraints
from numpyro.distributions.constraints import Constraint, ParameterFreeConstraint
from numpyro.distributions.transforms import ParameterFreeTransform, Transform
from numpyro.infer import init_to_mean

from numpyro_watson.geometry import adjoint, as_complex, as_real, qr, renormalize
from numpyro_watson.inputs.arrays import AnyArray, cast, float_dtype, number_array, real_array
from numpyro_watson.tracing import for_platform, usual_promotion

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
    overlap = for_platform(operator.matmul)(axes, axes.mT) - np.eye(
        axes.shape[-2], dtype=axes.dtype
    )
    return (abs(overlap) <= tolerance).all((-2, -1))


@usual_promotion
class _Orthonormal(ParameterFreeConstraint):
    """Matrices (..., k, p) whose rows have unit length, and are at right angles to one another."""

    event_dim = 2

    def __call__(self, x: Any) -> AnyArray:
        x = real_array("value", x)
        return are_orthonormal(cast(x, float_dtype(x)))

    def feasible_like(self, prototype: Array) -> Array:
        shape = jnp.shape(prototype)
        return jnp.broadcast_to(jnp.eye(shape[-2], shape[-1], 0, float_dtype(prototype)), shape)


orthonormal = _Orthonormal()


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


@usual_promotion
class ProjectiveTransform(Transform):
    """Maps z in R^p to the direction of z + 1, and gives the spare radius a density of its own.

    No smooth bijection reaches the sphere, so the sampler runs on (direction, radius) and the
    radius is discarded. Its law is proper and normalised, so evidence bounds stay valid. It is
    log-normal about √p, which keeps the sampler from the origin, where the direction changes
    without bound, and gives each coordinate the unit scale that NumPyro's defaults expect. The
    shift by 1 puts z = 0, where ``init_to_feasible`` starts, on that shell.
    """

    domain = constraints.real_vector
    codomain = projective

    def __call__(self, x: Array) -> Array:
        return renormalize(jnp.asarray(x + 1.0))

    def _inverse(self, y: Array) -> Array:
        y = jnp.asarray(y)
        return y * math.sqrt(y.shape[-1]) - 1

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: Any = None) -> Array:
        """log(density of the radius r) − (p − 1) log r."""
        dim = x.shape[-1]
        # A thicker shell is a funnel, and diverges once its width passes a coordinate's spread.
        # A thinner one takes more leapfrog steps to go round.
        width = (100 + 4 * dim) ** -0.5
        excess = jnp.log(jnp.mean((x + 1) ** 2, axis=-1)) / 2  # log(r / √p)
        constant = math.log(width * math.sqrt(2 * math.pi)) + dim / 2 * math.log(dim)
        return -((excess / width) ** 2) / 2 - dim * excess - constant

    def tree_flatten(self) -> Any:
        return (), ((), {})

    def eq(self, other: object, static: bool = False) -> bool:
        return type(other) is type(self)


@usual_promotion
class ComplexProjectiveTransform(ProjectiveTransform):
    """The same map from R^2p, whose two halves become an axis's real and imaginary parts."""

    codomain = complex_projective

    def __call__(self, x: Array) -> Array:
        return as_complex(super().__call__(x))

    def _inverse(self, y: Array) -> Array:
        return super()._inverse(as_real(jnp.asarray(y)))

    def forward_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return *shape[:-1], shape[-1] // 2

    def inverse_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return *shape[:-1], 2 * shape[-1]


@usual_promotion
class OrthonormalTransform(ParameterFreeTransform):
    """Gram and Schmidt's map, for ``numpyro.param``. It has no Jacobian."""

    domain = constraints.real_matrix
    codomain = orthonormal

    def __call__(self, x: Array) -> Array:
        basis, triangle = qr((x + orthonormal.feasible_like(x)).mT)
        return (basis * jnp.sign(jnp.diagonal(triangle, 0, -2, -1))[..., None, :]).mT

    def _inverse(self, y: Array) -> Array:
        return y - orthonormal.feasible_like(y)


biject_to.register(_Orthonormal, lambda constraint: OrthonormalTransform())
biject_to.register(projective, lambda constraint: ProjectiveTransform())
biject_to.register(complex_projective, lambda constraint: ComplexProjectiveTransform())


def refuse_mean_as_start() -> None:
    """Send ``init_to_mean`` to its fallback, the median, since an axis's mean of 0 is no axis.

    NumPyro falls back when `mean` raises. It has no public way to tell who is asking.
    """
    for handler in getattr(numpyro.primitives, "_PYRO_STACK", ()):
        strategy = getattr(handler, "substitute_fn", None)
        if getattr(strategy, "func", strategy) is init_to_mean:
            raise NotImplementedError("the mean of an axis is zero, so init_to_mean cannot use it")
