"""EM beside the R package watson and a plain NumPy EM, with either sign of κ allowed."""

import itertools
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpy_em
import r_watson
from timing import least_seconds, seconds
from workloads import WORKLOADS, draw, log_likelihood

import numpyro_watson as nw

TYPES = np.float64, np.float32
# An iteration's time is the difference between a run of SHORT and one that is this much longer.
SHORT = 2
EXTRA = {"small": 1000, "tall": 40, "mid": 100, "wide": 100}
PEERS_EXTRA = {"small": 500, "tall": 10, "mid": 10, "wide": 4}
SAME_LIKELIHOOD = 1e-6  # a row
REPEATS = 3
BLOCK_ROWS, PRODUCT_REPEATS = 2000, 50
R_SEEDS = {"small": 3, "tall": 3, "mid": 3, "wide": 1}  # its wide fit takes minutes


@cache
def table(name: str) -> tuple[np.ndarray, np.ndarray]:
    return draw(WORKLOADS[name])


def from_labels(x: np.ndarray, labels: np.ndarray, num_iter: int, **options: Any) -> nw.MixtureFit:
    key, size = jax.random.key(0), labels.max() + 1
    return nw.fit_mixture(key, x, size, init=labels, max_iter=num_iter, tol=0, **options)


def score(x: np.ndarray, fit: nw.MixtureFit | r_watson.Fit) -> float:
    return log_likelihood(x, fit.weights, fit.loc, fit.concentration) / len(x)


