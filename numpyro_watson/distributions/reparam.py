"""Reparameterisers that keep NUTS quick, however tight an axis's posterior or its prior is."""

import copy
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import (
    Distribution,
    ExpandedDistribution,
    Independent,
    MaskedDistribution,
    TransformedDistribution,
    constraints,
)
from numpyro.distributions.batch_util import promote_batch_shape
from numpyro.distributions.transforms import Transform
from numpyro.infer.reparam import Reparam

from numpyro_watson.distributions.constraints import is_projective, projective
from numpyro_watson.distributions.watson import Watson
from numpyro_watson.geometry import general_position, normalize, reflect, renormalize
from numpyro_watson.inputs.arrays import check_directions, float_dtype, real_array
from numpyro_watson.inputs.checks import require, spoil_unless
from numpyro_watson.special.moments import log_mean_decay
from numpyro_watson.tracing import is_traced, usual_promotion

_NEARLY_OPPOSITE = -0.9  # a cosine


@usual_promotion
class Chart(Transform):
    """Maps y to the point at the angle θ from `loc`, in y's direction, where

        cos²(θ/2) = exp(−r²),  r = scale · |y| / 2.

    Near `loc`, θ is scale · |y|. Out to θ = 90° the chart stretches no direction more than 1.4
    times another, so a round posterior stays nearly round. It reaches every point but −loc, and a
    diffuse law has normal tails in it, where a stereographic chart gives it Cauchy's.

    Args:
        loc: unit vectors (..., p).
        scale: radians (...).
    """

    domain = constraints.real_vector
    codomain = projective

    def __init__(self, loc: Any, scale: Any) -> None:
        self.loc, self.scale = loc, scale

    def __call__(self, x: Array) -> Array:
        half = x * (self.scale[..., None] / 2)
        square = jnp.sum(half**2, axis=-1, keepdims=True)
        tangent = 2 * half * jnp.exp((log_mean_decay(square) - square) / 2)
        local = jnp.concatenate([2 * jnp.exp(-square) - 1, tangent], axis=-1)
        first, second = self._mirrors()
        return renormalize(reflect(reflect(local, first), second))

    def _inverse(self, y: Array) -> Array:
        first, second = self._mirrors()
        local = reflect(reflect(renormalize(jnp.asarray(y)), second), first)
        cos, tangent = local[..., :1], local[..., 1:]
        # −loc itself has no direction, and goes to a point that rounding cannot tell from it.
        is_opposite = (cos < 0) & (jnp.sum(tangent**2, axis=-1, keepdims=True) == 0)
        tangent = jnp.where(is_opposite, jnp.finfo(cos.dtype).eps, tangent)
        sin2, larger = jnp.sum(tangent**2, axis=-1, keepdims=True), 1 + jnp.abs(cos)
        tan2 = jnp.where(cos < 0, larger**2 / jnp.where(cos < 0, sin2, 1), sin2 / larger**2)
        square = jnp.log1p(tan2)  # of half the angle
        return tangent * jnp.exp((square - log_mean_decay(square)) / 2) / self.scale[..., None]

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: Any = None) -> Array:
        """The logarithm of the sphere's area to a unit of volume in the chart."""
        size = x.shape[-1]
        square = jnp.sum(x**2, axis=-1) * (self.scale / 2) ** 2
        return size * (jnp.log(self.scale) - square / 2) + (size - 2) / 2 * log_mean_decay(square)

    def _mirrors(self) -> tuple[Array, Array]:
        """Two reflections, which in turn take the first coordinate axis to `loc`.

        No frame is continuous in `loc` over the whole sphere. This one breaks on a small circle in
        general position, which a latent `loc` is unlikely to meet.
        """
        loc, dim = jnp.asarray(self.loc), self.loc.shape[-1]
        pole = general_position(1, dim, loc.dtype)[0]
        is_opposite = jnp.sum(loc * pole, axis=-1, keepdims=True) < _NEARLY_OPPOSITE
        pole = jnp.where(is_opposite, -pole, pole)
        return pole + np.eye(1, dim, dtype=loc.dtype)[0], pole + loc

    def forward_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return *self._batch_shape(shape), shape[-1] + 1

    def inverse_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return *self._batch_shape(shape), shape[-1] - 1

    def _batch_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return jnp.broadcast_shapes(shape[:-1], self.loc.shape[:-1], self.scale.shape)

    def tree_flatten(self) -> Any:
        return (self.loc, self.scale), (("loc", "scale"), {})

    def eq(self, other: object, static: bool = False) -> Any:
        if not isinstance(other, Chart) or type(other) is not type(self):
            return False
        if static:
            return self.loc is other.loc and self.scale is other.scale
        return jnp.array_equal(self.loc, other.loc) & jnp.array_equal(self.scale, other.scale)


