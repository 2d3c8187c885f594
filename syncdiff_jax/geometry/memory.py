"""A least-recently-used store with a budget in bytes."""

import math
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
        self._budget = gigabytes * 1e9
        self._computed, self._read = (cachetools.LRUCache[Hashable, Any](math.inf, _bytes) for _ in range(2))
        self._lock = threading.Lock()
        self._making: WeakValueDictionary[Hashable, Any] = WeakValueDictionary()

    def get(self, key: Hashable, compute: Callable[[], T], *, on_disk: bool = False) -> T:
        """A thread that asks for what another is computing waits for it.

        What is also `on_disk` is quick to get again, so it goes first while it fills over half of the budget.
        """
        items = self._read if on_disk else self._computed
        with self._lock:
            making = self._making.setdefault(key, threading.Lock())
        with making:
            with self._lock:
                if key in items:
                    return items[key]
            value = compute()
            if _bytes(value) <= self._budget:
                with self._lock:
                    while self._read.currsize + self._computed.currsize + _bytes(value) > self._budget:
                        is_full = self._read.currsize > self._budget / 2 or not self._computed
                        (self._read if is_full else self._computed).popitem()
                    items[key] = value
            return value


def _bytes(value: Any) -> int:
    if is_dataclass(value):
        value = tuple(vars(value).values())
    return sum(map(_bytes, value)) if isinstance(value, tuple) else getattr(value, "nbytes", 0)
