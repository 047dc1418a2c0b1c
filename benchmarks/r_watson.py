"""Runs the R package watson, where Rscript finds it. All times are taken inside R."""

import contextlib
import shutil
import subprocess
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

_DESCRIBE = 'cat("watson", format(packageVersion("watson")), "with", extSoftVersion()[["BLAS"]])'
_PROLOGUE = """
arguments <- commandArgs(trailingOnly = TRUE)
number <- as.numeric(arguments[-1])
values <- readBin(arguments[1], "double", file.size(arguments[1]) / 8)
invisible(loadNamespace("watson"))
seconds <- function(work) {
  began <- Sys.time()
  force(work)
  as.numeric(Sys.time() - began, units = "secs")
}
answer <- function(...) writeBin(as.numeric(c(...)), arguments[1])
"""
_FROM_LABELS = """
table <- matrix(values, number[1], byrow = TRUE)
x <- table[, -1]
k <- max(table[, 1]) + 1
start <- list(diag(k)[table[, 1] + 1, ])
time <- seconds(fit <- watson::watson(x, k, start = start, maxiter = number[2], converge = FALSE))
answer(time, fit$weights, fit$kappa_vector, fit$mu_matrix)
"""
_DEFAULT = """
x <- matrix(values, number[1], byrow = TRUE)
set.seed(number[3])
time <- seconds(fit <- watson::watson(x, number[2]))
answer(time, fit$weights, fit$kappa_vector, fit$mu_matrix)
"""
_REPEATED = """
x <- matrix(values, number[1], byrow = TRUE)
set.seed(number[3])
spent <- 0
fits <- c()
while (spent <= number[4]) {
  spent <- spent + seconds(fit <- try(watson::watson(x, number[2]), silent = TRUE))
  if (inherits(fit, "try-error")) next
  one <- c(spent, fit$weights, fit$kappa_vector, fit$mu_matrix)
  fits <- c(fits, length(one), one)
  if (isTRUE(logLik(fit) > number[5] && max(abs(fit$kappa_vector)) < 1e8)) break
}
answer(fits)
"""
_MANY_STARTS = """
x <- matrix(values, number[1], byrow = TRUE)
set.seed(number[3])
fit <- function(k) try(watson::watson(x, k, nruns = number[2]), silent = TRUE)
answer(seconds(lapply(number[-(1:3)], fit)))
"""
_GROUPS = """
rows <- matrix(values, ncol = number[2], byrow = TRUE)
groups <- lapply(seq(0, nrow(rows) - 1, number[1]), function(i) rows[i + seq_len(number[1]), ])
time <- seconds(kappa <- sapply(groups, function(x) watson::watson(x, 1)$kappa_vector))
answer(time, kappa)
"""
_SAMPLE = """
method <- c("acg", "tinflex")[number[3]]
draw <- function() watson::rmwat(number[1], 1, number[2], matrix(values), method = method)
answer(min(replicate(2, seconds(draw()))))
"""
_SAMPLER_PATIENCE = 30  # seconds, for work that we do in under one


class Fit(NamedTuple):
    seconds: float
    weights: np.ndarray
    loc: np.ndarray
    concentration: np.ndarray


def describe() -> str | None:
    """The package's version and R's BLAS, or None if R or the package is missing."""
    if shutil.which("Rscript") is None:
        return None
    result = subprocess.run(["Rscript", "-e", _DESCRIBE], capture_output=True, text=True)
    return None if result.returncode else result.stdout


def _run(
    program: str, values: np.ndarray, *numbers: float, timeout: int | None = None
) -> np.ndarray:
    with tempfile.TemporaryDirectory() as folder:
        data, script = Path(folder, "values"), Path(folder, "program.R")
        np.asarray(values, float).tofile(data)
        script.write_text(_PROLOGUE + program)
        command = ["Rscript", script, data, *map(str, numbers)]
        subprocess.run(command, capture_output=True, check=True, timeout=timeout)
        return np.fromfile(data)


def _as_fit(answer: np.ndarray, dim: int) -> Fit:
    size = (len(answer) - 1) // (dim + 2)
    (seconds,), weights, kappa, loc = np.split(answer, [1, 1 + size, 1 + 2 * size])
    return Fit(seconds, weights, loc.reshape(size, dim), kappa)


def fit_from_labels(x: np.ndarray, labels: np.ndarray, num_iter: int) -> Fit:
    """R counts the fit of the labelled classes as its first iteration."""
    answer = _run(_FROM_LABELS, np.column_stack([labels, x]), len(x), num_iter + 1)
    return _as_fit(answer, x.shape[1])


def default_fit(x: np.ndarray, num_components: int, seed: int) -> Fit | None:
    """The default call, which has one random start, or None if it stops with an error."""
    try:
        return _as_fit(_run(_DEFAULT, x, len(x), num_components, seed), x.shape[1])
    except subprocess.CalledProcessError:
        return None


def repeated_fits(x: np.ndarray, size: int, seed: int, budget: float, goal: float) -> list[Fit]:
    """Default calls in turn, until `budget` seconds are spent or R's log-likelihood passes `goal`.

    Each fit's `seconds` is the total so far.
    """
    rest, fits = _run(_REPEATED, x, len(x), size, seed, budget, goal), []
    while len(rest):
        one, rest = np.split(rest[1:], [int(rest[0])])
        fits.append(_as_fit(one, x.shape[1]))
    return fits


def many_starts(x: np.ndarray, sizes: Iterable[int], num_starts: int, seed: int) -> float:
    """The seconds to fit each number of components."""
    return _run(_MANY_STARTS, x, len(x), num_starts, seed, *sizes)[0]


def fit_groups(x: np.ndarray) -> tuple[float, np.ndarray]:
    """The seconds for a loop of single fits over (groups, rows, p), and each group's κ."""
    answer = _run(_GROUPS, x, *x.shape[1:])
    return answer[0], answer[1:]


def time_samplers(loc: np.ndarray, kappa: float, num_draws: int) -> np.ndarray:
    """Seconds for the ACG sampler and for the Tinflex one; NaN if one fails or does not end."""
    times = np.full(2, np.nan)
    for which in range(2):
        with contextlib.suppress(subprocess.SubprocessError):
            arguments = loc, num_draws, kappa, which + 1
            (times[which],) = _run(_SAMPLE, *arguments, timeout=_SAMPLER_PATIENCE)
    return times
