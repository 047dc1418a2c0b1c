"""What results share: they print readably, unpack, and are refused by name where they are unfit."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NoReturn, Self

import numpy as np


class Result:
    """Prints one field a line, and shortens large arrays."""

    def __repr__(self) -> str:
        hidden = {field.name for field in dataclasses.fields(self) if not field.repr}  # type: ignore[arg-type]
        shown = {name: v for name, v in vars(self).items() if v is not None and name not in hidden}
        fields = "".join(f"  {name}={_show(name, value)},\n" for name, value in shown.items())
        return f"{type(self).__name__}(\n{fields})"


def is_result(value: Any) -> bool:
    """Whether `value` is a fit, a posterior, a fitted estimator or the like, and so no array."""
    holds_results = dataclasses.is_dataclass(value) or hasattr(value, "result_")
    return holds_results and not hasattr(value, "__array__")


def refuse_result(rule: str, given: Any) -> NoReturn:
    """Raise since `given` breaks the `rule`. If `given` holds a fit, say where."""
    hints = [f"; pass its attribute {part}" for part in ("best", "result_") if hasattr(given, part)]
    raise ValueError(f"{rule}, got {type(given).__name__}{''.join(hints)}")


def _show(name: str, value: Any) -> str:
    import jax  # the file readers' results are in this module too, and need no JAX

    if isinstance(value, tuple) and value and isinstance(value[0], Result):
        return f"<{len(value)} of {type(value[0]).__name__}>"
    if isinstance(value, jax.core.Tracer) or not isinstance(value, jax.Array | np.ndarray):
        return repr(value)
    if not getattr(value, "is_fully_addressable", True):
        return f"<{value.shape} on several hosts>"
    return np.array2string(
        np.asarray(value), precision=4, threshold=60, edgeitems=3, prefix=f"  {name}="
    )


class Unpacks:
    """A dataclass with a named tuple's ways. Indexing gives what unpacking does."""

    def __new__(cls, *entries: Any, **_: Any) -> Self:
        # A result that was pickled as a named tuple passes its entries here, and not to __init__.
        result = super().__new__(cls)
        vars(result).update(zip(cls.__dataclass_fields__, entries, strict=False))  # type: ignore[attr-defined]
        return result

    def __iter__(self) -> Iterator[Any]:
        raise NotImplementedError

    def __getitem__(self, index: int | slice) -> Any:
        return tuple(self)[index]

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def _replace(self: Any, **changes: Any) -> Any:
        return dataclasses.replace(self, **changes)

    def _asdict(self) -> dict[str, Any]:
        return dict(vars(self))
