"""A field table's readings, their weights, and the sets that `find_sets` finds among them."""

from argparse import Namespace
from typing import NamedTuple

import jax
import numpy as np

from numpyro_watson.cli.parser import BLIND_ZONE
from numpyro_watson.cli.terminal import say
from numpyro_watson.io import Orientations
from numpyro_watson.io.angles import along
from numpyro_watson.sets.find import Sets, find_sets, is_level
from numpyro_watson.sets.terzaghi import terzaghi_weights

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
