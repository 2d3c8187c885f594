"""A least-recently-used store with a budget in bytes."""

import threading
from collections.abc import Callable, Hashable
from dataclasses import is_dataclass
from typing import Any, TypeVar
from weakref import WeakValueDictionary

import cachetools

T = TypeVar("T")


class Memory:
    """Keeps what was last asked for, so that a data set of any size streams through a fixed budget."""

    def __init__(self, gigabytes: float) -> None:
        self._items: cachetools.LRUCache = cachetools.LRUCache(gigabytes * 1e9, getsizeof=_bytes)
        self._lock = threading.Lock()
        self._making: WeakValueDictionary[Hashable, Any] = WeakValueDictionary()

    def get(self, key: Hashable, compute: Callable[[], T]) -> T:
        """A thread that asks for what another is computing waits for it."""
        with self._lock:
            making = self._making.setdefault(key, threading.Lock())
        with making:
            with self._lock:
                if key in self._items:
                    return self._items[key]
            value = compute()
            if _bytes(value) <= self._items.maxsize:
                with self._lock:
                    self._items[key] = value
            return value


def _bytes(value: Any) -> int:
    if is_dataclass(value):
        value = tuple(vars(value).values())
    return sum(map(_bytes, value)) if isinstance(value, tuple) else getattr(value, "nbytes", 0)
