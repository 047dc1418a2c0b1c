"""Simulated surveys of three joint sets, which may be oval and may lie among scattered joints."""

from typing import NamedTuple

import numpy as np

import numpyro_watson as nw

POLES = np.asarray(nw.from_dip_direction(np.array([130, 225, 20]), np.array([85, 70, 15])), float)
ROUND, OVAL = (0.13, 0.13), (0.24, 0.08)  # deviations on the tangent plane


class Survey(NamedTuple):
    deviations: tuple[float, float] = ROUND
    scattered: float = 0.0  # the share of uniform rows
    num_rows: int = 240


def draw(survey: Survey, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Unit rows and their sets, or −1. A set is normal on its tangent plane, turned at random."""
    rng = np.random.default_rng(seed)
    shares = [survey.scattered, *[(1 - survey.scattered) / 3] * 3]
    labels = rng.choice([-1, 0, 1, 2], survey.num_rows, p=shares)
    long = np.cross(POLES, rng.normal(size=(3, 3)))
    long /= np.linalg.norm(long, axis=1, keepdims=True)
    across = np.stack([long, np.cross(POLES, long)], axis=1)[labels]
    steps = rng.normal(size=(survey.num_rows, 2, 1)) * np.array(survey.deviations)[:, None]
    in_sets = POLES[labels] + np.sum(steps * across, axis=1)
    x = np.where(labels[:, None] < 0, rng.normal(size=in_sets.shape), in_sets)
    return x / np.linalg.norm(x, axis=1, keepdims=True), labels
