"""Every family through every capability. A cell works, or is refused with its reason.

A new family adds its line to `CASES`. The toy family is in no file of the package.
"""

import dataclasses
import pickle
from collections.abc import Callable
from contextlib import nullcontext
from types import SimpleNamespace
from typing import NamedTuple

import jax
import numpy as np
import pytest
import samples
import scipy.sparse
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from matplotlib.figure import Figure
from monte_carlo import SIGMAS
from numpy.testing import assert_allclose, assert_array_equal
from numpyro.infer import Predictive, log_likelihood
from scipy import stats
from scipy.special import hyp1f1, logsumexp, softmax
from toy_family import ToyFamily

import numpyro_watson as nw
from numpyro_watson import plot
from numpyro_watson.bayes.alignment import align_ready
from numpyro_watson.bayes.sites import law_of
from numpyro_watson.estimators import WatsonMixture
from numpyro_watson.families.registry import FAMILIES

KEY, SIZES = jax.random.key(0), (180, 120)
LABELS = np.repeat([0, 1], SIZES)
GRID, AREA = samples.sphere_grid(3)


def squared_cos(x, loc):
    return abs(x @ loc.conj().T) ** 2


def watson_density(x, fit):
    kappa = fit.concentration
    return np.exp(kappa * squared_cos(x, fit.loc)) / hyp1f1(0.5, 1.5, kappa) / (4 * np.pi)


def complex_density(z, fit):
    kappa = fit.concentration
    return np.exp(kappa * squared_cos(z, fit.loc)) / hyp1f1(1, 3, kappa) / np.pi**3


def bingham_density(x, fit):
    def height(y):
        return np.exp(np.einsum("kj,kjn->nk", fit.concentration, (fit.axes @ y.T) ** 2))

    return height(x) / (AREA @ height(GRID))


def spike_density(x, fit):
    covariance = np.eye(3) + np.einsum("k,ki,kj->kij", fit.concentration, fit.loc, fit.loc)
    form = np.einsum("ni,kij,nj->nk", x, np.linalg.inv(covariance), x)
    return form**-1.5 / np.sqrt(np.linalg.det(covariance)) / (4 * np.pi)


def angular_density(x, fit):
    axes, is_complex = fit.axes, np.iscomplexobj(fit.axes)
    covariance = np.eye(3) + np.einsum("kj,kja,kjb->kab", fit.concentration, axes, axes.conj())
    form = np.einsum("ni,kij,nj->nk", x.conj(), np.linalg.inv(covariance), x).real
    height = form**-1.5 / np.sqrt(np.linalg.det(covariance).real)
    return height**2 / np.pi**3 if is_complex else height / (4 * np.pi)


def angular(*roots):
    """Draws whose factor has columns of these lengths, of which the first lies along the axis."""

    def draw(loc, size, seed):
        others = samples.random_axes((len(loc), len(roots) - 1), seed)
        return samples.angular_gaussian(np.linalg.qr(np.c_[loc, others])[0] * roots, size, seed)

    return draw


def stretched(factors):
    """Draws of normal vectors, stretched along an axis and then along the others."""

    def draw(loc, size, seed):
        basis = np.linalg.svd([loc])[2]
        lengths = np.r_[factors, np.ones(len(loc) - len(factors))]
        return samples.unit(
            np.random.default_rng(seed).normal(size=(size, len(loc))) * lengths @ basis
        )

    return draw


def oval(loc, size, seed):
    across = np.random.default_rng(seed).normal(size=(size, len(loc))) * np.linspace(
        0.3, 0.1, len(loc)
    )
    return samples.unit(np.c_[np.ones(size), across[:, 1:]] @ np.linalg.svd([loc])[2])


