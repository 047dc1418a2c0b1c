"""JAX's checks of a user's own code do not trip on the package's."""

from contextlib import ExitStack

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
import samples
from numpyro.distributions import biject_to, kl_divergence
from numpyro.handlers import reparam, seed
from numpyro.infer.util import log_density

import numpyro_watson as nw
from numpyro_watson.estimators import DiametricalClustering, WatsonMixture

KEY = jax.random.key(0)
ROWS, LABELS, AXES = samples.mixture(3, (30.0, 60.0), (70, 50))
KAPPA = np.array([5.0, -3.0])


def methods(law, x):
    draws, uniform = law.sample(KEY, (2,)), nw.ProjectiveUniform(3)
    other = law if isinstance(law, nw.ComplexWatson | nw.ComplexAngularGaussian) else uniform
    summaries = law.entropy(), law.second_moment, law.variance, kl_divergence(law, other)
    return law.log_prob(x[:, None]), summaries, law.mode, abs(draws), law.support(draws)


def two_derivatives(function, at):
    def total(value):
        return sum(jnp.sum(leaf.real) for leaf in jax.tree.leaves(function(value)))

    return jax.jit(lambda at: (jax.grad(total)(at), jax.hessian(total)(at)))(at)


def watson_laws(x):
    loc, kappa = jnp.asarray(AXES), jnp.asarray(KAPPA)
    laws = nw.Watson(loc, kappa), nw.ComplexWatson(AXES * 1j, kappa)
    by_kappa = two_derivatives(lambda k: nw.Watson(loc, k).log_prob(x[:, None]), kappa)
    drawn = jax.grad(lambda k: nw.Watson(loc, k).sample(KEY)[0, 0])(kappa)
    return [methods(law, x) for law in laws], by_kappa, drawn, nw.ProjectiveUniform(3).log_prob(x)


def bingham_laws(x):
    def summaries(matrix):
        return nw.Bingham(matrix).log_prob(x), nw.Bingham(matrix).entropy()

    matrices = 4 * samples.random_axes((2, 3, 3))
    laws = nw.Bingham(matrices), nw.Bingham.from_axes(samples.frame(3)[:2], [KAPPA, -KAPPA])
    return (
        [methods(law, x) for law in laws],
        laws[1].matrix,
        two_derivatives(summaries, matrices[0]),
    )


def angular_laws(x):
    def summaries(factor):
        law = nw.AngularGaussian.from_factor(factor)
        return law.log_prob(x), law.entropy(), law.variance

    factors = 4 * samples.random_axes((2, 3, 2))
    laws = (
        nw.AngularGaussian.from_factor(factors),
        nw.ComplexAngularGaussian(samples.covariances((2,), 3, 0, True)),
    )
    return (
        [methods(law, x) for law in laws],
        laws[0].covariance,
        two_derivatives(summaries, factors[0]),
    )


def sequences(x):
    fit = nw.match_components(
        nw.fit_hmm(KEY, x, 2, family="angular_gaussian", rank=1, init=AXES), AXES
    )
    labels = nw.segment(nw.diametrical_clustering(KEY, x, 2, init=AXES), x, switch_cost=1)
    orders = nw.match_responsibilities(fit.responsibilities(x)[None])
    traced = jax.jit(lambda labels: nw.segment_statistics(labels, num_states=2))(labels)
    return fit, fit.predict(x), fit.score(x), fit.sample(KEY, 3), orders, traced


def functions(x):
    def all_of(kappa):
        ratio = nw.kummer_ratio(0.5, 1.5, kappa)
        inverses = nw.inverse_kummer_ratio(0.5, 1.5, ratio), nw.kappa_bounds(0.5, 1.5, ratio)
        convolved = nw.watson_convolve(jnp.square, 0.5, kappa, 2), nw.watson_harmonics(kappa, 2)
        return inverses, nw.log_normalizer(3, kappa), nw.log_bingham_normalizer(kappa), convolved

    angles = nw.to_strike_dip(x), nw.to_trend_plunge(x), nw.to_angle(x[:, :2])
    back = nw.from_strike_dip(angles[0][0], 30), nw.from_angle(angles[2])
    return two_derivatives(all_of, jnp.asarray(KAPPA)), angles, back


