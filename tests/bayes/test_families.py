"""Bingham and complex posteriors, beyond what test_every_family.py asks of each family."""

import jax
import numpy as np
import numpyro
import pytest
from monte_carlo import assert_mean
from numpyro.infer import MCMC, NUTS
from samples import complex_axes, complex_watson, oval

import numpyro_watson as nw

pytestmark = [pytest.mark.slow, pytest.mark.optimised]

KEY = jax.random.key(0)


@pytest.mark.release
@pytest.mark.filterwarnings("ignore::FutureWarning")  # ArviZ 0.23 announces its successor
@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
@pytest.mark.parametrize(("deviations", "is_oval"), [((0.3, 0.08), True), ((0.15, 0.15), False)])
def test_arviz_prefers_bingham_for_an_oval_set_alone(deviations, is_oval):
    import arviz

    x = oval(deviations, 100)
    loo = {
        family: arviz.loo(
            nw.sample_posterior(KEY, x, 1, family=family, progress_bar=False).to_arviz(x),
            pointwise=True,
        )
        for family in ("watson", "bingham")
    }
    table = arviz.compare(loo)
    is_clear = abs(table["elpd_diff"].iloc[1]) > 2 * table["dse"].iloc[1]
    assert (table.index[0] == "bingham" and is_clear) == is_oval


@pytest.mark.release
def test_two_ovals_have_a_thousand_effective_draws_of_every_summary():
    x = np.concatenate([oval((0.3, 0.08), 100, seed) for seed in (0, 1)])
    posterior = nw.sample_posterior(KEY, x, 2, family="bingham", progress_bar=False)
    assert posterior.converged
    sizes = [int(line[48:56]) for line in posterior.summary().splitlines()[2:]]
    assert (len(sizes), min(sizes) > 1000) == (10, True)


def test_a_latent_complex_axis_has_its_exact_posterior(capsys):
    z, uniform = complex_watson(complex_axes(2), 3.0, 4), nw.ComplexWatson(np.eye(2)[0] + 0j, 0.0)

    def model():
        numpyro.sample("z", nw.ComplexWatson(numpyro.sample("loc", uniform), 3.0), obs=z)

    mcmc = MCMC(NUTS(model), num_warmup=300, num_samples=3000, progress_bar=False)
    mcmc.run(KEY)
    # At p = 2, sin² about the scatter matrix's top eigenvector is a truncated exponential.
    values, vectors = np.linalg.eigh(z.T @ z.conj())
    rate, sin2 = 3 * np.ptp(values), abs(mcmc.get_samples()["loc"] @ vectors[:, 0].conj()) ** 2
    assert_mean(np.asarray(sin2, float), 1 / rate - 1 / np.expm1(rate))
    nw.print_summary(mcmc)
    cone = nw.summarize_axes(mcmc.get_samples(group_by_chain=True)["loc"], prob=0.9).cone_degrees
    assert f"{cone:.3g}°" in capsys.readouterr().out
