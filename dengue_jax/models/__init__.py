"""The built-in models: one file a paper."""

from dengue_jax.models.awareness import Awareness
from dengue_jax.models.control import Control
from dengue_jax.models.hospital import Hospital, HospitalFull
from dengue_jax.models.ignorance import Ignorance, IgnoranceFull
from dengue_jax.models.incubation import Incubation
from dengue_jax.models.serotypes import Serotypes
from dengue_jax.models.serotypes_by_age import SerotypesByAge
from dengue_jax.models.two_strain import TwoStrain
from dengue_jax.models.vaccine import Vaccine
from dengue_jax.models.wolbachia import Wolbachia, WolbachiaByAge

__all__ = [
    "Awareness",
    "Control",
    "Hospital",
    "HospitalFull",
    "Ignorance",
    "IgnoranceFull",
    "Incubation",
    "Serotypes",
    "SerotypesByAge",
    "TwoStrain",
    "Vaccine",
    "Wolbachia",
    "WolbachiaByAge",
]