def single_fits(x):
    def both(x):
        return nw.fit_watson(x).concentration, nw.fit_bingham(x).concentration

    slope = jax.grad(lambda x: both(x)[0] + both(x)[1][1])(x)
    tests = (
        nw.bingham_test(x),
        nw.symmetry_test(x),
        nw.equality_test(KEY, x, LABELS, num_replicates=9),
    )
    return both(x), jax.vmap(both)(x.reshape(2, -1, 3)), slope, tests


def mixtures(x):
    results = []
    for family in ("watson", "bingham", "complex_watson", "complex_angular_gaussian"):
        rows = np.asarray(x) + 0.1j * np.asarray(x)[::-1] if "complex" in family else x
        fit = nw.fit_mixture(KEY, rows, 2, family=family, background=True, init=LABELS)
        unit = rows / np.linalg.norm(rows, axis=1, keepdims=True) if "complex" in family else x
        results += [
            fit,
            fit.predict(rows),
            fit.distribution.log_prob(unit),
            nw.uncertainty(rows, fit),
        ]
        results.append(jax.jit(lambda fit, rows: fit.responsibilities(rows))(fit, rows))
    return results


def searches(x):
    clusters = nw.diametrical_clustering(KEY, x, 2)
    scores = nw.homogeneity(x, LABELS, clusters.loc), nw.separation(LABELS, clusters.loc)
    scores += (nw.silhouette(x, LABELS, clusters.loc),)
    traced = jax.jit(lambda x: nw.select_mixture(KEY, x, [1, 2], kind="bipolar").best.bic)(x)
    model, centres = (
        WatsonMixture(2, random_state=0).fit(x),
        DiametricalClustering(2, random_state=0),
    )
    return clusters, scores, traced, model.sample(3), centres.fit_transform(x)


def bayesian(x):
    def charted():
        numpyro.sample("axis", nw.Watson(AXES[0], 4.0))

    posterior = nw.sample_posterior(KEY, x, 2, num_samples=100, num_warmup=50, progress_bar=False)
    sites = {name: jnp.asarray(value[0, 0]) for name, value in posterior.samples.items()}
    slope = jax.grad(lambda sites: log_density(nw.mixture_model, (ROWS, 2), {}, sites)[0])(sites)
    chart = seed(reparam(charted, {"axis": nw.AxisReparam()}), 0)
    prior = nw.ConcentrationPrior(3)
    moved = biject_to(nw.projective)(x), biject_to(prior.support)(x), prior.log_prob(x)
    return posterior.predict(x), slope, log_density(chart, (), {}, {})[0], moved


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::numpyro_watson.ConvergenceWarning")
@pytest.mark.parametrize(
    "calls",
    [searches]
    + [
        pytest.param(calls, marks=pytest.mark.release)  # the check for leaks makes tracing slow
        for calls in (
            watson_laws,
            bingham_laws,
            angular_laws,
            sequences,
            functions,
            single_fits,
            mixtures,
            bayesian,
        )
    ],
)
def test_calls_run_under_strict_promotion_and_the_check_for_leaks(calls):
    x = jnp.asarray(ROWS)
    with ExitStack() as stack:
        stack.enter_context(jax.numpy_rank_promotion("raise"))
        stack.enter_context(jax.numpy_dtype_promotion("strict"))
        stack.enter_context(jax.checking_leaks())
        results = calls(x)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(results))


def test_the_users_own_settings_hold_again_after_a_call():
    with jax.numpy_rank_promotion("raise"):
        densities = nw.Watson(AXES, KAPPA).log_prob(ROWS[:, None])
        with pytest.raises(ValueError, match="rank_promotion"):
            densities + jnp.ones(2)
