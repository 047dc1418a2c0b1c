"""A field table made ready for fitting: its readings, their weights, and the sets to try."""

from argparse import Namespace
from typing import NamedTuple

import numpy as np

from numpyro_watson.cli.parser import BLIND_ZONE, MOST_SETS
from numpyro_watson.io import Orientations
from numpyro_watson.io.angles import along

MIN_ROWS_PER_SET = 5  # fewer readings can agree by chance, the more so once they are rounded
_MAX_READINGS = 2_000_000


class Survey(NamedTuple):
    found: Orientations
    x: np.ndarray  # one row a reading, so a row that counts three is here three times
    weight: np.ndarray | None  # sampling weights, of any scale
    candidates: list[int]
    notes: list[str]

    @property
    def has_planes(self) -> bool:
        return self.found.convention in ("dip direction", "strike", "left-hand strike")

    @property
    def effective_size(self) -> float:
        return len(self.x) if self.weight is None else kish(self.weight)


def kish(weight: np.ndarray) -> float:
    """The number of equally weighted rows that would give as good a mean."""
    return float(weight.sum() ** 2 / (weight @ weight))


def as_survey(found: Orientations, arguments: Namespace) -> Survey:
    x, weight, notes = found.x, found.sample_weight, list(found.notes)
    if weight is not None and found.has_counts:
        # Robust errors take weights as sampling weights, so counts become rows.
        if weight.sum() > _MAX_READINGS:
            raise ValueError(
                f"the counts total over {_MAX_READINGS:,}; read them with --columns weight=HEADING"
            )
        x, weight = np.repeat(x, weight.astype(int), axis=0), None
        notes.append(f"The counts make {len(x)} readings.")
    elif weight is not None:
        x, weight = x[weight > 0], weight[weight > 0] / weight.max()
    if arguments.scanline:
        weight = _terzaghi(x, arguments, notes) * (1 if weight is None else weight)
    elif arguments.blind_zone is not None:
        raise ValueError("--blind-zone needs --scanline TREND PLUNGE")
    if weight is not None:
        notes.append(f"The weights are sampling weights, worth {kish(weight):.0f} equal readings.")
    if x.shape[1] == 2 and arguments.shape == "oval":
        raise ValueError("--shape oval needs planes or lines in space, but the table has one angle")

    survey = Survey(found, x, weight, [], notes)
    if not (most := round(survey.effective_size) // MIN_ROWS_PER_SET):
        raise ValueError(
            f"a set needs {MIN_ROWS_PER_SET} readings, but the table is worth "
            f"{survey.effective_size:.0f}"
        )
    candidates = sorted(set(arguments.sets or range(1, min(most, MOST_SETS) + 1)))
    if not 1 <= candidates[0] <= candidates[-1] <= most:
        raise ValueError(f"--sets must be from 1 to {most} for so many rows")
    if arguments.scanline and not survey.has_planes:
        notes.append("For the correction, the rows are taken as the poles of planes.")
    return survey._replace(candidates=candidates)


def _terzaghi(poles: np.ndarray, arguments: Namespace, notes: list[str]) -> np.ndarray:
    """A line meets planes in proportion to the sine of its angle to them, so weight by 1 / sine."""
    trend, plunge = arguments.scanline
    limit = BLIND_ZONE if arguments.blind_zone is None else arguments.blind_zone
    if poles.shape[1] == 2:
        raise ValueError("--scanline needs planes, but the table has one angle")
    if not (0 <= trend <= 360 and -90 <= plunge <= 90):
        raise ValueError("--scanline takes a trend from 0 to 360, and then a plunge from -90 to 90")
    if not 1 <= limit <= 90:
        raise ValueError("--blind-zone must be from 1 to 90 degrees")
    sine, least = (
        abs(poles @ along(np.array([trend]), np.array([plunge]))[0]),
        np.sin(np.radians(limit)),
    )
    notes.append(
        f"Terzaghi weights correct for sampling along {trend:03g}/{plunge:02g}. They stop at "
        f"{1 / least:.2f} in the blind zone, within {limit:g}° of that line, which holds "
        f"{np.sum(sine < least)} readings."
    )
    return 1 / np.maximum(sine, least)
