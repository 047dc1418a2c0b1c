"""The inverse of the Kummer ratio: the κ that solves g(a, c; κ) = r."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from numpyro_watson.inputs.checks import all_hold, check_option, spoil_unless
from numpyro_watson.special.beta_rule import beta_rule
from numpyro_watson.special.bounds import (
    bbg,
    bounds,
    ratio_arguments,
    ratio_conditions,
    sra_karp,
)
from numpyro_watson.special.moments import Rule, moments, refuse_shape_tangents
from numpyro_watson.tracing import usual_promotion

METHODS = ("exact", "sra_karp", "bbg")

# Four steps serve for a/c from 0.01 to 0.99. The rest are for a or c − a nearer zero, where the
# bracket spans orders of magnitude and some steps are bisections.
MAX_STEPS = 24


@usual_promotion
def inverse_kummer_ratio(a: ArrayLike, c: ArrayLike, r: ArrayLike, method: str = "exact") -> Array:
    """The κ that solves g(a, c; κ) = r.

    Args:
        a, c: parameters with c > a > 0.
        r: values in [0, 1]. The ends give −∞ and +∞.
        method: ``"exact"`` takes Halley steps inside the bracket of :func:`kappa_bounds`, to the
            precision that r allows. Its derivatives in r are implicit, and those in a and c raise.
            ``"sra_karp"`` is the paper's choice among the three bounds. ``"bbg"`` is the older
            approximation of Bijral, Breitenbach and Grudic, the only one not zero at r = a/c.

    Returns:
        An array of the arguments' broadcast shape.

    >>> print(f"{inverse_kummer_ratio(0.5, 1.5, 0.9):.3f}")
    10.659
    """
    check_option("method", method, METHODS)
    return _inverse_kummer_ratio(*ratio_arguments(a, c, r), method=method)


@partial(jax.jit, static_argnames="method")
def _inverse_kummer_ratio(a: Array, c: Array, r: Array, q: Array, *, method: str) -> Array:
    return spoil_unless(
        all_hold(ratio_conditions(a, c, r)), invert(beta_rule, method, a, c - a, r, q)
    )


def invert(rule: Rule, method: str, a: Array, b: Array, r: Array, q: Array) -> Array:
    """κ by the named method, given b = c − a and q = 1 − r."""
    if method == "exact":
        return _root(rule, a, b, r, q)
    return {"sra_karp": sra_karp, "bbg": bbg}[method](a, b, r, q)


class Root(NamedTuple):
    """The state of Halley's method."""

    kappa: Array
    lower: Array
    upper: Array
    done: Array
    steps: Array
    # At κ, by Taylor's series from the last point tried. They are accurate once it is done.
    log_integral_scaled: Array
    variance: Array


def halley(
    rule: Rule, a: Array, b: Array, r: Array, q: Array, allowed: tuple[Any, Any] | None = None
) -> Root:
    """Halley's method on logit g, which is far closer to linear in κ than g is.

    If the root lies outside the interval `allowed`, the result is that interval's nearer end.
    """
    eps = jnp.finfo(r.dtype).eps
    # Convergence is cubic, so the step taken from a residual this small is the last one needed.
    last_residual = eps ** (1 / 3) / 2

    def is_tight(lower: Array, upper: Array) -> Array:
        return ~(upper - lower > 2 * eps * jnp.abs(upper))  # true of NaN and ±∞ too

    def step(state: Root) -> Root:
        _, log_integral, g, complement, (variance, third) = moments(rule, 3, a, b, state.kappa)
        residual = jnp.log(g / r * (q / complement))
        slope = variance / (g * complement)
        bend = third / variance / slope - (complement - g)
        guess = state.kappa - residual / slope / jnp.clip(1 - residual * bend / 2, 0.25, 4)

        lower = jnp.where(residual < 0, state.kappa, state.lower)
        upper = jnp.where(residual > 0, state.kappa, state.upper)
        final = jnp.abs(residual) < last_residual
        # A closed-form bound can be the root to rounding, so the first step may land on one.
        usable = (final | (state.steps == 0)) & jnp.isfinite(guess)
        usable |= (lower < guess) & (guess < upper)
        midpoint = jnp.sign(lower + upper) * jnp.sqrt(jnp.abs(lower)) * jnp.sqrt(jnp.abs(upper))
        kappa = jnp.where(usable, jnp.clip(guess, lower, upper), midpoint)
        kappa = jnp.where(state.done, state.kappa, kappa)
        done = state.done | (final & usable) | is_tight(lower, upper)

        move, rise = kappa - state.kappa, jnp.where(lower + upper > 0, -complement, g)
        log_integral += move * (rise + move * (variance / 2 + move * third / 6))
        return Root(kappa, lower, upper, done, state.steps + 1, log_integral, variance)

    lower, middle, upper = bounds(a, b, r, q)
    lower, upper = jnp.where(middle > 0, lower, middle), jnp.where(middle > 0, middle, upper)
    if allowed is not None:
        lower, upper = jnp.clip(lower, *allowed), jnp.clip(upper, *allowed)
    start = jnp.clip(sra_karp(a, b, r, q), lower, upper)
    return lax.while_loop(
        lambda state: (state.steps == 0) | (~jnp.all(state.done) & (state.steps < MAX_STEPS)),
        step,
        Root(start, lower, upper, is_tight(lower, upper), jnp.int32(0), start, start),
    )


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _root(rule: Rule, a: Array, b: Array, r: Array, q: Array) -> Array:
    return halley(rule, a, b, r, q).kappa


@partial(_root.defjvp, symbolic_zeros=True)
@usual_promotion
def _root_jvp(rule: Rule, primals: Any, tangents: Any) -> tuple[Array, Array]:
    refuse_shape_tangents(*tangents[:2])
    a, b, r, q = primals
    kappa = _root(rule, a, b, r, q)
    infinite = jnp.isinf(kappa)
    (variance,) = moments(rule, 2, a, b, jnp.where(infinite, 0, kappa)).central
    change = jnp.where(r < q, tangents[2], -tangents[3])
    return kappa, change / jnp.where(infinite, 0, variance)
