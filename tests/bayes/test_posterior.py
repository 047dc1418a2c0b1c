import pickle

import calibration
import jax
import numpy as np
import numpy_em
import numpyro.distributions as dist
import pytest
import samples
import scipy.sparse
from monte_carlo import SIGMAS, mixture_density, standard_error
from numpy.testing import assert_allclose, assert_array_equal
from samples import sine, watson
from scipy.special import logsumexp, softmax

import numpyro_watson as nw
from numpyro_watson.bayes.problem import are_exchangeable, set_up
from numpyro_watson.bayes.samplers.chains import run_chains
from numpyro_watson.bayes.samplers.sampling import assess
from numpyro_watson.bayes.samplers.starts import chain_starts
from numpyro_watson.bayes.sites import SITES
from numpyro_watson.families.components import Parameters

KEY = jax.random.key(0)
X, LABELS, LOC = samples.mixture(3, (20.0, -50.0, 60.0), (300, 200, 100))
QUICK = {"num_chains": 2, "progress_bar": False}


@pytest.fixture(scope="module")
def posterior():
    return nw.sample_posterior(KEY, X, 3)


@pytest.mark.slow
@pytest.mark.release
def test_the_default_call_can_be_read(posterior):
    assert (posterior.sampler, posterior.converged) == ("gibbs", True)
    assert posterior.samples["loc"].shape == (4, 1000, 3, 3)
    mle = numpy_em.fit_mixture(X, LABELS, 50)
    axis, cone = posterior.axes()
    assert np.all(np.degrees(sine(axis, mle.loc)) < cone / 4)
    assert np.all(np.sum(posterior.samples["loc"] * axis, axis=-1) > 0.99)
    lines = repr(pickle.loads(pickle.dumps(posterior))).splitlines()
    assert float(lines[3].split()[1]) == pytest.approx(mle.concentration[0], rel=300**-0.5 / 2)


@pytest.mark.slow
def test_thinning_keeps_the_draws_that_numpyro_would(posterior):
    thinned = nw.sample_posterior(KEY, X, 3, thinning=7)
    for name, draws in thinned.samples.items():
        assert_array_equal(draws, posterior.samples[name][:, 12::7])


@pytest.mark.slow
def test_memberships_are_averaged_over_the_draws(posterior):
    few = jax.tree.map(lambda leaf: leaf[:, :5] if np.ndim(leaf) > 1 else leaf, posterior)
    draws = [few.samples[name].astype(float) for name in ("weights", "loc", "concentration")]
    each = [numpy_em.log_joint(X, *(d[index] for d in draws)) for index in np.ndindex(4, 5)]
    expected = softmax(each, axis=2).mean(axis=0)
    assert_allclose(few.responsibilities(X), expected, atol=1e-4)
    assert_array_equal(few.predict(X), expected.argmax(axis=1))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::FutureWarning")  # ArviZ 0.23 announces its successor
def test_arviz_reads_the_draws(posterior):
    import arviz

    data = posterior.to_arviz()
    assert data.posterior["loc"].dims == ("chain", "draw", "component", "coordinate")
    table = arviz.summary(data, round_to=4)
    assert table["r_hat"].max() < 1.02
    assert table["ess_bulk"].min() > 1000
    assert table.loc["weights[0]", "mean"] == pytest.approx(0.5, abs=0.02)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz_compares_posteriors_by_each_rows_likelihood(posterior):
    import arviz

    data = posterior.to_arviz(-2 * X)
    draw = (posterior.samples[name][1, 7].astype(float) for name in SITES)
    expected = mixture_density(X, *draw)
    assert data.log_likelihood["x"].dims == ("chain", "draw", "row")
    assert_allclose(data.log_likelihood["x"][1, 7], np.log(expected), atol=1e-4)
    assert_allclose(data.observed_data["x"], -X, atol=1e-6)
    caps = nw.sample_posterior(KEY, X, 1, **QUICK).to_arviz(X)
    assert list(arviz.compare({"one": caps, "three": data}).index) == ["three", "one"]
    for other in (X[1:], np.roll(X, 1, axis=1)):
        with pytest.raises(ValueError, match="not the table that was sampled"):
            posterior.to_arviz(other)


