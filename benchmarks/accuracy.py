"""The largest errors of Kummer's function and the normalisers, against mpmath."""

import argparse
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import jax
import numpy as np

import numpyro_watson as nw

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import oracle

Curve = Callable[[jax.Array], jax.Array]


def slope(curve: Curve) -> Curve:
    return jax.grad(lambda kappa: curve(kappa).sum())


def report(title: str, curves: list[Curve], kappa: np.ndarray, exact: list, c: np.ndarray) -> None:
    """Print the errors of a logarithm and of its two derivatives."""
    scales = np.maximum(np.abs(exact[0]), 1), *exact[1:]
    errors = (
        np.abs([np.asarray(curve(kappa), float) for curve in curves] - np.array(exact)) / scales
    )
    for name, chosen in (("p ≤ 1000", c <= 500), ("all p", c > 0)):
        print(f"{title:24} {name:9}", *(f"{e:8.1e}" for e in errors[:, chosen].max(axis=1)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=2000, help="random points to draw")
    parser.add_argument(
        "--table",
        type=Path,
        help="use a CSV with columns a, c, kappa, log_kummer, ratio and ratio_derivative instead",
    )
    arguments = parser.parse_args()
    if arguments.table:
        table = np.genfromtxt(arguments.table, delimiter=",", names=True)
        columns = "a", "c", "kappa", "log_kummer", "ratio", "ratio_derivative"
        a, c, kappa, log_m, g, g_slope = (table[name] for name in columns)
    else:
        a, c, kappa = oracle.random_points(arguments.points, seed=1)
        log_m, g, _, g_slope = oracle.reference(a, c, kappa)
    watson = a == 0.5
    log_normalizer = log_m + [oracle.log_area(2 * half) for half in c]

    print(f"{f'{len(a)} points':34}      log        g       g′")
    for bits in (64, 32):
        jax.config.update("jax_enable_x64", bits == 64)
        ratio = partial(nw.kummer_ratio, a, c)
        curves = [partial(nw.log_kummer, a, c), ratio, slope(ratio)]
        report(f"float{bits} Kummer", curves, kappa, [log_m, g, g_slope], c)
        normalizer = partial(nw.log_normalizer, 2 * c[watson])
        curves = [normalizer, slope(normalizer), slope(slope(normalizer))]
        exact = [values[watson] for values in (log_normalizer, g, g_slope)]
        report(f"float{bits} log_normalizer", curves, kappa[watson], exact, c[watson])

    # The complex law, at some of the same κ. Across its axis, the density is 1 / the integral.
    dims, near = np.array([2, 3, 6, 30, 1000, 100_000]), kappa[:200]
    truths = [oracle.reference(1, dim, near) for dim in dims]
    exact = [
        np.concatenate(
            [t.log_m + oracle.log_area(2 * p) for t, p in zip(truths, dims, strict=True)]
        )
    ]
    exact += [np.concatenate([getattr(t, name) for t in truths]) for name in ("g", "slope")]

    def each_dim(measure: Callable[[int, jax.Array], jax.Array]) -> Curve:
        return lambda kappa: jax.numpy.concatenate(
            [measure(p, part) for p, part in zip(dims, kappa.reshape(len(dims), -1), strict=True)]
        )

    log_integral = each_dim(
        lambda p, k: -nw.ComplexWatson(np.eye(1, p)[0], k).log_prob(np.eye(2, p)[1])
    )
    mean = each_dim(lambda p, k: nw.ComplexWatson(np.eye(1, p)[0], k).variance[:, 0])
    for bits in (64, 32):
        jax.config.update("jax_enable_x64", bits == 64)
        curves, kappas = [log_integral, mean, slope(mean)], np.tile(near, len(dims))
        report(f"float{bits} ComplexWatson", curves, kappas, exact, np.repeat(dims / 2, len(near)))

    cases = list(oracle.bingham_cases(arguments.points // 8, seed=1))
    print(f"log_bingham_normalizer at {len(cases)} points, by p")
    for bits in (64, 32):
        jax.config.update("jax_enable_x64", bits == 64)
        worst: dict[int, float] = {}
        for values, truth in cases:
            error = abs(float(nw.log_bingham_normalizer(values)) - truth) / max(abs(truth), 1)
            worst[len(values)] = max(worst.get(len(values), 0), error)
        print(f"float{bits}", *(f"{dim}: {error:.1e}" for dim, error in sorted(worst.items())))


if __name__ == "__main__":
    main()
