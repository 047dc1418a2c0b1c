"""The coverage of the intervals and cones, and the size of the two tests, by simulation."""

import argparse
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import numpyro_watson as nw
from numpyro_watson.geometry import squared_cos_sin

SINGLE = [  # p, κ
    *((3, kappa) for kappa in (100.0, 5.0, 1.0, -1.0, -5.0, -100.0)),
    *[(2, 5.0), (10, -100.0), (30, 12.0), (30, 60.0), (100, 100.0), (100, 1000.0)],
]
KNOWN_SIGN = [(3, 1.0, "bipolar"), (3, -1.0, "girdle")]
MIXTURES = [(90, (20.0, 20.0)), (35, (20.0, 20.0)), (60, (30.0, -30.0))]  # degrees apart, κ
GROUPS = [(3, 20.0, (5, 5)), (3, -10.0, (8, 15, 30)), (3, 0.0, (20, 20)), (10, 30.0, (6, 25))]


def covered(fit: nw.WatsonFit | nw.MixtureFit, x: Array, loc: Array, kappa: Array) -> Array:
    """Whether κ's 95% interval and the 95% cone hold the truth. NaN counts as a miss."""
    errors = nw.uncertainty(x, fit)
    low, high = errors.concentration_interval.T
    off = jnp.degrees(jnp.arctan2(*(part**0.5 for part in squared_cos_sin(fit.loc, loc)[::-1])))
    return jnp.stack([(low <= kappa) & (kappa <= high), off <= errors.cone_degrees])


def tables(law: nw.Watson, replicates: int, num_rows: int) -> Array:
    return law.sample(jax.random.key(0), (replicates, num_rows))


@partial(jax.jit, static_argnums=3)
def _single(x: Array, loc: Array, kappa: Array, kind: str) -> Array:
    return jax.lax.map(lambda x: covered(nw.fit_watson(x, kind=kind), x, loc, kappa), x)


@jax.jit
def _mixture(x: Array, truth: nw.MixtureFit) -> Array:
    def one(x: Array) -> Array:
        fit = nw.fit_mixture(jax.random.key(0), x, 2, init=truth)
        swapped = jnp.abs(fit.loc[0] @ truth.loc[1]) > jnp.abs(fit.loc[0] @ truth.loc[0])
        order = jnp.array([swapped, ~swapped], int)
        return covered(fit, x, truth.loc[order], truth.concentration[order])

    return jax.lax.map(one, x)


def single(
    dim: int, kappa: float, num_rows: int, replicates: int, kind: str = "auto"
) -> np.ndarray:
    law = nw.Watson(jnp.full(dim, dim**-0.5), kappa)
    return np.mean(_single(tables(law, replicates, num_rows), law.loc, kappa, kind), axis=0)


def mixture(degrees: float, kappa: tuple, num_rows: int, replicates: int) -> np.ndarray:
    """Two components of weights 0.6 and 0.4, fitted from the truth."""
    loc, kappa = nw.from_trend_plunge(0.0, jnp.array([0.0, degrees])), jnp.array(kappa)
    truth = nw.MixtureFit(jnp.array([0.6, 0.4]), loc, kappa, *[0] * 6)
    x = tables(truth.distribution, replicates, num_rows)
    return np.mean(_mixture(x, truth), axis=(0, 2))


def uniformity(dim: int, num_rows: int, replicates: int) -> np.ndarray:
    """p-values under the null hypothesis."""
    return jax.vmap(nw.bingham_test)(tables(nw.ProjectiveUniform(dim), replicates, num_rows))[1]


def equality(
    dim: int, kappa: float, sizes: tuple[int, ...], replicates: int, **options: str
) -> np.ndarray:
    """p-values under the null hypothesis, from 99 tables each."""
    labels = np.repeat(np.arange(len(sizes)), sizes)
    x = tables(nw.Watson(jnp.eye(dim)[0], kappa), replicates, len(labels))
    keys = jax.random.split(jax.random.key(1), replicates)
    return jax.lax.map(
        lambda pair: nw.equality_test(*pair, labels, num_replicates=99, **options)[1], (keys, x)
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=2000)
    number = parser.parse_args().replicates

    def show(case: str, shares: list) -> None:
        cells = (", ".join(f"{100 * value:.1f}" for value in np.atleast_1d(s)) for s in shares)
        print(f"  {case:42}", *(f"{cell:12}" for cell in cells), flush=True)

    print("Coverage in % of κ's 95% interval and of the 95% cone, at n = 20, 50 and 500")
    for dim, kappa, kind in [*((*case, "auto") for case in SINGLE), *KNOWN_SIGN]:
        shares = [single(dim, kappa, n, number, kind) for n in (20, 50, 500)]
        show(f"p = {dim}, κ = {kappa:g}, {kind}", shares)
    print("The same for two components at p = 3, at n = 100 and 500")
    for degrees, kappa in MIXTURES:
        show(f"{degrees}°, κ = {kappa}", [mixture(degrees, kappa, n, number) for n in (100, 500)])
    print("Rejections in % at the 5% level: Bingham's test at n = 10, 50 and 500")
    for dim in (2, 3, 30):
        show(f"p = {dim}", [np.mean(uniformity(dim, n, number) <= 0.05) for n in (10, 50, 500)])
    print("The test of equality")
    for case in GROUPS:
        show("p = {}, κ = {:g}, sizes {}".format(*case), [np.mean(equality(*case, number) < 0.055)])


if __name__ == "__main__":
    main()