@pytest.mark.slow
def test_alignment_does_not_hide_equally_good_modes():
    # Three like clusters and two components: a chain joins whichever pair it starts with.
    cluster = watson(np.eye(3)[0], 60.0, 200)
    problem = set_up(np.concatenate([np.roll(cluster, k, axis=1) for k in range(3)]), 2)
    alone = np.eye(3, dtype=np.float32)[[0, 1, 0]]
    starts = Parameters(
        np.tile([1 / 3, 2 / 3], (3, 1)), np.stack([alone, alone], 1), np.tile([60.0, -50], (3, 1))
    )
    settings = QUICK | {"num_chains": 3, "chain_method": "vectorized"}
    settings |= {"num_warmup": 100, "num_samples": 300}
    posterior, faults = assess(
        problem, *run_chains(KEY, problem, "gibbs", starts, **settings), "gibbs"
    )
    assert_array_equal(posterior.modes, [0, 1, 0])
    assert not posterior.converged
    assert "different modes" in faults[0]
    assert "chains [0, 2]" in posterior.summary()


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.filterwarnings("ignore::numpyro_watson.ConvergenceWarning")
@pytest.mark.parametrize("sampler", ["gibbs", "nuts"])
@pytest.mark.release
def test_a_sparse_prior_empties_surplus_components(sampler):
    prior = dist.Dirichlet(np.full(5, 0.05))
    options = QUICK | {"weights_prior": prior, "sampler": sampler, "num_samples": 300}
    weights = np.median(nw.sample_posterior(KEY, X, 5, **options).samples["weights"], axis=(0, 1))
    assert_allclose(weights[:3], [1 / 2, 1 / 3, 1 / 6], atol=0.5 / np.sqrt(600))
    assert np.all(weights[3:] < 1 / 600)


@pytest.mark.slow
def test_components_with_their_own_priors_keep_their_places():
    prior = nw.Watson(LOC[[2, 0, 1]], 20.0)
    posterior = nw.sample_posterior(KEY, X, 3, loc_prior=prior, **QUICK)
    assert np.all(sine(posterior.axes().loc, LOC[[2, 0, 1]]) < 0.05)


def test_priors_about_one_axis_differ_if_their_concentrations_do():
    weights = dist.Dirichlet(np.ones(3))
    assert are_exchangeable(3, weights, nw.Watson(LOC[0], np.full(3, 2.0)))
    assert not are_exchangeable(3, weights, nw.Watson(LOC[0], np.arange(3.0)))


@pytest.mark.slow
def test_a_prior_that_gibbs_cannot_serve_goes_to_nuts():
    broad = nw.Watson(np.eye(3), 2.0)
    prior = dist.MixtureSameFamily(dist.Categorical(np.ones(3) / 3), broad)
    posterior = nw.sample_posterior(
        KEY, X[:300], 1, loc_prior=prior, num_chains=1, progress_bar=False
    )
    assert (posterior.sampler, posterior.converged) == ("nuts", True)
    assert sine(posterior.axes().loc, LOC[0]) < 0.05


@pytest.mark.slow
@pytest.mark.release
@pytest.mark.optimised
@pytest.mark.filterwarnings("ignore::numpyro_watson.ConvergenceWarning")  # of so few draws
def test_the_truth_has_a_uniform_rank_among_the_draws():
    # Simulation-based calibration of the default call, with tables that NumPy draws from the prior.
    rng, ranks = np.random.default_rng(0), []
    options = {"num_chains": 1, "num_warmup": 100, "num_samples": 19 * 15, "thinning": 15}

    def quantities(x, weights, loc, kappa):
        total = logsumexp(numpy_em.log_joint(x, weights, loc, kappa), axis=1).sum()
        return [total, weights @ np.arcsinh(kappa), weights @ loc[:, 0] ** 2, weights @ weights]

    for seed in range(120):
        weights, kappa = rng.dirichlet([1, 1]), 3 * np.sinh(2.5 * rng.normal(size=2))
        x, _, loc = samples.mixture(3, kappa, rng.multinomial(30, weights), 2 * seed)
        drawn = nw.sample_posterior(jax.random.key(seed), x, 2, **QUICK | options).samples
        draws = zip(*(drawn[name][0].astype(float) for name in SITES), strict=True)
        each = np.array([quantities(x, *draw) for draw in draws])
        ranks.append(np.sum(each < quantities(x, weights, loc, kappa), axis=0))
    assert np.all(calibration.p_values(np.array(ranks)) > 1e-4)


@pytest.mark.slow
def test_a_narrow_sparse_table_has_the_posterior_of_the_dense_one(posterior):
    sparse = nw.sample_posterior(KEY, scipy.sparse.csr_array(X), 3)
    found, expected = (one.samples["concentration"] for one in (sparse, posterior))
    error = np.hypot(standard_error(found), standard_error(expected))
    assert np.all(abs(np.mean(found - expected, axis=(0, 1))) < SIGMAS * error)


