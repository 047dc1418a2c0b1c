"""Checks of how a table's rows divide into sequences, and the scores of rows in order."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_watson.em.markov import CONTINUES, STARTS
from numpyro_watson.fit.prediction import map_for_each, open_for
from numpyro_watson.inputs.arrays import AnyArray, concrete, real_array
from numpyro_watson.inputs.checks import require
from numpyro_watson.inputs.tables import NO_DIRECTION, are_counts, evidence_of_counts
from numpyro_watson.runtime.host import namespace, to_host
from numpyro_watson.tracing import is_traced

_NEAR = 2  # a mean weight within this factor of one


def step_kinds(lengths: Any, num_rows: int) -> tuple[AnyArray, Any]:
    """Return whether each row starts or continues a sequence, and whether `lengths` is valid.

    Only traced lengths can be invalid, since any others raise an error.
    """
    lengths = concrete(real_array("lengths", [num_rows] if lengths is None else lengths))
    if lengths.ndim != 1 or not jnp.issubdtype(lengths.dtype, jnp.integer):
        raise ValueError(
            f"lengths must hold one integer for each sequence, but has shape {lengths.shape} and "
            f"type {lengths.dtype}"
        )
    xp, total = namespace(lengths), lengths.sum(dtype=int)
    require("lengths", lengths >= 0, "is negative")
    if not is_traced(lengths) and total != num_rows:
        raise ValueError(f"lengths add up to {total}, but there are {num_rows} rows")
    firsts = xp.cumsum(lengths, dtype=int) - lengths.astype(int)
    kinds = xp.where(count_each(firsts, num_rows) > 0, STARTS, CONTINUES).astype(np.int32)
    return kinds, xp.all(lengths >= 0) & (total == num_rows)


def count_each(values: Any, size: int) -> Any:
    """Count how often each of 0 to `size` − 1 occurs among `values`, which are not negative."""
    if isinstance(values, np.ndarray):
        return np.bincount(values, minlength=size)[:size]
    return jnp.bincount(values, length=size)


def as_powers(weight: Any) -> Any:
    """Return the powers to which rows' densities are raised, given their checked weights.

    The weights' scale sets each row's evidence against the chain's, or against a cost for a change.
    Counts have a scale of their own, and so have weights near one. Any others, such as proportions
    or a power in V², are scaled to a mean of one over the rows that count.
    """
    weight = to_host(weight)
    xp, counted = namespace(weight), weight > 0
    mean = xp.sum(weight * counted) / xp.maximum(xp.sum(counted, dtype=weight.dtype), 1)
    has_scale = are_counts(evidence_of_counts(weight)) | ((mean > 1 / _NEAR) & (mean < _NEAR))
    return weight / xp.where(has_scale | (mean == 0), 1, mean)


@contextmanager
def offering_gaps() -> Iterator[None]:
    """Reword the refusal of a bad row, since to drop it would join the rows on either side."""
    try:
        yield
    except ValueError as error:
        if not any(cause in str(error) for cause in NO_DIRECTION):
            raise
        cause = str(error).replace("; drop such rows or fill their gaps", "")
        raise ValueError(f"{cause}; to bridge such rows, give them a sample_weight of 0") from None


class Scored(NamedTuple):
    """Rows in order, each with a score in each state."""

    scores: Array  # (n, K); they may be NaN in a row of weight zero
    weight: Any  # (n,)
    kinds: Any  # (n,)
    lengths_are_valid: Any

    @classmethod
    def of(
        cls,
        x: Any,
        lengths: Any,
        sample_weight: Any,
        loc: Any,
        size: int,
        function: Callable[..., Array],
        *arguments: Any,
    ) -> "Scored":
        """Check the rows against a fit's axes `loc`, and map `function` of fit/prediction.py."""
        with offering_gaps():
            source = open_for(x, loc, sample_weight, needs_rows=True)
        kinds, are_valid = step_kinds(lengths, source.shape[0])
        scores = map_for_each(source, size, function, *arguments)
        weight = np.ones(len(scores)) if source.weight is None else as_powers(source.weight)
        return cls(scores, weight.astype(scores.dtype), kinds, are_valid)

    @property
    def valid(self) -> Array:
        """False if traced input has a fault for which concrete input would raise an error."""
        has_score = jnp.isfinite(jnp.max(self.scores, axis=1)) & (self.weight < jnp.inf)
        return self.lengths_are_valid & jnp.all(
            (self.weight == 0) | (has_score & (self.weight > 0))
        )
