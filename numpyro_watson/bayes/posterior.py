"""The result of :func:`sample_posterior` and ways to read it."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from numpyro_watson.bayes.axis_summary import (
    AxisSummary,
    cones,
    cones_and_ellipses,
    pooled_draws,
    show_axis,
)
from numpyro_watson.bayes.convergence import describe_modes, mixing
from numpyro_watson.bayes.for_arviz import to_arviz
from numpyro_watson.bayes.sites import AXES, BACKGROUND, pooled
from numpyro_watson.families.components import Parameters
from numpyro_watson.families.family import Family
from numpyro_watson.families.registry import family_named
from numpyro_watson.fit.prediction import log_prob, map_for_each, open_for, responsibilities
from numpyro_watson.inputs.arrays import check_probability
from numpyro_watson.runtime.host import to_host
from numpyro_watson.runtime.programs import LITTLE, compiled
from numpyro_watson.tables.rows import Rows
from numpyro_watson.tables.sources import TableLike
from numpyro_watson.tracing import is_traced, usual_promotion


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
@usual_promotion
class Posterior:
    """Aligned draws from a mixture's posterior. Printing it shows :meth:`summary`.

    Attributes:
        samples: ``weights`` and ``concentration`` ``(chain, draw, K)``, and ``loc``
            ``(chain, draw, K, p)``. Bingham components have a ``matrix`` and ``axes``
            ``(chain, draw, K, p, p)`` too, and a ``concentration`` along each axis. So do angular
            Gaussians, whose ``matrix`` is the covariance. At a low rank they have a ``factor``
            ``(chain, draw, K, p, rank)`` in its place, and that many axes. With a background, also
            ``background_weight`` ``(chain, draw)``, and the weights sum to the rest.
        log_likelihood: of all the rows, ``(chain, draw)``. No relabelling affects it.
        diverging: NUTS's divergent transitions, ``(chain, draw)``; all false for Gibbs.
        modes: which mode each chain sits in, ``(chain,)``; all zero if they agree.
        converged: whether the chains agree, with no divergence, every R-hat at most 1.05, at least
            20 draws each, and no κ near its limit. Components that hold less than one row are not
            asked to agree.
        sampler: ``"gibbs"``, ``"nuts"``, or ``"tempering"`` from :func:`select_posterior`.
        family: the name that :func:`sample_posterior` took.
        energy: NUTS's Hamiltonian ``(chain, draw)``, for ``az.plot_energy``; None for Gibbs.
        num_occupied: under a sparse prior on the weights, how many components hold a row when the
            labels are drawn, ``(chain, draw)``; otherwise None. A background is not counted.

    >>> from numpyro_watson import Watson, sample_posterior
    >>> x = Watson(jnp.eye(3)[:2], 50.0).sample(jax.random.key(0), (100,)).reshape(-1, 3)
    >>> posterior = sample_posterior(jax.random.key(1), x, 2, progress_bar=False)
    >>> posterior.axes().loc.shape, posterior.responsibilities(x).shape
    ((2, 3), (200, 2))
    """

    samples: dict[str, np.ndarray]
    log_likelihood: np.ndarray
    diverging: np.ndarray
    modes: np.ndarray
    converged: bool
    sampler: str = dataclasses.field(metadata={"static": True})
    family: str = dataclasses.field(default="watson", metadata={"static": True})
    energy: np.ndarray | None = None
    num_occupied: np.ndarray | None = None

    def axes(self, *, prob: float = 0.95) -> AxisSummary:
        """Each component's posterior mean axis ``(K, p)``, with its credible cone and ellipse."""
        return cones_and_ellipses(pooled_draws(self.samples["loc"]), prob)

    def responsibilities(self, x: TableLike) -> Array:
        """The posterior probability ``(n, K)`` that each row belongs to each component.

        A background's is in one more column, the last.
        """
        laws, family = pooled(self.samples), self._record
        source, size = open_for(x, laws.loc[0]), laws.loc.shape[1]
        return map_for_each(source, size, _mean_responsibilities, family, family.held(laws))

    def log_prob(self, x: TableLike) -> Array:
        """The posterior predictive log-density ``(n,)`` of each new row, taken by itself."""
        laws, family = pooled(self.samples), self._record
        return map_for_each(open_for(x, laws.loc[0]), 1, _predictive, family, family.held(laws))

    def predict(self, x: TableLike) -> Array:
        """The most probable component ``(n,)`` of each row.

        It is −1 for the background, and for a bad row under tracing.
        """
        shares, size = self.responsibilities(x), self.samples["loc"].shape[-2]
        labels = jnp.argmax(shares, axis=1)
        return jnp.where(jnp.isnan(shares[:, 0]) | (labels == size), -1, labels)

    def summary(self, *, prob: float = 0.95) -> str:
        """A table of each component's medians, central intervals, cone, ESS and R-hat.

        An axis's ESS and R-hat are the worst among its coordinates, once signs or phases are
        aligned. Of several concentrations, the table has the first and the last that are not fixed.
        It also has the last axis, which is a girdle's normal.
        """
        prob = check_probability(prob)
        num_chains, num_draws, size = self.samples["weights"].shape
        levels = [0.5, (1 - prob) / 2, (1 + prob) / 2]
        lines = [
            f"{self.sampler}: {num_chains} chains of {num_draws} draws, "
            f"{np.sum(self.diverging)} divergences",
            f"{'':18}{'median':>10}{levels[1]:10.1%}{levels[2]:10.1%}{'ESS':>8}{'R-hat':>7}",
        ]

        def add(label: str, draws: np.ndarray, middle: str = "", end: str = "") -> None:
            middle = middle or "".join(f"{q:10.4g}" for q in np.quantile(draws, levels))
            ess, r_hat = mixing(draws)
            lines.append(f"{label:18}{middle:>30}{ess:8.0f}{r_hat:7.2f}{end}")

        def add_axis(label: str, draws: np.ndarray) -> None:
            loc, cone = cones(draws, prob)
            add(label, draws, f"cone of {cone:.3g}°", f"  about {show_axis(loc)}")

        samples = {name: np.asarray(value) for name, value in self.samples.items()}
        for k in range(size):
            if size > 1 or BACKGROUND in samples:
                add(f"weights[{k}]", samples["weights"][:, :, k])
            kappa = samples["concentration"][:, :, k]
            last = kappa.shape[-1] - 1
            if kappa.ndim == 2:
                add(f"concentration[{k}]", kappa)
            for j in self._record.shown_concentrations if kappa.ndim > 2 else ():
                add(f"concentration[{k},{j}]", kappa[..., j])
            add_axis(f"loc[{k}]", samples["loc"][:, :, k])
            if AXES in samples and last:
                add_axis(f"axes[{k},{last}]", samples[AXES][:, :, k, -1])
        if BACKGROUND in samples:
            add(BACKGROUND, samples[BACKGROUND])
        if self.num_occupied is not None:
            numbers, counts = np.unique(self.num_occupied, return_counts=True)
            shares = (
                f"{k} in {c / counts.sum():.1%}" for k, c in zip(numbers, counts, strict=True)
            )
            lines.append(f"occupied components: {', '.join(shares)} of draws")
        if np.any(self.modes):
            lines.append(describe_modes(self.modes, self.log_likelihood))
        return "\n".join(lines)

    def __repr__(self) -> str:
        is_whole = isinstance(self.samples["loc"], np.ndarray | jax.Array) and not is_traced(self)
        return (
            self.summary() if is_whole and self.samples["loc"].ndim == 4 else object.__repr__(self)
        )

    def to_arviz(self, x: ArrayLike | None = None) -> Any:
        """The draws as ArviZ's container, with the dimensions ``component`` and ``coordinate``.

        ArviZ takes no complex numbers, so a complex ``loc`` becomes ``loc_real`` and ``loc_imag``.

        Args:
            x: the table that was sampled. Its unit rows and each one's log-likelihood at each draw
                are then included, along the dimension ``row``, for ``az.loo`` and ``az.compare``.
        """
        return to_arviz(self, self._record, x)

    @property
    def _record(self) -> Family:
        return family_named(self.family).of(self.samples["loc"], self.samples["concentration"])


