"""A value with its gradient, where every row has its own law, in ns for each row.

`--beside FOLDER` also times another version of the package, such as an unpacked release.
"""

import argparse
import importlib
import sys
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import MultivariateNormal
from timing import least_seconds

import numpyro_watson

NUM_ROWS = 20_000


def package_in(folder: str) -> Any:
    """Import that version under the same name. Each keeps the modules that it has loaded."""
    own = {name: sys.modules.pop(name) for name in [*sys.modules] if "numpyro_watson" in name}
    sys.path.insert(0, folder)
    other = importlib.import_module("numpyro_watson")
    sys.path.pop(0)
    sys.modules.update(own)
    return other


def ns_a_row(parameter: np.ndarray, *functions: Any) -> np.ndarray:
    steps = [jax.jit(jax.value_and_grad(lambda a, f=f: f(a).sum())) for f in functions]
    works = [partial(step, jnp.asarray(parameter)) for step in steps]
    return np.array(least_seconds(*works, repeats=15)) * 1e9 / len(parameter)


def laws(packages: list[Any], dim: int, dtype: Any) -> None:
    rng = np.random.default_rng(0)
    x = rng.normal(size=(NUM_ROWS, dim))
    x = jnp.asarray(x / np.linalg.norm(x, axis=1, keepdims=True), dtype)
    matrix = 10 * rng.normal(size=(NUM_ROWS, dim, dim)).astype(dtype)
    factor = np.tril(matrix) / 100 + np.eye(dim, dtype=dtype)
    (normal,) = ns_a_row(factor, lambda a: MultivariateNormal(0 * x[0], scale_tril=a).log_prob(x))
    cases = {
        "log_bingham_normalizer": (matrix[:, 0], lambda nw, a: nw.log_bingham_normalizer(a)),
        "Bingham(matrix).log_prob": (matrix, lambda nw, a: nw.Bingham(a).log_prob(x)),
        "Watson(loc, κ).log_prob": (matrix[:, 0, 0], lambda nw, a: nw.Watson(x[0], a).log_prob(x)),
    }
    for name, (parameter, function) in cases.items():
        own, *others = ns_a_row(parameter, *(partial(function, nw) for nw in packages))
        beside = "".join(f" {other:9.0f} {other / own:7.1f}" for other in others)
        print(
            f"{dtype.__name__} {dim:3} {name:25} {own:7.0f} {own / normal:9.2f}{beside}", flush=True
        )


def stick_by_matrix(nw: Any, beta: jax.Array, cos: jax.Array, kappa: jax.Array) -> jax.Array:
    """The normaliser of κ μμᵀ − β ggᵀ, for μ along the first axis."""
    g = jnp.stack([cos, jnp.sqrt(1 - cos**2), 0 * cos], axis=-1)
    matrix = -beta[..., None, None] * g[..., None] * g[..., None, :]
    values = jnp.linalg.eigvalsh(matrix.at[..., 0, 0].add(kappa))
    return jnp.exp(nw.log_bingham_normalizer(values) - nw.log_normalizer(3, kappa))


def stick_by_roots(nw: Any, beta: jax.Array, cos: jax.Array, kappa: jax.Array) -> jax.Array:
    """That matrix has rank two, so its eigenvalues have a closed form."""
    half = (kappa - beta) / 2
    root = jnp.sqrt(half**2 + kappa * beta * (1 - cos**2))
    values = jnp.stack([half + root, half - root, 0 * root], axis=-1)
    return jnp.exp(nw.log_bingham_normalizer(values) - nw.log_normalizer(3, kappa))


def stick_by_series(beta: jax.Array, cos: jax.Array, kappa: jax.Array) -> jax.Array:
    return numpyro_watson.watson_convolve(lambda c: jnp.exp(-beta * c**2), cos, kappa)


def sticks(packages: list[Any], size: int) -> None:
    """`size` voxels of 100 signals. The gradient is in κ, the cosines and the diffusivity."""
    rng = np.random.default_rng(0)
    b, cos = (jnp.asarray(rng.uniform(0, 1, shape)) for shape in (100, (size, 100)))
    signals = [stick_by_series]
    signals += [partial(f, nw) for nw in packages for f in (stick_by_matrix, stick_by_roots)]
    steps = [
        jax.jit(jax.value_and_grad(lambda d, *rest, f=f: f(b * d, *rest).sum(), (0, 1, 2)))
        for f in signals
    ]
    for name, shape in {"one diffusivity": (), "one for each voxel": (size, 1)}.items():
        at = jnp.full(shape, 7.0), cos, jnp.asarray(rng.uniform(1, 64, (size, 1)))
        own, *others = least_seconds(*(partial(step, *at) for step in steps), repeats=15)
        print(
            f"{size:4} voxels, {name:20} {own * 1e9 / cos.size:5.1f}",
            *(f"{t / own:6.1f}" for t in others),
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--beside", metavar="FOLDER")
    parser.add_argument("--dims", type=int, nargs="*", default=[2, 3, 4, 10])
    arguments = parser.parse_args()
    packages = [numpyro_watson, *[package_in(folder) for folder in [arguments.beside] if folder]]
    print("type      p law                            ns  / normal  beside's  / ours")
    for dtype in (np.float32, np.float64):
        with jax.enable_x64(dtype is np.float64):
            for dim in arguments.dims:
                laws(packages, dim, dtype)
    print("A dispersed stick in float32: ns a signal by the series, and as multiples of that, by")
    print("the normaliser with eigvalsh and with closed-form roots, for each version")
    for size in (200, 2000):
        sticks(packages, size)


if __name__ == "__main__":
    main()
