"""A lazily computed value."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Generic, TypeVar

from mtot._kernels.threads import current_budget, thread_budget

_Value = TypeVar("_Value")


class Deferred(Generic[_Value]):
    """Once the value is known, `make` is dropped, with all that it references.

    The work gets the threads of the fit that deferred it. There is no lock, which a fork could copy
    while it is held. Two threads may thus both do the work, so it must always give the same result.
    """

    _value: _Value

    def __init__(self, make: Callable[[], _Value] | None) -> None:
        self._make, self._n_threads = make, current_budget() or None

    @staticmethod
    def of(value: _Value) -> Deferred[_Value]:
        known: Deferred[_Value] = Deferred(None)
        known._value = value
        return known

    def get(self) -> _Value:
        if (make := self._make) is not None:
            with thread_budget(self._n_threads):
                self._value = make()
            self._make = None
        return self._value

    def __reduce__(self) -> tuple[Any, ...]:
        return Deferred.of, (self.get(),)
