"""Readers of tables as people save them. They need the extra ``io``.

Each lists what it assumed in ``notes``. Where a file has two readings, it raises a ``ValueError``
that names the line or the column, and shows the option that settles it.
"""

from importlib.util import find_spec

if not all(map(find_spec, ("charset_normalizer", "openpyxl", "pandas"))):
    raise ImportError(
        'reading tables needs the extra "io"; run: pip install "path/to/numpyro-watson[io]", '
        "or pip install pandas openpyxl charset-normalizer"
    )

from numpyro_watson.io.matrix import Matrix, read_matrix
from numpyro_watson.io.orientations import Orientations, read_orientations

__all__ = ["Matrix", "Orientations", "read_matrix", "read_orientations"]

for _named in map(globals().get, __all__):
    _named.__module__ = __name__  # by which a pickle names it
