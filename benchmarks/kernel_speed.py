"""Sampling, batches of fits, and the normaliser."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import r_watson
from em_speed import TYPES
from scipy.special import hyp1f1
from timing import least_seconds
from workloads import Workload, draw

import numpyro_watson as nw

NUM_DRAWS = {3: 1_000_000, 30: 200_000, 1000: 5_000}
NUM_GROUPS, R_GROUPS = 100_000, 5_000  # R's loop is timed on some groups, and scaled up


def sampling(has_r: bool) -> None:
    print("Sampling, in ns a coordinate")
    print("   p       κ  float64  float32      ACG  Tinflex  R/float64  over jax.random.normal")
    key = jax.random.key(0)
    for dim, size in NUM_DRAWS.items():
        loc = np.full(dim, dim**-0.5)
        for kappa in (-10 * dim, dim, 10 * dim):
            works = [partial(nw.Watson(loc.astype(t), kappa).sample, key, (size,)) for t in TYPES]
            works += [partial(jax.random.normal, key, (size, dim), t) for t in TYPES]
            times = np.array(least_seconds(*works)) * 1e9 / (size * dim)
            r = r_watson.time_samplers(loc, kappa, size) if has_r else np.full(2, np.nan)
            r *= 1e9 / (size * dim)
            print(
                f"{dim:4} {kappa:7} {times[0]:8.1f} {times[1]:8.1f} {r[0]:8.1f} {r[1]:8.1f}"
                f" {np.fmin(*r) / times[0]:10.2f}"
                f"  {times[0] / times[2]:.2f}, {times[1] / times[3]:.2f}",
                flush=True,
            )


def groups(has_r: bool) -> None:
    rng = np.random.default_rng(0)
    loc = rng.normal(size=(NUM_GROUPS, 1, 3))
    law = nw.Watson(
        loc / np.linalg.norm(loc, axis=-1, keepdims=True), rng.uniform(-50, 50, (NUM_GROUPS, 1))
    )
    x = np.asarray(law.expand((NUM_GROUPS, 50)).sample(jax.random.key(0)))
    fit = jax.jit(jax.vmap(nw.fit_watson))
    tables = [*(jnp.asarray(x, t) for t in TYPES), x]
    double, single, from_host = least_seconds(*(partial(fit, table) for table in tables))
    print(f"vmap of fit_watson over {NUM_GROUPS} groups of 50 × 3")
    print(f"  float64 {double:.3f} s, float32 {single:.3f} s")
    print(f"  float64 from NumPy, which JAX first copies, {from_host:.3f} s")
    oval = jax.jit(jax.vmap(nw.fit_bingham))
    times = least_seconds(*(partial(oval, table) for table in tables[:2]))
    print("  fit_bingham: float64 {:.3f} s, float32 {:.3f} s".format(*times))
    if has_r:
        r, kappa = min(
            (r_watson.fit_groups(x[:R_GROUPS]) for _ in range(2)), key=lambda run: run[0]
        )
        r *= NUM_GROUPS / R_GROUPS
        gap = np.median(np.abs(kappa / fit(x).concentration[:R_GROUPS] - 1))
        ratios = ", ".join(f"{r / ours:.1f}×" for ours in (double, single, from_host))
        print(f"  R {r:.1f} s: {ratios}; κ differs by {gap:.0e}")


def normalizer() -> None:
    dim = np.repeat([2.0, 3, 5, 10, 30, 100, 300, 1000], 125_000)
    # Up to where SciPy's M overflows.
    kappa = np.tile(np.sinh(np.linspace(-1, 1, 125_000) * np.arcsinh(700)), 8)

    @jax.jit
    def ours(dim: jax.Array, kappa: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jax.jvp(partial(nw.log_normalizer, dim), (kappa,), (jnp.ones_like(kappa),))

    def scipys() -> tuple[np.ndarray, np.ndarray]:
        return hyp1f1(0.5, dim / 2, kappa), hyp1f1(1.5, dim / 2 + 1, kappa)

    works = [partial(ours, dim.astype(t), kappa.astype(t)) for t in TYPES]
    double, single, theirs = least_seconds(*works, scipys, repeats=3)
    print("The log-normaliser and its gradient at 10⁶ values, p from 2 to 1000 and |κ| to 700")
    print(f"  float64 {double:.2f} s, float32 {single:.2f} s")
    print(f"  SciPy {theirs:.2f} s: {theirs / double:.1f}× and {theirs / single:.1f}×", flush=True)


def many_mixtures() -> None:
    """257 tables, as of the frequencies of a spectrogram."""
    x = draw(Workload(257_000, 6, (10, 20, 30)))[0].reshape(257, 1000, 6).astype(np.float32)
    fit = partial(nw.fit_mixture, jax.random.key(0), num_components=3, num_restarts=1, num_swaps=0)
    ways = jax.jit(jax.vmap(fit)), jax.jit(partial(jax.lax.map, fit))
    mapped, looped = least_seconds(*(partial(way, x) for way in ways))
    print("One start on each of 257 tables of 1,000 × 6, in float32")
    print(f"  vmap {mapped:.2f} s, lax.map {looped:.2f} s: {mapped / looped:.2f}", flush=True)
