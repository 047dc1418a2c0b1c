"""The choice of the number of components by an information criterion."""

import dataclasses
from collections.abc import Iterable, Sequence
from itertools import islice
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_watson.families.components import with_uniform
from numpyro_watson.families.registry import family_named
from numpyro_watson.fit.diagnostics import warn_of_mixture
from numpyro_watson.fit.mixture import fit_each
from numpyro_watson.fit.options import Options
from numpyro_watson.fit.results import MixtureFit, components_of
from numpyro_watson.inputs.checks import check_count, check_key, check_option, warn
from numpyro_watson.inputs.tables import weights_as_rows
from numpyro_watson.runtime.host import namespace, to_device, to_host
from numpyro_watson.runtime.results import Result
from numpyro_watson.tables.sources import TableLike, open_table
from numpyro_watson.tracing import is_traced, usual_promotion

CRITERIA = ("bic", "aic")
_MAX_CANDIDATES = 1000


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
@usual_promotion
class MixtureSelection(Result):
    """The result of :func:`select_mixture`.

    Attributes:
        candidates: the numbers of components, in the order given.
        criterion: ``"bic"`` or ``"aic"``.
        scores: each candidate's value of the criterion; lower is better.
        best_index: the place of the lowest score among the fits that are not degenerate, or among
            all if every one is.
        fits: each candidate's fit.

    >>> from numpyro_watson import Watson
    >>> x = Watson(jnp.eye(3)[:2], 50.0).sample(jax.random.key(0), (200,)).reshape(-1, 3)
    >>> selection = select_mixture(jax.random.key(1), x, [1, 2, 3])
    >>> selection.candidates[selection.best_index], selection.scores.shape
    (2, (3,))
    """

    candidates: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    criterion: str = dataclasses.field(metadata={"static": True})
    scores: Array
    best_index: Array
    fits: tuple[MixtureFit, ...]

    @property
    def family(self) -> str:
        """That of the fits."""
        return self.fits[0].family

    @property
    def best(self) -> MixtureFit:
        """The chosen fit. If traced or batched, it has empty components up to the largest size."""
        if not is_traced(self.best_index) and not self.best_index.ndim:
            return self.fits[int(self.best_index)]

        def pick(*leaves: Array) -> Array:
            batch = self.best_index.shape
            index = self.best_index.reshape(1, *batch, *(1,) * (leaves[0].ndim - len(batch)))
            return jnp.take_along_axis(jnp.stack(leaves), index, axis=0)[0]

        return jax.tree.map(pick, *(padded_fit(fit, max(self.candidates)) for fit in self.fits))


@usual_promotion
def select_mixture(
    key: Array,
    x: TableLike,
    candidates: Iterable[int],
    *,
    criterion: str = "bic",
    sampling_weights: bool | None = None,
    **options: Any,
) -> MixtureSelection:
    """Fit a mixture for each candidate number of components, and choose by BIC or AIC.

    A degenerate fit wins only if all are degenerate. The candidates share one compiled program.
    There is a warning if the largest wins, since a larger one might have.

    Args:
        key, x: as for :func:`fit_mixture`.
        candidates: the numbers of components to try, such as ``range(1, 8)``.
        criterion: ``"bic"`` or ``"aic"``.
        sampling_weights: what `sample_weight` means. If False, a weight counts as that many rows,
            so n is their sum, and larger weights choose more components. If True, only their
            proportions matter: they are scaled to sum to Kish's effective n, (Σ w)² / Σ w². By
            default, whole numbers are counts, and any other weights are sampling weights.
        **options: keyword arguments of :func:`fit_mixture`; `init` must name a strategy.

    Returns:
        A :class:`MixtureSelection`, with one score and one fit for each candidate.

    >>> from numpyro_watson import Watson
    >>> x = Watson(jnp.eye(3)[:2], 50.0).sample(jax.random.key(0), (200,)).reshape(-1, 3)
    >>> select_mixture(jax.random.key(1), x, [1, 2, 3]).best.loc.shape
    (2, 3)
    """
    check_option("criterion", criterion, CRITERIA)
    sizes = check_candidates("candidates", candidates)
    sample_weight = options.pop("sample_weight", None)
    if options.pop("label_prior", None) is not None:
        raise ValueError("label_prior has a column for each component, so call fit_mixture")
    checked = Options(**options)
    if not isinstance(checked.init, str):
        raise ValueError("init must name a strategy, since labels or a fit suit only one candidate")

    key, num_parts = check_key(key), family_named(checked.family).num_parts
    source = open_table(x, sample_weight, num_parts=num_parts)
    counts = weights_as_rows(source.weight, sampling_weights, max(*sizes, 2))
    source = source._replace(weight=counts)
    fits = tuple(fit_each(key, source, "the largest of candidates", sizes, checked))
    scores, best_index = to_device(compare(fits, criterion))
    selection = MixtureSelection(sizes, criterion, scores, best_index, fits)
    if not is_traced(best_index):
        best = selection.best
        warn_of_mixture(best, checked, source.num_counted)
        if np.count_nonzero(np.asarray(best.weights)) == max(sizes) > min(sizes):
            warn(
                f"the best number of components, {max(sizes)}, is the largest that was tried; "
                "try larger candidates, or another family if the score goes on falling"
            )
    return selection


def compare(fits: Sequence[MixtureFit], criterion: str) -> tuple[Array, Array]:
    """The scores, and the place of the lowest, passing over degenerate fits if there are others."""
    pairs = to_host([(getattr(fit, criterion), fit.degenerate) for fit in fits])
    xp = namespace(pairs)
    scores, degenerate = map(xp.stack, zip(*pairs, strict=True))
    return scores, xp.lexsort((scores, degenerate, xp.isnan(scores)))[0]


def check_candidates(name: str, candidates: Any) -> tuple[int, ...]:
    """Return the numbers of components that the argument `name` lists."""
    if not isinstance(candidates, Iterable) or getattr(candidates, "ndim", 1) != 1:
        raise ValueError(f"{name} must be a sequence such as range(1, 8), got {candidates!r}")
    with jax.ensure_compile_time_eval():
        first = islice(candidates, _MAX_CANDIDATES + 1)
        sizes = tuple(check_count(f"each of {name}", size) for size in first)
    if len(sizes) > _MAX_CANDIDATES:
        raise ValueError(f"{name} has more than {_MAX_CANDIDATES} entries; take larger steps")
    if not sizes:
        raise ValueError(f"{name} is empty")
    return sizes


def padded_fit(fit: MixtureFit, size: int) -> MixtureFit:
    """Add components of weight zero at the end."""
    longer = with_uniform(components_of(fit), 0, size - fit.weights.shape[-1])
    fields = dict(zip(("weights", "loc", "concentration", "axes"), longer, strict=True))
    return dataclasses.replace(fit, **fields)
