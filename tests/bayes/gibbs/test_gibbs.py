import subprocess
import sys

import calibration
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import oracle
import pytest
import samples
from monte_carlo import SIGMAS, assert_mean, grid_posterior, in_both_types, run, standard_error
from samples import random_axes, unit, watson
from scipy import stats

import numpyro_watson as nw
from numpyro_watson.bayes.samplers.gibbs.bingham import sample_bingham, sample_by_cholesky
from numpyro_watson.bayes.samplers.gibbs.classes import Classes, Observations
from numpyro_watson.bayes.samplers.gibbs.dirichlet import NUM_LEVELS, sample_dirichlet
from numpyro_watson.distributions.draws import uniforms

pytestmark = pytest.mark.optimised

KEY = jax.random.key(0)
X, _, LOC = samples.mixture(3, (15.0, -30.0), (120, 80))


def assert_watson(y, loc, kappa):
    angle = np.arctan2(samples.sine(y, loc), np.abs(np.asarray(y, float) @ loc))
    levels = np.interp(angle, *oracle.angle_law(len(loc), kappa))
    assert stats.kstest(levels, "uniform").pvalue > 1e-5


@pytest.mark.parametrize("kappa", [-1e6, -40.0, 0.0, 20.0, 1e6])
@pytest.mark.slow
def test_bingham_draws_of_rank_one_are_watson_whatever_the_guess(kappa, dtype):
    loc = np.eye(30)[3]
    matrix = jnp.broadcast_to(kappa * np.outer(loc, loc), (5000, 30, 30))
    assert_watson(jax.jit(sample_bingham)(KEY, matrix, random_axes((5000, 30))), loc, kappa)


@pytest.mark.slow
@pytest.mark.parametrize("dim", [3, 30])
@pytest.mark.parametrize("kappa", [-1e4, -40.0, 0.0, 20.0, 1e4])
def test_a_typical_guess_nearly_always_spares_the_eigenvectors(dim, kappa, dtype):
    loc = random_axes(dim)
    matrix = jnp.broadcast_to(kappa * np.outer(loc, loc), (5000, dim, dim))
    y = np.asarray(jax.jit(sample_by_cholesky)(KEY, matrix, watson(loc, kappa, 5000)))
    drawn = ~np.isnan(y[:, 0])
    assert drawn.mean() > 0.95
    assert_watson(y[drawn], loc, kappa)