@pytest.mark.slow
@pytest.mark.release
@pytest.mark.optimised
def test_a_wide_sparse_girdle_is_sampled_as_a_girdle():
    x = watson(samples.random_axes(20), -50.0, 400)
    drawn = nw.sample_posterior(KEY, scipy.sparse.csr_array(x), 1, num_samples=300, **QUICK)
    fit, kappa = numpy_em.fit_mixture(x, np.zeros(400, int), 1), drawn.samples["concentration"]
    assert drawn.converged
    assert abs(kappa.mean() - fit.concentration[0]) < kappa.std()
    assert np.degrees(sine(drawn.axes().loc, fit.loc)) < drawn.axes().cone_degrees / 4


def test_centred_rows_saved_to_a_few_decimals_are_caps_or_are_refused():
    x = samples.mixture(6, (30.0, 60.0), (200, 100))[0]
    x = np.round(x - x.mean(axis=1, keepdims=True), 3)
    assert [set_up(x, size).kind for size in (1, 2)] == ["bipolar"] * 2
    assert set_up(watson(np.ones(3) / np.sqrt(3), -3000.0, 300), 1).kind == "girdle"
    for family in ("bingham", "angular_gaussian"):
        with pytest.raises(ValueError, match=r"sum to zero.*null_space"):
            nw.sample_posterior(KEY, x, 2, family=family)


@pytest.mark.slow
@pytest.mark.optimised
def test_float32_rows_give_the_posterior_of_a_covariance_whose_variances_are_far_apart():
    # A linear map of the rows maps the likelihood, so only the wide prior tells the two apart.
    normal, logs = np.random.default_rng(0).normal(size=(400, 3)), []
    for variances in ([1e4, 1e2, 1], [1e7, 1e3, 1]):
        x = np.float32(normal * np.sqrt(variances) @ samples.frame(3))
        drawn = nw.sample_posterior(KEY, x, 1, family="angular_gaussian", **QUICK)
        assert (drawn.converged, drawn.samples["axes"].dtype) == (True, np.float32)
        logs.append(np.log((1 + drawn.samples["concentration"][:, :, 0, :2]) / variances[:2]))
    # The prior's pull differs between the two by under a third of the posterior's deviation.
    deviation = logs[0].std(axis=(0, 1))
    assert np.all(abs(np.mean(logs[1] - logs[0], axis=(0, 1))) < deviation / 2)
    assert_allclose(logs[1].std(axis=(0, 1)), deviation, rtol=SIGMAS / np.sqrt(1000))
    assert not jax.config.jax_enable_x64


@pytest.mark.slow
def test_repeated_rows_are_reported():
    with pytest.warns(nw.ConvergenceWarning, match="runs to its limit"):
        nw.sample_posterior(KEY, np.tile(LOC[0], (300, 1)), 1, **QUICK)


@pytest.mark.slow
def test_a_prior_on_kappa_need_not_be_proper():
    flat = dist.ImproperUniform(dist.constraints.positive, (), ())
    posterior = nw.sample_posterior(KEY, X[:300], 1, concentration_prior=flat, **QUICK)
    kappa = posterior.samples["concentration"]
    assert abs(kappa.mean() - nw.fit_watson(X[:300]).concentration) < 0.5 * kappa.std()


@pytest.mark.slow
def test_chains_start_where_a_prior_of_wider_declared_support_has_mass():
    prior = dist.TransformedDistribution(
        dist.Gamma(2.0, 0.05), dist.transforms.AffineTransform(0.0, -1.0)
    )
    starts = chain_starts(KEY, set_up(X[:300], 1, concentration_prior=prior), 2)
    assert np.all(starts.kappa < 0)


@pytest.mark.slow
def test_too_few_draws_are_not_taken_for_modes():
    with pytest.warns(nw.ConvergenceWarning, match="too few draws"):
        posterior = nw.sample_posterior(KEY, X[:300], 1, **QUICK | {"num_samples": 3})
    assert not posterior.modes.any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"concentration_prior": dist.Poisson(30.0)}, "continuous concentration_prior"),
        ({"chain_method": "vectorised"}, "chain_method must be one of"),
        ({"thinning": 1001}, "would keep none"),
        ({"num_samples": 10**12}, "lower it, or raise thinning"),
        ({"family": "bingham", "sampler": "gibbs"}, 'needs family to be "watson"'),
        ({"family": "bingham", "loc_prior": nw.ProjectiveUniform(3)}, "matrix_prior"),
        ({"family": "bingham", "matrix_prior": dist.Normal().expand([3, 3]).to_event()}, "support"),
        ({"matrix_prior": nw.BinghamPrior(3)}, "loc_prior"),
    ],
)
def test_what_neither_sampler_takes_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        nw.sample_posterior(KEY, X, 2, **options)
