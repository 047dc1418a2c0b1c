"""The Watson distribution for axial data, in JAX and NumPyro.

The public names are those in ``__all__``: here, in ``io``, in ``plot`` and in ``estimators``.
"""

import sys
from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from numpyro_watson.runtime import threads as _threads

__version__ = "0.4.0"

# Pickles of formats 1 to 3 name each class by the module that defined it. This package stands in
# for those modules that are gone, and finds the class by its name, as it does for newer pickles.
_OLD_MODULES = {
    "bayes": "background classes gibbs likelihoods priors sampling samplers.gibbs.sweep",
    "bayes.gibbs": "classes kernel sweep",
    "bayes.models": "background likelihoods ready",
    "bayes.tools": "alignment axis_summary guide printing",
    "distributions": "chart stretched transforms uniform",
    "fit": "bingham progress scores watson",
    "sequences": "hmm_fit",
    "sets": "terzaghi",
}
sys.modules.update(
    (f"{__name__}.{folder}.{module}", sys.modules[__name__])
    for folder, modules in _OLD_MODULES.items()
    for module in modules.split()
)
_threads.ask_for_a_second_thread()

if TYPE_CHECKING:
    from numpyro_watson.public import *  # noqa: F403
else:
    # JAX takes seconds to import, and the command's help and the file readers have no use for it.
    # So a program without it gets the names when it first asks for one.

    def _load() -> dict[str, Any]:
        public = import_module("numpyro_watson.public")
        globals().update({name: getattr(public, name) for name in [*public.__all__, "__all__"]})
        return globals() | public.IN_PICKLES

    def __getattr__(name: str) -> Any:
        # Imports ask here for a module too, while the one that needs it is only half loaded.
        if name.isidentifier() and name != "__main__" and find_spec(f"{__name__}.{name}"):
            return import_module(f"{__name__}.{name}")
        if (name == "__all__" or not name.startswith("__")) and name in (known := _load()):
            return known[name]
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        _load()
        return list(globals())

    if sys.modules.get("jax"):
        _load()
