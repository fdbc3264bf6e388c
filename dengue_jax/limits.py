"""The sizes that a job may have. A larger one is refused at once, with the size that would fit.

Each check of memory multiplies a job's sizes by the bytes that one entry takes at the job's peak,
copies and writing included. Those were measured on the commands, and rounded up.
"""

import math
import os
from collections.abc import Mapping

from dengue_jax.errors import InputError

# By the name of the argument, in any function. Larger ones would run for days, or not compile.
MOST = {
    "starts": 10_000,
    "chains": 128,
    "warmup": 100_000,
    "harmonics": 52,
    "points": 2000,
    "processes": 10_000,
}
MOST_PEOPLE = 1e11
_MOST_WHOLE = 2**62  # Room for sums in 64 bits.
_VARIABLE, _USUAL_GB = "DENGUE_JAX_MEMORY_GB", 4.0
_ENGINE_BYTES = 1e9  # The libraries, and what compiling leaves behind.


def check_most(name: str, count: int) -> int:
    if name != "seed" and count > (most := MOST.get(name, _MOST_WHOLE)):
        raise InputError(f"{name} must be at most {most:,}, not {count:,}.")
    return count


def check_people(population: float) -> float:
    if population > MOST_PEOPLE:
        raise InputError(
            f"The population must be a number of people, at most {MOST_PEOPLE:,.0f}, not "
            f"{population:g}."
        )
    return population


def check_memory(each: float, chosen: Mapping[str, int], given: Mapping[str, int]) -> float:
    """Refuse a job that takes `each` bytes for each combination of its sizes, if that is too much.

    Args:
        chosen: The sizes that the user can lower, by the words that follow the number.
        given: The others, such as the length of the data.

    Returns:
        The bytes that the job takes.
    """
    sizes = {name: int(size) for name, size in {**chosen, **given}.items()}
    if (needed := each * math.prod(sizes.values())) <= (free := room()):
        return needed
    fitting = {name: int(sizes[name] * free / needed) for name in chosen}
    ways = " or ".join(f"{size:,} {name}" for name, size in fitting.items() if size > 1)
    product = " × ".join(f"{size:,} {name}" for name, size in sizes.items() if size > 1)
    remedy = f"At most {ways} would fit" if ways else f"Ask for fewer {' and '.join(chosen)}"
    taken, limit = (in_bytes(size + _ENGINE_BYTES) for size in (needed, free))
    raise InputError(
        f"{product} would take {'just over' if taken == limit else 'about'} {taken} of memory, and "
        f"the limit is {limit}. {remedy}. On a machine with more, set {_VARIABLE}."
    )


def room() -> float:
    """The bytes that a job's arrays may take."""
    text = os.environ.get(_VARIABLE) or _USUAL_GB
    try:
        free = float(text) * 1e9 - _ENGINE_BYTES
    except ValueError:
        free = math.nan
    if not free > 0:
        raise InputError(f"{_VARIABLE} must be a number of gigabytes above 1, not {text!r}.")
    return free


def check_paths(draws: int, horizon: int, places: int = 1) -> float:
    """Of a forecast, or of one origin of a backtest."""
    return check_memory(64, {"draws": draws, "periods ahead": horizon}, {"places": places})


def check_places(places: int) -> None:
    """Of a joint forecast, which holds ten matrices with an entry for each pair of places."""
    if places > (most := int(math.sqrt(room() / 80))):
        raise InputError(
            f"At most {most:,} places fit in memory together, not {places:,}. Forecast them "
            f"region by region, or on a machine with more memory, set {_VARIABLE}."
        )


def check_samples(draws: int, horizon: int, places: int = 1) -> None:
    """Of a table with a row for each entry of a forecast's paths."""
    check_memory(250, {"draws in a table": draws}, {"periods ahead": horizon, "places": places})


def check_scores(origins: int, horizons: int, places: int, methods: int) -> None:
    """Of a backtest's table, which has a row for each of 23 quantiles."""
    chosen = {"origins": origins, "horizons": horizons}
    check_memory(23 * 200, chosen, {"places": places, "methods": methods})


def check_posterior(chains: int, draws: int, periods: int, drifts: int) -> float:
    """Of a calibration. Each draw keeps a few numbers for each count, and its `drifts`."""
    # However short the series, a draw has its own statistics, and a filter pads the series.
    each = (240 + 30 * drifts / periods if drifts else 50) * max(1, 128 / max(periods, 1))
    return check_memory(each, {"draws": draws, "chains": chains}, {"periods": periods})


def check_runs(draws: int, scenarios: int, times: int) -> None:
    """Of a comparison."""
    check_memory(120, {"draws": draws, "scenarios": scenarios}, {"times": times})


def in_bytes(size: float) -> str:
    """To three figures, in the unit that suits it."""
    for unit, scale in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if size >= 0.9995 * scale:
            return f"{float(f'{size / scale:.3g}'):,.15g} {unit}"
    return f"{size:.0f} bytes"
