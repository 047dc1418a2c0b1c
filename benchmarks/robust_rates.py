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
from numpyro_watson.geometry import squared_cos_sin

KEY = jax.random.key(0)
Source = Callable[[np.random.Generator, int], np.ndarray]
_LIMIT_ROWS = 1_000_000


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


# The source, the number of components or None for one law, and options of the fit.
CASES: dict[str, tuple[Source, int | None, dict[str, Any]]] = {
    "a round set": (sets(ROUND), None, {}),
    "an oval set": (sets(OVAL), None, {}),
    "an uneven girdle": (normal(1, 0.7, 0.1), None, {}),
    "two round sets": (sets(ROUND, ROUND), 2, {}),
    "two oval sets": (sets(OVAL, OVAL), 2, {}),
    "three oval sets": (sets(OVAL, OVAL, OVAL), 3, {}),
    "two sets and a background": (sets(OVAL, ROUND, scattered=0.2), 2, {"background": True}),
    "an oval set, as Bingham": (sets(OVAL), None, {"family": "bingham"}),
    "two oval sets, as Bingham": (sets(OVAL, OVAL), 2, {"family": "bingham"}),
}


def biased(source: Source, rng: np.random.Generator, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Rows as a borehole meets them, with weights of up to 3 to 1 that undo its bias."""
    x = source(rng, 4 * size)
    chance = np.clip(np.abs(x @ [0.6, 0, 0.8]) / np.linalg.norm(x, axis=1), 1 / 3, 1)
    kept = np.flatnonzero(rng.random(len(x)) < chance)[:size]
    return x[kept], 1e-3 / chance[kept]


def _fit(size: int | None, options: dict, x: Any, weight: Any = None, init: Any = "spread") -> Any:
    if size is None:
        return (nw.fit_bingham if options else nw.fit_watson)(x, sample_weight=weight)
    return nw.fit_mixture(KEY, x, size, sample_weight=weight, init=init, **options)


def _covered(fit: Any, errors: Any, truth: Any) -> Array:
    """For each κ ± 1.96 errors, each cone, and any ellipse. NaN counts as a miss."""
    loc, true_loc = jnp.atleast_2d(fit.loc), jnp.atleast_2d(truth.loc)
    order = jnp.argmax(jnp.abs(loc @ true_loc.T), axis=1)
    kappa, error, true_kappa = (
        jnp.reshape(values, (len(loc), -1))[:, -2:]
        for values in (fit.concentration, errors.concentration_error, truth.concentration)
    )
    off = squared_cos_sin(loc, true_loc[order])[1]
    shares = [
        jnp.abs(kappa - true_kappa[order]) < 1.96 * error,
        off <= jnp.sin(jnp.radians(errors.cone_degrees)) ** 2,
    ]
    if isinstance(errors, nw.BinghamUncertainty):
        along = jnp.sum(errors.ellipse_axes * true_loc[order][:, None], axis=-1)
        shares.append(jnp.sum((along / jnp.sin(jnp.radians(errors.ellipse_degrees))) ** 2, -1) <= 1)
    return jnp.stack([jnp.mean(share) for share in shares])


def coverage(name: str, num_rows: int, replicates: int, weighted: bool, robust: bool = True) -> Any:
    source, size, options = CASES[name]
    rng, fit = np.random.default_rng(0), partial(_fit, size, options)
    truth, total = fit(source(rng, _LIMIT_ROWS)), replicates * num_rows
    x, weight = biased(source, rng, total) if weighted else (source(rng, total), np.ones(total))

    def one(table: tuple[Array, Array]) -> Array:
        found = fit(*table, init=truth)
        errors = nw.uncertainty(table[0], found, sample_weight=table[1], robust=robust)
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
    test = jax.vmap(lambda x, w: nw.symmetry_test(x, sample_weight=w, sampling_weights=True))
    return jax.jit(test)(x.reshape(replicates, num_rows, -1), weight.reshape(replicates, -1))[1]


def equality(source: Source, sizes: tuple[int, ...], replicates: int, method: str) -> Array:
    """p-values of alike groups, from 99 tables each."""
    labels = np.repeat(np.arange(len(sizes)), sizes)
    x = source(np.random.default_rng(0), replicates * len(labels)).reshape(replicates, -1, 3)
    test = partial(nw.equality_test, labels=labels, num_replicates=99, method=method)
    return jax.lax.map(lambda pair: test(*pair).p_value, (jax.random.split(KEY, replicates), x))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=2000)
    parts = ["errors", "symmetry", "equality"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    arguments = parser.parse_args()
    number = arguments.replicates

    def show(case: str, shares: list) -> None:
        cells = (", ".join(f"{100 * value:.1f}" for value in np.atleast_1d(s)) for s in shares)
        print(f"  {case:30}", *(f"{cell:18}" for cell in cells), flush=True)

    if "errors" in arguments.parts:
        print("Coverage in % of κ, the cone and any ellipse: not robust at n = 100, then robust")
        print("at n = 100, at 100 with sampling weights, and at 500")
        settings = [(100, False, False), (100, False, True), (100, True, True), (500, False, True)]
        for name in CASES:
            show(name, [coverage(name, n, number, *flags) for n, *flags in settings])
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
        print("The test of equality on alike oval groups, by bootstrap and by permutation")
        for sizes in [(5, 5), (8, 15, 30), (50, 50)]:
            tests = [equality(sets(OVAL), sizes, number, m) for m in ("bootstrap", "permutation")]
            show(f"sizes {sizes}", [np.mean(p_values < 0.055) for p_values in tests])


if __name__ == "__main__":
    main()
