"""Fitting with optax and calibration with numpyro."""

from dengue_jax.inference.calibration import calibrate, numpyro_model
from dengue_jax.inference.fitting import fit, fit_many
from dengue_jax.inference.results import Fit, Posterior

__all__ = ["Fit", "Posterior", "calibrate", "fit", "fit_many", "numpyro_model"]
