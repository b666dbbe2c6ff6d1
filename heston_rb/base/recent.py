"""A small cache, for what is made from more than its key."""

from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

Value = TypeVar("Value")


class Recent(Generic[Value]):
    """Keeps up to `size` values, and then starts afresh. Any thread may use it."""

    def __init__(self, size: int) -> None:
        self._size, self._values = size, dict[Hashable, Value]()

    def get(self, key: Hashable, make: Callable[[], Value]) -> Value:
        value = self._values.get(key)
        if value is None:
            if len(self._values) >= self._size:
                self.clear()
            value = self._values[key] = make()
        return value

    def forget(self, key: Hashable) -> None:
        self._values.pop(key, None)

    def clear(self) -> None:
        self._values.clear()
