"""Centred rows that were saved with few digits, against the same rows before rounding."""

import jax
import numpy as np
import pytest
import samples
import scipy.sparse
from numpy.testing import assert_allclose
from samples import sine, unit

import numpyro_watson as nw
from numpyro_watson.linalg.subspace import are_centred

KEY = jax.random.key(0)
SAVED = {
    "one decimal": lambda x: (4 * x).round(1),
    "three decimals": lambda x: x.round(3),
    "then rescaled": lambda x: unit(x.round(2)),
    "three digits": lambda x: np.char.mod("%.3g", x).astype(float),
    "half precision": lambda x: x.astype(np.float16),
}
FORMS = {"dense": np.asarray, "sparse": scipy.sparse.csr_array, "chunks": lambda x: np.split(x, 2)}


def centred(dim, kappas=(10.0, 15.0, 25.0)):
    x = samples.mixture(dim, kappas, (150, 100, 50))[0]
    return x - x.mean(axis=1, keepdims=True)


@pytest.mark.parametrize("dim", [3, 12, 200])
@pytest.mark.parametrize("saved", SAVED)
def test_rounding_is_recognised_in_few_rows_or_many(saved, dim, dtype):
    x = unit(SAVED[saved](centred(dim))).astype(dtype)
    assert are_centred(x, np.ones(300))
    assert are_centred(x, np.arange(300) < max(20, dim))


@pytest.mark.parametrize("saved", SAVED)
def test_rounded_rows_get_the_caps_of_exact_ones(saved, dtype):
    x = centred(12)
    rounded = SAVED[saved](x).astype(dtype)
    for fit in (nw.fit_watson, lambda x: nw.fit_mixture(KEY, x, 3)):
        found, exact = fit(rounded), fit(x)
        assert not found.degenerate
        assert_allclose(found.concentration, exact.concentration, rtol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("form", [*FORMS, "jit", "complex", "sequence"])
@pytest.mark.release
def test_every_kind_of_table_gets_caps(form):
    x, weight, call = centred(12), np.arange(300) % 3, nw.fit_watson
    if form == "complex":
        x = x + 1j * np.roll(x, 1, axis=1)

    def kappa(x, **options):
        family = "complex_watson" if form == "complex" else "watson"
        options |= {"sample_weight": weight, "family": family}
        fit = nw.fit_hmm(KEY, x, 3, **options) if form == "sequence" else call(x, **options)
        return fit.concentration

    found = jax.jit(kappa) if form == "jit" else lambda x: kappa(FORMS.get(form, np.asarray)(x))
    assert_allclose(found(x.round(3)), kappa(x), rtol=0.01)


@pytest.mark.parametrize("normal", [(1, 1, 1), (1, 1, 1.02), (1, 2, 3)])
@pytest.mark.parametrize("decimals", [2, 3, 8])
def test_a_real_thin_girdle_stays_a_girdle(normal, decimals):
    x = samples.watson(unit(normal), -3000.0, 300).round(decimals)
    for fit in (nw.fit_watson(x), nw.fit_mixture(KEY, x, 1)):
        assert not fit.degenerate
        # The standard error of κ is √(2/300) of itself, and rounding widens the band by up to 5%.
        assert_allclose(fit.concentration, -3000, rtol=0.3)
        assert sine(fit.loc, normal) < 0.005
    assert not nw.fit_bingham(x).degenerate


def test_a_tight_cap_on_a_centred_axis_is_not_flagged():
    x = samples.watson(unit([1, -1, 0]), 1e6, 300)
    assert not nw.fit_watson(x).degenerate
    assert not nw.fit_bingham(x).degenerate


@pytest.mark.parametrize("decimals", [2, 16])
def test_a_law_that_can_fit_the_rounding_is_flagged(decimals, dtype):
    x = centred(8).round(decimals)
    assert nw.fit_watson(x, kind="girdle").degenerate
    assert nw.fit_bingham(x).degenerate
    assert nw.fit_bingham(np.split(x, 2)).degenerate


@pytest.mark.slow
@pytest.mark.parametrize("family", ["bingham", "angular_gaussian"])
def test_a_mixture_of_full_rank_is_flagged_and_names_the_way_on(family):
    x, labels = centred(8).round(3), np.arange(300) // 150
    with pytest.warns(UserWarning, match="coordinates within that hyperplane"):
        assert nw.fit_mixture(KEY, x, 2, family=family, init=labels).degenerate
