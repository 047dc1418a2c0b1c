"""An automatic guide whose factors for axes are Watson distributions."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array, lax
from numpyro.distributions import (
    Distribution,
    Normal,
    TransformedDistribution,
    biject_to,
    constraints,
)
from numpyro.distributions.transforms import IdentityTransform
from numpyro.infer import init_to_uniform
from numpyro.infer.autoguide import AutoNormal

from numpyro_watson.distributions import Watson, watson
from numpyro_watson.distributions.angular_gaussian import inverse_of
from numpyro_watson.distributions.angular_priors import lower_triangle
from numpyro_watson.distributions.constraints import is_projective, projective
from numpyro_watson.geometry import dot, product, renormalize
from numpyro_watson.inputs.arrays import check_number, float_arrays
from numpyro_watson.inputs.checks import check_flag, check_key, require
from numpyro_watson.tracing import usual_promotion

# A Watson law stretched as an angular Gaussian is, which serves as an oval factor in a guide.
#
# The angular Gaussian is the uniform law carried through a linear map. As a guide it fails for any
# posterior that is at all tight: its tails fall only as a power of the angle, so the evidence bound
# is best for a factor that is far too narrow. Carrying a Watson law through the same map keeps the
# oval shape and the pathwise derivatives, and gives normal tails. At κ = 0 it is the angular
# Gaussian.

# Until a guide's axis has settled, the gradient of its stretch is all noise. So the logarithms of
# the stretches are held to this root mean square, which at p = 3 allows an oval of 150 to 1.
_MAX_LOG_STRETCH = 2.5
_NUM_SQUARINGS = 3


@usual_promotion
class StretchedWatson(Distribution):
    """The direction of L w, where w is Watson about the axis that L takes to `loc`.

    Args:
        loc: unit vectors (..., p).
        concentration: the κ (...) of w.
        stretch, inverse: L (..., p, p), whose determinant is one, and its inverse.
    """

    arg_constraints: ClassVar = {
        "loc": projective,
        "concentration": constraints.real,
        "stretch": constraints.real_matrix,
        "inverse": constraints.real_matrix,
    }
    reparametrized_params: ClassVar = list(arg_constraints)
    support = projective

    def __init__(self, loc: Array, concentration: Array, stretch: Array, inverse: Array) -> None:
        self.loc, self.concentration = jnp.asarray(loc), jnp.asarray(concentration)
        self.stretch, self.inverse = stretch, inverse
        super().__init__(self.concentration.shape, self.loc.shape[-1:], validate_args=False)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        centre, shape = renormalize(self._undone(self.loc)), (*sample_shape, *self.batch_shape)
        draws = watson.sample(key, centre, self.concentration, shape)
        return renormalize(dot(self.stretch, draws[..., None, :]))

    def log_prob(self, value: Array) -> Array:
        centre, undone = renormalize(self._undone(self.loc)), self._undone(renormalize(value))
        log_jacobian = undone.shape[-1] / 2 * jnp.log(dot(undone, undone))
        return watson.log_prob(centre, self.concentration, renormalize(undone)) - log_jacobian

    def _undone(self, x: Array) -> Array:
        return dot(self.inverse, x[..., None, :])


def stretches(loc: Array, entries: Array) -> tuple[Array, Array]:
    """Return the map L of a guide's parameter `entries` (..., p (p + 1) / 2, 1), and its inverse.

    L is exp(S), for the part S of the symmetric matrix of `entries` that changes neither `loc` nor
    the area about it. So κ alone sets the factor's size, and no tilt of an oval is hard to learn.
    """
    dim, entries = loc.shape[-1], jnp.asarray(entries)
    if entries.shape[-1] == dim:  # saved by release 0.3, whose map was triangular
        log_det = jnp.trace(entries, 0, -2, -1)[..., None, None] / dim**0.5
        triangle = lower_triangle(entries / dim**0.5, 1) / jnp.exp(log_det / dim)
        return triangle, inverse_of(triangle)
    low, high = np.sort(np.indices((dim, dim)), axis=0)
    identity, loc = np.eye(dim, dtype=entries.dtype), renormalize(lax.stop_gradient(loc))
    across = identity - loc[..., :, None] * loc[..., None, :]
    # Adam moves all the entries about equally, and their noise would add up as √p does.
    logs = entries[..., high * (high + 1) // 2 + low, 0] * (1.25 / dim**0.5)
    logs = product(product(across, logs), across)
    logs -= across * jnp.trace(logs, 0, -2, -1)[..., None, None] / (dim - 1)
    mean_square = jnp.sum(logs**2, axis=(-2, -1), keepdims=True) / (dim - 1)
    logs /= jnp.sqrt(1 + mean_square / _MAX_LOG_STRETCH**2)

    # JAX's expm solves a system for each matrix, which is slow in a plate of many axes.
    step = jnp.stack([logs, -logs]) / 2**_NUM_SQUARINGS
    both = identity + step / 4
    for order in (3, 2, 1):
        both = identity + product(step, both) / order
    for _ in range(_NUM_SQUARINGS):
        both = product(both, both)
    return both[0], both[1]


_FIRST_KAPPA_PER_ROW = 3e4
# A factor's first gradients are about the model's slope over √κ, and Adam remembers larger ones.
_FIRST_GRADIENT = 3.0
_FIRST_KAPPAS = 1e5, 1e12
_MAX_OVAL_DIM = 100  # by default, since a step costs p³
_DRAWS_FOR_QUANTILES = 4000


@usual_promotion
class AutoWatson(AutoNormal):
    """A mean-field guide: an oval Watson factor for each latent axis, normal ones for the rest.

    ``AutoNormal`` fits a vector in R^p whose direction is the axis, and covering that vector's
    length widens its cones. An axis's parameters here are ``"<site>_auto_loc"``,
    ``"<site>_auto_concentration"`` and ``"<site>_auto_stretch"``, without which the factor is
    round. Those of the other sites are as in ``AutoNormal``.

    Args:
        model, prefix, init_loc_fn, init_scale, create_plates, forward_mode_differentiation: as for
            ``AutoNormal``.
        init_concentration: the first κ of each axis's factor. The default grows with the number
            of observations and the slope of the model's log-density. It should be well above the
            last, which is about n κ for n rows of a tight cap. From below, the first gradients are
            so large that Adam then takes short steps for thousands of iterations.
        oval: stretch each axis's factor by a linear map, as an :class:`AngularGaussian` is a
            stretched uniform law, so that it can follow an oval posterior. The map has
            p (p + 1) / 2 parameters, so by default it is left out above p = 100.

    >>> from numpyro.infer import SVI, Trace_ELBO
    >>> from numpyro_watson import watson_model
    >>> x = Watson(jnp.eye(3)[0], 50.0).sample(jax.random.key(0), (200,))
    >>> guide = AutoWatson(watson_model)
    >>> svi = SVI(watson_model, guide, numpyro.optim.Adam(0.05), Trace_ELBO())
    >>> params = svi.run(jax.random.key(1), 1000, x, progress_bar=False).params
    >>> print(abs(guide.median(params)["loc"]).round())
    [1. 0. 0.]
    """

    _oval: bool | None = False  # for a guide that was pickled without it

    def __init__(
        self,
        model: Callable[..., Any],
        *,
        prefix: str = "auto",
        init_loc_fn: Callable[..., Any] = init_to_uniform,
        init_scale: float = 0.1,
        init_concentration: float | None = None,
        oval: bool | None = None,
        create_plates: Callable[..., Any] | None = None,
        forward_mode_differentiation: bool = False,
    ) -> None:
        check_number("init_scale", init_scale, 1e-15, float("inf"))
        if init_concentration is not None:
            check_number("init_concentration", init_concentration, 1e-15, 1e15)
        self._init_concentration = init_concentration
        self._oval = None if oval is None else check_flag("oval", oval)
        super().__init__(
            model,
            prefix=prefix,
            init_loc_fn=init_loc_fn,
            init_scale=init_scale,
            create_plates=create_plates,
            forward_mode_differentiation=forward_mode_differentiation,
        )

    def __call__(self, *args: Any, **kwargs: Any) -> dict[str, Array]:
        if self.prototype_trace is None:
            self._setup_prototype(*args, **kwargs)
        plates, draws = self._create_plates(*args, **kwargs), {}
        for name in self._latent_sites():
            with ExitStack() as stack:
                for frame in self.prototype_trace[name]["cond_indep_stack"]:
                    stack.enter_context(plates[frame.name])
                draws[name] = numpyro.sample(name, self._constrained_factor(name))
        return draws

    def sample_posterior(
        self,
        rng_key: Array,
        params: dict[str, Array],
        *args: Any,
        sample_shape: tuple[int, ...] = (),
        **kwargs: Any,
    ) -> dict[str, Array]:
        """Draws of the latent and deterministic sites, with `sample_shape` in front."""
        names, draws = self._latent_sites(), {}
        for name, key in zip(names, jax.random.split(check_key(rng_key), len(names)), strict=True):
            draw = self._draw(key, name, params, sample_shape)
            draws[name] = self._transform(name).inv(draw) if self._is_axis(name) else draw
        return self._constrain(draws)

    def median(self, params: dict[str, Array]) -> dict[str, Array]:
        """Each site's median. An axis's is the centre of its factor."""
        return self._constrain({name: self._centre(name, params) for name in self._latent_sites()})

    def quantiles(self, params: dict[str, Array], quantiles: Any) -> dict[str, Array]:
        """Those of each latent site.

        An axis has those of its coordinates, among 4,000 draws that are turned to its centre's
        side. They make no unit vectors; for a cone, see :func:`summarize_axes`.
        """
        (levels,), values = float_arrays(quantiles=quantiles), {}
        require("quantiles", (levels >= 0) & (levels <= 1), "must lie between 0 and 1")
        for name in self._latent_sites():
            centre = self._centre(name, params)
            spread = 0 if self._is_axis(name) else params[self._key(name, "scale")]
            steps = Normal().icdf(levels.ravel()).reshape(-1, *[1] * jnp.ndim(centre))
            values[name] = centre + spread * steps
        constrained = self._constrain(values)
        for name in filter(self._is_axis, values):
            draws = self._draw(jax.random.key(0), name, params, (_DRAWS_FOR_QUANTILES,))
            sides = jnp.sign(dot(draws, params[self._key(name, "loc")]))[..., None]
            constrained[name] = jnp.quantile(draws * sides, levels.ravel(), axis=0)
        return {name: constrained[name] for name in values}

    def _draw(self, key: Array, name: str, params: dict[str, Array], shape: tuple) -> Array:
        def saved(site: dict[str, Any]) -> Array | None:
            """A missing value raises and is not begun afresh, but a round factor has no stretch."""
            own = site["name"]
            return params.get(own) if own.endswith(self._key("", "stretch")) else params[own]

        with numpyro.handlers.block(), numpyro.handlers.substitute(substitute_fn=saved):
            return self._factor(name).sample(key, shape)

    def _constrain(self, latent_samples: dict[str, Array]) -> dict[str, Array]:
        """Deterministic sites come from a run of the model, whose plates must hold every value."""

        def whole_plate(site: dict[str, Any]) -> Array | None:
            if site["type"] != "plate" or site["name"] not in self._prototype_frames:
                return None
            site["args"] = site["args"][0], None
            return jnp.arange(site["args"][0])

        with numpyro.handlers.substitute(substitute_fn=whole_plate):
            return super()._constrain(latent_samples)

    def _latent_sites(self) -> list[str]:
        if self.prototype_trace is None:
            raise ValueError("this guide has not seen the model yet; run SVI with it first")
        return [name for name in self.prototype_trace if name in self._init_locs]

    def _is_axis(self, name: str) -> bool:
        return is_projective(self.prototype_trace[name]["fn"].support)

    def _transform(self, name: str) -> Any:
        return biject_to(self.prototype_trace[name]["fn"].support)

    def _key(self, name: str, parameter: str) -> str:
        return f"{name}_{self.prefix}_{parameter}"

    def _centre(self, name: str, params: dict[str, Array]) -> Array:
        """On the unconstrained scale."""
        loc = params[self._key(name, "loc")]
        return self._transform(name).inv(loc) if self._is_axis(name) else loc

    def _first_concentration(self, name: str) -> Any:
        if self._init_concentration is not None:
            return self._init_concentration
        observed = [site for site in self.prototype_trace.values() if site.get("is_observed")]
        # A minibatch's scale makes up the whole table.
        scales = [1 if site["scale"] is None else jnp.max(site["scale"]) for site in observed]
        size = sum(jnp.size(s["value"]) * scale for s, scale in zip(observed, scales, strict=True))
        axes = [self._init_locs[site] for site in self._latent_sites() if self._is_axis(site)]
        by_rows = _FIRST_KAPPA_PER_ROW * size / sum(map(jnp.size, axes))
        by_slope = (self._slope(name) / _FIRST_GRADIENT) ** 2
        return jnp.clip(jnp.fmax(by_rows, by_slope), *_FIRST_KAPPAS)

    def _slope(self, name: str) -> Array:
        """The log-density's steepest slope a little way from the start, about an axis's last κ."""
        start = {  # as large as the minibatches that the potential reads
            site: self._transform(site).inv(self.prototype_trace[site]["value"])
            for site in self._latent_sites()
        }
        shift = np.cos(np.arange(start[name].shape[-1], dtype=start[name].dtype)) / 2
        derivative = jax.jacfwd if self._forward_mode_differentiation else jax.grad
        potential = numpyro.handlers.seed(lambda z: self._potential_fn(start | {name: z}), 0)
        with numpyro.handlers.block():
            slope = derivative(potential)(start[name] + shift)
        return jnp.max(jnp.abs(slope)) * len(shift)

    def _constrained_factor(self, name: str) -> Distribution:
        factor, transform = self._factor(name), self._transform(name)
        # A bare normal keeps the closed-form divergence that `TraceMeanField_ELBO` looks for.
        is_real = isinstance(getattr(transform, "base_transform", transform), IdentityTransform)
        is_ready = is_real or self._is_axis(name)
        return factor if is_ready else TransformedDistribution(factor, transform)

    def _factor(self, name: str) -> Distribution:
        """A Watson law of an axis, or a normal law of another site's unconstrained value."""
        start, rank = self._init_locs[name], self._event_dims[name]
        transform = self._transform(name)

        def param(parameter: str, first: Callable[[], Array], constraint: Any, rank: int) -> Array:
            # Lazily, since `start` may be left from the trace of a jitted `SVI.init`.
            key = self._key(name, parameter)
            return numpyro.param(key, lambda _: first(), constraint=constraint, event_dim=rank)

        if self._is_axis(name):
            loc = param("loc", lambda: transform(start), projective, rank)
            kappa = param(
                "concentration",
                lambda: jnp.full(start.shape[:-1], self._first_concentration(name), start.dtype),
                constraints.positive,
                rank - 1,
            )
            dim = start.shape[-1]
            if not (dim <= _MAX_OVAL_DIM if self._oval is None else self._oval):
                return Watson(loc, kappa).to_event(rank - 1)
            zeros = np.zeros((*start.shape[:-1], dim * (dim + 1) // 2, 1), start.dtype)
            entries = numpyro.param(self._key(name, "stretch"), zeros, event_dim=rank + 1)
            loc = _with_natural_gradient(loc, kappa)
            return StretchedWatson(loc, kappa, *stretches(loc, entries)).to_event(rank - 1)
        spread = partial(jnp.full, jnp.shape(start), self._init_scale)
        scale = param("scale", spread, self.scale_constraint, rank)
        return Normal(param("loc", lambda: start, constraints.real, rank), scale).to_event(rank)


def _with_natural_gradient(loc: Array, kappa: Array) -> Array:
    """The same axis, with its gradient divided by about the factor's precision.

    The optimum does not move. But Adam remembers the steep first gradients across a thin oval, and
    would otherwise take steps too short to travel along it.
    """
    fixed, precision = lax.stop_gradient((loc, kappa[..., None] + loc.shape[-1]))
    return fixed + (loc - fixed) / precision