# NumPyro's adaptation puts a floor of about 0.005 under each coordinate's deviation, which is then
# 0.015°. A much smaller scale would slow the first steps through a diffuse posterior.
_DEFAULT_SCALE = 0.05
_STANDARD_KAPPA = 4.0  # for each dimension: about that of the axis that `WatsonReparam` moves
CHART_SUFFIX = "_chart"


@usual_promotion
class AxisReparam(Reparam):
    """Samples a latent axis through p − 1 coordinates of the sphere, with the exact Jacobian.

    The default transform normalises a vector in R^p, whose length is one more coordinate. The data
    do not narrow that one, so NUTS slows as they grow. This has no such coordinate. The site
    becomes deterministic, and the coordinates are a new site, ``"<name>_chart"``, whose law is the
    prior's image. The arguments change how quickly a sampler moves, and never the posterior.

    As with NumPyro's own reparameterisers, a value for the axis itself is then ignored by
    ``Predictive``, ``init_to_value`` and an outer ``condition``. Give those the model without the
    handler. For SVI too, use :class:`AutoWatson` on that model: a chart's units shorten its steps.

    Args:
        loc: the chart's centre ``(..., p)``, such as a fit's axis, near which chains then start. It
            may be another latent axis. By default it is a fixed axis in general position.
        scale: the radians ``(...)`` in a unit of the chart, 0.05 by default. Anything from one to
            a hundred times the posterior's deviation serves. For n rows of a tight cap, that
            deviation is about 1 / √(2 n κ).

    >>> import jax
    >>> from numpyro_watson import ProjectiveUniform
    >>> @numpyro.handlers.reparam(config={"axis": AxisReparam()})
    ... def model():
    ...     numpyro.sample("axis", ProjectiveUniform(3))
    >>> draws = numpyro.infer.Predictive(model, num_samples=5)(jax.random.key(0))
    >>> draws["axis"].shape, draws["axis_chart"].shape
    ((5, 3), (5, 2))
    """

    def __init__(self, loc: ArrayLike | None = None, scale: ArrayLike | None = None) -> None:
        self.loc: Any = None if loc is None else real_array("loc", loc)
        if self.loc is not None:
            if self.loc.ndim < 1 or self.loc.shape[-1] < 2:
                raise ValueError(f"loc must have shape (..., p), p ≥ 2, got {self.loc.shape}")
            self.loc = check_directions("loc", self.loc)
        self.scale: Any = real_array("scale", _DEFAULT_SCALE if scale is None else scale)
        if not is_traced(self.scale):
            self.scale = np.asarray(self.scale, float)
            require("scale", _is_scale(self.scale), "must be a positive, finite angle in radians")

    def __call__(self, name: str, fn: Distribution, obs: Any) -> tuple[Any, Array]:
        if not is_projective(fn.support):
            raise ValueError(
                f"AxisReparam is for sites whose support is projective, and that of {name!r} is "
                f"{fn.support}"
            )
        if obs is not None:  # observed, or fixed by an inner handler: there is nothing to move
            return fn, obs
        chart = self._chart(name, fn.shape())
        return None, chart(numpyro.sample(name + CHART_SUFFIX, ChartedLaw(fn, chart.inv)))

    def _chart(self, name: str, shape: tuple[int, ...]) -> Chart:
        dtype = float_dtype()
        loc = general_position(1, shape[-1], dtype)[0] if self.loc is None else self.loc
        if loc.shape[-1] != shape[-1]:
            raise ValueError(f"loc has {loc.shape[-1]} coordinates, but {name!r} has {shape[-1]}")
        loc, scale = loc.astype(dtype), self.scale.astype(dtype)
        if is_traced(loc):
            loc = normalize(loc)
        if is_traced(scale):
            scale = spoil_unless(_is_scale(scale), scale)
        return Chart(
            _for_site(name, shape, "loc", loc, 1), _for_site(name, shape, "scale", scale, 0)
        )