class Case(NamedTuple):
    draw: Callable  # (axis, rows, seed), in NumPy
    density: Callable  # (rows in three dimensions, fit): (n, K), in NumPy
    num_parameters: int  # of a component in three dimensions
    axes: Callable = samples.random_axes
    options: tuple = ()  # of the fits, where the case's name is not simply that of a family

    def table(self, dim=3, sizes=SIZES):
        loc = np.linalg.qr(self.axes((2, dim)).T)[0].T
        return np.concatenate(
            [self.draw(*each) for each in zip(loc, sizes, (1, 2), strict=True)]
        ), loc


CASES = {
    "watson": Case(
        lambda loc, *rest: samples.watson(loc, 8.0 * len(loc), *rest), watson_density, 3
    ),
    "bingham": Case(oval, bingham_density, 5),
    "complex_watson": Case(
        lambda loc, *rest: samples.complex_watson(loc, 12.0 * len(loc), *rest),
        complex_density,
        5,
        samples.complex_axes,
    ),
    "angular_gaussian": Case(angular(40, 2), angular_density, 5),
    "complex_angular_gaussian": Case(angular(20, 2), angular_density, 8, samples.complex_axes),
    "low_rank": Case(
        angular(20), angular_density, 3, options=(("family", "angular_gaussian"), ("rank", 1))
    ),
    "complex_low_rank": Case(
        angular(15),
        angular_density,
        5,
        samples.complex_axes,
        (("family", "complex_angular_gaussian"), ("rank", 1)),
    ),
    "toy": Case(stretched([15.0]), spike_density, 3),
}


class Trial:
    """A family's table, and its fit from the true labels."""

    def __init__(self, name):
        self.case = CASES[name]
        self.options = {"family": name} | dict(self.case.options)
        self.family = self.options["family"]
        self.x, self.loc = self.case.table()

    def fit(self, x=None, **options):
        options = self.options | {"init": LABELS} | options
        return nw.fit_mixture(KEY, self.x if x is None else x, 2, **options)

    def joint(self, fit, x=None):
        fit = jax.tree.map(lambda leaf: np.asarray(leaf) * np.float64(1), fit)
        return fit.weights * self.case.density(self.x if x is None else x, fit)

    def assert_as_dense(self, form, **options):
        options = {"max_iter": 4, "tol": 0} | options
        fit, plain = self.fit(form(self.x), **options), self.fit(**options)
        assert_allclose(fit.concentration, plain.concentration, rtol=2e-3)
        assert_allclose(fit.log_prob(form(self.x)), plain.log_prob(self.x), atol=5e-3)


def law(trial):
    fit = trial.fit()
    law, uniform = fit.distribution, trial.case.axes((20_000, 3), 5)
    assert (law.batch_shape, law.event_shape) == ((), (3,))
    assert_allclose(law.log_prob(-trial.x), np.log(trial.joint(fit).sum(axis=1)), atol=1e-3)
    copy = jax.jit(lambda law: law)(pickle.loads(pickle.dumps(law)))
    draws = np.asarray(copy.sample(KEY, (4000,)))
    assert np.all(law.support(draws))
    # A bounded function has the same mean over the draws as under importance weights.
    area = np.pi**3 if np.iscomplexobj(draws) else 4 * np.pi
    weighted = (
        area * trial.joint(fit, uniform).sum(1, keepdims=True) * squared_cos(uniform, trial.loc)
    )
    found = squared_cos(draws, trial.loc)
    error = np.hypot(stats.sem(weighted), stats.sem(found))
    assert np.all(abs(found.mean(axis=0) - weighted.mean(axis=0)) < SIGMAS * error)


def prediction(trial):
    fit = pickle.loads(pickle.dumps(trial.fit()))
    joint = trial.joint(fit)
    assert (fit.family, fit.converged, fit.degenerate) == (trial.family, True, False)
    assert_allclose(fit.log_prob(3 * trial.x), np.log(joint.sum(axis=1)), atol=1e-3)
    assert_allclose(fit.responsibilities(trial.x), softmax(np.log(joint), axis=1), atol=1e-3)
    assert_array_equal(fit.predict(trial.x), joint.argmax(axis=1))
    assert_allclose(fit.log_likelihood, np.log(joint.sum(axis=1)).sum(), atol=0.02)
    assert_allclose(fit.aic / 2 + fit.log_likelihood, 2 * trial.case.num_parameters + 1, atol=1e-3)


