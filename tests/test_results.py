"""Every result is a whole pytree: no field is lost to JAX's tree functions, a copy or a file."""

import dataclasses
import inspect
import pickle
import tempfile
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import numpyro_watson as nw

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")

RESULTS = [
    name
    for name in nw.__all__
    if inspect.isclass(kind := getattr(nw, name))
    and (dataclasses.is_dataclass(kind) or issubclass(kind, tuple))
]


@pytest.fixture(scope="module")
def results():
    """One of each class. Stored ones serve where they have every field, since they cost nothing."""
    first, second, third = (
        pickle.loads((Path(__file__).parent / "stored" / f"format_{n}.pickle").read_bytes())
        for n in (1, 2, 3)
    )
    found = [
        *(first[name] for name in ("single", "clusters", "significance", "bounds")),
        *(second[name] for name in ("selection", "background", "bingham", "posterior")),
        *(third[name] for name in ("hmm", "statistics", "sets")),
        second["posterior"].axes(),
        nw.PosteriorSelection(
            (2,), *np.array([[-3.0], [0.9], [np.nan]]), (second["posterior"],), "?"
        ),
        nw.uncertainty(first["x"], first["single"]),
        nw.uncertainty(second["x"], second["bingham"]),
    ]
    return {type(result).__name__: result for result in found}


def contents(value):
    """All that a result holds, found without JAX's help."""
    if isinstance(value, tuple) or dataclasses.is_dataclass(value):
        entries = dict(enumerate(value)) if isinstance(value, tuple) else {}
        fields = {name: getattr(value, name) for name in getattr(value, "__dataclass_fields__", ())}
        value = entries | getattr(value, "__dict__", {}) | fields
    if not isinstance(value, dict):
        return {(): value}
    return {(key, *path): v for key, part in value.items() for path, v in contents(part).items()}


def copied(result):
    return result._replace() if hasattr(result, "_replace") else dataclasses.replace(result)


def saved(result):
    with tempfile.TemporaryDirectory() as folder:
        nw.save(f"{folder}/result", result)
        return nw.load(f"{folder}/result")


WAYS = {
    "save": saved,
    "device_get": jax.device_get,
    "tree.map": lambda result: jax.tree.map(np.array, result),
    "jit": jax.jit(lambda result: result),
    "replace": copied,
    "pickle": lambda result: pickle.loads(pickle.dumps(result)),
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("name", RESULTS)
def test_a_result_comes_through_whole(results, name, way):
    result = WAYS[way](results[name])
    before, after = contents(results[name]), contents(result)
    assert (type(result), after.keys()) == (getattr(nw, name), before.keys())
    for path, value in before.items():
        if value is None or isinstance(value, str):
            assert after[path] == value
        else:
            assert_allclose(after[path], value, rtol=1e-6)


@pytest.mark.parametrize("name", RESULTS)
def test_every_array_of_a_result_is_a_leaf(results, name):
    leaves = set(map(id, jax.tree.leaves(results[name])))
    arrays = {path: v for path, v in contents(results[name]).items() if hasattr(v, "dtype")}
    assert arrays
    assert [path for path, value in arrays.items() if id(value) not in leaves] == []


def test_a_summary_is_still_a_pair(results):
    loc, cone = summary = results["AxisSummary"]._replace(cone_degrees=1.0)
    assert (len(summary), summary[0] is loc, cone) == (2, True, 1.0)
    assert summary._asdict()["ellipse_axes"] is results["AxisSummary"].ellipse_axes