@usual_promotion
class Stretch(Chart):
    """Multiplies a unit vector's part along `loc` by `scale`, and restores its length.

    Unlike a chart about `loc`, it treats both ends of that axis alike. A chain that starts near the
    far end of a chart would stay there, where the funnel remains.
    """

    domain = projective

    def __call__(self, x: Array) -> Array:
        return renormalize(self._stretched(x, self.scale))

    def _inverse(self, y: Array) -> Array:
        return renormalize(self._stretched(jnp.asarray(y), 1 / self.scale))

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: Any = None) -> Array:
        length = jnp.linalg.norm(self._stretched(x, self.scale), axis=-1)
        return jnp.log(self.scale) - x.shape[-1] * jnp.log(length)

    def _stretched(self, x: Array, factor: Array) -> Array:
        along = self.loc * jnp.sum(x * self.loc, axis=-1, keepdims=True)
        return (x - along) + factor[..., None] * along

    def forward_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return *self._batch_shape(shape), shape[-1]

    inverse_shape = forward_shape


@usual_promotion
class WatsonReparam(Reparam):
    """The non-centred form of a latent Watson site, as ``LocScaleReparam`` is of a normal one.

    The sampler moves a new axis, ``"<name>_chart"``, whose law stays broad whatever the site's
    concentration. Stretching the sphere along the site's own `loc` takes it to the site, which
    becomes deterministic. That removes the funnel of a hierarchy whose groups have few rows, at any
    κ of either sign, and does not change the posterior. See also :class:`GroupedWatson`.

    >>> import jax
    >>> @numpyro.handlers.reparam(config={"site": WatsonReparam()})
    ... def model():
    ...     spread = numpyro.sample("spread", numpyro.distributions.LogNormal(5.0, 1.0))
    ...     with numpyro.plate("sites", 30):
    ...         numpyro.sample("site", Watson([0.0, 0.0, 1.0], spread))
    >>> numpyro.infer.Predictive(model, num_samples=5)(jax.random.key(0))["site"].shape
    (5, 30, 3)
    """

    def __call__(self, name: str, fn: Distribution, obs: Any) -> tuple[Any, Array]:
        law: Any = fn
        while isinstance(law, ExpandedDistribution | Independent | MaskedDistribution):
            law = law.base_dist
        if not isinstance(law, Watson):
            kind = type(law).__name__
            raise ValueError(f"WatsonReparam is for Watson sites, and {name!r} is {kind}")
        if obs is not None:
            return fn, obs
        loc, kappa = renormalize(jnp.asarray(law.loc)), jnp.asarray(law.concentration)
        squared = 1 + jnp.abs(kappa) / (_STANDARD_KAPPA * loc.shape[-1])
        factor = jnp.where(kappa < 0, squared**-0.5, squared**0.5)
        parts = ("loc", loc, 1), ("concentration", factor, 0)
        stretch = Stretch(*(_for_site(name, fn.shape(), *part) for part in parts))
        return None, stretch(numpyro.sample(name + CHART_SUFFIX, ChartedLaw(fn, stretch.inv)))


class ChartedLaw(TransformedDistribution):
    """The law of an axis's coordinates. Its class marks the sites of our reparameterisers."""


@promote_batch_shape.register
def _with_time_steps(law: ChartedLaw) -> ChartedLaw:
    """NumPyro's ``scan`` stacks its steps' laws, and then asks each for its new batch shape."""
    stacked = copy.copy(law)
    stacked.base_dist = promote_batch_shape(law.base_dist)
    stacked._batch_shape = law.transforms[-1].forward_shape(stacked.base_dist.shape())[:-1]
    return stacked


def _is_scale(scale: Any) -> Any:
    return (scale > 0) & (scale < math.inf)


def _for_site(name: str, shape: tuple[int, ...], argument: str, value: Any, event_dim: int) -> Any:
    """`value`, or its part for the present minibatch, with as many batch dimensions as the site."""

    def fits(value: Any) -> bool:
        batch = value.shape[: value.ndim - event_dim]
        pairs = zip(batch[::-1], shape[-2::-1], strict=False)
        return len(batch) < len(shape) and all(size in (1, wanted) for size, wanted in pairs)

    part = value if fits(value) else numpyro.subsample(jnp.asarray(value), event_dim)
    if not fits(part):
        raise ValueError(
            f"{argument}, of shape {value.shape}, does not broadcast to the axes of {name!r}, of "
            f"shape {shape}; if a plate gives the site its size, put the handler outside the plate"
        )
    return part[(None,) * (len(shape) - 1 + event_dim - part.ndim)]
