"""An automatic guide whose factors for axes are Watson distributions."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
from jax import Array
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

from numpyro_watson.distributions import Watson, projective
from numpyro_watson.distributions.angular_priors import lower_triangle
from numpyro_watson.distributions.constraints import is_projective
from numpyro_watson.distributions.stretched import StretchedWatson
from numpyro_watson.inputs.arrays import check_number, float_arrays
from numpyro_watson.inputs.checks import check_flag, check_key, require
from numpyro_watson.inputs.promotion import usual_promotion

_FIRST_KAPPA_PER_ROW = 3e4
_FIRST_KAPPAS = 1e5, 1e9


@usual_promotion
class AutoWatson(AutoNormal):
    """A mean-field guide: a bipolar Watson factor for each latent axis, normal ones for the rest.

    ``AutoNormal`` fits a vector in R^p whose direction is the axis, and covering that vector's
    length widens its cones. An axis's parameters here are ``"<site>_auto_loc"`` and
    ``"<site>_auto_concentration"``. Those of the other sites are as in ``AutoNormal``.

    Args:
        model, prefix, init_loc_fn, init_scale, create_plates, forward_mode_differentiation: as for
            ``AutoNormal``.
        init_concentration: the first κ of each axis's factor. The default grows with the number
            of observations. It should be well above the last, which is about n κ for n rows of a
            tight cap. From below, the first gradients are so large that Adam then takes short
            steps for thousands of iterations.
        oval: stretch each axis's factor by a linear map, as an :class:`AngularGaussian` is a
            stretched uniform law, so that it can follow an oval posterior. The map has
            p (p + 1) / 2 parameters, in ``"<site>_auto_stretch"``, so a large p needs more steps.

    >>> from numpyro.infer import SVI, Trace_ELBO
    >>> from numpyro_watson import watson_model
    >>> x = Watson(jnp.eye(3)[0], 50.0).sample(jax.random.key(0), (200,))
    >>> guide = AutoWatson(watson_model)
    >>> svi = SVI(watson_model, guide, numpyro.optim.Adam(0.05), Trace_ELBO())
    >>> params = svi.run(jax.random.key(1), 1000, x, progress_bar=False).params
    >>> print(abs(guide.median(params)["loc"]).round())
    [1. 0. 0.]
    """

    _oval = False  # for a guide that was pickled without it

    def __init__(
        self,
        model: Callable[..., Any],
        *,
        prefix: str = "auto",
        init_loc_fn: Callable[..., Any] = init_to_uniform,
        init_scale: float = 0.1,
        init_concentration: float | None = None,
        oval: bool = False,
        create_plates: Callable[..., Any] | None = None,
        forward_mode_differentiation: bool = False,
    ) -> None:
        check_number("init_scale", init_scale, 1e-15, float("inf"))
        if init_concentration is not None:
            check_number("init_concentration", init_concentration, 1e-15, 1e15)
        self._init_concentration, self._oval = init_concentration, check_flag("oval", oval)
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
            # Every value is looked up, so that a missing one raises and is not begun afresh.
            fitted = numpyro.handlers.substitute(substitute_fn=lambda site: params[site["name"]])
            with numpyro.handlers.block(), fitted:
                draw = self._factor(name).sample(key, sample_shape)
            draws[name] = self._transform(name).inv(draw) if self._is_axis(name) else draw
        return self._constrain(draws)

    def median(self, params: dict[str, Array]) -> dict[str, Array]:
        """Each site's median. An axis's is the centre of its factor."""
        return self._constrain({name: self._centre(name, params) for name in self._latent_sites()})

    def quantiles(self, params: dict[str, Array], quantiles: Any) -> dict[str, Array]:
        """Those of the latent sites that are no axes. For an axis, see :func:`summarize_axes`."""
        (levels,), values = float_arrays(quantiles=quantiles), {}
        require("quantiles", (levels >= 0) & (levels <= 1), "must lie between 0 and 1")
        for name in self._latent_sites():
            centre = self._centre(name, params)
            spread = 0 if self._is_axis(name) else params[self._key(name, "scale")]
            steps = Normal().icdf(levels.ravel()).reshape(-1, *[1] * jnp.ndim(centre))
            values[name] = centre + spread * steps
        constrained = self._constrain(values)
        return {name: constrained[name] for name in values if not self._is_axis(name)}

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

    def _first_concentration(self) -> Any:
        if self._init_concentration is not None:
            return self._init_concentration
        observed = [site for site in self.prototype_trace.values() if site.get("is_observed")]
        # A minibatch's scale makes up the whole table.
        scales = [1 if site["scale"] is None else jnp.max(site["scale"]) for site in observed]
        size = sum(jnp.size(s["value"]) * scale for s, scale in zip(observed, scales, strict=True))
        axes = [self._init_locs[name] for name in self._latent_sites() if self._is_axis(name)]
        return jnp.clip(_FIRST_KAPPA_PER_ROW * size / sum(map(jnp.size, axes)), *_FIRST_KAPPAS)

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
                lambda: jnp.full(start.shape[:-1], self._first_concentration(), start.dtype),
                constraints.positive,
                rank - 1,
            )
            if not self._oval:
                return Watson(loc, kappa).to_event(rank - 1)
            dim = start.shape[-1]
            zeros = partial(jnp.zeros, (*start.shape, dim), start.dtype)
            # Adam moves all the entries about equally, and their noise would add up as √p does.
            logs = param("stretch", zeros, constraints.real, rank + 1) / dim**0.5
            return StretchedWatson(loc, kappa, lower_triangle(logs, 1)).to_event(rank - 1)
        spread = partial(jnp.full, jnp.shape(start), self._init_scale)
        scale = param("scale", spread, self.scale_constraint, rank)
        return Normal(param("loc", lambda: start, constraints.real, rank), scale).to_event(rank)
