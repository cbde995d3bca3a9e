"""Canonical text for a category: the same for equal values, from any library, in any unit."""

from __future__ import annotations

import datetime
import decimal
from typing import Any

import numpy as np

from mtot._data.arrays import is_a, is_null

_DAY = datetime.timedelta(days=1)


def level_text(item: Any) -> str | None:
    """None for a missing value. Dates, durations and intervals are formatted as in pandas."""
    if isinstance(item, str):
        return str(item)
    if is_null(item):
        return None
    if isinstance(item, np.datetime64 | np.timedelta64):
        item = item.astype(f"{item.dtype.kind}8[us]")
    item = item.item() if isinstance(item, np.generic) else item
    if is_a(item, "pandas", "Interval"):
        opening, closing = "[" if item.closed_left else "(", "]" if item.closed_right else ")"
        return f"{opening}{level_text(item.left)}, {level_text(item.right)}{closing}"
    if isinstance(item, datetime.datetime):
        return str(item.astimezone(datetime.UTC) if item.tzinfo else item)
    if isinstance(item, datetime.date):
        return f"{item} 00:00:00"
    if isinstance(item, datetime.timedelta):
        days, rest = divmod(datetime.timedelta(item.days, item.seconds, item.microseconds), _DAY)
        return f"{days} days {(datetime.datetime.min + rest).time()}"
    if isinstance(item, float | decimal.Decimal):
        return _number_text(float(item))
    return str(item)


def printed_text(item: Any) -> str:
    """The text under which models of formats 1 and 2 stored a category."""
    return str(int(item) if isinstance(item, float) and item.is_integer() else item)


def _number_text(number: float) -> str:
    if number.is_integer():  # one NaN turns a column of integers into floats
        return str(int(number))
    is_single = abs(number) < 1e38 and float(np.float32(number)) == number
    return repr(float(str(np.float32(number))) if is_single else number)
