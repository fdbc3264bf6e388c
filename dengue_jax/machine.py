"""What this machine offers."""

import contextlib
import itertools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

import platformdirs

from dengue_jax.limits import room
from dengue_jax.progress import Progress

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


def cores() -> int:
    """Those that this process may use, which under a scheduler are not all there are."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def cache_folder() -> Path:
    return Path(os.environ.get("DENGUE_JAX_CACHE") or platformdirs.user_cache_dir("dengue-jax"))


def on_all_cores(
    function: Callable[[_Item], _Result], items: Iterable[_Item], size: float = 0
) -> Iterator[_Result]:
    """`map` in threads. Compiled code releases the interpreter, so it needs no extra devices.

    If each call takes `size` bytes, no more run at once than the limit on memory allows.
    """
    pool = ThreadPoolExecutor(max(1, int(min(cores(), room() / size))) if size else cores())
    try:
        yield from pool.map(function, items)
    finally:
        pool.shutdown(cancel_futures=True)


def side_by_side(
    second: Callable[[Progress], _Item], first: Callable[[Progress], _Result], progress: Progress
) -> tuple[_Item, _Result]:
    """Both at once. If one fails, or on Ctrl-C, the other ends at its next report of progress."""
    stop = threading.Event()

    def tell(stage: str, done: int, total: int) -> None:
        if stop.is_set():
            raise CancelledError
        progress(stage, done, total)

    with ThreadPoolExecutor(1) as pool:
        other = pool.submit(second, tell)
        other.add_done_callback(lambda done: stop.set() if done.exception() else None)
        try:
            with contextlib.suppress(CancelledError):
                own = first(tell)
            return other.result(), own
        finally:
            stop.set()


def after_the_first(
    function: Callable[[_Item], _Result], items: Iterable[_Item], size: float = 0
) -> Iterator[_Result]:
    """`on_all_cores`, with the first item alone so that the threads do not each compile."""
    rest = iter(items)
    yield from map(function, itertools.islice(rest, 1))
    yield from on_all_cores(function, rest, size)
