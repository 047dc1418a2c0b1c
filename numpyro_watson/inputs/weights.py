"""What checked sample weights mean: counts of rows, or sampling weights of no scale."""

from typing import Any

import numpy as np

from numpyro_watson.inputs.arrays import AnyArray
from numpyro_watson.inputs.checks import check_flag, is_traced, warn


def are_whole(weight: AnyArray | None) -> Any:
    """Whether the weights could be counts of rows."""
    return np.True_ if weight is None else (weight == weight.round()).all()


def check_weights_are_counts(weight: AnyArray | None, least: int, remedy: str = "") -> None:
    """Criteria, errors and tests count checked weights as rows, so a sum of one would mislead."""
    if weight is not None and not is_traced(total := weight.sum()) and total < least:
        raise ValueError(
            f"sample_weight sums to {float(total):.3g}, which is taken here as the number of "
            f"rows; scale it to the number of observations{remedy and ', or '}{remedy}"
        )


def weights_as_rows(weight: Any, sampling_weights: bool | None, least: int) -> Any:
    """Weights whose sum is the number of rows: counts themselves, or sampling weights rescaled.

    Where the user has not said which they are, fractions give a warning.
    """
    if sampling_weights is not None and check_flag("sampling_weights", sampling_weights):
        if weight is None:
            return None
        relative = weight / weight.max()
        return relative * (relative.sum() / (relative**2).sum())  # Kish's (Σ w)² / Σ w² in all
    check_weights_are_counts(weight, least, "pass sampling_weights=True")
    if sampling_weights is None and not is_traced(is_whole := are_whole(weight)) and not is_whole:
        warn(
            f"sample_weight is not whole numbers, yet its sum, {float(weight.sum()):.4g}, is taken "
            "as the number of rows, so the result depends on its scale; pass "
            "sampling_weights=True for one that does not, or False if the weights are counts"
        )
    return weight
