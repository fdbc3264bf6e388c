"""Case series: reading surveillance files, the built-in data, and the spectrum. No JAX here."""

from dengue_jax.data.periodogram import Spectrum, spectrum
from dengue_jax.data.reading import read_cases, read_cases_by
from dengue_jax.data.series import CaseSeries

__all__ = ["CaseSeries", "Spectrum", "read_cases", "read_cases_by", "spectrum"]
