"""Terzaghi's correction, for planes that were sampled along a line."""

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from numpyro_watson.geometry import normalize
from numpyro_watson.inputs.arrays import Reals, check_directions
from numpyro_watson.inputs.checks import require, require_broadcastable, spoil_unless
from numpyro_watson.inputs.promotion import usual_promotion
from numpyro_watson.runtime.host import namespace, to_device, to_host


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
