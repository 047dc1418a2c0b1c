"""Coverage and size when the fitted law is wrong, by simulation.

The truth is then the law's limit: its fit to a very large table from the same source.
"""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from joint_surveys import OVAL, POLES, ROUND

import numpyro_watson as nw
from numpyro_watson.fit.results import family_of
from numpyro_watson.geometry import squared_cos_sin

KEY = jax.random.key(0)
Source = Callable[[np.random.Generator, int], np.ndarray]
_LIMIT_ROWS = 400_000


def sets(*deviations: tuple[float, float], scattered: float = 0.0) -> Source:
    """Equally common sets, each normal on its tangent plane."""
    poles = POLES[: len(deviations)]
    across = np.linalg.svd(poles[:, None])[2][:, 1:] * np.array(deviations)[:, :, None]

    def draw(rng: np.random.Generator, size: int) -> np.ndarray:
        labels = rng.integers(len(poles), size=size)
        x = poles[labels] + np.einsum("ni,nip->np", rng.normal(size=(size, 2)), across[labels])
        return np.where(rng.random((size, 1)) < scattered, rng.normal(size=x.shape), x)

    return draw


def normal(*deviations: float) -> Source:
    """The directions of normal vectors, whose tails are heavier than any Bingham law's."""
    return lambda rng, size: rng.normal(size=(size, len(deviations))) * deviations


def student(deviation: float, freedom: int) -> Source:
    """A round set that follows Student's t on its tangent plane."""

    def draw(rng: np.random.Generator, size: int) -> np.ndarray:
        scale = deviation / np.sqrt(rng.chisquare(freedom, (size, 1)) / freedom)
        return np.column_stack([np.ones(size), scale * rng.normal(size=(size, 2))])

    return draw


def bingham(*concentration: float) -> Source:
    law = nw.Bingham(np.diag(concentration))
    return lambda rng, size: np.asarray(law.sample(jax.random.key(rng.integers(2**31)), (size,)))


NARROW = (0.3, 0.05)  # so narrow an oval that a cap and a girdle fit it about equally well
BINGHAM, ANGULAR = {"family": "bingham"}, {"family": "angular_gaussian"}
# The source, the number of components or None for one law, and options of the fit.
CASES: dict[str, tuple[Source, int | None, dict[str, Any]]] = {
    "a round set": (sets(ROUND), None, {}),
    "an oval set": (sets(OVAL), None, {}),
    "a 6:1 oval": (sets(NARROW), None, {}),
    "a set with heavy tails": (student(0.1, 3), None, {}),
    "a set and a tenth scattered": (sets(ROUND, scattered=0.1), None, {}),
    "an uneven girdle": (normal(1, 0.7, 0.1), None, {}),
    "an oval in 30 columns": (normal(8, *np.arange(1, 30) ** -0.5), None, {}),
    "two round sets": (sets(ROUND, ROUND), 2, {}),
    "two oval sets": (sets(OVAL, OVAL), 2, {}),
    "three oval sets": (sets(OVAL, OVAL, OVAL), 3, {}),
    "two sets and a background": (sets(OVAL, ROUND, scattered=0.2), 2, {"background": True}),
    "an oval set, as Bingham": (sets(OVAL), None, BINGHAM),
    "two oval sets, as Bingham": (sets(OVAL, OVAL), 2, BINGHAM),
    "a round set, as Bingham": (bingham(0, -30, -30), None, BINGHAM),
    "an even girdle, as Bingham": (bingham(0, 0, -30), None, BINGHAM),
    "a weak set, as Bingham": (bingham(0, -1, -1.5), None, BINGHAM),
    "six columns, as Bingham": (bingham(0, -10, -30, -30, -30, -30), None, BINGHAM),
    "an uneven girdle, as Bingham": (normal(1, 0.7, 0.1), None, BINGHAM),
    "an oval set, as angular": (sets(OVAL), 1, ANGULAR),
    "a round set, as angular": (normal(5, 1, 1), 1, ANGULAR),
    "rank 2 in 12 columns": (normal(6, 3, *[1] * 10), 1, ANGULAR | {"rank": 2}),
}


