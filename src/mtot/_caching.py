"""An attribute that is worked out when it is first read."""

from __future__ import annotations

from typing import TYPE_CHECKING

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


__all__ = ["cached"]
