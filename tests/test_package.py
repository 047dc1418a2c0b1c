import ast
import importlib.metadata
import subprocess
import sys
from pathlib import Path

import pytest

import numpyro_watson as nw

SCRIPT = """
import sys
import numpyro_watson as nw
import jax, numpyro
nw.Watson
assert not {"mpmath", "matplotlib", "pandas", "sklearn"} & set(sys.modules)
numpyro.set_host_device_count(3)
numpyro.enable_x64()
assert jax.device_count("cpu") == 3
assert nw.log_normalizer(3, 1.0).dtype == "float64"
"""


def test_importing_starts_no_backend_and_loads_no_optional_package():
    result = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


def test_the_names_are_the_same_if_jax_comes_later():
    script = "import sys, numpyro_watson as nw; assert 'jax' not in sys.modules; print(dir(nw))"
    names = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout
    assert {*nw.__all__, "__version__", "__all__"} <= set(ast.literal_eval(names))
    assert nw.__version__ == importlib.metadata.version("numpyro-watson")


def test_a_pickle_opens_before_anything_is_imported():
    path = Path(__file__).parent / "stored" / "format_1.pickle"
    script = f"import pickle; print(pickle.load(open({str(path)!r}, 'rb'))['single'])"
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.stdout.startswith("WatsonFit("), result.stderr


@pytest.mark.parametrize(
    ("module", "missing", "advice"),
    [
        ("estimators", "sklearn", 'install "scikit-learn'),
        ("io", "openpyxl", "numpyro-watson[io]"),
        ("plot", "matplotlib", "install matplotlib"),
    ],
)
def test_a_missing_extra_says_what_to_install(module, missing, advice):
    script = f"import sys; sys.modules[{missing!r}] = None; import numpyro_watson.{module}"
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert advice in result.stderr.splitlines()[-1]
