"""The default prior for κ, and the scale on which samplers move it."""

import copy
import functools
import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erf, erfinv, ndtr, ndtri
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, MixtureGeneral, biject_to, constraints
from numpyro.distributions.transforms import Transform
from numpyro.distributions.util import validate_sample

from numpyro_watson.distributions.arguments import check_sample_shape
from numpyro_watson.inputs.arrays import AnyArray, Reals, float_dtype
from numpyro_watson.inputs.checks import check_count, check_key, check_option
from numpyro_watson.tracing import is_traced, usual_promotion

_SIGNS = {"auto": 0, "bipolar": 1, "girdle": -1}
KINDS = tuple(_SIGNS)  # the signs of κ that a prior or a fit may be held to
_SPREAD = 2.5  # of asinh(κ/p): half of the mass has |κ| above 2.6 p, and a twentieth above 67 p


@usual_promotion
class ConcentrationPrior(Distribution):
    """A weak prior for κ in `dim` dimensions: asinh(κ / dim) is normal with deviation 2.5.

    It is flat near zero and log-normal in its tails, so it barely shrinks a very tight cluster.
    NUTS moves κ on the same scale.

    Args:
        dim: p, with which a useful κ scales.
        kind: ``"auto"`` for either sign, ``"bipolar"`` for the positive half, ``"girdle"`` for the
            negative half.

    >>> ConcentrationPrior(3, "bipolar").sample(jax.random.key(0), (5,)).shape
    (5,)
    """

    arg_constraints: ClassVar[dict] = {}
    pytree_aux_fields = ("dim", "kind")

    def __init__(self, dim: int, kind: str = "auto", *, validate_args: bool | None = None) -> None:
        check_option("kind", kind, KINDS)
        self.dim, self.kind = check_count("dim", dim, minimum=2), kind
        super().__init__(validate_args=validate_args)

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> "_Concentrations":
        return _Concentrations(self.dim, _SIGNS[self.kind])

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        shape = check_sample_shape(self, key, sample_shape, float_dtype())
        kappa = self.dim * jnp.sinh(_SPREAD * jax.random.normal(check_key(key), shape))
        return kappa if self.kind == "auto" else _SIGNS[self.kind] * jnp.abs(kappa)

    @validate_sample
    def log_prob(self, value: ArrayLike) -> Array:
        u = jnp.arcsinh(_as_floats(value) / self.dim)
        constant = math.log(
            self.dim * _SPREAD * math.sqrt(2 * math.pi) / (1 + (self.kind != "auto"))
        )
        return -((u / _SPREAD) ** 2) / 2 - log_cosh(u) - constant

    def cdf(self, value: ArrayLike) -> Array:
        sign, z = _SIGNS[self.kind], jnp.arcsinh(_as_floats(value) / self.dim) / _SPREAD
        if sign > 0:
            return erf(jnp.maximum(z, 0) / math.sqrt(2))
        return 2 * ndtr(jnp.minimum(z, 0)) if sign else ndtr(z)

    def icdf(self, q: ArrayLike) -> Array:
        sign, level = _SIGNS[self.kind], _as_floats(q)
        z = math.sqrt(2) * erfinv(level) if sign > 0 else ndtri(level / 2 if sign else level)
        return self.dim * jnp.sinh(_SPREAD * z)


def _as_floats(value: Any) -> AnyArray:
    return Reals(value=value).floats()[0]


def log_cosh(u: Array) -> Array:
    """The logarithm of the slope of sinh."""
    return jnp.logaddexp(u, -u) - math.log(2)


@usual_promotion
class _Concentrations(constraints.ParameterFreeConstraint):
    """The real line, or the half of it with this sign, with a typical size for its values.

    Both are fixed numbers, so it has no parameter in NumPyro's sense, and can serve in a mixture.
    """

    def __init__(self, scale: int, sign: int) -> None:
        self.scale, self.sign = scale, sign

    def __call__(self, x: Any) -> Any:
        x = _as_floats(x)
        return constraints.real(x) & ((self.sign == 0) | (x == 0) | ((x > 0) == (self.sign > 0)))

    def feasible_like(self, prototype: Array) -> Array:
        return jnp.full_like(prototype, self.sign)

    def tree_flatten(self) -> Any:
        return (), ((), {"scale": self.scale, "sign": self.sign})

    def eq(self, other: object, static: bool = False) -> bool:
        return isinstance(other, _Concentrations) and vars(other) == vars(self)

    def __repr__(self) -> str:
        return f"Concentrations(scale={self.scale}, sign={self.sign})"


@usual_promotion
class _ConcentrationTransform(Transform):
    """scale · sinh x for the whole line, and ±scale · exp x for a half."""

    def __init__(self, support: _Concentrations) -> None:
        self.support = support

    @property
    def codomain(self) -> _Concentrations:
        return self.support

    @property
    def sign(self) -> int:
        return self.support.sign or 1

    def __call__(self, x: Array) -> Array:
        sign = self.support.sign
        return self.support.scale * (sign * jnp.exp(x) if sign else jnp.sinh(x))

    def _inverse(self, y: Array) -> Array:
        sign, y = self.support.sign, y / self.support.scale
        return jnp.log(sign * y) if sign else jnp.arcsinh(y)

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: Any = None) -> Array:
        return math.log(self.support.scale) + (x if self.support.sign else log_cosh(x))

    def tree_flatten(self) -> Any:
        return (self.support,), (("support",), {})

    def eq(self, other: object, static: bool = False) -> bool:
        return isinstance(other, _ConcentrationTransform) and self.support.eq(other.support)


biject_to.register(_Concentrations, _ConcentrationTransform)


@functools.wraps(MixtureGeneral.__init__)
def _mix_both_signs(self: MixtureGeneral, *arguments: Any, **options: Any) -> None:
    """Give a mixture of our priors of different signs the whole line as its support.

    NumPyro compares only the supports' types and then takes the first, and offers no hook by which
    a component could say more. Every other mixture is left as it is.
    """
    _mix_both_signs.__wrapped__(self, *arguments, **options)
    supports = [law.support for law in self.component_distributions]
    if self._support is not None or not isinstance(supports[0], _Concentrations):
        return
    if len({support.sign for support in supports}) > 1:
        self._support = _Concentrations(supports[0].scale, 0)
        self._component_distributions = list(map(copy.copy, self.component_distributions))
        for law in self.component_distributions:
            law._validate_args = False  # the mixture then masks a value of the other sign quietly


MixtureGeneral.__init__ = _mix_both_signs


def kind_of(prior: Distribution) -> str:
    """Which signs of κ a prior allows, as far as its support tells."""
    support = prior.support
    if isinstance(support, _Concentrations):
        return next(kind for kind, sign in _SIGNS.items() if sign == support.sign)
    lower, upper = getattr(support, "lower_bound", -1), getattr(support, "upper_bound", 1)
    if is_traced(lower, upper):
        return "auto"
    if np.all(np.asarray(lower) >= 0):
        return "bipolar"
    return "girdle" if np.all(np.asarray(upper) <= 0) else "auto"
