"""Time units. Days, weeks and years are converted here and nowhere else."""

from dengue_jax.errors import unknown_name

DAYS_PER_YEAR = 365.25
_DAYS = {"day": 1.0, "week": 7.0, "month": DAYS_PER_YEAR / 12, "year": DAYS_PER_YEAR}


def days_per(unit: str) -> float:
    if unit not in _DAYS:
        raise unknown_name("time unit", unit, _DAYS)
    return _DAYS[unit]