def selection(trial):
    chosen = nw.select_mixture(KEY, trial.x, [1, 2, 3], **trial.options)
    assert (chosen.family, chosen.best.family) == (trial.family,) * 2
    assert np.all(np.diag(squared_cos(trial.loc, np.asarray(chosen.best.loc))) > 0.99)
    assert_allclose(chosen.best.log_likelihood, trial.fit().log_likelihood, atol=0.05)


def another_start(trial):
    start = nw.fit_mixture(KEY, trial.x.real, 2, family="bingham", init=LABELS, max_iter=0)
    assert_allclose(trial.fit(init=start).log_likelihood, trial.fit().log_likelihood, atol=0.05)


def weights(trial):
    counts, options = np.arange(len(LABELS)) % 3, {"max_iter": 4, "tol": 0}
    fit = trial.fit(sample_weight=counts, **options)
    repeated = trial.fit(trial.x.repeat(counts, axis=0), init=LABELS.repeat(counts), **options)
    assert_allclose(fit.concentration, repeated.concentration, rtol=1e-3)
    assert_allclose(fit.bic, repeated.bic, atol=0.04)


def background(trial):
    x = np.concatenate([trial.x, trial.case.axes((100, 3), 7)])
    fit = trial.fit(x, init=np.r_[LABELS, [-1] * 100], background=True)
    area = np.pi**3 if np.iscomplexobj(x) else 4 * np.pi
    density = trial.joint(fit, x).sum(axis=1) + float(fit.background_weight) / area
    assert_allclose(fit.log_prob(x), np.log(density), atol=1e-3)
    # At the maximum, the background's weight is its mean responsibility.
    assert_allclose(np.mean(1 / area / density), 1, atol=5e-3)
    assert (fit.predict(x) == -1).any()


def chunks(trial):
    trial.assert_as_dense(lambda x: np.array_split(x, 7))


def shards(trial):
    mesh = jax.make_mesh((1,), ("rows",), axis_types=(AxisType.Auto,))  # test_shards.py has four
    trial.assert_as_dense(lambda x: jax.device_put(x, NamedSharding(mesh, PartitionSpec("rows"))))


def sparse(trial):
    trial.assert_as_dense(scipy.sparse.csr_array, max_iter=40)


def batches(trial):
    both = jax.vmap(trial.fit)(np.stack([samples.changed(trial.x, (5, 0), np.nan), trial.x]))
    assert (both.family, both.converged.tolist()) == (trial.family, [False, True])
    fits = jax.tree.map(lambda leaf: leaf[1], both), trial.fit()
    batched, plain = (np.log(trial.joint(fit).sum(axis=1)).sum() for fit in fits)  # in float64
    assert_allclose(batched, plain, atol=0.005)
    assert_allclose(both.log_likelihood[1], fits[1].log_likelihood, atol=0.02)


def fewer_rows_than_columns(trial):
    x, _ = trial.case.table(80, (14, 10))
    labels = np.repeat([0, 1], (14, 10))
    fit = trial.fit(x, init=labels, max_iter=0)
    tops = np.array([np.linalg.svd(x[labels == k])[2][0] for k in (0, 1)])
    slack = 0.05 if "rank" in trial.options else 1e-4  # Tyler's weights move the axis
    assert_allclose(np.diag(squared_cos(tops, np.asarray(fit.loc))), 1, atol=slack)
    assert_allclose(fit.distribution.log_prob(x).sum(), fit.log_likelihood, rtol=1e-4)