def bare_products(x: np.ndarray, size: int) -> Callable[[], jax.Array]:
    """The two matrix products of an iteration, and nothing else.

    As in EM, both products of one block of rows are taken before those of the next block, so that
    the second product finds the block in the cache.
    """
    columns = np.ascontiguousarray(x.T)
    blocks = jnp.stack(np.split(columns, max(len(x) // BLOCK_ROWS, 1), axis=1))
    return partial(_products_by_block, jnp.asarray(x[:size]), blocks)


@jax.jit
def _products_by_block(loc: jax.Array, blocks: jax.Array) -> jax.Array:
    """Repeated inside one program, as iterations are, so that the cost of a call does not count."""

    def both(_: int, loc: jax.Array) -> jax.Array:
        sums = jax.lax.map(lambda block: (loc @ block) @ block.T, blocks).sum(axis=0)
        return sums / jnp.abs(sums).max()

    return jax.lax.fori_loop(0, PRODUCT_REPEATS, both, loc)


def iterations(names: list[str], has_r: bool) -> None:
    print("One iteration, in ms")
    print("workload   float64  float32  products     NumPy         R  R/float64  R/float32")
    for name in names:
        x, labels = table(name)

        def numpy_seconds(num_iter: int, x: np.ndarray = x, labels: np.ndarray = labels) -> float:
            return seconds(partial(numpy_em.fit_mixture, x, labels, num_iter))

        lengths, peers_lengths = (SHORT, SHORT + EXTRA[name]), (SHORT, SHORT + PEERS_EXTRA[name])
        runs = [partial(from_labels, x.astype(t), labels, n) for t in TYPES for n in lengths]
        runs.append(bare_products(x, labels.max() + 1))
        ours, theirs = [], []
        for _ in range(REPEATS):
            ours.append(least_seconds(*runs, repeats=1))
            theirs.append(
                [
                    r_watson.fit_from_labels(x, labels, n).seconds if has_r else np.nan
                    for n in peers_lengths
                ]
            )
        *fits, products = 1000 * np.min(ours, axis=0)
        double, single = np.diff(fits)[::2] / EXTRA[name]
        (r,) = 1000 * np.diff(np.min(theirs, axis=0)) / PEERS_EXTRA[name]
        (plain,) = 1000 * np.diff([numpy_seconds(n) for n in peers_lengths]) / PEERS_EXTRA[name]
        print(
            f"{name:8} {double:9.3f} {single:8.3f} {products / PRODUCT_REPEATS:9.3f}"
            f" {plain:9.2f} {r:9.2f} {r / double:10.1f} {r / single:10.1f}",
            flush=True,
        )


def oval_iterations() -> None:
    print("One iteration at p = 3, in ms")
    print("workload type       Watson  Bingham   ratio")
    for name, dtype in itertools.product(("small", "tall"), TYPES):
        x, labels = table(name)
        runs = [
            partial(from_labels, x.astype(dtype), labels, length, family=family)
            for family in ("watson", "bingham")
            for length in (SHORT, SHORT + EXTRA[name])
        ]
        watson, bingham = 1000 * np.diff(least_seconds(*runs))[::2] / EXTRA[name]
        print(f"{name:8} {dtype.__name__} {watson:9.3f} {bingham:8.3f} {bingham / watson:7.2f}")


def fewest(is_enough: Callable[[int], bool], limit: int = 256) -> int:
    """The least number of iterations that is enough, by doubling and halving."""
    low, high = -1, 1
    while high < limit and not is_enough(high):
        low, high = high, 2 * high
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if is_enough(middle) else (middle, high)
    return high


def to_same_likelihood(names: list[str], has_r: bool) -> None:
    print(f"From the same labels to within {SAME_LIKELIHOOD} a row of the optimum: s (iterations)")
    print("workload      float64      float32            R  R/float64  R/float32")
    for name in names:
        print(f"{name:8}", *_race_to_optimum(*table(name), has_r), flush=True)


def _race_to_optimum(x: np.ndarray, labels: np.ndarray, has_r: bool) -> list[str]:
    goal = score(x, from_labels(x, labels, 100)) - SAME_LIKELIHOOD
    rows = [x.astype(dtype) for dtype in TYPES]
    counts = [fewest(lambda n, y=y: score(x, from_labels(y, labels, n)) >= goal) for y in rows]
    runs = [partial(from_labels, y, labels, n) for y, n in zip(rows, counts, strict=True)]
    times, r_count, r = least_seconds(*runs), 0, np.nan
    if has_r:
        theirs = cache(partial(r_watson.fit_from_labels, x, labels))
        # R's optimum can be the lower, by its normaliser's error. It is then timed to its own.
        goal = min(goal, score(x, theirs(2 * counts[0] + 2)) - SAME_LIKELIHOOD)
        r_count = fewest(lambda n: score(x, theirs(n)) >= goal)
        r = min(r_watson.fit_from_labels(x, labels, r_count).seconds for _ in range(REPEATS))
    cells = [f"{t:7.3f} ({n:2})" for t, n in zip([*times, r], [*counts, r_count], strict=True)]
    return cells + [f"{r / t:10.1f}" for t in times]


def default_calls(names: list[str], has_r: bool) -> None:
    print("The default call, compiled already: the median over seeds, in s")
    print("workload  float64  float32        R  R/float64  R/float32  ours − R's best, a row")
    for name in names:
        x, labels = table(name)
        times, scores = [], []
        for dtype in TYPES:
            call = partial(nw.fit_mixture, x=x.astype(dtype), num_components=labels.max() + 1)
            keys = [jax.random.key(seed) for seed in range(REPEATS)]
            scores.append(min(score(x, call(key)) for key in keys))
            times.append(np.median([seconds(partial(call, key)) for key in keys]))
        seeds = range(R_SEEDS[name] if has_r else 0)
        theirs = [fit for seed in seeds if (fit := r_watson.default_fit(x, labels.max() + 1, seed))]
        r = np.median([fit.seconds for fit in theirs] or np.nan)
        best = max((score(x, fit) for fit in theirs), default=np.nan)
        print(
            f"{name:8} {times[0]:8.2f} {times[1]:8.2f} {r:8.2f} {r / times[0]:10.1f}"
            f" {r / times[1]:10.1f}  {scores[0] - best:+.1e}, {scores[1] - best:+.1e} (our worst)",
            flush=True,
        )
