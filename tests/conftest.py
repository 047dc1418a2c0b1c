import gc
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

# The workers fill the cores, and BLAS threads that wait for one make small problems crawl.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "agg")
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")  # they are slow to write

import jax
import numpy as np
import pytest

gc.set_threshold(50_000, 10, 100)  # tracing makes many objects, and little garbage

# Most of the tests' time goes in compiling. The first flag makes XLA read the variable anew.
REREAD = "--xla_flags_reset=true"
EMITTERS, LEVEL = "--xla_cpu_use_fusion_emitters=", "--xla_backend_optimization_level="
PARTS = "--xla_cpu_parallel_codegen_split_count="  # the workers fill the cores already
# The flags' values under each mark, and under none.
EFFORTS = {
    "default_compiler": {EMITTERS: "true", LEVEL: "3", PARTS: "1"},
    "optimised": {EMITTERS: "false", LEVEL: "1", PARTS: "1"},
    None: {EMITTERS: "false", LEVEL: "0", PARTS: "1"},
}
MAX_MAPS = 25_000  # of the 65,530 that Linux allows
LAST = pytest.StashKey()  # the last test's effort and file


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="run the tests marked slow too")
    parser.addoption("--optimised", action="store_true", help="compile every test as users do")


def pytest_configure(config):
    config.addinivalue_line("markers", "default_compiler: compiled as under a user's own jit")
    config.addinivalue_line("markers", "optimised: compiled as a plain call on a small table is")
    config.addinivalue_line("markers", "slow: long to run or to compile, and left out by default")
    config.addinivalue_line("markers", "release: a slow test that CI leaves out, for want of time")
    if hasattr(config, "workerinput"):
        return
    # The workers, and the processes that tests start, share what this run compiles.
    folder = tempfile.TemporaryDirectory()
    config.add_cleanup(folder.cleanup)
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", folder.name)
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.1"
    if config.getoption("--optimised"):
        return
    # XLA aborts on a flag that it does not know, so they are tried in another process.
    trial = [sys.executable, "-c", "import jax; jax.numpy.ones(2) + 1"]
    for names in ([EMITTERS, LEVEL, PARTS], [LEVEL, PARTS]):  # JAX 0.12 has one code generator
        usual = [name + EFFORTS["default_compiler"][name] for name in names]
        setting = {"XLA_FLAGS": " ".join([os.environ.get("XLA_FLAGS", ""), REREAD, *usual]).strip()}
        if not subprocess.run(trial, env=os.environ | setting, capture_output=True).returncode:
            os.environ.update(setting)
            return


@pytest.hookimpl(tryfirst=True)  # before -m reads the marks
def pytest_collection_modifyitems(config, items):
    # Tests of one effort come together, so that they can share their programs.
    items.sort(key=lambda item: list(EFFORTS).index(_effort(item)))
    names = {item.nodeid for item in items}
    for item in items:
        if item.get_closest_marker("slow") and _repeats_in_float64(item, names):
            item.add_marker("release")
        if item.get_closest_marker("slow") and not config.getoption("--slow"):
            item.add_marker(pytest.mark.skip(reason="slow; pass --slow"))


@pytest.hookimpl(tryfirst=True)  # before any fixture
def pytest_runtest_setup(item):
    effort = _effort(item)
    last_effort, last_path = item.config.stash.get(LAST, (None, None))
    item.config.stash[LAST] = effort, item.path
    if REREAD in (flags := os.environ.get("XLA_FLAGS", "")):
        for name, value in EFFORTS[effort].items():
            flags = re.sub(rf"{name}\w+", name + value, flags)
        os.environ["XLA_FLAGS"] = flags
    if effort != last_effort or (item.path != last_path and _has_many_maps()):
        jax.clear_caches()


def _repeats_in_float64(item, names):
    """Whether the same test also runs in float32, which is the harder case."""
    return "float64" in item.name and item.nodeid.replace("float64", "float32") in names


def _effort(item):
    """A test's own mark overrules its file's."""
    return next((mark.name for mark in item.iter_markers() if mark.name in EFFORTS), None)


def _has_many_maps():
    """Each program holds memory maps, and a process may have only so many."""
    maps = Path("/proc/self/maps")
    return not maps.exists() or maps.read_text().count("\n") > MAX_MAPS


def _with_precision(dtype):
    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", dtype == np.float64)
    yield dtype
    jax.config.update("jax_enable_x64", before)


@pytest.fixture(params=[np.float32, np.float64], ids=["float32", "float64"])
def dtype(request):
    """Run the test in float32 with x64 off, and in float64."""
    yield from _with_precision(request.param)


@pytest.fixture
def x64():
    yield from _with_precision(np.float64)


@pytest.fixture
def tol(dtype):
    """Choose a tolerance: tol(for float32, for float64)."""
    return lambda single, double: single if dtype == np.float32 else double


@pytest.fixture
def small_sample(monkeypatch):
    """Make the search try its starts on a sample, even if the table has only thousands of rows."""
    monkeypatch.setattr("numpyro_watson.search.rounds._AMPLE_ROWS", 0)


@pytest.fixture
def compilations():
    """A list that gains an entry whenever XLA compiles."""
    events = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.clear_event_listeners()  # the oldest JAX cannot remove just one
