"""Field measurements: conversions between axes and angles, and Terzaghi's weights.

The frame is x east, y north, z up. Angles are in degrees. Trend, strike and dip direction run
clockwise from north; plunge and dip run down from the horizontal. A plane is given by its pole.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from numpyro_watson.geometry import normalize
from numpyro_watson.inputs.arrays import (
    AnyArray,
    Reals,
    cast,
    check_directions,
    float_arrays,
    float_dtype,
    real_array,
)
from numpyro_watson.inputs.checks import check_flag, require, require_broadcastable, spoil_unless
from numpyro_watson.runtime.host import namespace, to_device, to_host
from numpyro_watson.tracing import usual_promotion


@usual_promotion
def from_trend_plunge(trend: ArrayLike, plunge: ArrayLike) -> Array:
    """The unit vectors ``(..., 3)`` along lines: x east, y north, z up.

    Args:
        trend: degrees clockwise from north.
        plunge: degrees below the horizontal, from −90 to 90. It broadcasts with `trend`.

    >>> [round(part, 3) for part in from_trend_plunge(60, 30).tolist()]
    [0.75, 0.433, -0.5]
    """
    bearing, slope, valid = _angles(-90, trend=trend, plunge=plunge)
    return _direction(bearing, 0, 90 - slope, slope, valid)


@usual_promotion
def from_dip_direction(dip_direction: ArrayLike, dip: ArrayLike) -> Array:
    """The downward poles ``(..., 3)`` of planes: x east, y north, z up.

    Args:
        dip_direction: degrees clockwise from north to where the plane descends most steeply.
        dip: degrees from 0 to 90. It broadcasts with `dip_direction`.

    >>> [round(part, 3) for part in from_dip_direction(120, 30).tolist()]
    [-0.433, 0.25, -0.866]
    """
    bearing, slope, valid = _angles(0, dip_direction=dip_direction, dip=dip)
    return _direction(bearing, 180, slope, 90 - slope, valid)


@usual_promotion
def from_strike_dip(strike: ArrayLike, dip: ArrayLike) -> Array:
    """The downward poles ``(..., 3)`` of planes: x east, y north, z up.

    Args:
        strike: degrees clockwise from north, by the right-hand rule: the plane dips to the right
            of one who faces along it.
        dip: degrees from 0 to 90. It broadcasts with `strike`.

    >>> [round(part, 3) for part in from_strike_dip(30, 30).tolist()]
    [-0.433, 0.25, -0.866]
    """
    bearing, slope, valid = _angles(0, strike=strike, dip=dip)
    return _direction(bearing, -90, slope, 90 - slope, valid)


@usual_promotion
def from_angle(angle: ArrayLike, *, azimuth: bool = False) -> Array:
    """The unit vectors ``(..., 2)`` along undirected lines in the plane.

    Args:
        angle: degrees anticlockwise from the x axis.
        azimuth: measure clockwise from north, the y axis, instead.

    >>> [round(part, 3) for part in from_angle(30, azimuth=True).tolist()]
    [0.5, 0.866]
    """
    (degrees,), azimuth = _finite(angle=angle), check_flag("azimuth", azimuth)
    return jnp.stack([_sin(degrees + 90), _sin(degrees)][:: -1 if azimuth else 1], axis=-1)


@usual_promotion
def to_trend_plunge(x: ArrayLike) -> tuple[Array, Array]:
    """The trend in [0, 360) and the plunge in [0, 90] of axes ``(..., 3)`` of any length.

    A horizontal line gets a trend below 180, and a vertical one a trend of 0.

    >>> print(jnp.array(to_trend_plunge([1.0, 0.0, 1.0])).round(1))
    [270.  45.]
    """
    trend, across, down = _bearing(_axes(x, 3), 0)
    return trend, _angle(down, across)


@usual_promotion
def to_dip_direction(x: ArrayLike) -> tuple[Array, Array]:
    """The dip direction in [0, 360) and the dip in [0, 90] of planes with poles ``(..., 3)``.

    A vertical plane gets a dip direction below 180, and a horizontal one 0.

    >>> print(jnp.array(to_dip_direction([1.0, 0.0, 1.0])).round(1))
    [90. 45.]
    """
    dip_direction, across, down = _bearing(_axes(x, 3), 180)
    return dip_direction, _angle(across, down)


@usual_promotion
def to_strike_dip(x: ArrayLike) -> tuple[Array, Array]:
    """The right-hand strike in [0, 360) and the dip in [0, 90] of planes with poles ``(..., 3)``.

    A vertical plane gets a strike below 180, and a horizontal one 0.

    >>> print(jnp.array(to_strike_dip([0.0, 1.0, 1.0])).round(1))
    [270.  45.]
    """
    strike, across, down = _bearing(_axes(x, 3), 90)
    return strike, _angle(across, down)


@usual_promotion
def to_angle(x: ArrayLike, *, azimuth: bool = False) -> Array:
    """The angle in [0, 180) of axes ``(..., 2)`` of any length, as :func:`from_angle` takes it.

    >>> print(to_angle([-1.0, 1.0]).round(1), to_angle([-1.0, 0.0], azimuth=True).round(1))
    135.0 90.0
    """
    azimuth = check_flag("azimuth", azimuth)
    east, north = jnp.unstack(normalize(jnp.asarray(_axes(x, 2))), axis=-1)
    return _wrap(_angle(east, north) if azimuth else _angle(north, east), 180)


def _finite(**named: Any) -> list[Any]:
    angles: list[Any] = float_arrays(**named)
    for name, angle in zip(named, angles, strict=True):
        require(name, abs(angle) < jnp.inf, "is NaN or infinite")
    return angles


def _angles(lowest: int, **pair: Any) -> list[Any]:
    """A bearing and a slope, and where they are valid."""
    angles = _finite(**pair)
    (bearing, slope), names = angles, list(pair)
    # A turn either way is left for sums of angles. Beyond that it is a code for a missing value.
    known, within = (bearing >= -360) & (bearing <= 720), (slope >= lowest) & (slope <= 90)
    require(names[0], known, "must lie from -360 to 720 degrees")
    require(names[1], within, f"must lie from {lowest} to 90 degrees")
    return [bearing, slope, known & within]


def _axes(x: Any, dim: int) -> AnyArray:
    axes = real_array("x", x)
    if axes.shape[-1:] != (dim,):
        raise ValueError(f"x must have shape (..., {dim}), got {axes.shape}")
    return cast(check_directions("x", axes), float_dtype(axes))


@jax.jit
def _direction(
    bearing: Array, turn: int, off_vertical: Array, plunge: Array, valid: Array
) -> Array:
    """The vector whose trend is `bearing` + `turn`. Both its slopes are given, to keep digits."""
    trend, across = bearing + turn, _sin(off_vertical)
    parts = across * _sin(trend), across * _sin(trend + 90), _sin(-plunge)
    vector = jnp.stack(jnp.broadcast_arrays(*parts), axis=-1)
    return jnp.where(valid[..., None], vector, jnp.nan)


@jax.jit
def _bearing(x: Array, turn: int) -> tuple[Array, Array, Array]:
    """The trend of the lower end plus `turn`, and that end's horizontal and vertical parts."""
    x = normalize(x)
    east, north, up = jnp.unstack(jnp.where(x[..., 2:] > 0, -x, x), axis=-1)
    across = jnp.hypot(east, north)
    bearing = _wrap(_angle(east, north) + turn, jnp.where(up == 0, 180, 360))
    return jnp.where(across == 0, 0, bearing), across, jnp.abs(up)


