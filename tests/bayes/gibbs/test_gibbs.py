import math
import re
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
import scipy.sparse
from monte_carlo import SIGMAS, assert_mean, grid_posterior, in_both_types, run, standard_error
from samples import random_axes, unit, watson
from scipy import stats
from scipy.integrate import cumulative_trapezoid

import numpyro_watson as nw
from numpyro_watson.bayes.problem import set_up
from numpyro_watson.bayes.samplers.gibbs.axes import sample_von_mises_fisher, update_axes
from numpyro_watson.bayes.samplers.gibbs.observations import Observations
from numpyro_watson.bayes.samplers.gibbs.sweeps import NUM_LEVELS, sample_dirichlet
from numpyro_watson.bayes.sites import SITES
from numpyro_watson.distributions.draws import uniforms
from numpyro_watson.families.watson.m_step import watsons

pytestmark = pytest.mark.optimised

KEY = jax.random.key(0)
X, _, LOC = samples.mixture(3, (15.0, -30.0), (120, 80))


def assert_watson(y, loc, kappa):
    angle = np.arctan2(samples.sine(y, loc), np.abs(np.asarray(y, float) @ loc))
    levels = np.interp(angle, *oracle.angle_law(len(loc), kappa))
    assert stats.kstest(levels, "uniform").pvalue > 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("dim", [2, 300])
@pytest.mark.parametrize("concentration", [0.0, 40.0, 1e8])
def test_von_mises_fisher_draws_have_their_law_of_angles(dim, concentration, dtype):
    mean = np.broadcast_to(random_axes(dim), (5000, dim)).astype(dtype)
    y = jax.jit(sample_von_mises_fisher)(KEY, mean, np.full(5000, concentration, dtype))
    angle = np.arctan2(samples.sine(y, mean), np.asarray(y, float) @ mean[0])
    grid = np.linspace(1e-12, min(np.pi, 10 * np.sqrt(dim / (concentration + 1))), 20_000)
    log_density = (dim - 2) * np.log(np.sin(grid)) - 2 * concentration * np.sin(grid / 2) ** 2
    cdf = cumulative_trapezoid(np.exp(log_density - log_density.max()), initial=0)
    assert stats.kstest(np.interp(angle, grid, cdf / cdf[-1]), "uniform").pvalue > 1e-5


@pytest.mark.slow
def test_the_axes_of_empty_components_follow_watson_priors_of_either_sign(dtype):
    loc, kappa = np.eye(30)[3], np.array([-1e6, -40.0, 0.0, 20.0, 1e6])
    problem = set_up(random_axes((40, 30)), 5, loc_prior=nw.Watson(loc, kappa))
    table = jax.tree.map(jnp.asarray, Observations.of(problem))
    members = jnp.zeros((5, len(table.present)))

    def chain(key):
        law = watsons(jnp.asarray(random_axes((5, 30))), jnp.ones(5))
        step = lambda law, key: (update_axes(key, problem, table, members, law), None)  # noqa: E731
        return jax.lax.scan(step, law, jax.random.split(key, 12))[0].loc

    drawn = np.asarray(jax.lax.map(chain, jax.random.split(KEY, 500)))
    for axes, concentration in zip(drawn.swapaxes(0, 1), kappa, strict=True):
        assert_watson(axes, loc, concentration)


@pytest.mark.parametrize("dim", [3, 14])
def test_scatter_matrices_follow_the_labels(dim, tol):
    x = random_axes((640, dim))
    table = Observations.of(set_up(x, 3))
    labels = np.where(table.present, np.arange(len(table.present)) % 3, -1)
    values, vectors = table.spectra(jnp.asarray(np.arange(3)[:, None] == labels, float))
    expected = np.array([x[k::3].T @ x[k::3] for k in range(3)])
    assert np.abs(vectors * values[:, None] @ vectors.mT - expected).max() < tol(3e-4, 1e-12)


