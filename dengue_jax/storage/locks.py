"""One job at a time in a folder. The system holds the lock, and frees it when a process dies."""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from dengue_jax.errors import InputError


class FolderInUse(InputError):
    """Another job is working in the folder."""


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Raises FolderInUse at once, and never waits. Where there are no locks, it does nothing."""
    path = folder / ".lock"
    while True:
        with path.open("ab") as file:
            try:
                _lock(file)
            except BlockingIOError:
                raise FolderInUse(
                    f"Another job is working in {folder}. Wait for it to finish, or choose "
                    "another output folder."
                ) from None
            if _is_at(file, path):  # Or the last holder removed it, just after it was opened.
                try:
                    yield
                finally:
                    with contextlib.suppress(OSError):
                        path.unlink()
                return


def _lock(file: BinaryIO) -> None:
    if sys.platform == "win32":
        return
    import fcntl

    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise
    except OSError:  # Some network file systems have no locks.
        return


def _is_at(file: BinaryIO, path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(file.fileno()), path.stat())
    except FileNotFoundError:
        return False
