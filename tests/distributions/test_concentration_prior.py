"""A mixture of the priors of κ keeps both signs."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import numpyro_watson as nw


@pytest.mark.parametrize("kinds", [("bipolar", "girdle"), ("girdle", "bipolar")])
@pytest.mark.parametrize("validate", [True, False])
def test_a_mixture_of_a_cap_and_a_girdle_has_both_halves(kinds, validate, dtype):
    halves = [nw.ConcentrationPrior(3, kind, validate_args=validate) for kind in kinds]
    mixture = dist.MixtureGeneral(dist.Categorical(np.array([0.3, 0.7])), halves)
    free = np.linspace(-12, 12, 240)
    share = np.where((free > 0) == (kinds[0] == "bipolar"), 0.3, 0.7)

    def energy(value):  # as NUTS sees it
        return numpyro.infer.util.potential_energy(
            lambda: numpyro.sample("kappa", mixture), (), {}, {"kappa": value}
        )

    expected = 2 * share * stats.norm.pdf(free, scale=2.5)
    assert_allclose(np.exp(-jax.vmap(energy)(free)), expected, rtol=1e-4)
    found = np.exp(mixture.log_prob(3 * np.sinh(free))) * 3 * np.cosh(free)
    assert_allclose(found, expected, rtol=1e-4)


def test_a_mixture_of_one_sign_keeps_its_half():
    halves = [nw.ConcentrationPrior(dim, "bipolar") for dim in (3, 30)]
    assert not dist.MixtureGeneral(dist.Categorical(np.array([0.3, 0.7])), halves).support(-1.0)
