import pickle

import jax
import numpy as np
import numpy_em
import numpyro.distributions as dist
import pytest
import samples
from monte_carlo import mixture_density
from numpy.testing import assert_allclose, assert_array_equal
from samples import sine, watson
from scipy.special import softmax

import numpyro_watson as nw
from numpyro_watson.bayes.models.problem import are_exchangeable, set_up
from numpyro_watson.bayes.models.sites import SITES
from numpyro_watson.bayes.samplers.chains import run_chains
from numpyro_watson.bayes.samplers.sampling import assess
from numpyro_watson.bayes.samplers.starts import chain_starts
from numpyro_watson.families.components import Parameters

KEY = jax.random.key(0)
X, LABELS, LOC = samples.mixture(3, (20.0, -50.0, 60.0), (300, 200, 100))
QUICK = {"num_chains": 2, "progress_bar": False}


@pytest.fixture(scope="module")
def posterior():
    return nw.sample_posterior(KEY, X, 3)


@pytest.mark.slow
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
