"""Says so when a derivative is taken through draws that have none, since it would be zero."""

import inspect
import traceback
from typing import Any

import jax
from jax import lax
from numpyro.infer import TraceEnum_ELBO, TraceGraph_ELBO

from numpyro_watson.inputs.checks import is_traced, warn
from numpyro_watson.inputs.promotion import usual_promotion


def held_fixed(parameters: Any) -> Any:
    """``stop_gradient``, with a warning if a derivative is then lost."""
    if not is_traced(parameters):
        return parameters
    return lax.stop_gradient(parameters) if _is_made_good() else _lose_derivative(parameters)


def _is_made_good() -> bool:
    """Whether the caller is a loss that adds the score function's term for such draws.

    NumPyro does not tell a distribution which loss is running, so only the call stack shows it.
    """
    frames = (frame for frame, _ in traceback.walk_stack(inspect.currentframe()))
    losses = (frame.f_locals.get("self") for frame in frames if frame.f_code.co_name == "loss")
    return any(isinstance(loss, TraceGraph_ELBO | TraceEnum_ELBO) for loss in losses)


@jax.custom_jvp
def _lose_derivative(parameters: Any) -> Any:
    return lax.stop_gradient(parameters)


@_lose_derivative.defjvp
@usual_promotion
def _lose_derivative_jvp(primals: Any, tangents: Any) -> Any:
    warn(
        "Bingham draws have no derivative in the law's parameters, so this gradient lacks a term "
        "and SVI would end at a wrong optimum; use TraceGraph_ELBO, or a Watson guide. If no "
        "derivative is wanted, pass the parameters through jax.lax.stop_gradient"
    )
    return jax.jvp(lax.stop_gradient, primals, tangents)
