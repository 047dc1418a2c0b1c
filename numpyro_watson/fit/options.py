"""Checks of the options that the iterative fits share."""

import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np

from numpyro_watson.checks import AnyArray, cast, count, is_traced, option, real_array, require
from numpyro_watson.fit.engine import Seeding
from numpyro_watson.fit.inputs import check_labels, check_number
from numpyro_watson.fit.model import Components, Limits
from numpyro_watson.fit.seeds import STRATEGIES

DEFAULT_RESTARTS = 32


def check_flag(name: str, value: Any) -> bool:
    """Return `value`, which must be true or false."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def check_limits(max_iter: Any, tol: Any, min_weight: Any, dtype: np.dtype) -> Limits:
    """Return the stopping rules as arrays, so that new values do not compile again."""
    if not is_traced(max_iter):
        max_iter = np.asarray(min(count("max_iter", max_iter, minimum=0), 2**30))
    tol = check_number("tol", tol, 0, np.inf)
    if not is_traced(tol) and tol > 0:
        tol = np.maximum(np.asarray(tol, float), jnp.finfo(dtype).tiny)  # must not round to zero
    min_weight = check_number("min_weight", min_weight, 0, 1)
    limits: Any = cast(max_iter, np.dtype(np.int32)), cast(tol, dtype), cast(min_weight, dtype)
    return Limits(*limits)


def check_start(
    init: Any, num_restarts: Any, num_components: int, x: AnyArray, weight: AnyArray | None
) -> tuple[Seeding | None, Components | AnyArray | None]:
    """Return either how to seed, which is static, or the given components or labels."""
    if num_restarts is not None:
        num_restarts = count("num_restarts", num_restarts)
    if isinstance(init, str) or init is None:
        option("init", init, STRATEGIES)
        return Seeding(str(init), num_restarts or DEFAULT_RESTARTS), None
    if num_restarts not in (None, 1):
        warnings.warn(
            f"init gives one start, so num_restarts={num_restarts} is unused", stacklevel=4
        )
    if not isinstance(init, Components):
        return None, check_labels("init", init, len(x), num_components, weight)
    leaves: Any = [cast(real_array("init", leaf), x.dtype) for leaf in init]
    start = Components(*leaves)
    expected = (num_components, x.shape[1])
    if start.loc.shape != expected:
        raise ValueError(f"init has axes of shape {start.loc.shape}, but this fit needs {expected}")
    if not is_traced(start):
        require("init", all(np.isfinite(leaf).all() for leaf in start), "holds NaN or infinity")
    return None, start
