from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpy_em
import numpyro
import numpyro.distributions as dist
import pytest
import samples
from monte_carlo import SIGMAS, assert_mean, run
from numpy.testing import assert_allclose
from numpyro.handlers import seed, trace
from numpyro.infer import (
    NUTS,
    SVI,
    Predictive,
    Trace_ELBO,
    autoguide,
    init_to_value,
    log_likelihood,
)
from numpyro.infer.util import log_density
from samples import random_axes, sine, watson
from scipy import stats
from scipy.special import logsumexp

import numpyro_watson as nw

KEY = jax.random.key(0)
X, LABELS, LOC = samples.mixture(3, (30.0, 60.0), (600, 400))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["auto", "bipolar", "girdle"])
@pytest.mark.release
def test_the_default_prior_is_the_stated_law_in_draws_density_and_under_nuts(kind, dtype):
    prior = nw.ConcentrationPrior(30, kind)
    law = stats.norm(0, 2.5) if kind == "auto" else stats.halfnorm(0, 2.5)
    sign = -1 if kind == "girdle" else 1
    kappa = np.asarray(prior.sample(KEY, (5000,)), float)
    u = sign * np.arcsinh(kappa / 30)
    assert stats.kstest(u, law.cdf).pvalue > 1e-5
    assert_allclose(prior.log_prob(kappa), law.logpdf(u) - np.log(np.hypot(30, kappa)), rtol=1e-5)
    draws = run(NUTS(lambda: numpyro.sample("kappa", prior), target_accept_prob=0.95))["kappa"]
    assert_mean(law.cdf(sign * np.arcsinh(draws / 30))[:, None] ** [1, 2], [1 / 2, 1 / 3])


@pytest.mark.parametrize(("kind", "sign"), [("auto", 1), ("bipolar", 1), ("girdle", -1)])
def test_the_default_prior_serves_wherever_a_numpyro_law_does(kind, sign):
    prior, levels = nw.ConcentrationPrior(3, kind), np.array([0.01, 0.4, 0.99])
    u = {"auto": levels, "bipolar": (1 + levels) / 2, "girdle": levels / 2}[kind]
    kappa = 3 * np.sinh(stats.norm(0, 2.5).ppf(u))
    assert_allclose(prior.icdf(levels), kappa, rtol=1e-4)
    assert_allclose(prior.cdf(kappa), levels, rtol=1e-4)
    mixture = dist.MixtureSameFamily(dist.Categorical(jnp.array([0.3, 0.7])), prior.expand([2]))
    assert_allclose(mixture.log_prob(kappa), prior.log_prob(kappa), rtol=1e-5)
    assert dist.biject_to(prior.support).sign == sign


@pytest.mark.parametrize("kappa", [-1e5, 8.0, 1e5])
def test_one_components_likelihood_is_the_sum_over_rows(kappa, tol):
    loc = random_axes(5)
    x = watson(loc, kappa, 200)
    expected = kappa * (x @ loc) ** 2 - numpy_em.log_normalizer(5, kappa)
    draws = {"loc": loc[None], "concentration": np.array([kappa])}
    whole = log_likelihood(nw.watson_model, draws, 3 * x)["x"]
    assert_allclose(whole, [expected.sum()], atol=tol(0.02, 1e-7))
    each = log_likelihood(nw.watson_model, draws, x, pointwise=True)["x"]
    assert_allclose(each[0], expected, atol=tol(1e-3, 1e-9))


@pytest.mark.parametrize("components", [(), (1,)], ids=["watson_model", "mixture_model"])
def test_one_components_gradient_does_not_touch_the_rows(components):
    model = nw.mixture_model if components else nw.watson_model
    values = {"loc": LOC[0].reshape(*components, 3), "concentration": np.full(components, 5.0)}

    def cost(x):
        gradient = jax.grad(lambda v: log_density(model, (x, *components), {}, v)[0])
        return jax.jit(gradient).lower(values).compile().cost_analysis()["flops"]

    assert cost(np.tile(X[:600], (100, 1))) == pytest.approx(cost(X[:600]), rel=0.05)


def test_a_mixtures_likelihood_matches_numpy(tol):
    weights, kappa = np.array([0.3, 0.7]), np.array([25.0, -10.0])
    draws = {"weights": weights[None], "loc": LOC[None], "concentration": kappa[None]}
    expected = logsumexp(numpy_em.log_joint(X, weights, LOC, kappa), axis=1)
    assert_allclose(
        log_likelihood(nw.mixture_model, draws, X, 2)["x"][0], expected, atol=tol(1e-4, 1e-12)
    )