def biased(source: Source, rng: np.random.Generator, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Rows as a borehole meets them, with weights of up to 3 to 1 that undo its bias."""
    x = source(rng, 4 * size)
    chance = np.clip(np.abs(x[:, :3] @ [0.6, 0, 0.8]) / np.linalg.norm(x, axis=1), 1 / 3, 1)
    kept = np.flatnonzero(rng.random(len(x)) < chance)[:size]
    return x[kept], 1e-3 / chance[kept]


def _fit(size: int | None, options: dict, x: Any, weight: Any = None, init: Any = "spread") -> Any:
    if size is None:
        return (nw.fit_bingham if options else nw.fit_watson)(x, sample_weight=weight)
    return nw.fit_mixture(KEY, x, size, sample_weight=weight, init=init, **options)


def _covered(fit: Any, errors: Any, truth: Any) -> Array:
    """For the free κ's intervals, the cones, and any ellipses. NaN counts as a miss."""
    loc, true_loc = jnp.atleast_2d(fit.loc), jnp.atleast_2d(truth.loc)
    order = jnp.argmax(jnp.abs(loc @ true_loc.T), axis=1)
    free = np.array(family_of(fit).free_concentrations)
    kappa = truth.concentration.reshape(len(loc), -1)[order][:, free]
    low, high = errors.concentration_interval.reshape(len(loc), -1, 2)[:, free].T
    off = squared_cos_sin(loc, true_loc[order])[1]
    shares = [
        (low <= kappa.T) & (high >= kappa.T),
        (off <= jnp.sin(jnp.radians(errors.cone_degrees)) ** 2) | (errors.cone_degrees == 90),
    ]
    if isinstance(errors, nw.BinghamUncertainty):
        along = jnp.sum(errors.ellipse_axes * true_loc[order][:, None], axis=-1)
        inside = jnp.sum((along / jnp.sin(jnp.radians(errors.ellipse_degrees))) ** 2, -1) <= 1
        shares.append(inside)
    return jnp.stack([jnp.mean(share) for share in shares])


def coverage(name: str, num_rows: int, replicates: int, weighted: bool = False) -> Any:
    source, size, options = CASES[name]
    rng, fit = np.random.default_rng(0), partial(_fit, size, options)
    truth, total = fit(source(rng, _LIMIT_ROWS)), replicates * num_rows
    x, weight = biased(source, rng, total) if weighted else (source(rng, total), np.ones(total))

    def one(table: tuple[Array, Array]) -> Array:
        found = fit(*table, init=truth)
        errors = nw.uncertainty(table[0], found, sample_weight=table[1])
        return _covered(found, errors, truth)

    tables = x.reshape(replicates, num_rows, -1), weight.reshape(replicates, num_rows)
    return np.mean(jax.jit(partial(jax.lax.map, one))(tables), axis=0)


def symmetry(dim: int, kappa: float, num_rows: int, replicates: int) -> Array:
    """p-values of Watson rows."""
    x = nw.Watson(jnp.eye(dim)[0], kappa).sample(KEY, (replicates, num_rows))
    return jax.jit(jax.vmap(nw.symmetry_test))(x).p_value


def weighted_symmetry(source: Source, num_rows: int, replicates: int) -> Array:
    """p-values of round rows, as a borehole meets them."""
    x, weight = biased(source, np.random.default_rng(0), replicates * num_rows)
    test = jax.vmap(lambda x, w: nw.symmetry_test(x, sample_weight=w))
    return jax.jit(test)(x.reshape(replicates, num_rows, -1), weight.reshape(replicates, -1))[1]


def equality(source: Source, sizes: tuple[int, ...], replicates: int) -> Array:
    """p-values of alike groups, from 99 tables each."""
    labels = np.repeat(np.arange(len(sizes)), sizes)
    x = source(np.random.default_rng(0), replicates * len(labels)).reshape(replicates, -1, 3)
    test = partial(nw.equality_test, labels=labels, num_replicates=99)
    return jax.lax.map(lambda pair: test(*pair).p_value, (jax.random.split(KEY, replicates), x))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=2000)
    parts = ["errors", "symmetry", "equality"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
    arguments = parser.parse_args()
    number = arguments.replicates

    def show(case: str, shares: list) -> None:
        cells = (", ".join(f"{100 * value:.1f}" for value in np.atleast_1d(s)) for s in shares)
        print(f"  {case:30}", *(f"{cell:18}" for cell in cells), flush=True)

    if "errors" in arguments.parts:
        print("Coverage in % of κ's interval, the cone and any ellipse, at n = 20, 50, 100, 100")
        print("with sampling weights, and 500. A mixture has that many rows for each component.")
        settings = [(20, False), (50, False), (100, False), (100, True), (500, False)]
        for name in arguments.cases:
            size = CASES[name][1] or 1
            show(name, [coverage(name, n * size, number, weighted) for n, weighted in settings])
            jax.clear_caches()
    if "symmetry" in arguments.parts:
        print("Rejections in % at the 5% level: the test of symmetry at n = 20, 50 and 500")
        for case in [(3, 100), (3, 5), (3, -5), (3, -100), (3, 1), (10, 30), (10, -100), (30, 60)]:
            rates = [np.mean(symmetry(*case, n, 2 * number) <= 0.05) for n in (20, 50, 500)]
            show("p = {}, κ = {}".format(*case), rates)
        for name, source in [("set", sets(ROUND)), ("girdle", normal(1, 1, 0.1))]:
            tests = [weighted_symmetry(source, n, 2 * number) for n in (20, 50, 500)]
            show(f"a weighted {name}", [np.mean(p_values <= 0.05) for p_values in tests])
    if "equality" in arguments.parts:
        print("The test of equality, on groups of one 6:1 oval")
        for sizes in [(5, 5), (8, 15, 30), (50, 50)]:
            show(f"sizes {sizes}", [np.mean(equality(sets(NARROW), sizes, number) < 0.055)])


if __name__ == "__main__":
    main()
