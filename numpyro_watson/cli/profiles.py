"""A matrix's rows as unit vectors. Once they are centred, a cosine is a correlation."""

import math
from argparse import Namespace
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import softmax

from numpyro_watson.cli.parser import DEFAULT_GROUPS
from numpyro_watson.io import Matrix
from numpyro_watson.io.messages import listed

_ROWS_PER_GROUP = 10  # a small table gets fewer groups by default
_LARGE_COUNT = 1000


class Profiles(NamedTuple):
    x: np.ndarray
    rows: list[str]
    columns: list[str]
    notes: list[str]
    table: pd.DataFrame  # the file's own columns, for every row
    is_used: np.ndarray  # which of those rows are in x
    candidates: list[int]
    gappy: np.ndarray | None  # the rows of x before their gaps were filled, if they had any


def as_profiles(matrix: Matrix, arguments: Namespace) -> Profiles:
    values, rows, columns, notes = matrix
    table, notes, centre = matrix.table, list(notes), not arguments.no_centre
    if arguments.transpose:
        values, rows, columns = values.T, columns, rows
        table = pd.DataFrame(values, columns=columns)
        table.insert(0, "name", rows, allow_duplicates=True)
    if arguments.log or arguments.pseudocount is not None:
        values = _logarithms(values, rows, columns, arguments.pseudocount, notes)
    elif np.nanmin(values) >= 0 and np.nanmax(values) > _LARGE_COUNT and not (values % 1 > 0).any():
        notes.append("The values look like counts; for their logarithms, pass --pseudocount 1.")
    if len(columns) < 2 + centre:
        raise ValueError(
            "centred rows of two columns all share one axis; pass --no-centre"
            if len(columns) == 2
            else "--transpose needs at least two rows"
        )

    high, low = np.fmax.reduce(values, axis=1), np.fmin.reduce(values, axis=1)
    is_used = high > low if centre else np.maximum(high, -low) > 0
    if not is_used.any():
        raise ValueError("every row is empty or flat")
    x = values[is_used]
    x /= np.maximum(high, -low)[is_used, None]  # so that no square overflows
    is_gap = np.isnan(x)
    notes.append(f"Each row is {'centred and ' * centre}scaled to unit length.")
    if gaps := is_gap.sum():
        rows_with_gaps = is_gap.any(axis=1).sum()
        notes.append(f"{gaps} empty cells in {rows_with_gaps} rows were estimated from the others.")
        gappy, x = x, fill_gaps(x, np.zeros(len(x), int), centre, arguments.seed).expected
    else:
        gappy, x = None, unit_profiles(x, centre)
    names = np.array(rows, object)
    if not is_used.all():
        unused = names[~is_used]
        notes.append(f"{len(unused)} empty or flat rows were left out: {listed(unused, 5)}.")
    sizes = arguments.groups or [int(np.clip(len(x) // _ROWS_PER_GROUP, 1, DEFAULT_GROUPS))]
    if not 1 <= min(sizes) <= max(sizes) <= len(x):
        raise ValueError(f"--groups must be from 1 to the number of rows, {len(x)}")
    return Profiles(x, names[is_used].tolist(), columns, notes, table, is_used, sizes, gappy)


def _logarithms(
    values: np.ndarray, rows: list[str], columns: list[str], added: float | None, notes: list[str]
) -> np.ndarray:
    if added is not None and not 0 < added < np.inf:
        raise ValueError("--pseudocount must be a positive number")
    shifted = values + (added or 0)
    if (is_bad := shifted <= 0).any():
        i, j = np.unravel_index(is_bad.argmax(), is_bad.shape)
        advice = "; for counts, pass --pseudocount 1" * bool(values[i, j] == 0)
        raise ValueError(
            f"logarithms need positive values, but {rows[i]}, {columns[j]} is "
            f"{values[i, j]:g}{advice}"
        )
    notes.append("Logarithms are taken" + (f", after adding {added:g}." if added else "."))
    return np.log(shifted, out=shifted)


# Fills a table's empty cells by multiple imputation, under a mixture of normal factor models.
#
# In each group, a row is its own scale times W z + ε, with standard normal z and ε, plus its own
# level if the rows are to be centred. A filler that ignores the other rows, such as the row's mean,
# loosens every group. The conditional mean tightens them. Draws of a row's group and of its gaps do
# neither.

_MAX_FACTORS = 30  # and at most half the columns, or half the root of a group's rows
_WARMUP = 10  # iterations of stochastic EM
_MAX_PAIRS = 12  # of opposite draws for each row, each from one more iteration
_LEVEL_LOADING = 1e4  # so large that a row's level is free
_LEAST_NOISE = 1e-6  # a variance, for rows whose own is one
# The groups are fitted to about this many cells, and draws add about this many more to the table.
_TRAINING_CELLS, _DRAWN_CELLS = 2**18, 2**23
_PIECE = 1024  # rows at a time


class Filled(NamedTuple):
    """A table's rows, completed as `unit_profiles`."""

    expected: np.ndarray  # (n, p), with each gap's conditional mean
    draws: np.ndarray  # the whole rows, and then several completions of each of the others
    weight: np.ndarray  # of those draws, which total one for each row


class _Group(NamedTuple):
    loadings: np.ndarray  # W (p, r)
    log_weight: float


def fill_gaps(x: np.ndarray, labels: np.ndarray, centre: bool, seed: int) -> Filled:
    """Complete rows (n, p) that are not flat, where NaN marks a gap. EM starts from `labels`."""
    rng, has_gap = np.random.default_rng(seed % 2**32), np.isnan(x).any(axis=1)
    x = x - centre * np.nanmean(x, axis=1, keepdims=True)
    x /= np.sqrt(np.nanmean(x**2, axis=1, keepdims=True))
    training = rng.permutation(len(x))[: max(_TRAINING_CELLS // x.shape[1], _PIECE)]
    chain, gappy = _stochastic_em(x[training], labels[training], centre, rng), x[has_gap]
    num_pairs = int(np.clip(_DRAWN_CELLS // (2 * gappy.size), 1, _MAX_PAIRS))
    pieces, draws = np.split(gappy, range(_PIECE, len(gappy), _PIECE)), [x[~has_gap]]
    x[has_gap] = 0
    for groups in islice(chain, _WARMUP, _WARMUP + num_pairs):
        found = (_draw(piece, groups, centre, rng) for piece in pieces)
        mean, _, in_group, error = map(np.concatenate, zip(*found, strict=True))
        x[has_gap] += mean
        draws += [in_group + error, in_group - error]
    weight = np.repeat([1, 0.5 / num_pairs], [len(draws[0]), 2 * num_pairs * len(gappy)])
    return Filled(unit_profiles(x, centre), unit_profiles(np.concatenate(draws), centre), weight)


def unit_profiles(x: np.ndarray, centre: bool) -> np.ndarray:
    """Centre whole rows if asked, and scale them to unit length, in place."""
    x -= centre * x.mean(axis=1, keepdims=True)
    x /= np.sqrt(np.einsum("ij,ij->i", x, x))[:, None]
    return x


def _stochastic_em(
    x: np.ndarray, labels: np.ndarray, centre: bool, rng: np.random.Generator
) -> Iterator[list[_Group]]:
    """Alternate between each group's principal components, and draws of the labels and gaps."""
    whole = np.nan_to_num(x)
    while True:
        groups = [_principal(whole[labels == k], centre, rng) for k in np.unique(labels)]
        yield groups
        _, labels, in_group, error = _draw(x, groups, centre, rng)
        whole = in_group + error


def _principal(x: np.ndarray, centre: bool, rng: np.random.Generator) -> _Group:
    """Fit one factor model to whole rows, by probabilistic principal components."""
    num_rows, dim = x.shape
    x = unit_profiles(x, centre) * np.sqrt(dim / num_rows)
    rank = max(min(_MAX_FACTORS, dim // 2, math.isqrt(num_rows) // 2), 1)
    axes = rng.normal(size=(dim, min(2 * rank + 2, dim)))
    for _ in range(2):  # steps of subspace iteration
        axes, roots, _ = np.linalg.svd(x.T @ np.linalg.qr(x @ axes)[0], full_matrices=False)
    variances = roots[:rank] ** 2
    noise = max((dim - variances.sum()) / (dim - centre - rank), _LEAST_NOISE)
    loadings = axes[:, :rank] * np.sqrt(np.maximum(variances / noise - 1, 0))
    return _Group(np.c_[loadings, np.full(dim, centre * _LEVEL_LOADING)], np.log(num_rows))


def _draw(
    x: np.ndarray, groups: list[_Group], centre: bool, rng: np.random.Generator
) -> tuple[np.ndarray, ...]:
    """Return the rows' conditional means, a drawn label, the means in that group, and an error."""
    is_seen, seen = ~np.isnan(x), np.nan_to_num(x)
    counts, fits, logits = is_seen.sum(axis=1) - centre, [], []
    for loadings, log_weight in groups:
        dim, rank = loadings.shape
        outer = (loadings[:, :, None] * loadings[:, None]).reshape(dim, -1)
        lower = np.linalg.cholesky(np.eye(rank) + (is_seen @ outer).reshape(-1, rank, rank))
        root = np.linalg.inv(lower)  # of the covariance of each row's z, at unit scale
        whitened = np.einsum("nij,nj->ni", root, seen @ loadings)
        variance = np.maximum(np.sum(seen**2, 1) - np.sum(whitened**2, 1), _LEAST_NOISE) / counts
        log_volume = np.log(np.diagonal(lower, 0, 1, 2)).sum(axis=1)
        logits.append(log_weight - log_volume - counts / 2 * np.log(variance))
        z = np.einsum("nij,mni->mnj", root, [whitened, rng.normal(size=whitened.shape)])
        fits.append((*z, np.sqrt(variance)[:, None]))
    labels = np.argmax(np.array(logits) + rng.gumbel(size=(len(groups), len(x))), axis=0)
    (mean, in_group), error = np.zeros((2, *x.shape)), rng.normal(size=x.shape)
    for k, share in enumerate(softmax(logits, axis=0)):
        (z, z_error, scale), loadings, own = fits[k], groups[k].loadings, labels == k
        mean += (share[:, None] * z) @ loadings.T
        in_group[own] = z[own] @ loadings.T
        error[own] = scale[own] * (z_error[own] @ loadings.T + error[own])
    return np.where(is_seen, x, mean), labels, np.where(is_seen, x, in_group), ~is_seen * error
