import subprocess
import sys

import pytest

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


@pytest.mark.parametrize(
    ("module", "missing", "advice"),
    [
        ("estimators", "sklearn", 'install "scikit-learn'),
        ("plot", "matplotlib", "install matplotlib"),
    ],
)
def test_a_missing_extra_says_what_to_install(module, missing, advice):
    script = f"import sys; sys.modules[{missing!r}] = None; import numpyro_watson.{module}"
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert advice in result.stderr.splitlines()[-1]
