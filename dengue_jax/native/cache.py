"""Machine code kept between processes, beside XLA's in JAX's compilation cache."""

import contextlib
import hashlib
from pathlib import Path

import jax

from dengue_jax.errors import InputError
from dengue_jax.storage.files import atomic

_DIGEST_BYTES = hashlib.sha256().digest_size


def _place(key: str) -> Path | None:
    folder = jax.config.values["jax_compilation_cache_dir"]
    if not folder or "://" in folder or not jax.config.values["jax_enable_compilation_cache"]:
        return None
    return Path(folder, f"kernel-{hashlib.sha256(key.encode()).hexdigest()}")


def recall(key: str) -> bytes | None:
    """Only if it is whole, since LLVM would end the process over a damaged file."""
    with contextlib.suppress(OSError):
        if place := _place(key):
            stored = place.read_bytes()
            digest, code = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
            return code if hashlib.sha256(code).digest() == digest else None
    return None


def keep(key: str, code: bytes) -> None:
    if place := _place(key):
        # Without it, the next process is only slower to start.
        with contextlib.suppress(OSError, InputError), atomic(place) as scratch:
            scratch.write_bytes(hashlib.sha256(code).digest() + code)