def typical_components(posterior: Posterior) -> Parameters:
    """Return one mixture that stands for the draws, without any background.

    It has the mean weights. A component with one axis has its mean axis and median κ. One with
    several has the mean of its latent sites, since mean axes would not be orthogonal.
    """
    samples, priors = posterior.samples, posterior._record.require("priors")
    weights = samples["weights"].mean(axis=(0, 1))
    if AXES not in samples:
        kappa = np.median(samples["concentration"], axis=(0, 1))
        return Parameters(weights, cones(samples["loc"]).loc, kappa)
    means = {name: samples[name].mean(axis=(0, 1)) for name in priors.defaults}
    return to_host(compiled(priors.components, LITTLE)(means))._replace(weights=weights)


def _mean_responsibilities(rows: Rows, good: Array, family: Family, draws: Parameters) -> Array:
    def add(total: Array, components: Parameters) -> tuple[Array, None]:
        return total + responsibilities(rows, good, family, components), None

    zeros = jnp.zeros((len(good), draws.weights.shape[1]), jnp.result_type(rows.dtype, draws.loc))
    total = lax.scan(add, zeros, draws)[0]
    return total / jnp.sum(total, axis=1, keepdims=True)


def _predictive(rows: Rows, good: Array, family: Family, draws: Parameters) -> Array:
    def add(total: Array, components: Parameters) -> tuple[Array, None]:
        return jnp.logaddexp(total, log_prob(rows, good, family, components)), None

    nothing = jnp.full(len(good), -jnp.inf, jnp.result_type(rows.dtype, draws.loc))
    return lax.scan(add, nothing, draws)[0] - math.log(len(draws.weights))
