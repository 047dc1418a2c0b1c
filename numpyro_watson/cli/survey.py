"""A field table's readings, their sets, and an axis in the file's own convention."""

from argparse import Namespace
from typing import Any, NamedTuple

import jax
import numpy as np

from numpyro_watson.cli.parser import BLIND_ZONE
from numpyro_watson.cli.terminal import say
from numpyro_watson.io import Orientations
from numpyro_watson.io.angles import along
from numpyro_watson.io.cells import COMPASS
from numpyro_watson.orientations import terzaghi_weights
from numpyro_watson.sets.find import Sets, find_sets, is_level

_MAX_READINGS = 2_000_000


class Survey(NamedTuple):
    found: Orientations
    x: np.ndarray  # one row a reading, so a row that counts three is here three times
    weight: np.ndarray | None  # sampling weights, of any scale
    sets: Sets

    @property
    def has_planes(self) -> bool:
        return _has_planes(self.found)

    @property
    def is_flat(self) -> bool:
        """Whether the readings vary in one angle only."""
        return self.x.shape[1] == 2 or is_level(self.x)


def _has_planes(found: Orientations) -> bool:
    return found.convention in ("dip direction", "strike", "left-hand strike")


def kish(weight: np.ndarray) -> float:
    """The number of equally weighted rows that would give as good a mean."""
    return float(weight.sum() ** 2 / (weight @ weight))


def analyse(found: Orientations, arguments: Namespace) -> Survey:
    x, weight, shape = found.x, found.sample_weight, arguments.shape
    if weight is not None and found.has_counts:
        # `find_sets` takes weights as sampling weights, so counts become rows.
        if weight.sum() > _MAX_READINGS:
            raise ValueError(
                f"the counts total over {_MAX_READINGS:,}; read them with --columns weight=HEADING"
            )
        x, weight = np.repeat(x, weight.astype(int), axis=0), None
        say(f"The counts make {len(x)} readings.")
    elif weight is not None:
        x, weight = x[weight > 0], weight[weight > 0] / weight.max()
    if arguments.scanline:
        weight = _terzaghi(x, arguments) * (1 if weight is None else weight)
        if not _has_planes(found):
            say("For the correction, the rows are taken as the poles of planes.")
    elif arguments.blind_zone is not None:
        raise ValueError("--blind-zone needs --scanline TREND PLUNGE")
    if weight is not None:
        say(f"The weights are sampling weights, worth {kish(weight):.0f} equal readings.")
    if x.shape[1] == 2 and shape == "oval":
        raise ValueError("--shape oval needs planes or lines in space, but the table has one angle")
    if is_level(x):
        alike = "planes are vertical" if _has_planes(found) else "lines are horizontal"
        say(f"All the {alike}, so the table is two-dimensional, and a set has one kappa.")
        shape = None
    options = {"num_sets": arguments.sets, "shape": shape, "background": arguments.background}
    try:
        sets = find_sets(jax.random.key(arguments.seed), x, sample_weight=weight, **options)
    except ValueError as error:
        message = str(error).replace("num_sets", "--sets").replace("but x is", "but the table is")
        raise ValueError(message) from None
    return Survey(found, x, weight, sets)


def _terzaghi(poles: np.ndarray, arguments: Namespace) -> np.ndarray:
    trend, plunge = arguments.scanline
    limit = BLIND_ZONE if arguments.blind_zone is None else arguments.blind_zone
    if poles.shape[1] == 2:
        raise ValueError("--scanline needs planes, but the table has one angle")
    if not (0 <= trend <= 360 and -90 <= plunge <= 90):
        raise ValueError("--scanline takes a trend from 0 to 360, and then a plunge from -90 to 90")
    if not 1 <= limit <= 90:
        raise ValueError("--blind-zone must be from 1 to 90 degrees")
    line, least = along(np.array([trend]), np.array([plunge]))[0], np.sin(np.radians(limit))
    say(
        f"Terzaghi weights correct for sampling along {trend:03g}/{plunge:02g}. They stop at "
        f"{1 / least:.2f} in the blind zone, within {limit:g}° of that line, which holds "
        f"{np.sum(abs(poles @ line) < least)} readings."
    )
    return np.asarray(terzaghi_weights(poles, line, blind_zone=limit), float)


def angles_of(axis: np.ndarray, found: Orientations, digits: int = 1) -> dict[str, Any]:
    """By their headings, with the bearing first. A quadrant bearing is text."""
    convention = found.convention
    if convention == "vector":
        lower = axis if axis[2] <= 0 else -axis
        return dict(zip("xyz", (lower.round(digits + 2) + 0).tolist(), strict=True))
    if convention in ("azimuth", "angle"):
        sin, cos = axis if convention == "azimuth" else axis[::-1]
        turn = np.degrees(np.arctan2(sin, cos))
        return {convention: _bearing(round(turn, digits) % 180, found, digits)}
    trend, plunge = trend_and_plunge(axis)
    if not plunge:  # either end would serve, so take the one whose bearing comes out under 180
        turn = {"dip direction": 180, "strike": 90, "left-hand strike": 270}.get(convention, 0)
        trend = (trend + turn) % 180 - turn
    if convention in ("trend", "declination"):
        slope = "plunge" if convention == "trend" else "inclination"
        return {convention: _bearing(trend, found, digits), slope: round(plunge, digits)}
    direction, dip = trend + 180, round(90 - plunge, digits)
    if convention == "dip direction":
        return {convention: _bearing(direction, found, digits), "dip": dip}
    strike = (direction + (90 if convention == "left-hand strike" else -90)) % 360
    if not found.has_dip_letters:
        return {convention: _bearing(strike, found, digits), "dip": dip}
    if found.has_quadrant_bearings and 90 < strike < 270:  # letters free it to start from north
        strike += 180
    side = COMPASS[2 * round(direction / 45) % len(COMPASS)]
    return {convention: _bearing(strike, found, digits), "dip": dip, "dip quadrant": side}


def in_short(axis: np.ndarray, found: Orientations) -> str:
    """As in 131/60, or N41E/60SE."""
    values = list(angles_of(axis, found, 0).values())
    if found.convention == "vector":
        return "({:.2f}, {:.2f}, {:.2f})".format(*values)
    bearing, *slope = values
    text = bearing if isinstance(bearing, str) else f"{bearing:03.0f}"
    return text + (f"/{slope[0]:02.0f}{''.join(slope[1:])}" if slope else "")


def line_in_short(axis: np.ndarray) -> str:
    trend, plunge = trend_and_plunge(axis)
    return f"{round(trend) % (360 if round(plunge) else 180):03}/{plunge:02.0f}"


def trend_and_plunge(axis: np.ndarray) -> tuple[float, float]:
    """As `to_trend_plunge`, which would compile a program."""
    east, north, up = map(float, axis if axis[2] <= 0 else -axis)
    plunge = float(np.degrees(np.arctan2(abs(up), np.hypot(east, north))))
    return float(np.degrees(np.arctan2(east, north))) % 360, plunge


def _bearing(degrees: float, found: Orientations, digits: int) -> float | str:
    degrees = round(round(float(degrees), digits) % 360, digits)
    if not found.has_quadrant_bearings:
        return degrees
    off = 90 - abs(90 - degrees % 180)
    return f"{'NS'[90 < degrees < 270]}{off:.{digits}f}{'EW'[degrees > 180]}"
