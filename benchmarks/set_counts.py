"""How often `find_sets` counts the sets of a simulated survey rightly, and its cones cover.

Every survey has its own orientation. Unless its kind says otherwise, its number of rows is
log-uniform from 100 to 3,000, or from 500 if it has a rare set.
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
    modes: np.ndarray  # (K, 3), of the sets that are no girdle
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
    return Survey(x, np.empty((0, 3)), frame[2])


def pair_in_haze(rng: Rng, size: int) -> Survey:
    """Two tight sets, with a broad cloud between them that is no girdle."""
    modes = Rotation.random(random_state=rng).apply([[0.6, 0, 0.8], [-0.6, 0, 0.8], [0, 0, 1]])
    *sizes, rest = rng.multinomial(size, [0.3, 0.3, 0.4])
    haze = about(rng, modes[2:], [rest], normal(0.8, 0.8))
    return Survey(np.r_[about(rng, modes[:2], sizes, normal(0.1, 0.1)), haze], modes[:2])


def poles(direction: np.ndarray, dip: np.ndarray) -> np.ndarray:
    turn, tilt = np.radians(direction), np.radians(dip)
    return np.c_[np.sin(tilt) * np.sin(turn), np.sin(tilt) * np.cos(turn), np.cos(tilt)]


def angles(x: np.ndarray) -> np.ndarray:
    """The dip directions and dips."""
    east, north, up = (x * np.copysign(1, x[:, 2:])).T
    return np.degrees([np.arctan2(east, north), np.arctan2(np.hypot(east, north), up)])


def logged_as(dip: float, rng: Rng, size: int) -> Survey:
    """Two steep sets and a gentle one. All rows of the steep sets, or of the other, get one dip."""
    directions = rng.uniform(0, 360) + np.array([0, rng.uniform(60, 90), rng.uniform(0, 360)])
    modes = poles(directions, np.array([90, 90, 15] if dip else [78, 82, 0]))
    sizes = rng.multinomial(size, [0.4, 0.35, 0.25])
    direction, own = angles(about(rng, modes, sizes, normal(0.14, 0.14)))
    is_logged = (np.arange(size) < sizes[:2].sum()) == bool(dip)
    return Survey(poles(direction, np.where(is_logged, dip, own)), modes)


def read_thrice(rng: Rng, size: int) -> Survey:
    faces, modes, _ = sets(normal(0.16, 0.16), 0, rng, size // 3)
    noise = rng.normal(0, np.radians(rng.uniform(1, 2)), (3 * len(faces), 3))
    return Survey(rng.permutation(np.repeat(faces, 3, axis=0) + noise), modes)


def few_orthogonal(rng: Rng, size: int) -> Survey:
    modes = Rotation.random(random_state=rng).as_matrix()
    return Survey(about(rng, modes, [18, 15, 11], normal(0.23, 0.23)), modes)


def conjugate(rng: Rng, size: int) -> Survey:
    modes = poles(rng.uniform(0, 360) + np.array([0, 180]), np.full(2, 62))
    return Survey(about(rng, modes, [22, 11], normal(0.17, 0.17)), modes)


def broad_third(rng: Rng, size: int) -> Survey:
    modes = Rotation.random(random_state=rng).as_matrix()
    *sizes, rest = rng.multinomial(size, [1 / 3] * 3)
    broad = about(rng, modes[2:], [rest], normal(0.4, 0.4))
    return Survey(np.r_[about(rng, modes[:2], sizes, normal(0.1, 0.1)), broad], modes)


def with_rare_set(rng: Rng, survey: Survey) -> Survey:
    """A tight set of 2% of the rows, at least 45° from the others and from any girdle."""
    while True:
        mode = Rotation.random(1, rng).apply([0, 0, 1])
        is_off = survey.fold_axis is None or degrees_between(mode, survey.fold_axis) < 45
        if is_off and np.all(degrees_between(mode, survey.modes) > 45):
            rare = about(rng, mode, [round(len(survey.x) / 49)], normal(0.07, 0.07))
            return survey._replace(x=np.r_[survey.x, rare], modes=np.r_[survey.modes, mode])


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
    "steep sets logged as 90": partial(logged_as, 90),
    "level beds logged as 0": partial(logged_as, 0),
    "each face read three times": read_thrice,
    "44 rows of orthogonal sets": few_orthogonal,
    "22 and 11 conjugate faults": conjugate,
    "a broad set, two tight ones": broad_third,
}
# Among so few rows 2% is under five, and among uniform ones it can hardly be told from chance.
WITH_NO_RARE_SET = small_set, few_orthogonal, conjugate, SURVEYS["uniform rows"]
# The step to which angles are rounded, and whether there is a rare set.
FORMS = {"exact": (0, False), "to 1°": (1, False), "to 5°": (5, False), "rare": (1, True)}


def draw(name: str, seed: int, size: int | None = None, form: str = "exact") -> Survey:
    rng, (step, is_rare) = np.random.default_rng([seed, list(SURVEYS).index(name)]), FORMS[form]
    least = 500 if is_rare else 100
    survey = SURVEYS[name](rng, size or int(least * (3000 / least) ** rng.random()))
    survey = with_rare_set(rng, survey) if is_rare else survey
    x = poles(*np.round(angles(survey.x) / step) * step) if step else survey.x
    return survey._replace(x=x / np.linalg.norm(x, axis=1, keepdims=True))


def degrees_between(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.degrees(np.arccos(np.minimum(abs(a @ b.T), 1)))


def judge(survey: Survey, found: nw.Sets) -> tuple[bool, list[bool]]:
    """Whether the count and any fold are right, and if so, whether each cone holds its axis."""
    is_fold = survey.fold_axis is not None
    if (len(found.loc), found.is_girdle.sum()) != (len(survey.modes) + is_fold, is_fold):
        return False, []
    off = degrees_between(found.loc, survey.modes).min(axis=1, initial=90)
    cones = found.cone_degrees
    if is_fold:
        off[found.is_girdle] = degrees_between(found.fold_axis, survey.fold_axis)
        cones = np.where(found.is_girdle, found.errors.normal_cone_degrees, cones)
    return bool(np.all(off < np.where(found.is_girdle, 10, 15))), list(off < cones)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--surveys", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--forms", nargs="+", choices=FORMS, default=list(FORMS))
    arguments = parser.parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.surveys)
    print(f"{'% right, and % covered':28}", *(f"{form:>9}" for form in arguments.forms))
    for name, kind in SURVEYS.items():
        cells = []
        for form in arguments.forms:
            if FORMS[form][1] and kind in WITH_NO_RARE_SET:
                cells.append(" " * 9)
                continue
            drawn = ((seed, draw(name, seed, form=form)) for seed in seeds)
            right, covered = zip(
                *(judge(s, nw.find_sets(jax.random.key(i), s.x)) for i, s in drawn), strict=True
            )
            covered = np.concatenate(covered)
            share = covered.sum() / max(len(covered), 1)
            cells.append(f"{100 * np.mean(right):5.0f}{100 * share:4.0f}")
        print(f"{name:28}", *cells, flush=True)


if __name__ == "__main__":
    main()
