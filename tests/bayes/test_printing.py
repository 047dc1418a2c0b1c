"""NumPyro's and ArviZ's summaries of a run."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import samples
from monte_carlo import mixture_density
from numpy.testing import assert_allclose
from numpyro.infer import MCMC, NUTS, Predictive

import numpyro_watson as nw
from numpyro_watson.bayes.problem import set_up
from numpyro_watson.bayes.sites import component_sites

LOC = samples.random_axes((2, 3))
SIDE_BY_SIDE = {"chain_method": "vectorized", "progress_bar": False}


def printed(capsys):
    """The words on each line, by its first. A cone's line is under its site's name and a °."""
    lines = [line.split() for line in capsys.readouterr().out.splitlines() if line.strip()]
    return {words[0] + "°" * ("°" in words[1]): words[1:] for words in lines}


@pytest.mark.slow
def test_axes_are_found_aligned_and_given_cones(capsys):
    @numpyro.handlers.reparam(config={"charted": nw.AxisReparam(LOC[0])})
    def model(kappa):
        numpyro.sample("vector", dist.Normal(np.array([-3.0, 4.0]), 0.1).to_event())
        numpyro.deterministic("copy", numpyro.sample("charted", nw.Watson(LOC[0], kappa)))
        with numpyro.plate("sites", 2):
            numpyro.sample("axis", nw.Watson(LOC, kappa))

    mcmc = MCMC(NUTS(model), num_warmup=200, num_samples=1000, num_chains=2, **SIDE_BY_SIDE)
    sides = np.sqrt(3) * np.stack([LOC, -LOC]) - 1
    start = {"vector": np.ones((2, 2)), "charted_chart": np.ones((2, 2)), "axis": sides}
    mcmc.run(jax.random.key(0), 100.0, init_params=start)
    mcmc.print_summary()
    assert float(printed(capsys)["axis[0,2]"][-1]) > 10
    nw.print_summary(mcmc)
    table = printed(capsys)
    assert {name.split("[")[0] for name in table if "[" in name} == {"axis", "charted", "vector"}
    assert max(float(table[f"axis[{k},{j}]"][-1]) for k, j in np.ndindex(2, 3)) < 1.02
    assert float(table["vector[0]"][0]) == pytest.approx(-3, abs=0.02)
    # κ sin² is exponential. With 500 effective draws, its 90% cone has a deviation of 3%.
    for name in ("axis[0]°", "axis[1]°", "charted°"):
        cone = np.degrees(np.arcsin(np.sqrt(np.log(10) / 100)))
        assert float(table[name][0][:-1]) == pytest.approx(cone, rel=4.5 * 0.03)
    nw.print_summary(mcmc, axes="copy")
    assert printed(capsys)["copy°"] == table["charted°"]
    with pytest.raises(ValueError, match="axes names 'axes', but the sites are"):
        nw.print_summary(mcmc, axes="axes")
    for options, message in [
        ({"axes": True}, "axes must be the names of sites"),
        ({"samples": [1]}, "samples must be a dict"),
        ({"axes": "k", "samples": {"k": np.ones((2, 9))}}, "no vectors"),
    ]:
        with pytest.raises(ValueError, match=message):
            nw.print_summary(mcmc, **options)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::FutureWarning")  # ArviZ 0.23 announces its successor
def test_a_gibbs_run_is_relabelled_and_read_by_arviz(capsys):
    import arviz

    x, _, loc = samples.mixture(3, (40.0, -60.0), (80, 40))
    both = np.array([[0, 1], [1, 0]])
    start = {"weights": np.full((2, 2), 0.5), "loc": loc[both]}
    start["concentration"] = np.array([40.0, -60.0])[both]
    mcmc = MCMC(nw.MixtureGibbs(), num_warmup=50, num_samples=300, num_chains=2, **SIDE_BY_SIDE)
    mcmc.warmup(jax.random.key(0), x, 2, init_params=start)
    with pytest.raises(ValueError, match="no draws yet"):
        nw.print_summary(mcmc)
    mcmc.run(jax.random.key(1), x, 2)
    nw.print_summary(mcmc)
    table = printed(capsys)
    assert max(float(table[f"{name}[0]"][-1]) for name in ("weights", "concentration")) < 1.05

    data = arviz.from_numpyro(mcmc, log_likelihood=True)
    last = {name: np.float64(value[-1]) for name, value in mcmc.get_samples().items()}
    expected = mixture_density(x, last["weights"], last["loc"], last["concentration"])
    assert_allclose(data.log_likelihood["x"][-1, -1], np.log(expected), atol=1e-4)


@pytest.mark.parametrize(
    ("family", "rank", "size"),
    [
        ("angular_gaussian", 2, 2),
        ("angular_gaussian", 2, 1),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                ("complex_angular_gaussian", 1, 2),
                ("angular_gaussian", None, 2),
                ("bingham", None, 2),
                ("complex_watson", None, 2),
            ]
        ),
    ],
)
def test_chains_that_differ_only_in_labels_and_rotations_look_mixed(family, rank, size, capsys):
    # Both chains hold noise about one draw from the prior, and the second holds it disguised.
    options, rng = {"family": family, "rank": rank}, np.random.default_rng(0)
    simulate = jax.jit(
        lambda key: Predictive(nw.mixture_model, num_samples=1)(
            key, None, size, shape=(9, 4), **options
        )
    )
    truth = {name: np.asarray(value[0]) for name, value in simulate(jax.random.key(0)).items()}
    site = next(name for name in ("factor", "matrix", "loc") if name in truth)
    noise = 1 + 1e-3 * rng.normal(size=(2, 200, *truth[site].shape))
    latent = {site: truth[site] * (noise + noise.mT if site == "matrix" else noise)}
    latent["weights"] = rng.dirichlet([200, 100][:size], (2, 200))
    if site == "loc":
        latent["loc"] /= np.linalg.norm(latent["loc"], axis=-1, keepdims=True)
        latent["concentration"] = truth["concentration"] * noise[..., 0]
    if site == "factor":
        latent[site][1] = latent[site][1] @ (samples.frame(2) if rank == 2 else [[1j]])
    for value in latent.values():
        value[1] = value[1, :, ::-1]
    record = set_up(truth["x"], size, **options).parts
    draws = latent | component_sites(jax.jit(record.components)(latent))

    mcmc = MCMC(NUTS(nw.mixture_model), num_warmup=0, num_samples=200)
    mcmc._last_state, mcmc._states, mcmc._states_flat = True, {"z": draws}, {"z": None}
    mcmc._args, mcmc._kwargs = (truth["x"], size), options
    nw.print_summary(mcmc)
    table = printed(capsys)
    rows = [name for name in table if name.startswith((site, "loc")) and "°" not in name]
    assert len(rows) >= truth[site].size
    assert np.nanmax([float(table[name][-1]) for name in rows]) < 1.05
    assert "loc[0]°" in table


def test_what_is_no_finished_run_is_named():
    with pytest.raises(ValueError, match=r"call mcmc\.run first"):
        nw.print_summary(MCMC(nw.MixtureGibbs(), num_warmup=1, num_samples=1))
    with pytest.raises(ValueError, match="must be NumPyro's MCMC, got dict"):
        nw.print_summary({})
