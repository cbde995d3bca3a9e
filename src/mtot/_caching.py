"""Lazily computed attributes, and a small cache."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

_Value = TypeVar("_Value")

if TYPE_CHECKING:
    from functools import cached_property as cached
else:

    class cached:
        """`functools.cached_property`, less the lock that all instances share before Python 3.12.

        That lock would let only one fold be worked on at a time.
        """

        def __init__(self, compute):
            self.compute = compute

        def __get__(self, instance, owner=None):
            if instance is None:
                return self
            value = vars(instance)[self.compute.__name__] = self.compute(instance)
            return value


class Latest:
    """Caches the latest result under each name, as a production loop repeats the same call.

    Threads may share it without a lock, as an entry is read and replaced in one step.
    """

    def __init__(self) -> None:
        self._entries: dict[str, tuple[object, Any]] = {}

    def get(self, name: str, key: object, make: Callable[[], _Value]) -> _Value:
        """`key` must tell apart, by ``==``, all that `make` depends on."""
        entry = self._entries.get(name)
        if entry is None or entry[0] != key:
            self._entries[name] = entry = key, make()
        result: _Value = entry[1]
        return result


__all__ = ["Latest", "cached"]
