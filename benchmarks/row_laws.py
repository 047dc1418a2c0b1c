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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--beside", metavar="FOLDER")
    parser.add_argument("--dims", type=int, nargs="+", default=[2, 3, 4, 10])
    arguments = parser.parse_args()
    packages = [numpyro_watson, *[package_in(folder) for folder in [arguments.beside] if folder]]
    print("type      p law                            ns  / normal  beside's  / ours")
    for dtype in (np.float32, np.float64):
        with jax.enable_x64(dtype is np.float64):
            for dim in arguments.dims:
                laws(packages, dim, dtype)


if __name__ == "__main__":
    main()
