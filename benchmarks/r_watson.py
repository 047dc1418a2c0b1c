"""Runs the R package watson, where Rscript finds it."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from numpyro_watson.geometry import log_sphere_area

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
cat(sprintf("%.17g", c(as.numeric(Sys.time() - began, units = "secs"), fit$L)))
"""


def describe() -> str | None:
    """The package's version and R's BLAS, or None if R or the package is missing."""
    if shutil.which("Rscript") is None:
        return None
    result = subprocess.run(["Rscript", "-e", _DESCRIBE.strip()], capture_output=True, text=True)
    return None if result.returncode else result.stdout


def time_fit(x: np.ndarray, labels: np.ndarray, num_iter: int) -> tuple[float, float]:
    """Seconds inside R, and the log-likelihood with the sphere's area put back."""
    with tempfile.TemporaryDirectory() as folder:
        data, script = Path(folder, "table"), Path(folder, "fit.R")
        np.column_stack([labels, x]).astype(float).tofile(data)
        script.write_text(_FIT)
        # R counts the fit of the labelled classes as its first iteration.
        command = ["Rscript", script, data, *map(str, (*x.shape, num_iter + 1))]
        output = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
    seconds, log_likelihood = map(float, output.split()[-2:])
    return seconds, log_likelihood - len(x) * float(log_sphere_area(x.shape[1]))
