"""Passes any object to a compiled function as a constant, such as a user's prior."""

import io
import pickle
from types import FunctionType
from typing import Any

import jax


@jax.tree_util.register_static
class Constant:
    """Equal to another if their values pickle alike, so that the two share a compiled program.

    As a pytree, a user's own class of distribution would lose the fields that it has not declared.
    """

    def __init__(self, value: Any) -> None:
        self.value, stream = value, io.BytesIO()
        pickler = _Fingerprinter(stream)
        try:
            pickler.dump(value)
            self._fingerprint: Any = stream.getvalue(), tuple(pickler.code)
        except Exception:  # whatever a user's class raises; it then has a program to itself
            self._fingerprint = object()

    def __hash__(self) -> int:
        return hash(self._fingerprint)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Constant) and self._fingerprint == other._fingerprint


class _Fingerprinter(pickle.Pickler):
    """Sets classes and functions aside, since a notebook can give one name to several."""

    def __init__(self, stream: io.BytesIO) -> None:
        super().__init__(stream)
        self.code: list[Any] = []

    def persistent_id(self, value: Any) -> int | None:
        if not isinstance(value, type | FunctionType):
            return None
        self.code.append(value)
        return len(self.code)