def shared_concentration(trial):
    kappa, apart = trial.fit(shared_concentration=True).concentration, trial.fit().concentration
    assert_array_equal(kappa[0], kappa[1])
    assert np.all((apart.min(axis=0) <= kappa[0]) & (kappa[0] <= apart.max(axis=0)))


def girdles(trial):
    assert np.all(trial.fit(kind="girdle", max_iter=0).concentration < 0)


def errors(trial):
    fit = trial.fit()
    _, cone = nw.uncertainty(trial.x, fit, prob=0.9999)
    missed = np.degrees(np.arccos(np.diag(squared_cos(trial.loc, np.asarray(fit.loc))) ** 0.5))
    assert np.all((missed < cone) & (cone < 8))


def quantile_plot(trial):
    ax = plot.quantiles(trial.x, trial.fit(), ax=Figure().subplots())
    for line, size in zip(ax.lines[:2], SIZES, strict=True):
        fitted, observed = line.get_data()
        # Kolmogorov's statistic passes 2.2 / √n with probability 1e-4.
        assert stats.ks_2samp(fitted, observed).statistic < 2.2 / size**0.5


def net_and_heat_map(trial):
    fit = trial.fit()
    ax = plot.stereonet(None, fit, ax=Figure().subplots())
    assert [text.get_text()[:6] for text in ax.get_legend().get_texts()] == ["0: κ =", "1: κ ="]
    ax = plot.heat_map(trial.x, fit, ax=Figure().subplots())
    assert ax.get_yticklabels()[0].get_text() == f"0 ({np.sum(fit.predict(trial.x) == 0)} rows)"


def estimator(trial):
    model = WatsonMixture(2, init=LABELS, **trial.options).fit(trial.x)
    assert_allclose(model.bic(trial.x), trial.fit().bic, atol=0.05)
    assert model.sample(5)[0].shape == (5, 3)


def clusters(trial):
    fit = nw.diametrical_clustering(KEY, trial.x, 2, family=trial.family)
    labels = np.asarray(fit.labels)
    tops = [np.linalg.svd(trial.x[labels == k])[1][0] ** 2 for k in (0, 1)]
    assert fit.family == trial.family
    assert_array_equal(labels, LABELS)
    assert_allclose(fit.homogeneity, sum(tops) / len(labels), rtol=1e-5)
    assert_allclose(nw.homogeneity(trial.x, labels, fit.loc), fit.homogeneity, rtol=1e-5)
    overlap = abs(np.vdot(*np.asarray(fit.loc)))
    assert_allclose(nw.separation(labels, fit.loc), -overlap, atol=1e-6)


def posterior(trial):
    x = np.concatenate([trial.x, trial.case.axes((60, 3), 7)])
    options = {"num_chains": 2, "num_warmup": 200, "num_samples": 300, "progress_bar": False}
    drawn = nw.sample_posterior(KEY, x, 2, background=True, **trial.options, **options)
    fit = trial.fit(x, init=np.r_[LABELS, [-1] * 60], background=True)
    assert (drawn.family, drawn.converged) == (trial.family, True)
    assert np.mean(drawn.predict(x) == fit.predict(x)) > 0.98
    # With this many rows, the posterior is centred near the maximum of the likelihood.
    for name in ("weights", "concentration", "background_weight"):
        draws = drawn.samples[name]
        assert np.all(abs(draws.mean((0, 1)) - getattr(fit, name)) <= draws.std((0, 1)))
    loc, cone = drawn.axes()
    assert np.all(
        np.diag(squared_cos(loc, np.asarray(fit.loc))) > np.cos(np.radians(cone / 3)) ** 2
    )
    assert np.all(np.vecdot(loc, drawn.samples["loc"]).real > 0.99)  # signs or phases are aligned
    assert f"cone of {cone[1]:.3g}°" in repr(pickle.loads(pickle.dumps(drawn)))

    draw = SimpleNamespace(**{name: value[1, 7] for name, value in drawn.samples.items()})
    density = (draw.weights * trial.case.density(x, draw)).sum(axis=1)
    density += draw.background_weight / (np.pi**3 if np.iscomplexobj(x) else 4 * np.pi)
    assert_allclose(drawn.to_arviz(x).log_likelihood["x"][1, 7], np.log(density), atol=1e-3)
    if not np.iscomplexobj(x):
        legend = plot.stereonet(x, drawn, ax=Figure().subplots()).get_legend()
        assert legend.get_texts()[-1].get_text().startswith("1: κ =")


