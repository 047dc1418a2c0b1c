"""A saved result does all that the first did, and a bad file is refused by name."""

import json
import os
import pickle
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from samples import mixture

import numpyro_watson as nw

KEY = jax.random.key(0)
X, LABELS, _ = mixture(3, [30.0, 60.0], (60, 40))
STORED = Path(__file__).parent / "stored"


@pytest.fixture
def path(tmp_path):
    nw.save(tmp_path / "fit.npz", nw.fit_watson(X))
    return tmp_path / "fit.npz"


def test_a_loaded_fit_predicts_resumes_and_prints(path, dtype):
    nw.save(path, fit := nw.fit_mixture(KEY, X, 2, init=LABELS, max_iter=1, tol=0))
    loaded = nw.load(path)
    assert (repr(loaded), type(loaded.loc), loaded.loc.dtype) == (repr(fit), type(fit.loc), dtype)
    assert_array_equal(loaded.predict(X), LABELS)
    resumed, expected = (nw.fit_mixture(KEY, X, 2, init=start) for start in (loaded, fit))
    assert_array_equal(resumed.concentration, expected.concentration)
    with np.load(path, allow_pickle=False) as arrays:
        assert json.loads(arrays["header"].item())["version"] == 4
        assert_array_equal(arrays["loc"], fit.loc)


def test_float64_keeps_its_digits_while_x64_is_off(path):
    jax.config.update("jax_enable_x64", True)
    try:
        nw.save(path, fit := nw.fit_mixture(KEY, X, 2, init=LABELS))
    finally:
        jax.config.update("jax_enable_x64", False)
    loaded = nw.load(path)
    assert loaded.loc.tobytes() == np.asarray(fit.loc).tobytes()
    assert_array_equal(loaded.predict(X), LABELS)
    assert_allclose(nw.fit_mixture(KEY, X, 2, init=loaded).bic, np.asarray(fit.bic), rtol=1e-4)


@pytest.mark.filterwarnings("ignore::FutureWarning")  # ArviZ 0.23 announces its successor
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_a_loaded_posterior_goes_to_arviz(path):
    stored = pickle.loads((STORED / "format_3.pickle").read_bytes())
    for posterior in stored["posteriors"].values():
        nw.save(path, posterior)
        assert repr(nw.load(path)) == repr(posterior)
        weights = nw.load(path).to_arviz().posterior["weights"]
        assert_array_equal(weights, posterior.samples["weights"])


def test_a_failed_write_leaves_the_old_file_and_no_other(path, monkeypatch):
    def fill_the_disk(file, **arrays):
        file.write(b"PK")
        raise OSError(28, "No space left on device")

    before, fit = path.read_bytes(), nw.load(path)
    monkeypatch.setattr(np, "savez", fill_the_disk)
    with pytest.raises(OSError, match=r"No space.*fit\.npz"):
        nw.save(path, fit)
    assert (path.read_bytes(), list(path.parent.iterdir())) == (before, [path])


@pytest.mark.skipif(os.name != "posix", reason="links and modes")
def test_a_link_and_a_private_mode_survive(path):
    path.chmod(0o600)
    (link := path.with_name("link")).symlink_to(path)
    nw.save(link, nw.fit_bingham(X))
    assert (link.is_symlink(), path.stat().st_mode & 0o777) == (True, 0o600)
    assert nw.load(path).family == "bingham"


def test_a_file_that_is_cut_short_or_foreign_is_refused_by_name(path):
    whole = path.read_bytes()
    flipped = bytearray(whole)
    flipped[whole.index(b"loc.npy") + 160] ^= 1  # in its values
    np.savez(path, loc=np.ones(3))
    cut = [whole[:size] for size in (0, 3, 100, len(whole) // 2, len(whole) - 1)]
    for content in [*cut, flipped, path.read_bytes(), pickle.dumps(1), b"gene,a,b"]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=r"fit\.npz is cut short"):
            nw.load(path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 5, "kind": "Unknown"}, "has version 5.*newer"),
        ({"format": "other"}, "no file from"),
        ({"kind": "this.s"}, "no file from"),
        ({"kind": "dict"}, "no file from"),
        ({"parts": {"loc": {"kind": "numpy"}}}, "no file from"),
    ],
)
def test_a_header_can_name_only_our_results(path, change, message):
    arrays = dict(np.load(path))
    np.savez(path, **arrays | {"header": json.dumps(json.loads(arrays["header"].item()) | change)})
    with pytest.raises(ValueError, match=rf"fit\.npz .*{message}"):
        nw.load(path)
    assert "this" not in sys.modules


def test_what_cannot_be_saved_is_named(path):
    fit = nw.load(path)
    for call, message in [
        (lambda: nw.save(fit, path), "path must be a file's name"),
        (lambda: nw.save(path, fit.distribution), "result must be a fit"),
        (lambda: nw.save(path.parent, fit), "is a folder"),
        (lambda: jax.jit(lambda fit: nw.save(path, fit))(fit), "is traced"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
