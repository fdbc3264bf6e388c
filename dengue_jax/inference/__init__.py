"""Fitting with optax and calibration with numpyro."""

from dengue_jax.inference.calibration import calibrate, numpyro_model
from dengue_jax.inference.fitting import fit, fit_many
from dengue_jax.inference.results import Fit, Posterior
from dengue_jax.statespace.streams.kinds import Counts, Serosurvey

__all__ = [
    "Counts",
    "Fit",
    "Posterior",
    "Serosurvey",
    "calibrate",
    "fit",
    "fit_many",
    "numpyro_model",
]
