"""Keeps the old paths of modules that have moved, since a pickle names a class by its module."""

import sys
from importlib import import_module


def keep_paths(package: str, moved: dict[str, str]) -> None:
    """Let each old name in `package` import the module now at its path in numpyro_watson."""
    for old, new in moved.items():
        sys.modules[f"{package}.{old}"] = import_module(f"numpyro_watson.{new}")