@pytest.mark.slow
def test_predictive_draws_follow_their_parameters():
    prior = Predictive(nw.watson_model, num_samples=200)(KEY, shape=(100, 4))
    t = np.einsum("dnp,dp->dn", prior["x"], prior["loc"]) ** 2
    errors = t.mean(axis=1) - nw.kummer_ratio(0.5, 2, prior["concentration"])
    assert abs(errors.mean()) < SIGMAS * stats.sem(errors) < 0.01
    draws = {
        "weights": np.array([[0.2, 0.8]]),
        "loc": np.eye(3)[None, :2],
        "concentration": np.full((1, 2), 500.0),
    }
    x = Predictive(nw.mixture_model, draws)(KEY, None, 2, shape=(4000, 3))["x"]
    assert abs(np.mean(x[0, :, 0] ** 2 > 0.5) - 0.2) < SIGMAS * np.sqrt(0.16 / 4000)


@pytest.mark.parametrize(
    ("x", "kind"),
    [
        (watson(LOC[0], 10.0, 300), "bipolar"),
        (watson(LOC[0], -30.0, 300), "girdle"),
        (watson(LOC[0], 10.0, 8), "auto"),
        (np.tile(watson(np.eye(30)[0], 15.0, 14), (2, 1)), "bipolar"),
        (X[:8] * [1, 1, 0], "bipolar"),
        (X[:8, :2], "bipolar"),
    ],
)
def test_auto_keeps_only_the_signs_that_are_in_doubt(x, kind):
    assert trace(seed(nw.watson_model, 0)).get_trace(x)["concentration"]["fn"].kind == kind


@pytest.mark.slow
@pytest.mark.release
def test_minibatch_svi_finds_the_mixture():
    model = partial(nw.mixture_model, kind="bipolar", subsample_size=100)
    start = {"loc": samples.unit(LOC + 0.2), "concentration": np.full(2, 5.0)}
    guide = autoguide.AutoNormal(model, init_loc_fn=init_to_value(values=start))
    optimiser = numpyro.optim.Adam(lambda step: 0.03 * 0.998**step)
    result = SVI(model, guide, optimiser, Trace_ELBO()).run(KEY, 2500, X, 2, progress_bar=False)
    found, expected = guide.median(result.params), numpy_em.fit_mixture(X, LABELS, 30)
    # One posterior deviation, from the 400 rows of the smaller component.
    assert_allclose(found["concentration"], expected.concentration, rtol=400**-0.5)
    assert_allclose(found["weights"], expected.weights, atol=0.5 / 1000**0.5)
    assert np.all(sine(found["loc"], expected.loc) < (400 * 60) ** -0.5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x": np.where(np.arange(1000)[:, None] == 7, np.nan, X)}, "x contains NaN.*row 7"),
        ({"x": X * (np.arange(1000) != 3)[:, None]}, "row of zeros.*row 3"),
        ({"x": X[0]}, "x must have shape"),
        ({"x": X[:1]}, "x has only 1 rows"),
        ({"kind": "cap"}, "kind must be one of"),
        ({"loc_prior": nw.ProjectiveUniform(4)}, r"loc_prior must have event shape \(3,\)"),
        ({"weights_prior": dist.Dirichlet(np.ones(3))}, "weights_prior must have event shape"),
        ({"concentration_prior": 5.0}, "must be a NumPyro distribution"),
        ({"concentration_prior": dist.Normal(), "kind": "girdle"}, "allows a sign"),
    ],
)
def test_bad_input_is_named_before_sampling(options, message):
    arguments = {"x": X, "num_components": 2} | options
    with pytest.raises(ValueError, match=message):
        nw.mixture_model(**arguments)
    with pytest.raises(ValueError, match=message):
        nw.sample_posterior(KEY, **arguments)
    with pytest.raises(ValueError, match=message):
        run(nw.MixtureGibbs(), **arguments)


def test_drawing_rows_needs_their_shape():
    with pytest.raises(ValueError, match="pass shape="):
        nw.watson_model()


def test_a_bad_traced_row_gives_no_density():
    values = {"weights": jnp.array([0.5, 0.5]), "loc": LOC, "concentration": jnp.ones(2)}
    density = jax.jit(lambda x: log_density(nw.mixture_model, (x, 2), {}, values)[0])
    assert np.isfinite(density(X))
    assert np.isnan(density(jnp.asarray(X).at[3].set(0)))
