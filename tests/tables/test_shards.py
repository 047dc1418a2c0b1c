"""Rows spread over devices, and over processes."""

import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import multi_host
import numpy as np
import pytest
import samples
from numpy.testing import assert_allclose, assert_array_equal

import numpyro_watson as nw


@pytest.mark.slow
def test_four_devices():
    checks = Path(__file__).with_name("four_devices.py")
    result = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-n0", "--tb=short", checks],
        env=os.environ | {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"},
        capture_output=True,
        text=True,
        timeout=1200,
    )
    assert result.returncode == 0, result.stdout + result.stderr


@pytest.mark.slow
@pytest.mark.release
def test_two_processes_that_each_hold_their_own_rows(tmp_path, x64):
    x, _, _ = samples.mixture(3, (20.0, -60.0, 40.0), (4500, 3000, 1501))
    for rank, rows in enumerate(np.split(x, [4000])):
        np.save(tmp_path / f"{rank}.npy", rows)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command = [sys.executable, multi_host.__file__, tmp_path / "{rank}.npy", "3", "--hosts", "2"]
    # JAX would send even loopback traffic to a proxy.
    env = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    hosts = [
        subprocess.Popen(
            [*command, "--coordinator", f"127.0.0.1:{port}", "--rank", str(rank)],
            env=env | {"JAX_ENABLE_X64": "1", "JAX_PLATFORMS": "cpu"},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        for rank in range(2)
    ]
    try:
        outputs = [host.communicate(timeout=600)[0] for host in hosts]
    finally:
        for host in hosts:
            host.kill()
    assert [host.returncode for host in hosts] == [0, 0], outputs

    fit = nw.fit_mixture(jax.random.key(0), x, 3)
    for output in outputs:
        printed = float(re.search(r"log_likelihood=(.*),", output)[1])
        assert_allclose(printed, fit.log_likelihood, atol=1e-4)
    labels = np.concatenate([np.load(tmp_path / f"{rank}.labels.npy") for rank in range(2)])
    assert_array_equal(labels, fit.predict(x))