def ready_model(trial):
    options = trial.options | {"background": True}
    prior = Predictive(nw.mixture_model, num_samples=3)(KEY, None, 2, shape=(5, 3), **options)
    assert (prior["x"].shape, prior["x"].dtype.kind) == ((3, 5, 3), trial.x.dtype.kind)
    found = log_likelihood(
        nw.mixture_model, {k: prior[k] for k in prior.keys() - {"x"}}, trial.x, 2, **options
    )
    for index, each in enumerate(found["x"]):
        law = law_of({name: value[index] for name, value in prior.items()})
        components = FAMILIES[trial.family].of(law.loc, law.kappa).law(law)
        expected = logsumexp(components.log_prob(trial.x[:, None]), b=law.weights, axis=1)
        assert_allclose(each, expected, rtol=1e-3, atol=1e-3)


def hidden_markov_model(trial):
    fit = nw.fit_hmm(KEY, trial.x, 2, init=LABELS, **trial.options)
    assert_array_equal(fit.predict(trial.x), LABELS)
    assert_allclose(fit.transition, [[179 / 180, 1 / 180], [0, 1]], atol=1e-3)
    density, forward, total = trial.joint(fit) / fit.weights, np.asarray(fit.initial, float), 0
    for row in np.asarray(density, float):
        total += np.log(forward @ row)
        forward = forward * row / (forward @ row) @ np.asarray(fit.transition, float)
    assert_allclose([fit.log_likelihood, fit.score(trial.x)], total, atol=0.02)
    assert_allclose(fit.aic / 2 + fit.log_likelihood, 2 * trial.case.num_parameters + 3, atol=1e-3)
    swapped = nw.match_components(fit, trial.loc[::-1])
    assert_array_equal(swapped.predict(trial.x), 1 - LABELS)
    assert_array_equal(nw.match_components(swapped, trial.fit()).transition, fit.transition)
    assert_array_equal(nw.segment(trial.fit(), trial.x, switch_cost=30), LABELS)


CELLS = [
    *(law, prediction, selection, another_start, weights, background, chunks, shards, sparse),
    *(batches, fewer_rows_than_columns, shared_concentration, girdles, errors, quantile_plot),
    *(net_and_heat_map, estimator, clusters, posterior, ready_model, hidden_markov_model),
]
NO_SPARSE = r"sparse matrix.*x\.toarray\(\)"
WATSONS = {
    shared_concentration: "leave it out",
    girdles: "leave it out",
    clusters: "must be one of",
}
COMPLEX = {
    sparse: NO_SPARSE,
    net_and_heat_map: "change with its phase",
    estimator: "must be one of",
}
FULL_RANK = {
    sparse: "pass a lower rank, or",
    fewer_rows_than_columns: "80 columns; pass a lower rank",
}
REFUSED = {
    "angular_gaussian": WATSONS | FULL_RANK,
    "complex_angular_gaussian": WATSONS | FULL_RANK | COMPLEX,
    "low_rank": WATSONS,
    "complex_low_rank": WATSONS | COMPLEX,
    "watson": {},
    "bingham": {
        sparse: NO_SPARSE,
        fewer_rows_than_columns: "needs at least 80 with its 80 columns",
        girdles: "leave it out",
        clusters: "family must be one of 'watson', 'complex_watson'",
    },
    "complex_watson": COMPLEX,
    "toy": {
        sparse: NO_SPARSE,
        shared_concentration: 'leave it out with family="toy"',
        girdles: 'leave it out with family="toy"',
        errors: 'family="toy" has no standard errors',
        clusters: "family must be one of",
    },
}
QUICK = law, prediction, weights, errors, quantile_plot  # which share a program


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(FAMILIES, "toy", ToyFamily)


