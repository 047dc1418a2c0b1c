import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import numpyro_watson as nw

DIPS = np.array([0.0, 30, 60, 74, 80, 90])


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit, lambda f: jax.vmap(f, (0, None))])
def test_a_vertical_hole_weights_by_the_secant_of_the_dip(wrap, dtype, tol):
    poles, down = -3 * nw.from_dip_direction(40.0, DIPS.astype(dtype)), np.array([0, 0, 2], dtype)
    weights = wrap(nw.terzaghi_weights)(poles, down)
    assert weights.dtype == dtype
    assert_allclose(weights, 1 / np.cos(np.radians(DIPS.clip(max=75))), rtol=tol(2e-6, 1e-14))


def test_a_curved_hole_has_a_line_for_each_plane():
    lines = nw.from_trend_plunge(0, [90, 30, 5])
    assert_allclose(nw.terzaghi_weights([0, 0, 1], lines, blind_zone=10), [1, 2, 5.75877], 1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"line": np.zeros(3)}, "line"), ({"blind_zone": 0.0}, "blind_zone must be above 0")],
)
def test_bad_input_is_named_or_gives_nan_when_traced(options, message):
    options = {"x": np.eye(3), "line": np.ones(3)} | options
    with pytest.raises(ValueError, match=message):
        nw.terzaghi_weights(**options)
    assert np.isnan(jax.jit(nw.terzaghi_weights)(**options)).all()
