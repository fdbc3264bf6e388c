"""Independent tasks, on every core and in every process. One that fails never stops the rest."""

import contextlib
import json
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from dengue_jax.errors import ComputationError, InputError, collected_warnings
from dengue_jax.machine import after_the_first
from dengue_jax.parallel.store import Block, BlockStore
from dengue_jax.progress import Progress, silent
from dengue_jax.storage.files import PathLike
from dengue_jax.storage.locks import FolderInUse

_Item = TypeVar("_Item")
_OUTCOME = "outcome"
_COUNTS = "the counts (or their dates, places, populations or covariates)"


class Done(NamedTuple):
    arrays: Block
    warnings: list[str]
    error: InputError | ComputationError | None


class Job:
    """With a `folder`, each finished task is kept there, and is not done again.

    Args:
        identity: Gives all that must be equal for the folder's tasks to be this job's.
    """

    def __init__(
        self,
        progress: Progress = silent,
        folder: PathLike | None = None,
        identity: Callable[[], Mapping[str, object]] = dict,
        threads: bool = True,
    ) -> None:
        self._threads = threads
        self._progress, self._tasks, self._store = progress, 0, None
        if folder is not None:
            self._store, self._identity = _store(folder), identity()

    def map(
        self,
        stage: str,
        function: Callable[[_Item], Block],
        items: Sequence[_Item],
        size: float = 0,
    ) -> list[Done]:
        """Every process gets every result. Without a folder to meet in, each does all the work.

        Args:
            size: The bytes that a task takes while it runs, if that limits how many run at once.
        """
        if not items:
            return []
        if self._store is None:
            return self._run(stage, function, items, size)
        with self._store.locked():
            self._store.claim(self._identity)
            return self._run(stage, function, items, size)

    def _run(
        self, stage: str, function: Callable[[_Item], Block], items: Sequence[_Item], size: float
    ) -> list[Done]:
        store, first, self._tasks = self._store, self._tasks, self._tasks + len(items)
        everything = own = range(len(items))
        if store:
            own = everything[jax.process_index() :: jax.process_count()]
        blocks = {i: block for i in own if store and (block := store.read(first + i))}

        def task(i: int) -> tuple[int, Block]:
            block = _attempt(function, items[i])
            if store:
                store.write(first + i, block)
            return i, block

        self._progress(stage, len(blocks), len(own))
        with warnings.catch_warnings():  # Threads that change the filters can leave them changed.
            left = [i for i in own if i not in blocks]
            for i, block in after_the_first(task, left, size) if self._threads else map(task, left):
                blocks[i] = block
                self._progress(stage, len(blocks), len(own))
        if store:
            blocks |= {i: store.wait_for(first + i) for i in everything if i not in blocks}
        return [_unpacked(blocks[i]) for i in everything]


def _attempt(function: Callable[[_Item], Block], item: _Item) -> Block:
    arrays, error, bad_input = {}, "", False
    with collected_warnings() as doubts:
        try:
            arrays = function(item)
        except (InputError, ComputationError) as failure:
            error, bad_input = str(failure), isinstance(failure, InputError)
        except (ArithmeticError, np.linalg.LinAlgError) as failure:
            error = f"The computation broke down ({failure}). Check the counts and the population."
    return {**arrays, _OUTCOME: np.array(json.dumps([doubts, error, bad_input]))}


def _unpacked(block: Block) -> Done:
    doubts, error, bad_input = json.loads(block.pop(_OUTCOME).item())
    kind = InputError if bad_input else ComputationError
    return Done(block, doubts, kind(error) if error else None)


def _store(folder: PathLike) -> BlockStore:
    return BlockStore(folder, "summary.json", "unfinished job", _COUNTS)


def forget(folder: PathLike) -> None:
    """Remove the finished tasks, once their results are safe elsewhere and no job is at work."""
    with contextlib.suppress(FolderInUse), (store := _store(folder)).locked():
        store.clear()
