"""Memory stays bounded in a process that is held to one core."""

import os
import subprocess
import sys

import pytest

# 2,000 draws are scored in one compiled loop, in which JAX 0.12.2 on one thread would hold 370 MB.
SCRIPT = """
import os, resource, sys
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import jax, numpy as np
if sys.argv[1] == "started":
    jax.devices()
import numpyro_watson as nw

x = np.random.default_rng(0).normal(size=(16_000, 30)).astype("f")
ones = np.ones((1, 2000, 3), "f")
samples = {"weights": ones / 3, "loc": np.tile(np.eye(3, 30, dtype="f"), (1, 2000, 1, 1))}
posterior = nw.Posterior(samples | {"concentration": ones}, None, None, None, True, "gibbs")
call = nw.Posterior.responsibilities
call = call if sys.argv[1] == "started" else jax.jit(call)
peaks = []
for draws in (jax.tree.map(lambda a: a[:, :2] if np.ndim(a) else a, posterior), posterior):
    call(draws, x).block_until_ready()
    peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000)
print(peaks[1] - peaks[0])
"""


@pytest.mark.slow
@pytest.mark.default_compiler
@pytest.mark.skipif(sys.platform != "linux", reason="the process must choose its cores")
@pytest.mark.parametrize("backend", ["started", "not started, under jit"])
def test_a_long_loop_takes_no_more_memory_than_a_short_one(backend):
    plain = {name: value for name, value in os.environ.items() if not name.endswith("NPROC")}
    command = [sys.executable, "-c", SCRIPT, backend]
    megabytes = subprocess.check_output(command, env=plain, timeout=600)
    assert float(megabytes) < 100
