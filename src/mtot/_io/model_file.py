"""The model file: a class name, its parameters and a fitted model's fields, in one archive."""

from __future__ import annotations

import contextlib
import io
import os
import zipfile
import zlib
from collections.abc import Iterator
from tokenize import TokenError
from typing import IO, Any

from mtot._io import npz
from mtot._io.fields import RefusedError, check_format, from_fields, to_fields
from mtot._io.fitted import Fitted

_CORRUPTION_ERRORS = (
    zipfile.BadZipFile,
    zlib.error,
    TokenError,
    ArithmeticError,
    AttributeError,
    EOFError,
    LookupError,
    OSError,
    RuntimeError,
    SyntaxError,
    TypeError,
    ValueError,
)


def write_model(
    path: str | os.PathLike[str] | IO[bytes],
    class_name: str,
    params: dict[str, Any],
    fitted: Fitted,
) -> None:
    npz.write(path, to_fields(fitted) | {"class": class_name, "params": params})


@contextlib.contextmanager
def opened(path: str | os.PathLike[str] | IO[bytes], max_bytes: int) -> Iterator[IO[bytes]]:
    """A file to seek in. An open one stays open; a stream is read into memory first."""
    if isinstance(path, str | bytes | os.PathLike):
        with open(path, "rb") as file:
            yield file
        return
    npz.check_binary(path, "read")
    if hasattr(path, "seekable") and path.seekable():
        yield path
        return
    contents = io.BytesIO()
    while chunk := path.read(1 << 20):
        if contents.write(chunk) and contents.tell() > max_bytes:
            raise ValueError(f"cannot load {path}: it is longer than max_bytes={max_bytes:,}")
    contents.seek(0)
    yield contents


def read_model(file: IO[bytes], max_bytes: int) -> tuple[str, dict[str, Any], Fitted]:
    if not (start := file.read(4)) and file.tell():
        raise RefusedError("the file is at its end: call its seek(0) first")
    is_zip = b"PK\x03\x04".startswith(start)
    header = (reader := npz.Reader(file, max_bytes)).header() if is_zip else None
    if header is None:
        raise RefusedError("it is not an mtot model file")
    check_format(header)  # before any array is read, as a newer format may store them otherwise
    tree = reader.decode(header)
    return tree["class"], tree["params"], from_fields(tree)


@contextlib.contextmanager
def explaining_damage(path: object) -> Iterator[None]:
    """Turn whatever goes wrong in reading a file into a ValueError that names it."""
    try:
        yield
    except (RefusedError, npz.LimitError) as error:
        raise ValueError(f"cannot load {path}: {error}") from None
    except MemoryError:
        raise ValueError(f"cannot load {path}: it needs more memory than there is") from None
    except _CORRUPTION_ERRORS as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"cannot load {path}: it is truncated or damaged ({cause})") from error
