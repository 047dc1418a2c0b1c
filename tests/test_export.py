"""What works under ``jit`` exports for CUDA, with no call to the host and no rounded product."""

import re
from functools import partial

import jax
import jax.export
import numpy as np
import pytest
from numpyro.distributions import biject_to, kl_divergence
from numpyro.infer.util import log_density
from samples import mixture

import numpyro_watson as nw

KEY = jax.random.key(0)
X, LABELS, _ = mixture(3, [30.0, 60.0], (60, 40))
X = X.astype(np.float32)
PRIOR = np.where(np.arange(100)[:, None] % 10, 1, np.eye(2)[LABELS])


def lowered(function, platform="cuda", x=X):
    return jax.export.export(jax.jit(function), platforms=[platform])(x).mlir_module()


def precisions(text):
    products = re.findall(r"stablehlo\.dot_general .*", text)
    return {"HIGHEST, HIGHEST" in line for line in products}


def whole_law(make):
    def use(x):
        law = make(x)
        draws = law.sample(KEY, (2,))
        parts = law.log_prob(draws), law.entropy(), law.second_moment, law.variance
        return sum(abs(part).sum() for part in (*parts, kl_divergence(law, make(x[::-1]))))

    return lambda x: (jax.value_and_grad(use)(x), make(x).mode)


def fitted(x, **options):
    fit = nw.fit_mixture(KEY, x, 2, init=LABELS, **options)
    return fit, fit.predict(x), fit.responsibilities(x), fit.log_prob(x), nw.uncertainty(x, fit)


def in_order(x):
    fit = nw.fit_hmm(KEY, x, 2, init=LABELS)
    labels = nw.segment(nw.diametrical_clustering(KEY, x, 2, init=LABELS), x, switch_cost=1.0)
    statistics = nw.segment_statistics(labels, num_states=2)
    return fit.predict(x), fit.score(x), fit.sample(KEY, 5), statistics


def special(x):
    kappa, r = 10 * x[:, 0], abs(x[:, 0]) / 2 + 0.1
    parts = (
        nw.log_kummer(0.7, 2, kappa),
        nw.kummer_ratio(0.5, 2, kappa),
        nw.log_normalizer(3, kappa),
    )
    parts += nw.inverse_kummer_ratio(0.5, 2, r), *nw.kappa_bounds(0.5, 2, r)
    parts += nw.log_bingham_normalizer(x), nw.watson_harmonics(kappa, 4)
    return sum(part.sum() for part in (*parts, nw.watson_convolve(lambda c: c**2, r, kappa)))


def angles(x):
    lines = nw.from_trend_plunge(*nw.to_trend_plunge(x)), nw.from_angle(nw.to_angle(x[:, :2]))
    planes = (
        nw.from_strike_dip(*nw.to_strike_dip(x)),
        nw.from_dip_direction(*nw.to_dip_direction(x)),
    )
    return lines, planes, nw.terzaghi_weights(x, x[0])


def models(x):
    sites = {"loc": x[:2], "concentration": x[0, :2], "weights": np.full(2, 0.5)}
    matrix = biject_to(nw.BinghamPrior(3).support)(x[:4].ravel()[:10].reshape(2, 5))
    one = log_density(nw.watson_model, (X,), {}, {"loc": x[0], "concentration": x[0, 0]})[0]
    each = ({}, {"family": "bingham"}, {"family": "angular_gaussian", "rank": 1})
    sites |= {"matrix": matrix, "factor": x[:2, :, None]}
    densities = (
        log_density(nw.mixture_model, (X, 2), own, {k: sites[k] for k in ("weights", *names)})[0]
        for own, names in zip(each, (["loc", "concentration"], ["matrix"], ["factor"]), strict=True)
    )
    return one + sum(densities)


def gibbs(x):
    kernel, start = (
        nw.MixtureGibbs(),
        {"loc": x[:2], "concentration": x[0, :2], "weights": x[1, :2]},
    )
    return kernel.sample(kernel.init(KEY, 0, start, (x, 2), {}), (x, 2), {})


CALLS = {
    "special": jax.value_and_grad(special),
    "angles": angles,
    "Watson": whole_law(lambda x: nw.Watson(x[0], x[1, 0])),
    "ComplexWatson": whole_law(lambda x: nw.ComplexWatson(x[0] * 1j, x[1, 0])),
    "Bingham": whole_law(lambda x: nw.Bingham(x[:3])),
    "from_axes": whole_law(lambda x: nw.Bingham.from_axes(x[:1], x[1, :1])),
    "AngularGaussian": whole_law(lambda x: nw.AngularGaussian(np.eye(3) * x[0] ** 2)),
    "from_factor": whole_law(lambda x: nw.AngularGaussian.from_factor(x[:2].T)),
    "complex factor": whole_law(lambda x: nw.ComplexAngularGaussian.from_factor(x[:2].T * 1j)),
    "GroupedWatson": jax.grad(lambda x: nw.GroupedWatson(x[0], *x[1, :2], LABELS).log_prob(x)),
    "fit_watson": jax.value_and_grad(lambda x: nw.fit_watson(x).concentration),
    "fit_bingham": jax.value_and_grad(lambda x: nw.fit_bingham(x).concentration.sum()),
    "errors": lambda x: [nw.uncertainty(x, fit(x)) for fit in (nw.fit_watson, nw.fit_bingham)],
    "tests": lambda x: (nw.bingham_test(x), nw.symmetry_test(x), nw.equality_test(KEY, x, LABELS)),
    "scores": lambda x: (
        nw.homogeneity(x, LABELS, x[:2]),
        nw.silhouette(x, LABELS, x[:2]),
        nw.separation(LABELS, x[:2]),
    ),
    "watson": fitted,
    "bingham": partial(fitted, family="bingham"),
    "angular_gaussian": partial(fitted, family="angular_gaussian", rank=1),
    "complex_watson": lambda x: fitted(x + 1j * x[::-1], family="complex_watson"),
    "label_prior": lambda x: nw.fit_mixture(KEY, x, 2, label_prior=PRIOR).predict(x, PRIOR),
    "select_mixture": lambda x: nw.select_mixture(KEY, x, [1, 2]).best,
    "diametrical_clustering": lambda x: nw.diametrical_clustering(KEY, x, 2),
    "sequences": in_order,
    "models": jax.value_and_grad(models),
    "MixtureGibbs": gibbs,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_a_call_exports_with_every_product_at_the_highest_precision(name):
    assert False not in precisions(lowered(CALLS[name]))


def test_the_platform_is_chosen_at_lowering():
    def call(x):
        return nw.Bingham.from_axes(x[:1], x[1, :1]).log_prob(x)

    assert [precisions(lowered(call, own)) for own in ("cpu", "cuda")] == [{False}, {True}]


@pytest.mark.slow
@pytest.mark.parametrize(
    "call",
    [
        lambda x: nw.log_normalizer(3, x[:, 0]),
        lambda x: nw.watson_harmonics(x[:, 0], 4),
        lambda x: nw.Bingham(x[:3]).sample(KEY, (len(x),)),
        lambda x: nw.Watson(x[0], x[1, 0]).sample(KEY, (len(x),)),
        lambda x: jax.vmap(nw.fit_watson)(x.reshape(-1, 10, 3)),
    ],
)
def test_only_a_cpu_loops_over_pieces(call):
    x = jax.ShapeDtypeStruct((10**5, 3), np.float32)
    on_cpu, on_gpu = (lowered(call, own, x).count("stablehlo.while") for own in ("cpu", "cuda"))
    assert on_gpu < on_cpu
