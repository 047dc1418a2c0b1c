"""Known values in a random form are read back, and a damaged file raises only ValueError."""

import contextlib
import io
import re

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from saved_files import assert_same_axes, field_table, matrix_table, pick, save

from numpyro_watson.io import read_matrix, read_orientations
from numpyro_watson.io.cells import read_bearing, read_slope, split_pair

FILES = 150
JUNK = [*'",;\t \n\r#!/°-.eE0189NSW_=\0\x85²٣', "1e999", "nan", "inf", "9" * 400, "dip", "#1.2\n"]


def saved_axes(seed):
    rng = np.random.default_rng(seed)
    rows, x, weight, decimal = field_table(rng)
    return save(rng, rows, decimal), x, weight


def saved_matrix(seed):
    rng = np.random.default_rng(seed)
    rows, *truth, decimal = matrix_table(rng)
    return save(rng, rows, decimal), *truth


def check_axes(seed):
    content, x, weight = saved_axes(seed)
    found = read_orientations(io.BytesIO(content))
    assert_same_axes(found.x, x)
    assert_array_equal(found.sample_weight, weight)


def check_matrix(seed):
    content, x, names, samples = saved_matrix(seed)
    found = read_matrix(io.BytesIO(content))
    assert_array_equal(found.x, x)
    assert (found.rows, found.columns) == (names, samples)


def check_damaged(seed):
    rng = np.random.default_rng([seed, 1])
    content = bytearray(pick(rng, [saved_axes, saved_matrix])(seed)[0])
    for _ in range(rng.integers(1, 8)):
        at = rng.integers(min(len(content), pick(rng, [60, 10_000])) + 1)
        content[at : at + pick(rng, [0, 0, 1, 1, 9, 10_000])] = pick(rng, JUNK).encode()
    columns = pick(rng, [None, None, ("strike", "dip"), ("dip/strike",), {"azimuth": "dip"}])
    with contextlib.suppress(ValueError), only_our_errors():
        found = read_orientations(io.BytesIO(content), columns=columns)
        assert np.allclose(np.linalg.norm(found.x, axis=1), 1)
        assert len(found.x) == len(found.table) > 0
    with contextlib.suppress(ValueError), only_our_errors():
        x, rows, names, _ = read_matrix(io.BytesIO(content), header=pick(rng, [None, True, False]))
        assert x.shape == (len(rows), len(names))
        assert not np.isinf(x).any()


@contextlib.contextmanager
def only_our_errors():
    """A ValueError from NumPy or pandas would name no cause."""
    try:
        yield
    except ValueError as error:
        if type(error).__name__ != "TableError" or "\n" in str(error):
            raise AssertionError(error) from error
        raise


@pytest.mark.parametrize("check", [check_axes, check_matrix, check_damaged])
def test_random_files(check):
    for seed in range(FILES):
        try:
            check(seed)
        except Exception as error:
            error.add_note(f"seed {seed}")
            raise


def test_a_random_cell_is_refused_or_holds_its_own_digits():
    rng, read = np.random.default_rng(0), 0
    for _ in range(5000):
        cell = "".join(pick(rng, "0123456789NSW /.,-°") for _ in range(rng.integers(1, 7))).strip()
        bare = re.sub(r"([NSW])\.(?!\d)", r"\1", cell).replace(",", ".")  # "N." stands for north
        digits = "".join(c for c in bare if c in "0123456789.")
        split_pair(cell, True)
        for angle in filter(None, [read_slope(cell), read_bearing(cell)]):
            if np.isfinite(angle.degrees) and any(map(str.isdigit, cell)):
                size, read = float(digits), read + 1
                turns = (360 - size) % 360, 180 + size
                assert abs(angle.degrees) in (turns if angle.is_quadrant else [size]), cell
    assert read > 1000
