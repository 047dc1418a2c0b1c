"""Arguments other than tables: parameters, values, draws and flags."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from numpyro.distributions import kl_divergence
from samples import random_axes

import numpyro_watson as nw
from numpyro_watson import plot

KEY = jax.random.key(0)
AXES = random_axes((50, 3))
LAWS = {
    "Watson": lambda: nw.Watson(AXES[0], 5.0),
    "ProjectiveUniform": lambda: nw.ProjectiveUniform(3),
    "ConcentrationPrior": lambda: nw.ConcentrationPrior(3, "bipolar"),
}
ELEMENTWISE = {
    "watson_harmonics": lambda v: nw.watson_harmonics(v, 2),
    "log_kummer": lambda v: nw.log_kummer(0.5, 1.5, v),
    "kummer_ratio": lambda v: nw.kummer_ratio(0.5, 1.5, v),
    "log_normalizer": lambda v: nw.log_normalizer(np.int8(3), v),
    "kappa_bounds": lambda v: nw.kappa_bounds(0.5, 1.5, v).middle,
    "inverse_kummer_ratio": lambda v: nw.inverse_kummer_ratio(0.5, 1.5, v),
    "from_strike_dip": lambda v: nw.from_strike_dip(v, 30),
    "from_angle": nw.from_angle,
    "Watson": lambda v: nw.Watson([0, 0, 1], v).entropy(),
    "ConcentrationPrior": lambda v: nw.ConcentrationPrior(3, "bipolar").log_prob(v),
}
VALUES = np.array([0.25, 0.5, 0.75])


@pytest.mark.parametrize("name", ELEMENTWISE)
def test_numbers_in_any_form_give_one_answer(name):
    expected = ELEMENTWISE[name](VALUES)
    forms = [VALUES.astype(kind) for kind in ("f2", ">f4", "g", "O", jnp.bfloat16)]
    for values in [*forms, VALUES.tolist(), pd.Series(VALUES, dtype="Float64"), jnp.array(VALUES)]:
        assert_allclose(ELEMENTWISE[name](values), expected, rtol=1e-6)
    assert_array_equal(ELEMENTWISE[name](np.uint8([0, 1, 1])), ELEMENTWISE[name]([0.0, 1.0, 1.0]))


@pytest.mark.parametrize("name", ELEMENTWISE)
@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([0.5, 1j], "is complex.*row 1"),
        ([0.5, "high"], "has 'high'.*row 1"),
        ([0.5, np.ma.masked], "masked entries.*row 1"),
        ([0.5, 1e300], r"too large for float32.*enable_x64.*row 1"),
        ([0.5, 10**400], "too large"),
    ],
)
def test_numbers_that_cannot_be_read_are_named(name, values, message):
    with pytest.raises(ValueError, match=message):
        ELEMENTWISE[name](values)


def test_a_ratio_is_not_rounded_to_one():
    # At a = 1/2 and c = 3/2, 1 − g is 1/κ to within 1/κ².
    assert_allclose(nw.inverse_kummer_ratio(0.5, 1.5, 1 - 2.0**-30), 2.0**30, rtol=1e-5)
    assert_allclose(nw.kappa_bounds(0.5, 1.5, 1 - 2.0**-30).lower, 2.0**30, rtol=1e-5)
    with pytest.raises(ValueError, match=r"r must lie in \[0, 1\]"):
        nw.inverse_kummer_ratio(0.5, 1.5, 1 + 2.0**-30)


@pytest.mark.parametrize(
    ("saved", "error"),
    [(AXES.round(4), 2e-3), (np.float16(AXES), 2e-2), (AXES.astype(jnp.bfloat16), 0.1)],
    ids=["four decimals", "float16", "bfloat16"],
)
def test_unit_vectors_saved_coarsely_are_accepted(saved, error):
    expected = nw.Watson(AXES, 5.0).log_prob(AXES[::-1])
    assert_allclose(nw.Watson(saved, 5.0).log_prob(saved[::-1]), expected, atol=error)
    with pytest.raises(ValueError, match="must be finite and of unit length"):
        nw.Watson(2 * saved, 5.0)


@pytest.mark.parametrize("length", [0.0, 1e-30, 1e30, np.inf, np.nan])
def test_an_unchecked_vector_that_cannot_be_scaled_gives_nan(length):
    @jax.jit
    def results(bad):
        law, good = (nw.Watson(loc, 5.0, validate_args=False) for loc in (bad, AXES[0]))
        return (
            law.sample(KEY),
            law.log_prob(AXES[1]),
            good.log_prob(bad),
            kl_divergence(law, good),
        )

    assert all(np.isnan(result).all() for result in results(length * AXES[0]))
    if not 0 < length < np.inf:
        assert np.isnan(nw.ProjectiveUniform(3, validate_args=False).log_prob(length * AXES[0]))


@pytest.mark.parametrize("name", LAWS)
def test_sample_shapes_and_keys(name):
    law = LAWS[name]()
    assert_array_equal(law.sample(jax.random.PRNGKey(0), [np.int8(2)]), law.sample(KEY, (2,)))
    for shape in (5, (-1,), (2.5,)):
        with pytest.raises(ValueError, match="sample_shape must be"):
            law.sample(KEY, shape)


DRAWS = {"loc": AXES.reshape(1, 25, 2, 3), "concentration": np.ones((1, 25, 2))}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: nw.from_angle(30, azimuth="no"), "azimuth must be True or False"),
        (lambda: nw.to_angle([1, 0], azimuth="no"), "azimuth must be True or False"),
        (lambda: plot.rose([[1, 0]], azimuth="no"), "azimuth must be True or False"),
        (lambda: plot.contours(AXES, colorbar="no"), "colorbar must be True or False"),
        (lambda: nw.sample_posterior(KEY, AXES, 1, progress_bar="no"), "progress_bar must be"),
        (lambda: nw.Watson(AXES, 5.0).log_prob(AXES[:7]), "shapes do not broadcast: value"),
        (lambda: kl_divergence(nw.Watson(AXES, 1), nw.Watson(AXES[:7], 1)), "do not broadcast"),
        (lambda: nw.separation(np.zeros(0, int), AXES), "labels has no rows"),
        (lambda: nw.align_components(AXES), "samples must be a dict"),
        (
            lambda: nw.align_components(DRAWS | {"weights": -DRAWS["concentration"]}),
            "weights is negative",
        ),
        (lambda: jax.jit(nw.summarize_axes)(DRAWS["loc"]), "draws must be concrete"),
    ],
)
def test_faults_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_batch_of_laws_can_be_mapped_over():
    laws, x = nw.Watson(AXES[:5], np.arange(5.0)), AXES[:35].reshape(5, 7, 3)
    found = jax.vmap(lambda law, x: law.log_prob(x))(laws, x)
    assert_allclose(found, laws.log_prob(x.swapaxes(0, 1)).T, rtol=1e-5)
    found = jax.vmap(lambda law: kl_divergence(law, nw.Watson(AXES[5:9], 2.0)))(laws)
    assert_allclose(found, kl_divergence(laws, nw.Watson(AXES[5:9, None], 2.0)).T, rtol=1e-4)


def test_log_prob_can_be_exported_for_any_number_of_rows():
    rows = jax.ShapeDtypeStruct(jax.export.symbolic_shape("n, 3"), np.float32)
    log_prob = jax.jit(lambda x: nw.Watson(AXES[0], 5.0).log_prob(x))
    assert_allclose(jax.export.export(log_prob)(rows).call(np.float32(AXES)), log_prob(AXES), 1e-5)
