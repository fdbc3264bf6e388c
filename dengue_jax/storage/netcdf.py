"""Writing NetCDF files, such that a full disk or Ctrl-C gives one ordinary exception.

HDF5 cannot close a file after a write has failed: it raises from every destructor, and then ends
the process. So it is never told, and the error is raised once the file is closed.
"""

import contextlib
import io
import os
import signal
import threading
from collections.abc import Iterator
from pathlib import Path

import h5netcdf


@contextlib.contextmanager
def appending(path: Path) -> Iterator[h5netcdf.File]:
    """The file, which is made if it is absent. Keep the block short, since Ctrl-C waits for it."""
    is_new = not path.exists()
    with _interrupt_deferred(), _NeverFailing(path, "w+" if is_new else "r+") as stream:
        with h5netcdf.File(stream, "w" if is_new else "a") as file:
            yield file
        if stream.error:
            raise stream.error


class _NeverFailing(io.FileIO):
    """From the first `error` on, what is written stays in memory, where reads still find it."""

    def __init__(self, path: Path, mode: str) -> None:
        super().__init__(path, mode)
        self.error: OSError | None = None
        self._unwritten: list[tuple[int, bytes]] = []

    def write(self, data: memoryview) -> int:  # type: ignore[override]
        rest = whole = memoryview(data).cast("B")
        while rest and not self.error:
            with self._noting_error():
                rest = rest[super().write(rest) :]
        if rest:
            self._unwritten.append((self.tell(), bytes(rest)))
            self.seek(len(rest), os.SEEK_CUR)
        return len(whole)

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        start, view = self.tell(), memoryview(buffer).cast("B")
        count = super().readinto(view) or 0
        view[count:] = bytes(len(view) - count)
        for place, data in self._unwritten:
            low, high = max(start, place), min(start + len(view), place + len(data))
            if low < high:
                view[low - start : high - start] = data[low - place : high - place]
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        with self._noting_error():
            super().truncate(size)
        return size or 0

    @contextlib.contextmanager
    def _noting_error(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.error = self.error or error.with_traceback(None)


@contextlib.contextmanager
def _interrupt_deferred() -> Iterator[None]:
    """KeyboardInterrupt from inside a write would be a failed write too."""
    usual, arrived = signal.getsignal(signal.SIGINT), list[int]()
    if threading.current_thread() is not threading.main_thread() or not callable(usual):
        yield
        return
    signal.signal(signal.SIGINT, lambda number, _: arrived.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual)
        if arrived:
            signal.raise_signal(signal.SIGINT)
