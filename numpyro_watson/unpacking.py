"""For a result with named fields that also serves as a short tuple."""

import dataclasses
from collections.abc import Iterator
from typing import Any, Self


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
