"""A tree of plain values and arrays in one ``.npz``: a JSON header that points at its arrays."""

from __future__ import annotations

import io
import json
import math
import os
import zipfile
from collections.abc import Mapping
from typing import IO, Any

import numpy as np

from mtot._io.replacing import replacing
from mtot._types import Array

HEADER = "mtot_header"
_PARSED_BYTES = 64  # upper bound on the memory that one byte of JSON takes once parsed


class LimitError(ValueError):
    """An archive needs more bytes than the caller allows."""


def write(path: str | os.PathLike[str] | IO[bytes], tree: Any) -> None:
    """Write the tree to an open file, or replace the file of that name atomically."""
    arrays: dict[str, Any] = {}
    text = json.dumps(_encode(tree, arrays), separators=(",", ":"))
    arrays[HEADER] = np.frombuffer(text.encode(), np.uint8)
    if isinstance(path, str | os.PathLike):
        with replacing(path) as file:
            np.savez(file, **arrays)
        return
    # An archive's offsets count from its own start, whatever the stream's position or kind.
    np.savez(archive := io.BytesIO(), **arrays)
    write_all(path, archive.getbuffer(), "path")


def write_all(file: IO[bytes], remaining: memoryview, argument: str) -> None:
    check_binary(file, "write", argument)
    while remaining:  # an unbuffered file may take only a part
        remaining = remaining[file.write(remaining) or len(remaining) :]


def check_binary(file: Any, method: str, argument: str = "path") -> None:
    if not hasattr(file, method) or isinstance(file, io.TextIOBase):
        raise TypeError(
            f"{argument} must be a file's name, or a file that is open to {method} in binary mode, "
            f"got {type(file).__name__}"
        )


class Reader:
    """Reads an archive, checking its declared sizes against `max_bytes` before allocating."""

    def __init__(self, file: IO[bytes], max_bytes: int) -> None:
        self._zip = zipfile.ZipFile(file)
        self._read_already: set[str] = set()
        self._max_bytes, self._used = max_bytes, 0
        for member in self._zip.infolist():
            self._reserve(member.file_size * (_PARSED_BYTES if HEADER in member.filename else 1))

    def header(self) -> Any:
        """The tree with its arrays still unread; None if this archive is not ours."""
        if f"{HEADER}.npy" not in self._zip.namelist():
            return None
        return json.loads(self._array(HEADER).tobytes())

    def decode(self, node: Any) -> Any:
        if isinstance(node, list):
            # A NumPy string array pads every label to the longest, at 4 bytes a character.
            self._reserve(4 * len(node) * max((len(x) for x in node if type(x) is str), default=0))
            return list(map(self.decode, node))
        if not isinstance(node, dict):
            return node
        if "__array__" in node:
            return self._array(node["__array__"])
        if "__tuple__" in node:
            return tuple(self.decode(list(node["__tuple__"])))
        if "__items__" in node:
            return {key: self.decode(value) for key, value in node["__items__"]}
        return {key: self.decode(value) for key, value in node.items()}

    def _reserve(self, n_bytes: int) -> None:
        self._used += n_bytes
        if self._used > self._max_bytes:
            raise LimitError(
                f"it needs {self._used:,} bytes at least, more than max_bytes={self._max_bytes:,}"
            )

    def _array(self, name: str) -> Array:
        if name in self._read_already:  # or a small header could claim any amount of memory
            raise ValueError(f"array {name} is used twice")
        self._read_already.add(name)
        member = self._zip.getinfo(f"{name}.npy")
        with self._zip.open(member) as file:
            if np.lib.format.read_magic(file) != (1, 0):
                raise ValueError(f"array {name} has an unknown layout")
            shape, _, dtype = np.lib.format.read_array_header_1_0(file)
            if dtype.kind not in "fiub":
                raise ValueError(f"array {name} holds {dtype}, not numbers")
            if math.prod(shape) * dtype.itemsize != member.file_size - file.tell():
                raise ValueError(f"array {name} declares a shape {shape} that it does not hold")
            if name != HEADER and dtype.itemsize < 8:  # it will be converted to float64
                self._reserve(8 * math.prod(shape))
        with self._zip.open(member) as file:
            return np.lib.format.read_array(file, allow_pickle=False)


def _encode(value: Any, arrays: dict[str, Any]) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list | range):
        return [_encode(item, arrays) for item in value]
    if isinstance(value, tuple):
        return {"__tuple__": _encode(list(value), arrays)}
    if isinstance(value, Mapping):
        if all(isinstance(key, str) and not key.startswith("__") for key in value):
            return {key: _encode(item, arrays) for key, item in value.items()}
        return {"__items__": [_encode([key, item], arrays) for key, item in value.items()]}
    if hasattr(value, "__array__") and np.asarray(value).dtype.kind in "fiub":
        name = f"array_{len(arrays)}"
        arrays[name] = np.asarray(value)
        return {"__array__": name}
    return repr(value)  # such as a splitter: code is described, never stored
