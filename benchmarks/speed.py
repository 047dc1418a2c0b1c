"""Time the package beside the R package watson, if Rscript finds it, and other baselines."""

import argparse

import em_speed
import jax
import kernel_speed
import numpy as np
import r_watson
import scipy
from workloads import WORKLOADS

PARTS = ("iteration", "oval", "labels", "default", "sampling", "groups", "mixtures", "normalizer")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--workloads", nargs="+", choices=WORKLOADS, default=list(WORKLOADS))
    parser.add_argument("--without-r", action="store_true")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)  # float32 tables still stay in float32

    r_version = None if arguments.without_r else r_watson.describe()
    print(
        f"JAX {jax.__version__}, NumPy {np.__version__}, SciPy {scipy.__version__}, R: {r_version}"
    )
    names, has_r = arguments.workloads, r_version is not None
    large = [name for name in names if name != "small"]
    parts = {
        "iteration": lambda: em_speed.iterations(names, has_r),
        "oval": em_speed.oval_iterations,
        "labels": lambda: em_speed.to_same_likelihood(large, has_r),
        "default": lambda: em_speed.default_calls(names, has_r),
        "sampling": lambda: kernel_speed.sampling(has_r),
        "groups": lambda: kernel_speed.groups(has_r),
        "mixtures": kernel_speed.many_mixtures,
        "normalizer": kernel_speed.normalizer,
    }
    for part in arguments.parts:
        print()
        parts[part]()


if __name__ == "__main__":
    main()
