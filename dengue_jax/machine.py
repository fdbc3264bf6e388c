"""What this machine offers."""

import os
from pathlib import Path

import platformdirs


def cores() -> int:
    """Those that this process may use, which under a scheduler are not all there are."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def cache_folder() -> Path:
    return Path(os.environ.get("DENGUE_JAX_CACHE") or platformdirs.user_cache_dir("dengue-jax"))
