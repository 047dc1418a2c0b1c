"""For a result with named fields that also serves as a short tuple."""

from collections.abc import Iterator
from typing import Any


class Unpacks:
    """Indexing gives what unpacking does."""

    def __iter__(self) -> Iterator[Any]:
        raise NotImplementedError

    def __getitem__(self, index: int | slice) -> Any:
        return tuple(self)[index]
