"""How many programs a call compiles, at first and for another table."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
import samples
from numpy.testing import assert_allclose

import numpyro_watson as nw
from numpyro_watson.runtime import programs
from numpyro_watson.runtime.programs import Constant, capacity

pytestmark = pytest.mark.filterwarnings(
    "ignore::numpyro_watson.ConvergenceWarning", "ignore:.*the largest that was tried"
)

KEY, OTHER_KEY = jax.random.key(0), jax.random.key(1)
QUICK = {"num_warmup": 30, "num_samples": 30}


def outcrop(num_rows, seed=0, dim=3):
    sizes = np.diff(np.linspace(0, num_rows, 4).astype(int))
    return samples.mixture(dim, dim * np.array([10.0, 15.0, 20.0]), sizes, seed)[0]


def frequentist_calls(key, x, weight=None):
    options = {"sample_weight": weight}
    return {
        "fit_watson": lambda _: nw.fit_watson(x, **options),
        "diametrical_clustering": lambda _: nw.diametrical_clustering(key, x, 3, **options),
        "fit_mixture": lambda _: nw.fit_mixture(key, x, 3, **options),
        "select_mixture": lambda _: nw.select_mixture(key, x, range(1, 4), **options).best,
        "uncertainty": lambda fit: (nw.uncertainty(x, fit, **options), fit)[1],
        "predict": lambda fit: fit.predict(x),
    }


def count(calls, compilations):
    counts, last = {}, None
    for name, call in calls.items():
        compilations.clear()
        last = call(last)
        counts[name] = len(compilations)
    return counts


@pytest.fixture
def new_process():
    jax.clear_caches()


@pytest.mark.usefixtures("new_process")
def test_first_calls_compile_few_programs_and_later_ones_none(dtype, compilations):
    assert count(frequentist_calls(KEY, outcrop(210)), compilations) == {
        "fit_watson": 1,
        "diametrical_clustering": 4,  # the search's start, its moves, EM, and the labels
        "fit_mixture": 3,
        "select_mixture": 0,
        "uncertainty": 2,
        "predict": 1,
    }
    compilations.clear()
    for seed, num_rows in enumerate([60, 204, 217, 400], start=1):
        weight = None if seed % 2 else 1 + np.arange(num_rows) % 3
        calls = frequentist_calls(OTHER_KEY, outcrop(num_rows, seed), weight)
        assert not any(count(calls, compilations).values())


@pytest.mark.slow
@pytest.mark.parametrize(("num_rows", "dim"), [(1000, 3), (20_000, 12)])
@pytest.mark.release
def test_larger_tables_of_about_one_size_share_their_programs(num_rows, dim, compilations):
    count(frequentist_calls(KEY, outcrop(num_rows, dim=dim)), compilations)
    for size in (num_rows * 96 // 100, num_rows * 104 // 100):
        calls = frequentist_calls(OTHER_KEY, outcrop(size, 1, dim), 1 + np.arange(size) % 3)
        assert not any(count(calls, compilations).values())


@pytest.mark.usefixtures("new_process")
@pytest.mark.parametrize("sampler", ["gibbs", pytest.param("nuts", marks=pytest.mark.slow)])
def test_a_second_posterior_compiles_nothing(sampler, compilations):
    def sample(key, x, progress_bar):
        prior = nw.Watson(np.eye(3), 0.1)  # a new object each time
        options = {"sampler": sampler, "loc_prior": prior, "progress_bar": progress_bar}
        compilations.clear()
        nw.sample_posterior(key, x, 3, **options, **QUICK)
        return len(compilations)

    first, second = outcrop(210), outcrop(203, 1)
    assert 0 < sample(KEY, first, False) <= 9
    assert sample(OTHER_KEY, second, True) == 0


def test_a_first_sample_is_one_program(compilations):
    loc = np.eye(7)[0]
    nw.Watson(loc, 20.0).sample(KEY, (1,))
    compilations.clear()
    nw.Watson(loc[:5], 20.0).sample(KEY, (213,))
    assert len(compilations) == 1


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="the options are the CPU's")
def test_an_option_that_xla_does_not_know_is_left_out(monkeypatch):
    monkeypatch.setattr(programs, "_unknown_options", set())
    monkeypatch.setattr(programs, "_UNOPTIMISED", (("xla_no_such", True), *programs._UNOPTIMISED))
    assert programs.compiled(jax.numpy.negative, programs.LITTLE)(2.0) == -2
    assert programs._unknown_options == {"xla_no_such"}  # so this XLA knows the real ones


def test_a_plain_call_on_constants_works_inside_jit():
    x = outcrop(60)
    scaled = jax.jit(lambda scale: scale * nw.fit_watson(x).concentration)(2.0)
    assert_allclose(scaled, 2 * nw.fit_watson(x).concentration, rtol=1e-5)


def test_capacity_wastes_little_and_does_not_change_near_a_round_number():
    for num_rows in np.geomspace(431, 1e8, 500).astype(int):
        assert num_rows <= capacity(num_rows, 3) < 1.32 * num_rows
    for round_number in np.outer([1, 1.5, 2, 2.5, 3, 4, 5, 6, 8], [100, 1000, 10**6]).ravel():
        assert len({capacity(int(round_number * f), 3) for f in (0.95, 1, 1.05)}) == 1
    assert capacity(40, 50_000) == 43


def test_priors_share_a_program_only_if_they_are_alike():
    def tilted(slope):
        class Tilted(dist.Normal):
            def log_prob(self, value):
                return super().log_prob(value) + slope * value

        return Tilted

    one, other = tilted(1.0)(), tilted(1.0)()
    assert Constant(dist.Gamma(2.0, 0.1)) == Constant(dist.Gamma(2.0, 0.1))
    assert Constant(dist.Gamma(2.0, 0.1)) != Constant(dist.Gamma(2.0, 0.2))
    assert Constant(one) == Constant(one) != Constant(other)
    before, one.undeclared = Constant(one), 3
    assert Constant(one) != before
    one.undeclared = (number for number in ())  # which cannot be pickled
    assert Constant(one) != Constant(one)