def _sin(degrees: Any) -> Array:
    """Exact at right angles, so that a vertical plane does not tip over by a rounding error."""
    half_turns = jnp.round(degrees / 180)
    rest = degrees - 180 * half_turns
    return jnp.sin(jnp.radians(jnp.where(half_turns % 2 == 0, rest, -rest)))


def _angle(sin: Array, cos: Array) -> Array:
    return jnp.degrees(jnp.arctan2(sin, cos))


def _wrap(angle: Array, period: Any) -> Array:
    angle = jnp.abs(angle % period)
    return jnp.where(angle == period, 0, angle)  # a tiny negative angle rounds up to the period


@usual_promotion
def terzaghi_weights(x: ArrayLike, line: ArrayLike, *, blind_zone: ArrayLike = 15) -> Array:
    """Sampling weights that undo the bias of a scanline or a borehole.

    A line meets planes in proportion to sin δ, where δ is the angle between the line and the plane.
    So each plane is weighted by 1 / sin δ. That has no bound, so a plane with a δ under
    `blind_zone` is weighted as if at that angle, and sets within the zone stay undercounted.

    Args:
        x: the planes' poles ``(..., p)``, of any length.
        line: a vector ``(..., p)`` along the line, as from :func:`from_trend_plunge`. It broadcasts
            with `x`, so a curved borehole may give one for each plane.
        blind_zone: in degrees, above 0 and up to 90.

    Returns:
        The weights ``(...)``, from 1 to 1 / sin `blind_zone`. Bad traced input gives NaN.

    >>> print(terzaghi_weights([[0, 0, 1], [3**0.5, 0, 1], [1, 0, 0]], [0, 0, -1]).round(2))
    [1.   2.   3.86]
    """
    poles, line, limit = to_host(Reals(x=x, line=line, blind_zone=blind_zone).floats())
    if not poles.ndim or poles.shape[-1:] != line.shape[-1:]:
        raise ValueError(f"x has shape {poles.shape} and line {line.shape}, whose ends must agree")
    require_broadcastable(x=poles.shape[:-1], line=line.shape[:-1], blind_zone=limit.shape)
    require("blind_zone", is_valid := (limit > 0) & (limit <= 90), "must be above 0 and up to 90")
    xp = namespace(poles, line, limit)
    vectors = check_directions("x", poles), check_directions("line", line)
    first, second = (
        vectors if xp is np else (normalize(xp.asarray(v, poles.dtype)) for v in vectors)
    )
    sine = xp.maximum(abs(xp.sum(first * second, axis=-1)), xp.sin(xp.radians(limit)))
    return to_device(spoil_unless(is_valid, 1 / sine).astype(poles.dtype))
