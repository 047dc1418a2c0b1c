"""What checked sample weights mean: counts of rows, or sampling weights of no scale."""

from typing import Any

import numpy as np

from numpyro_watson.inputs.arrays import AnyArray
from numpyro_watson.inputs.checks import check_flag, is_traced, warn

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


def check_weights_are_counts(weight: AnyArray | None, least: int, remedy: str = "") -> None:
    """Criteria, errors and tests count checked weights as rows, so a sum of one would mislead."""
    if weight is not None and not is_traced(total := weight.sum()) and total < least:
        raise ValueError(
            f"sample_weight sums to {float(total):.3g}, which is taken here as the number of "
            f"rows; scale it to the number of observations{remedy and ', or '}{remedy}"
        )


def weights_as_rows(weight: Any, sampling_weights: bool | None, least: int) -> Any:
    """Weights whose sum is the number of rows: counts themselves, or sampling weights rescaled.

    Where the user has not said which they are, any that do not look like counts give a warning.
    """
    if sampling_weights is not None and check_flag("sampling_weights", sampling_weights):
        if weight is None:
            return None
        relative = weight / weight.max()
        return relative * (relative.sum() / (relative**2).sum())  # Kish's (Σ w)² / Σ w² in all
    check_weights_are_counts(weight, least, "pass sampling_weights=True")
    if sampling_weights is not None or weight is None:
        return weight
    if not is_traced(counts := are_counts(evidence_of_counts(weight))) and not counts:
        warn(
            "sample_weight is not whole numbers, or too large to tell, yet its sum, "
            f"{float(weight.sum()):.4g}, is taken "
            "as the number of rows, so the result depends on its scale; pass "
            "sampling_weights=True for one that does not, or False if the weights are counts"
        )
    return weight
