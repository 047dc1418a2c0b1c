"""How often `find_sets` counts the sets of a simulated survey rightly, and its cones cover.

Every survey has its own orientation, and a number of rows that is log-uniform from 100 to 3,000.
"""

import argparse
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from scipy.spatial.transform import Rotation

import numpyro_watson as nw

Rng = np.random.Generator
Shape = Callable[[Rng, int], np.ndarray]  # offsets (n, 2) on the tangent plane, in radians


class Survey(NamedTuple):
    x: np.ndarray
    modes: np.ndarray  # (K, 3)
    fold_axis: np.ndarray | None = None


def normal(*deviations: float) -> Shape:
    return lambda rng, size: rng.normal(size=(size, 2)) * deviations


def heavy(rng: Rng, size: int) -> np.ndarray:
    return 0.1 * rng.normal(size=(size, 2)) / np.sqrt(rng.chisquare(3, (size, 1)) / 3)


def skewed(rng: Rng, size: int) -> np.ndarray:
    return np.c_[0.11 * (rng.gamma(2, size=size) - 2), 0.08 * rng.normal(size=size)]


def about(rng: Rng, modes: np.ndarray, sizes: np.ndarray, shape: Shape) -> np.ndarray:
    """Each set is turned about its mode at random."""
    parts = []
    for mode, size in zip(modes, sizes, strict=True):
        long = np.cross(mode, rng.normal(size=3))
        long /= np.linalg.norm(long)
        parts.append(mode + shape(rng, size) @ [long, np.cross(mode, long)])
    return np.concatenate(parts)


def apart(rng: Rng, count: int, degrees: float) -> np.ndarray:
    while True:
        modes = Rotation.random(count, rng).apply([0, 0, 1])
        if np.all(abs(np.triu(modes @ modes.T, 1)) < np.cos(np.radians(degrees))):
            return modes


def sets(shape: Shape, scattered: float, rng: Rng, size: int) -> Survey:
    """One to three sets, at least 60° apart."""
    modes = apart(rng, rng.integers(1, 4), 60)
    shares = np.array([5, 4, 3])[: len(modes)]
    *sizes, rest = rng.multinomial(size, [*(1 - scattered) * shares / shares.sum(), scattered])
    return Survey(np.r_[about(rng, modes, sizes, shape), rng.normal(size=(rest, 3))], modes)


def close_pair(rng: Rng, size: int) -> Survey:
    modes = Rotation.random(random_state=rng).apply([[0, 0, 1], [0, np.sin(0.349), np.cos(0.349)]])
    return Survey(about(rng, modes, rng.multinomial(size, [0.6, 0.4]), normal(0.07, 0.07)), modes)


def small_set(rng: Rng, size: int) -> Survey:
    modes = apart(rng, 3, 45)
    large, small = normal(0.15, 0.15), normal(0.07, 0.07)
    return Survey(
        np.r_[about(rng, modes[:2], [150, 60], large), about(rng, modes[2:], [12], small)], modes
    )


def fold(has_limbs: bool, rng: Rng, size: int) -> Survey:
    frame, phase = Rotation.random(random_state=rng).as_matrix(), rng.uniform(-1, 1, size)
    turn = np.arctan(1.5 * np.sin(np.pi * phase)) if has_limbs else rng.uniform(1, 1.57) * phase
    x = np.c_[np.cos(turn), np.sin(turn)] @ frame[:2] + rng.normal(
        0, rng.uniform(0.07, 0.17), (size, 3)
    )
    return Survey(x, np.empty((1, 0)), frame[2])


def pair_in_haze(rng: Rng, size: int) -> Survey:
    """Two tight sets, with a broad cloud between them that is no girdle."""
    modes = Rotation.random(random_state=rng).apply([[0.6, 0, 0.8], [-0.6, 0, 0.8], [0, 0, 1]])
    *sizes, rest = rng.multinomial(size, [0.3, 0.3, 0.4])
    haze = about(rng, modes[2:], [rest], normal(0.8, 0.8))
    return Survey(np.r_[about(rng, modes[:2], sizes, normal(0.1, 0.1)), haze], modes[:2])


SURVEYS: dict[str, Callable[[Rng, int], Survey]] = {
    "round sets": partial(sets, normal(0.15, 0.15), 0),
    "oval sets": partial(sets, normal(0.24, 0.08), 0),
    "heavy-tailed sets": partial(sets, heavy, 0),
    "skewed sets": partial(sets, skewed, 0),
    "sets among 30% scatter": partial(sets, normal(0.13, 0.13), 0.3),
    "two tight sets 20° apart": close_pair,
    "12 rows beside 150 and 60": small_set,
    "two sets in a broad cloud": pair_in_haze,
    "uniform rows": lambda rng, size: Survey(rng.normal(size=(size, 3)), np.empty((0, 3))),
    "an even girdle": partial(fold, False),
    "a girdle with two limbs": partial(fold, True),
}


def draw(name: str, seed: int, size: int | None = None) -> Survey:
    rng = np.random.default_rng([seed, list(SURVEYS).index(name)])
    survey = SURVEYS[name](rng, size or int(100 * 30 ** rng.random()))
    return survey._replace(x=survey.x / np.linalg.norm(survey.x, axis=1, keepdims=True))


def degrees_between(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.degrees(np.arccos(np.minimum(abs(a @ b.T), 1)))


def judge(survey: Survey, found: nw.Sets) -> tuple[bool, list[bool]]:
    """Whether the count and any fold are right, and if so, whether each cone holds its axis."""
    is_fold = survey.fold_axis is not None
    if len(found.loc) != len(survey.modes) or (found.fold_axis is not None) != is_fold:
        return False, []
    if is_fold:
        off = degrees_between(found.fold_axis, survey.fold_axis)
        return off < 10, [off < found.errors.normal_cone_degrees[0]]
    off = degrees_between(found.loc, survey.modes).min(axis=1, initial=90)
    return bool(np.all(off < 15)), list(off < found.cone_degrees)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--surveys", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=1000)
    arguments = parser.parse_args()
    print("survey                       right  covered")
    for name in SURVEYS:
        seeds = range(arguments.first_seed, arguments.first_seed + arguments.surveys)
        drawn = ((seed, draw(name, seed)) for seed in seeds)
        right, covered = zip(
            *(judge(s, nw.find_sets(jax.random.key(i), s.x)) for i, s in drawn), strict=True
        )
        covered = np.concatenate(covered)
        print(
            f"{name:28} {np.mean(right):5.0%} {covered.sum() / max(len(covered), 1):8.0%}",
            flush=True,
        )


if __name__ == "__main__":
    main()
