"""A request that cannot fit in memory is refused by name, before anything large is made."""

import itertools
from functools import partial
from types import SimpleNamespace

import jax
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from numpyro.distributions import kl_divergence
from numpyro.handlers import seed, trace
from numpyro.infer import Predictive
from samples import mixture, random_axes

import numpyro_watson as nw
from numpyro_watson import estimators, plot
from numpyro_watson.inputs import memory

KEY = jax.random.key(0)
X, LABELS, LOC = mixture(3, (30.0, 50.0), (12, 8))
HUGE = 10**13
ENDLESS = np.broadcast_to(X[0], (HUGE, 3))
MILLION = np.broadcast_to(X[0], (10**6, 3))
WIDE = scipy.sparse.csr_array((np.ones(4), np.arange(4), np.arange(5)), shape=(4, HUGE))
ONE_LARGE_GROUP = np.maximum(np.arange(10**6) // 2, 250_000)


def many_components():
    loc, ones = random_axes((10**6, 3)), np.ones(10**6)
    return nw.MixtureFit(ones / 10**6, loc, ones, *[0] * 6)


REQUESTS = {
    "x, of shape": lambda: nw.fit_watson(ENDLESS),
    "x, of shape .* other functions need fewer rows": lambda: nw.bingham_test(ENDLESS),
    "x, with 10+ rows": lambda: nw.fit_watson(scipy.sparse.coo_array((HUGE, 3))),
    "2 components to x, with its 10+ columns": lambda: nw.fit_mixture(KEY, WIDE, 2),
    "a fit of 1000000 components": lambda: nw.diametrical_clustering(KEY, MILLION, 10**6),
    "1000000 rows and 1000000 components": lambda: many_components().responsibilities(MILLION),
    "loc's 1000000 axes": lambda: nw.separation(LABELS, MILLION),
    "num_replicates": lambda: nw.equality_test(KEY, X, LABELS, num_replicates=HUGE),
    "groups are each padded": lambda: nw.equality_test(KEY, MILLION, ONE_LARGE_GROUP),
    "a and c and kappa": lambda: nw.log_kummer(0.5, 1 + np.ones((10**6, 1)), np.ones(10**6)),
    "sample_shape": lambda: nw.Watson(LOC, 5.0).sample(KEY, (HUGE,)),
    "draws with": lambda: nw.ProjectiveUniform(HUGE).sample(KEY),
    "draw fewer": lambda: Predictive(nw.watson_model, num_samples=1)(KEY, shape=(HUGE, 3)),
    "log_prob": lambda: nw.Watson(MILLION, 5.0).log_prob(MILLION[:, None]),
    "divergences": lambda: kl_divergence(nw.Watson(MILLION, 1), nw.Watson(MILLION[:, None], 1)),
    "second_moment": lambda: nw.Watson(random_axes(10**6), 5.0).second_moment,
    "variance gives": lambda: nw.ProjectiveUniform(10**6).second_moment,
    "num_samples": lambda: nw.sample_posterior(KEY, X, 2, num_samples=HUGE),
    "num_components=1000000": lambda: nw.sample_posterior(KEY, MILLION, 10**6),
    "Gibbs kernel.*NUTS": lambda: nw.sample_posterior(
        KEY, MILLION.T, 2, sampler="gibbs", kind="girdle"
    ),
    "n_samples": lambda: estimators.WatsonMixture().fit(X).sample(HUGE),
    "more than 1000 entries": lambda: nw.select_mixture(KEY, X, itertools.count(1)),
    "bins must be at most": lambda: plot.rose(X[:, :2], bins=HUGE),
}


@pytest.mark.parametrize("message", REQUESTS)
def test_an_impossible_request_is_refused(message):
    with pytest.raises(ValueError, match=message):
        REQUESTS[message]()


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Stand-ins for the kernel's files. A machine's memory is usually read once."""
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "_host_memory", memory._host_memory.__wrapped__)

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    return write


GROUPS = {
    "a container": {"memory.max": 500_000_000},
    "a container that sees the host's path": {"membership": "0::/a/b", "memory.max": 500_000_000},
    "systemd": {
        "membership": "0::/user.slice/run.scope",
        "user.slice/memory.max": 900_000_000,
        "user.slice/run.scope/memory.max": 500_000_000,
        "other.slice/memory.max": 1000,
    },
    "SLURM, version 2, where the limit is a parent's": {
        "membership": "0::/slurm/job_7/step_0",
        "slurm/job_7/memory.max": 500_000_000,
        "slurm/job_7/step_0/memory.max": "max",
    },
    "SLURM, version 1": {
        "membership": "5:cpu,cpuacct:/\n4:memory:/slurm/uid_1/job_7\n0::/",
        "memory/memory.limit_in_bytes": 2**63 - 4096,
        "memory/slurm/uid_1/job_7/memory.limit_in_bytes": 500_000_000,
    },
}


@pytest.mark.parametrize("system", GROUPS)
def test_a_control_groups_limit_counts(system, machine, monkeypatch):
    monkeypatch.setattr(jax, "local_devices", partial(jax.devices, "cpu"))
    machine(GROUPS[system])
    with pytest.raises(ValueError, match=r"need 1\.2 GB of memory or more, and there are 0\.5 GB"):
        nw.ProjectiveUniform(3).sample(KEY, (10**8,))


@pytest.mark.parametrize(("host", "device"), [(0.9, 0.5), (0.5, 0.9)])
def test_an_array_must_fit_where_it_will_lie(host, device, machine, monkeypatch):
    machine({"memory.max": int(host * 1e9)})
    accelerator = SimpleNamespace(memory_stats=lambda: {"bytes_limit": int(device * 1e9)})
    monkeypatch.setattr(jax, "local_devices", lambda: [accelerator] * 2)
    with pytest.raises(ValueError, match=f"there are {device} GB"):
        nw.ProjectiveUniform(3).sample(KEY, (10**8,))
    with pytest.raises(ValueError, match=f"there are {host} GB"):
        nw.sample_posterior(KEY, X, 2, num_samples=10**7)


@pytest.mark.parametrize(
    "law",
    [nw.Watson(LOC[0], 5.0), nw.Bingham(np.eye(3)), nw.ProjectiveUniform(3)],
    ids=lambda law: type(law).__name__,
)
def test_shapes_need_no_memory_but_a_plain_call_does(law):
    def densities(key):
        return law.log_prob(law.sample(key, (10**6, 10**6)))

    assert jax.eval_shape(densities, KEY).shape == (10**6, 10**6)
    with pytest.raises(ValueError, match="GB of memory or more"):
        densities(KEY)


def test_labels_of_a_long_table_need_no_array_of_rows_by_components():
    x, loc = random_axes((200_001, 3)), random_axes((100, 3), 1)
    fit = nw.MixtureFit(np.full(100, 0.01), loc, np.full(100, 5.0), *[0] * 6)
    program = jax.jit(fit.predict).lower(x).compile()
    assert program.memory_analysis().temp_size_in_bytes < len(x) * len(loc) * 4 / 2
    squares = (x @ loc.T) ** 2
    for labels in (program(x), fit.predict(x)):  # which may differ where two axes tie to rounding
        assert_allclose(squares[np.arange(len(x)), labels], squares.max(axis=1), atol=1e-6)


def test_a_minibatch_is_not_charged_for_all_rows():
    def model(key):
        return trace(seed(nw.mixture_model, key)).get_trace(MILLION, 10**5, subsample_size=10)

    assert jax.eval_shape(lambda key: model(key)["x"]["value"], KEY).shape == (10, 3)
