"""A folder that keeps each finished block of work, so that a killed job resumes.

The processes of a cluster meet here too: each writes its own blocks, and the first joins them.
"""

import contextlib
import json
import shutil
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import cast

import jax
import numpy as np

from dengue_jax.errors import ComputationError, InputError, listed, warn
from dengue_jax.limits import in_bytes
from dengue_jax.storage.files import PathLike, atomic, output_folder, to_json, write_text
from dengue_jax.storage.locks import locked
from dengue_jax.storage.results import damaged

Block = dict[str, np.ndarray]

_POLL_SECONDS = 0.1
# Network file systems can take a minute to show one machine another's new file.
_CLAIM_SECONDS = 120.0
_LONGEST_SHOWN = 30
# For the keys of an identity that hold a fingerprint, which would mean nothing to a reader.
_FINGERPRINTS = {
    "equations": "the model's equations",
    "declarations": "the model's declarations (its marks, totals, ranges or starting states)",
    "times.sha256": "the times",
    "design.sha256": "the table",
}


class BlockStore:
    """Blocks live in `folder`/unfinished until they have been joined into `folder`/`name`."""

    def __init__(self, folder: PathLike, name: str, kind: str, values: str) -> None:
        """`kind` and `values` are what messages call the job, and the data that it works on."""
        self.result, self._kind = output_folder(folder) / name, kind
        self._words = _FINGERPRINTS | {"values": values}
        self.scratch = self.result.with_name("unfinished")
        self._manifest = self.scratch / "manifest.json"

    def locked(self) -> contextlib.AbstractContextManager[None]:
        """Keeps other jobs out. Process 0 holds the lock for all of a cluster."""
        return contextlib.nullcontext() if jax.process_index() else locked(self.result.parent)

    def claim(self, identity: Mapping[str, object]) -> None:
        """Start the job that `identity` describes, or make sure that the blocks here are its."""
        if jax.process_index() == 0 and not self._manifest.exists():
            # Hidden files are half-written ones, which a kill leaves behind.
            if any(self.scratch.glob("[!.]*")):
                raise InputError(
                    f"{self.scratch} holds files, and no record of the job that made them. "
                    "Choose another output folder, or remove that one."
                )
            write_text(self._manifest, to_json(identity))
        if not _wait(self._manifest.exists, _CLAIM_SECONDS):
            raise InputError(
                f"This process cannot see what process 0 wrote in {self.result.parent}. "
                "Give every process the same folder, on a file system that they share."
            )
        try:
            found = dict(json.loads(self._manifest.read_bytes()))
        except (ValueError, TypeError):
            raise damaged(self._manifest) from None
        self.check_same(found, identity)

    def check_same(self, found: Mapping[str, object], identity: Mapping[str, object]) -> None:
        doubtful = "declarations" not in found and not identity["built_in"]
        found = {**found, "declarations": found.get("declarations", identity["declarations"])}
        if changed := list(_differences(*(json.loads(to_json(x)) for x in (found, identity)))):
            words = (self._words.get(key) or key + _change(old, new) for key, old, new in changed)
            held = self.scratch if self._manifest.exists() else self.result
            raise InputError(
                f"{self.result.parent} holds another {self._kind}, which differs in: "
                f"{listed(words, 10)}. Choose another output folder, or remove {held} to start "
                "again."
            )
        if doubtful:
            warn(
                f"{self.result.parent} was made by an earlier release, which kept no record of the "
                "model's marks, totals or disease-free state, and may have found another r0. "
                "Unless you know that it holds, choose another output folder."
            )

    def write(self, index: int, block: Block) -> None:
        with atomic(self._path(index)) as path, path.open("wb") as file:
            # By position, because a name could be one of savez's own arguments.
            np.savez(file, np.array(list(block)), *block.values())

    def read(self, index: int) -> Block | None:
        """The block, or None if it is absent or fails its checksum."""
        try:
            with self._path(index).open("rb") as file, np.load(file) as stored:
                names, *arrays = stored.values()
        except MemoryError:
            raise
        except Exception:  # A zip file reports damage through many types of exception.
            return None
        return dict(zip(names.tolist(), arrays, strict=True))

    def wait_for(self, index: int) -> Block:
        """A block that another process may still be working on."""
        return cast(Block, self._wait_for(lambda: self.read(index)))

    def wait_for_result(self) -> None:
        self._wait_for(self.result.exists)

    def _wait_for(self, look: Callable[[], object]) -> object:
        def unless_hopeless() -> object:
            hopeless = jax.process_count() == 1 or not self._manifest.exists()
            if not (found := look()) and hopeless:
                raise ComputationError(
                    f"Finished work in {self.scratch} was removed or damaged while the job ran. "
                    "Run it again, with no other job in that folder."
                )
            return found

        return _wait(unless_hopeless)

    def check_space(self, needed: int) -> None:
        if jax.process_index() == 0:  # No other writes this, and a kill leaves it half-written.
            for file in self.scratch.glob(f".*{self.result.name}"):
                file.unlink(missing_ok=True)
        held = sum(file.stat().st_size for file in self.scratch.glob("block-*"))
        if needed - held > (free := shutil.disk_usage(self.result.parent).free):
            raise InputError(
                f"The sweep needs {in_bytes(needed - held)} more in {self.result.parent}, which "
                f"has {in_bytes(free)} free. Make room, use fewer runs or times, or keep only "
                "summaries."
            )

    def clear(self) -> None:
        if self._manifest.exists():
            shutil.rmtree(self.scratch, ignore_errors=True)

    def _path(self, index: int) -> Path:
        return self.scratch / f"block-{index:06d}.npz"


def _wait(look: Callable[[], object], seconds: float = np.inf) -> object:
    """No limit is needed on work: jax.distributed ends every process soon after one dies."""
    deadline = time.monotonic() + seconds
    while not (found := look()) and time.monotonic() < deadline:
        time.sleep(_POLL_SECONDS)
    return found


def _differences(
    old: Mapping[str, object], new: Mapping[str, object], within: str = ""
) -> Iterator[tuple[str, object, object]]:
    for key in {**old, **new}:
        before, now = old.get(key), new.get(key)
        if isinstance(before, dict) and isinstance(now, dict):
            yield from _differences(before, now, f"{within}{key}.")
        elif before != now:
            yield within + key, before, now


def _change(old: object, new: object) -> str:
    texts = ["not given" if value is None else json.dumps(value) for value in (old, new)]
    return " ({} then, {} now)".format(*texts) if max(map(len, texts)) <= _LONGEST_SHOWN else ""
