"""Gives an axis back in the way that the file gave its own."""

from typing import Any

import numpy as np

from numpyro_watson.io import Orientations
from numpyro_watson.io.notation import COMPASS


def angles_of(axis: np.ndarray, found: Orientations, digits: int = 1) -> dict[str, Any]:
    """By their headings, with the bearing first. A quadrant bearing is text."""
    convention = found.convention
    if convention == "vector":
        lower = axis if axis[2] <= 0 else -axis
        return dict(zip("xyz", (lower.round(digits + 2) + 0).tolist(), strict=True))
    if convention in ("azimuth", "angle"):
        turn = np.degrees(np.arctan2(*axis[:: 1 if convention == "azimuth" else -1]))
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
