import subprocess
import sys

SCRIPT = """
import sys
import numpyro_watson as nw
import jax, numpyro
assert not {"mpmath", "matplotlib", "pandas", "sklearn"} & set(sys.modules)
numpyro.set_host_device_count(3)
numpyro.enable_x64()
assert jax.device_count() == 3
assert nw.log_normalizer(3, 1.0).dtype == "float64"
"""


def test_importing_starts_no_backend_and_loads_no_optional_package():
    result = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
