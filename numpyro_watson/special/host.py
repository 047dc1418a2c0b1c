"""Distribution functions from SciPy, which JAX lacks or gets wrong in float32 at large shapes."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_watson.runtime.host import namespace


def by_scipy(function: Callable[..., Any], *arguments: Any) -> Array:
    """A ufunc, worked out on the host in float64, also under ``jit`` and ``vmap``."""
    if namespace(arguments) is np:
        return function(*(np.asarray(value, float) for value in arguments))
    arrays = jnp.broadcast_arrays(*arguments)
    result = jax.ShapeDtypeStruct(arrays[0].shape, jnp.result_type(*arrays))

    def call(*values: Any) -> np.ndarray:
        return np.asarray(function(*(np.asarray(value, float) for value in values)), result.dtype)

    return jax.pure_callback(call, result, *arrays, vmap_method="broadcast_all")
