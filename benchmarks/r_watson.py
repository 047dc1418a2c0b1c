"""Runs the R package watson, where Rscript finds it."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import numpy_em
from scipy.special import logsumexp

_DESCRIBE = """
cat("watson", format(packageVersion("watson")), "with", extSoftVersion()[["BLAS"]])
"""
_FIT = """
arguments <- commandArgs(trailingOnly = TRUE)
size <- as.integer(arguments[-1])
values <- readBin(arguments[1], "double", size[1] * (size[2] + 1))
table <- matrix(values, size[1], byrow = TRUE)
x <- table[, -1]
k <- max(table[, 1]) + 1
membership <- diag(k)[table[, 1] + 1, ]
invisible(loadNamespace("watson"))
began <- Sys.time()
fit <- watson::watson(x, k, start = list(membership), maxiter = size[3], converge = FALSE)
seconds <- as.numeric(Sys.time() - began, units = "secs")
writeBin(c(seconds, fit$weights, fit$kappa_vector, fit$mu_matrix), arguments[1])
"""


def describe() -> str | None:
    """The package's version and R's BLAS, or None if R or the package is missing."""
    if shutil.which("Rscript") is None:
        return None
    result = subprocess.run(["Rscript", "-e", _DESCRIBE.strip()], capture_output=True, text=True)
    return None if result.returncode else result.stdout


def time_fit(x: np.ndarray, labels: np.ndarray, num_iter: int) -> tuple[float, float]:
    """Seconds inside R, and the log-likelihood of its parameters.

    That is computed here, since the figure that R reports carries its normaliser's error.
    """
    with tempfile.TemporaryDirectory() as folder:
        data, script = Path(folder, "table"), Path(folder, "fit.R")
        np.column_stack([labels, x]).astype(float).tofile(data)
        script.write_text(_FIT)
        # R counts the fit of the labelled classes as its first iteration.
        command = ["Rscript", script, data, *map(str, (*x.shape, num_iter + 1))]
        subprocess.run(command, stdout=subprocess.DEVNULL, check=True)
        size = labels.max() + 1
        (seconds,), weights, kappa, loc = np.split(np.fromfile(data), [1, 1 + size, 1 + 2 * size])
    logits = numpy_em.log_joint(x, weights, loc.reshape(size, -1), kappa)
    return seconds, logsumexp(logits, axis=1).sum()
