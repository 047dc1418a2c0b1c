"""Keeps a result in one ``.npz`` file, of plain arrays and a JSON header that describes them."""

import dataclasses
import json
import os
import shutil
import uuid
from pathlib import Path
from typing import Any

import jax
import numpy as np

from numpyro_watson.bayes.axis_summary import AxisSummary
from numpyro_watson.bayes.evidence import PosteriorSelection
from numpyro_watson.bayes.posterior import Posterior
from numpyro_watson.fit.hypotheses import Significance
from numpyro_watson.fit.results import BinghamFit, DiametricalFit, MixtureFit, WatsonFit
from numpyro_watson.fit.selection import MixtureSelection
from numpyro_watson.fit.uncertainty import BinghamUncertainty, Uncertainty
from numpyro_watson.runtime.results import refuse_result
from numpyro_watson.sequences.hmm import HMMFit
from numpyro_watson.sequences.segments import SegmentStatistics
from numpyro_watson.sets.find import Sets
from numpyro_watson.special.bounds import KappaBounds
from numpyro_watson.tracing import is_traced

_FORMAT, _VERSION = "numpyro-watson", 4  # versions 1 to 3 are pickles
_FITS = WatsonFit, BinghamFit, MixtureFit, DiametricalFit, HMMFit, Sets, Posterior
_SELECTIONS = MixtureSelection, PosteriorSelection
_SUMMARIES = Uncertainty, BinghamUncertainty, AxisSummary, SegmentStatistics, Significance
_KINDS = {kind.__name__: kind for kind in (*_FITS, *_SELECTIONS, *_SUMMARIES, KappaBounds)}
_CONTAINERS = {"dict": dict, "tuple": tuple, "list": list}


def save(path: str | os.PathLike[str], result: Any) -> None:
    """Write a fit, a selection, sets, a summary or a posterior to one ``.npz`` file.

    Each field is an array under its own name, so ``np.load`` reads the file too. An older file at
    `path` is replaced only once the new one is whole. No suffix is added to the name.

    >>> from tempfile import TemporaryDirectory
    >>> from numpyro_watson import fit_watson
    >>> with TemporaryDirectory() as folder:
    ...     save(f"{folder}/fit.npz", fit_watson([[1.0, 0.1], [-1.0, 0.1], [2.0, 0.0]]))
    ...     print(load(f"{folder}/fit.npz").family, np.load(f"{folder}/fit.npz")["loc"].shape)
    watson (2,)
    """
    target, arrays = _real(path), dict[str, Any]()
    if type(result) not in _KINDS.values():
        refuse_result("result must be a fit, a selection, sets, a summary or a posterior", result)
    if is_traced(result):
        raise ValueError("result is traced; return it from jit or vmap, and then save it")
    if target.exists() and not target.is_file():
        raise ValueError(f"{path} is a folder or a device, and not a file")
    header = {"format": _FORMAT, "version": _VERSION, **_encode(result, "", arrays)}
    draft = target.with_name(f".{uuid.uuid4().hex}.npz")
    try:
        with draft.open("xb") as file:
            if target.exists():
                shutil.copymode(target, draft)
            np.savez(file, header=np.array(json.dumps(header)), **arrays)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        draft.unlink(missing_ok=True)


def load(path: str | os.PathLike[str]) -> Any:
    """Read a result that :func:`save` wrote. Nothing that the file names is run or imported.

    While JAX's x64 is off, arrays of 64 bits come back as NumPy's, and so keep their digits.

    Raises:
        ValueError: if the file is cut short, of another kind, or from a newer release.

    >>> load(__file__)
    Traceback (most recent call last):
    ValueError: ...saving.py is cut short or damaged, or is no file from numpyro_watson.save...
    """
    with _real(path).open("rb") as file:
        try:
            arrays = np.lib.npyio.NpzFile(file, allow_pickle=False)
            header = json.loads(arrays["header"].item())
            if header["format"] != _FORMAT:
                raise KeyError(header["format"])
            if header["version"] <= _VERSION:
                return _KINDS[header["kind"]](**_decode(header | {"kind": "dict"}, "", arrays))
        except Exception as error:  # a foreign file can raise anything, from zip, NumPy or JSON
            cause = "is cut short or damaged, or is no file from numpyro_watson.save"
            raise ValueError(f"{path} {cause} ({error!r:.80})") from None
    raise ValueError(
        f"{path} has version {header['version']} of the format, and this release reads up to "
        f"{_VERSION}; install a newer numpyro-watson"
    )


def _real(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path must be a file's name, got {type(path).__name__}")
    return Path(os.path.realpath(os.path.expanduser(path)))


def _encode(value: Any, name: str, arrays: dict[str, Any]) -> Any:
    """Return the header's entry for `value`, and add its arrays under names such as fits/0/loc."""
    kind = type(value).__name__
    if isinstance(value, jax.Array | np.ndarray | np.generic) and not value.dtype.hasobject:
        arrays[name] = np.asarray(value)
        return {"kind": "jax" if isinstance(value, jax.Array) else "numpy"}
    if isinstance(value, str | int | float | None):
        return value
    if type(value) not in (_KINDS | _CONTAINERS).values():
        raise ValueError(f"the result's {name} is of type {kind}, which holds no plain numbers")
    if dataclasses.is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    elif kind != "dict":
        value = value._asdict() if kind in _KINDS else dict(enumerate(value))
    parts = {key: _encode(part, f"{name}/{key}".lstrip("/"), arrays) for key, part in value.items()}
    return {"kind": kind, "parts": parts}


def _decode(entry: Any, name: str, arrays: Any) -> Any:
    if not isinstance(entry, dict):
        return entry
    if (kind := entry["kind"]) in ("jax", "numpy"):
        array = arrays[name]
        is_held = kind == "jax" and jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype
        return jax.device_put(array) if is_held else array
    parts = {k: _decode(v, f"{name}/{k}".lstrip("/"), arrays) for k, v in entry["parts"].items()}
    if kind in _KINDS:
        return _KINDS[kind](**parts)
    return _CONTAINERS[kind](parts if kind == "dict" else parts.values())