def test_the_table_has_every_family():
    assert CASES.keys() >= FAMILIES.keys()


def marks(family, cell):
    """CI has time for two families' posteriors, and for the other slow cells of four cases."""
    if cell in QUICK:
        return [pytest.mark.slow] * family.startswith(("complex_angular", "complex_low"))
    is_left_out = "angular" in family or family.startswith("complex")
    is_left_out |= cell in (posterior, ready_model) and family not in ("watson", "bingham")
    is_left_out &= cell not in REFUSED[family]
    return [pytest.mark.slow, *[pytest.mark.release] * is_left_out]


@pytest.mark.parametrize(
    ("family", "cell"),
    [pytest.param(f, c, marks=marks(f, c), id=f"{f}-{c.__name__}") for f in CASES for c in CELLS],
)
@pytest.mark.filterwarnings("ignore::FutureWarning")  # ArviZ 0.23 announces its successor
def test_a_cell_works_or_is_refused(family, cell):
    if reason := REFUSED[family].get(cell):
        with pytest.raises(ValueError, match=reason):
            cell(Trial(family))
    else:
        cell(Trial(family))


@pytest.mark.parametrize("family", ["watson", "bingham", "complex_watson"])
def test_a_result_built_by_hand_names_any_family_but_watsons(family):
    trial = Trial(family)
    fit = trial.fit()
    fields = dataclasses.astuple(fit)[:11]
    assert_array_equal(nw.MixtureFit(*fields, family).log_prob(trial.x), fit.log_prob(trial.x))
    with nullcontext() if family == "watson" else pytest.raises(ValueError, match="family must be"):
        nw.MixtureFit(*fields).log_prob(trial.x)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_a_new_familys_posterior_is_relabelled_printed_and_kept(tmp_path):
    import arviz  # whose version 0.23 warns as it is imported

    x, options = Trial("toy").x, {"num_warmup": 150, "num_samples": 100, "progress_bar": False}
    drawn = nw.sample_posterior(KEY, x, 2, family="toy", num_chains=2, **options)
    assert drawn.converged
    assert "concentration[1]" in repr(drawn)
    # Swap the labels and the signs of every second draw.
    order = np.where(np.arange(100)[:, None] % 2, [1, 0], [0, 1])
    mixed = {name: v[:, np.arange(100)[:, None], order] for name, v in drawn.samples.items()}
    mixed |= {name: mixed[name] * (1 - 2 * order[:, :1, None]) for name in ("loc", "spike")}
    for name, value in align_ready(mixed, ToyFamily(3), True).items():
        assert_allclose(value, drawn.samples[name], atol=1e-5)

    data = drawn.to_arviz()
    assert data.posterior["spike"].dims == ("chain", "draw", "component", "coordinate")
    data.to_netcdf(tmp_path / "draws.nc")
    energy = arviz.from_netcdf(tmp_path / "draws.nc").sample_stats["energy"]
    assert_array_equal(energy, drawn.energy)
    # The kinetic energy of 7 coordinates and their potential each have a variance of about 7/2.
    assert 3.5 < drawn.energy.var() < 14
    assert arviz.plot_energy(data) is not None


def test_a_family_with_no_prior_says_so(monkeypatch):
    monkeypatch.setattr(ToyFamily, "priors", None)
    with pytest.raises(ValueError, match='family="toy" has no prior for Bayesian inference'):
        nw.sample_posterior(KEY, Trial("toy").x, 2, family="toy")