@pytest.mark.parametrize("num_moved", [0, 5, 21, 22, 640])
@pytest.mark.parametrize("new_table", [False, True])
def test_scatter_matrices_follow_the_labels_and_the_table(num_moved, new_table, tol):
    x, labels = np.asarray(jnp.asarray(random_axes((640, 14)))), jnp.arange(640, dtype="int32") % 3
    classes = Classes.unknown(x, 3).update(Observations.of(x), labels, False)
    x = x[::-1] if new_table else x
    labels = labels.at[640 - num_moved :].set((labels[640 - num_moved :] + 1) % 3)
    expected = [x[labels == k].T @ x[labels == k] for k in range(3)]
    assert np.abs(
        classes.update(Observations.of(x), labels, False).scatter - np.array(expected)
    ).max() < tol(1e-4, 1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("alpha", [0.2, 1.0, 7.0, 1e6])
def test_dirichlet_draws_have_beta_margins(alpha, dtype):
    shape = jnp.array([alpha, 2 * alpha + 1, 0.5])
    _, (levels,) = uniforms(KEY, dtype, (50_000, NUM_LEVELS, 3))
    weights = jax.jit(jax.vmap(sample_dirichlet, (0, None)))(levels, shape)
    assert stats.kstest(weights[:, 0], stats.beta(alpha, 2 * alpha + 1.5).cdf).pvalue > 1e-5


@pytest.mark.slow
@in_both_types("dim, size", [(3, 5), (2, 5), (3, 20)])
def test_one_component_matches_grid_quadrature_across_both_signs(dim, size, dtype):
    x, centre = watson(random_axes(dim), 2.0, size), random_axes(dim, 1)
    priors = {"loc_prior": nw.Watson(centre, 1.5), "concentration_prior": dist.Normal(1, 6)}

    def log_prior(axis, kappa):
        return 1.5 * (axis @ centre) ** 2 - (kappa - 1) ** 2 / 72

    exact = grid_posterior(x, log_prior, np.linspace(-40, 40, 800), np.pi / 2, centre)
    draws = run(nw.MixtureGibbs(), x, 1, num_samples=20_000, **priors)
    assert_mean(np.arcsinh(draws["concentration"][:, 0]), exact[0])
    assert_mean((draws["loc"][:, 0] @ exact[2]) ** 2, exact[1])


@pytest.mark.slow
@pytest.mark.parametrize("kappa", [-1e6, 1e6])
def test_a_very_tight_component_has_its_gamma_posterior(kappa, dtype):
    x = watson(random_axes(3), kappa, 2000)
    values = np.linalg.svd(x, compute_uv=False) ** 2
    # With a flat prior and the axis integrated out, |κ| is Gamma in this limit.
    shape, rate = (2000, values[1:].sum()) if kappa > 0 else (1000, values[2])
    draws = run(nw.MixtureGibbs(), x, 1, concentration_prior=dist.Uniform(-1e7, 1e7))
    assert_mean(np.abs(draws["concentration"][:, 0]), shape / rate)


@pytest.mark.slow
@in_both_types("quick_sweeps", [True, False])
@pytest.mark.release
def test_a_mixture_has_the_same_posterior_as_under_nuts(quick_sweeps, dtype):
    x = samples.mixture(14, (18.0, 30.0), (400, 240))[0] if quick_sweeps else X
    options = {
        "num_chains": 2,
        "num_samples": 600,
        "progress_bar": False,
        "weights_prior": dist.Dirichlet(np.full(2, 3.0)),
    }
    features = []
    for sampler in ("gibbs", "nuts"):
        draws = nw.sample_posterior(KEY, x, 2, sampler=sampler, **options).samples
        parts = draws["weights"], draws["concentration"], draws["loc"].reshape(2, 600, -1)
        features.append(np.concatenate(parts, axis=-1, dtype=float))
    centre = np.mean(features, axis=(0, 1, 2))
    for power in (1, 2):
        gibbs, nuts = ((values - centre) ** power for values in features)
        error = np.hypot(standard_error(gibbs), standard_error(nuts))
        assert np.all(np.abs(np.mean(gibbs - nuts, axis=(0, 1))) < SIGMAS * error)


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [calibration.Case("gibbs", 2, "auto"), calibration.Case("nuts", 2, "bipolar")],
    ids=str,
)
@pytest.mark.release
def test_ranks_of_the_truth_are_uniform(case):
    # benchmarks/calibration.py is the long study.
    replicates, thinning = (150, 30) if case.sampler == "gibbs" else (50, 5)
    found, _ = calibration.ranks(case, replicates, 200, thinning)
    assert np.all(calibration.p_values(found) > 1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loc_prior": dist.ProjectedNormal(unit([1, 1, 1]))}, "ProjectiveUniform or Watson"),
        ({"weights_prior": dist.Delta(np.ones(2) / 2, event_dim=1)}, "to be Dirichlet"),
        ({"concentration_prior": dist.Poisson(5.0)}, "continuous concentration_prior"),
        ({"subsample_size": 10}, "needs all the rows"),
        ({"init_params": {"loc": LOC}}, "init_params must be a dict"),
    ],
)
def test_what_the_kernel_cannot_serve_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        run(nw.MixtureGibbs(), X, 2, **options)


SIDE_BY_SIDE = """
import sys, numpyro
numpyro.set_host_device_count(4)
import jax, numpy as np, numpyro_watson as nw
loc = np.eye(100)[:6]
x = np.asarray(nw.Watson(loc, 300.0).sample(jax.random.key(0), (200,))).reshape(-1, 100)
start = {"weights": np.ones((4, 6)) / 6, "loc": np.stack([loc] * 4)}
start["concentration"] = np.full((4, 6), 200.0)
options = {"num_chains": 4, "chain_method": sys.argv[1], "progress_bar": False}
mcmc = numpyro.infer.MCMC(nw.MixtureGibbs(), num_warmup=20, num_samples=180, **options)
mcmc.run(jax.random.key(0), x, 6, init_params=start)
# The estimate's standard error is κ √(2 / (n p)), about 1.2.
assert abs(mcmc.get_samples()["concentration"].mean() - 300) < 6
"""


@pytest.mark.slow
@pytest.mark.default_compiler
@pytest.mark.parametrize("chain_method", ["parallel", "vectorized"])
@pytest.mark.release
def test_chains_side_by_side_do_not_wait_for_one_anothers_threads(chain_method):
    # In a process of its own, since a deadlock cannot be interrupted.
    subprocess.run([sys.executable, "-c", SIDE_BY_SIDE, chain_method], check=True, timeout=900)
