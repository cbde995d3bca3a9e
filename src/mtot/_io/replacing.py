"""Atomic replacement of a file, keeping its ownership and permissions."""

from __future__ import annotations

import contextlib
import os
import stat
import sys
import time
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import IO

_ACL = "system.posix_acl_access"
_TEMPORARY = ".mtot-{}.tmp"


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """A new file, which takes the place of `path` if the block ends without an error."""
    old = os.stat(path) if os.path.exists(path) else None
    if old is not None and not stat.S_ISREG(old.st_mode):
        error = IsADirectoryError if stat.S_ISDIR(old.st_mode) else OSError
        raise error(f"cannot save to {path}: it is a folder, pipe or device, not a regular file")
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot save to {path}: the folder does not exist")
    _remove_stale_files(target.parent)
    temporary = target.with_name(_TEMPORARY.format(uuid.uuid4().hex))
    mode = 0o666 if old is None else old.st_mode & 0o600
    try:
        with contextlib.ExitStack() as stack:
            with open(
                temporary, "xb", opener=lambda name, flags: os.open(name, flags, mode)
            ) as file:
                if _lock(file.fileno()):  # a second descriptor holds it until the file is renamed
                    stack.callback(os.close, os.dup(file.fileno()))
                yield file
                file.flush()
                if old is not None and os.name == "posix":
                    _copy_permissions(file.fileno(), target, old)
                os.fsync(file.fileno())
            temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def _lock(descriptor: int) -> bool:
    """Take the lock that marks a file as being written, which ends with its process."""
    if sys.platform == "win32":
        return False
    import fcntl

    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        return False
    return True


def _remove_stale_files(folder: Path) -> None:
    """Remove the temporary files of killed saves: those unlocked, or unchanged for a day."""
    for path in folder.glob(_TEMPORARY.format("[0-9a-f]" * 32)):
        with contextlib.suppress(OSError):
            status = path.lstat()
            is_stale = time.time() - status.st_mtime > 24 * 3600
            # An empty one may be about to get its lock.
            if not is_stale and stat.S_ISREG(status.st_mode) and status.st_size:
                with open(path, "rb") as file:
                    is_stale = _lock(file.fileno())
            if is_stale:
                path.unlink()


def _copy_permissions(descriptor: int, target: Path, old: os.stat_result) -> None:
    """Give the new file the old one's group, owner and permissions, as far as is allowed."""
    for owner, group in (-1, old.st_gid), (old.st_uid, -1):
        with contextlib.suppress(OSError):
            os.fchown(descriptor, owner, group)
    mode, same_group = stat.S_IMODE(old.st_mode), os.fstat(descriptor).st_gid == old.st_gid
    if hasattr(os, "setxattr"):
        with contextlib.suppress(OSError):
            os.removexattr(descriptor, _ACL)  # inherited from the folder
        with contextlib.suppress(OSError):
            if same_group:
                os.setxattr(descriptor, _ACL, os.getxattr(target, _ACL))
    if not same_group:  # group and others get only the permissions that both had
        common = mode & mode >> 3 & 0o7
        mode = mode & ~0o77 | common << 3 | common
    os.fchmod(descriptor, mode)
