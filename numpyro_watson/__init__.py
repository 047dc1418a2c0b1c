"""The Watson distribution for axial data, in JAX and NumPyro.

The public names are those in ``__all__``: here, in ``io``, in ``plot`` and in ``estimators``.
"""

import sys
from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from numpyro_watson.runtime import threads as _threads

__version__ = "0.3.0"

_threads.ask_for_a_second_thread()


def _load() -> dict[str, Any]:
    public = import_module("numpyro_watson.public")
    globals().update({name: getattr(public, name) for name in [*public.__all__, "__all__"]})
    return globals()


if TYPE_CHECKING:
    from numpyro_watson.public import *  # noqa: F403
elif sys.modules.get("jax"):
    _load()
else:
    # JAX takes seconds to import, and the command's help and the file readers have no use for it.
    # So a program without it gets the names when it first asks for one.

    def __getattr__(name: str) -> Any:
        # Imports ask here for a module too, while the one that needs it is only half loaded.
        if name.isidentifier() and name != "__main__" and find_spec(f"{__name__}.{name}"):
            return import_module(f"{__name__}.{name}")
        if name in _load():
            return globals()[name]
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return list(_load())
