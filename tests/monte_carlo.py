"""Comparisons of Markov chains with exact values, in units of their standard errors."""

import jax
import numpy as np
import pytest
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC
from scipy.special import hyp1f1

SIGMAS = 4.5  # the few hundred comparisons in these tests then all hold with probability 0.998


def in_both_types(names, cases):
    """Run the cases in float32 and float64 by turns, where each in both would take too long."""
    rows = [case if "," in names else (case,) for case in cases]
    rows = [(*row, (np.float32, np.float64)[i % 2]) for i, row in enumerate(rows)]
    return pytest.mark.parametrize(f"{names}, dtype", rows, indirect=["dtype"])


def run(kernel, *arguments, num_samples=1500, **options):
    """One chain's draws, which must have no divergence."""
    mcmc = MCMC(kernel, num_warmup=500, num_samples=num_samples, progress_bar=False)
    mcmc.run(jax.random.key(0), *arguments, **options)
    assert not np.any(mcmc.get_extra_fields().get("diverging", False))
    return {name: np.asarray(value, float) for name, value in mcmc.get_samples().items()}


def standard_error(values):
    """Of the mean of (chain, draw, ...). Too few effective draws would make any check pass."""
    ess = np.minimum(np.abs(effective_sample_size(values)), values.shape[0] * values.shape[1])
    assert np.all(ess > 30)
    return values.std(axis=(0, 1)) / np.sqrt(ess)


def assert_mean(values, expected):
    """One chain's draws (draw, ...) have this mean."""
    z = (values.mean(axis=0) - expected) / standard_error(values[None])
    assert np.all(np.abs(z) < SIGMAS), z


def grid_posterior(x, log_prior, kappa, reach, centre):
    """E asinh κ and E (μ·v)² for the columns v of a frame, by quadrature over κ and μ, p ≤ 3.

    The axis runs up to the angle `reach` from `centre`, which is the frame's first column.
    """
    dim = len(centre)
    frame = np.linalg.svd([centre])[2].T
    roots, weights = np.polynomial.legendre.leggauss(120)
    angle, turn = np.meshgrid(reach * (roots + 1) / 2, np.arange(64 if dim == 3 else 2))
    turn = turn * 2 * np.pi / len(turn)
    local = np.stack([np.cos(angle), np.sin(angle) * np.cos(turn), np.sin(angle) * np.sin(turn)])
    axes = local[:dim].reshape(dim, -1).T @ frame.T
    area = (weights * np.sin(angle) ** (dim - 2)).ravel()
    log_m = np.maximum(kappa, 0) + np.log(
        hyp1f1(np.where(kappa > 0, dim / 2 - 0.5, 0.5), dim / 2, -abs(kappa))
    )
    total = np.einsum("ai,ij,aj->a", axes, x.T @ x, axes)
    log_mass = total[:, None] * kappa - len(x) * log_m + log_prior(axes[:, None], kappa)
    mass = np.exp(log_mass - log_mass.max()) * area[:, None] * np.gradient(kappa)
    mass /= mass.sum()
    return mass.sum(axis=0) @ np.arcsinh(kappa), mass.sum(axis=1) @ (axes @ frame) ** 2, frame


def assert_share(found, expected, num_trials):
    """Shares of independent trials are those expected."""
    z = (np.asarray(found) - expected) / np.sqrt(expected * (1 - expected) / num_trials)
    assert np.all(np.abs(z) < SIGMAS), found


def mixture_density(x, weights, loc, kappa):
    """On the sphere in R³."""
    return (
        (weights * np.exp(kappa * (x @ loc.T) ** 2) / hyp1f1(0.5, 1.5, kappa)).sum(-1) / 4 / np.pi
    )


def assert_coverage(shares, size):
    """Each share of `size` tables is from 92 to 98%, or within one standard error of that."""
    for share in np.ravel(shares):
        assert 0.92 - (0.92 * 0.08 / size) ** 0.5 < share < 0.98 + (0.98 * 0.02 / size) ** 0.5