@pytest.mark.slow
@pytest.mark.release
def test_sparse_rows_have_the_posterior_of_dense_ones_and_stay_sparse(monkeypatch):
    x = samples.mixture(40, (60.0, 90.0), (120, 80))[0]
    x *= abs(x) > 0.1
    options = {"num_chains": 2, "num_samples": 400, "progress_bar": False}
    dense = nw.sample_posterior(KEY, x, 2, kind="bipolar", **options)
    for kind in (scipy.sparse.csr_array, scipy.sparse.coo_array):
        monkeypatch.setattr(kind, "toarray", None)
    sparse = nw.sample_posterior(jax.random.key(1), scipy.sparse.csr_array(x), 2, **options)
    assert_same_posterior(dense.samples, sparse.samples)
    assert np.all(sparse.predict(scipy.sparse.csr_array(x)) == np.repeat([0, 1], (120, 80)))
    with pytest.raises(ValueError, match="priors allow a girdle"):
        nw.sample_posterior(KEY, scipy.sparse.csr_array(x), 2, kind="girdle", sampler="gibbs")


def assert_same_posterior(*both):
    """The first two moments of all weights, κ and axes agree."""
    first, second = (
        np.dstack([one[name].reshape(*one[name].shape[:2], -1) for name in SITES]).astype(float)
        for one in both
    )
    centre = np.mean([first, second], axis=(0, 1, 2))
    for power in (1, 2):
        one, other = (first - centre) ** power, (second - centre) ** power
        error = np.hypot(standard_error(one), standard_error(other))
        assert np.all(np.abs(np.mean(one - other, axis=(0, 1))) < SIGMAS * error)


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
@pytest.mark.release
def test_a_very_tight_component_has_its_gamma_posterior(kappa, dtype):
    x = watson(random_axes(3), kappa, 2000)
    values = np.linalg.svd(x, compute_uv=False) ** 2
    # With a flat prior and the axis integrated out, |κ| is Gamma in this limit.
    shape, rate = (2000, values[1:].sum()) if kappa > 0 else (1000, values[2])
    draws = run(nw.MixtureGibbs(), x, 1, concentration_prior=dist.Uniform(-1e7, 1e7))
    assert_mean(np.abs(draws["concentration"][:, 0]), shape / rate)


@pytest.mark.slow
@in_both_types("is_wide", [True, False])
@pytest.mark.release
def test_a_mixture_has_the_same_posterior_as_under_nuts(is_wide, dtype):
    x = samples.mixture(14, (18.0, 30.0), (400, 240))[0] if is_wide else X
    options = {
        "num_chains": 2,
        "num_samples": 600,
        "progress_bar": False,
        "weights_prior": dist.Dirichlet(np.full(2, 3.0)),
    }
    gibbs, nuts = (nw.sample_posterior(KEY, x, 2, sampler=s, **options) for s in ("gibbs", "nuts"))
    assert_same_posterior(gibbs.samples, nuts.samples)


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


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="LAPACK is the CPU's")
@pytest.mark.parametrize(("dim", "chains"), [(12, ()), (100, (4,))], ids=["parallel", "vectorized"])
def test_no_chain_hands_lapack_a_stack_of_matrices(dim, chains):
    # That call is what deadlocks, but only on some machines and versions, so read the program.
    x, _, loc = samples.mixture(dim, [300.0] * 6, [40] * 6)
    start = {"weights": np.ones(6) / 6, "loc": loc, "concentration": np.full(6, 200.0)}
    start = {name: np.broadcast_to(value, chains + value.shape) for name, value in start.items()}
    kernel, keys = nw.MixtureGibbs(), jax.random.split(KEY, chains)
    state = kernel.init(keys, 0, start, (x, 6), {})
    program = jax.jit(lambda state: kernel.sample(state, (x, 6), {})).lower(state).as_text()
    shapes = re.findall(r"custom_call @lapack.* : \(tensor<([\dx]+)xf\d+>", program)
    assert {math.prod(map(int, shape.split("x"))) for shape in shapes} == {dim**2}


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
