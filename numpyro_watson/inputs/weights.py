"""What checked sample weights mean: counts of rows, or sampling weights of no scale."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from numpyro_watson.inputs.checks import check_flag, is_traced

# Every float32 from 2²³ on is whole, so large weights are whole by chance. Weights are taken for
# counts only if the odds against that chance are more than this many bits.
_BITS_OF_EVIDENCE = 16


def evidence_of_counts(weight: Any) -> Any:
    """The binary places after the point that the weights could have used, or −∞ if any does.

    It adds up over the parts of a table. A weight that float32 can hold may have been one.
    """
    xp = weight.__array_namespace__()
    with np.errstate(over="ignore"):
        digits = xp.where(weight.astype(np.float32) == weight, 23, 52)
    unused = xp.maximum(digits - xp.log2(xp.maximum(weight, 1)), 0) * (weight > 0)
    return xp.sum(xp.where(weight == xp.round(weight), unused, -np.inf))


def are_counts(evidence: Any) -> Any:
    """Whether weights with this `evidence_of_counts` are taken to count rows."""
    return evidence > _BITS_OF_EVIDENCE


def counts_rows(weight: Any, sampling_weights: bool | None, least: int) -> Any:
    """Whether checked weights count rows. Unless the user has said, only whole numbers do.

    Counts that sum to under `least` are refused, since they are probably proportions.
    """
    is_sampling = sampling_weights is not None and check_flag("sampling_weights", sampling_weights)
    if weight is None:
        return np.True_
    is_count = np.bool(not is_sampling)
    if sampling_weights is None:
        is_count = are_counts(evidence_of_counts(weight))
    if not is_traced(total := weight.sum(), is_count) and is_count and total < least:
        raise ValueError(
            f"sample_weight sums to {float(total):.3g}, which is taken here as the number of "
            "rows; scale it to the number of observations, or pass sampling_weights=True"
        )
    return is_count


def weights_as_rows(weight: Any, sampling_weights: bool | None, least: int) -> Any:
    """Weights whose sum is the number of rows: counts themselves, or sampling weights rescaled."""
    is_count = counts_rows(weight, sampling_weights, least)
    if not is_traced(is_count) and is_count:
        return weight
    relative = weight / abs(weight).max()  # a traced weight that is negative must stay so
    kish = relative * (abs(relative).sum() / (relative**2).sum())  # (Σ w)² / Σ w² in all
    return jnp.where(is_count, weight, kish) if is_traced(is_count) else kish
