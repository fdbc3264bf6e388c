"""The `dengue-jax` command: argument parsing and printing, nothing else."""

from dengue_jax.cli.app import main

__all__ = ["main"]
