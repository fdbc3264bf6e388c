"""A job that is too large is refused before any work, with the size that would fit."""

import re
import threading
import tracemalloc

import numpy as np
import pytest

import dengue_jax as dj
from dengue_jax import limits, machine
from dengue_jax.forecasting import recipe
from dengue_jax.inference.calibration import check_calibration
from dengue_jax.interventions.optimal import search

HUGE = 10**9
DAILY = dj.CaseSeries.regular(30 + np.arange(800) % 5, "2020-01-01", "daily", 1e6, "synthetic")
YEAR = np.arange(366.0)


@pytest.fixture(autouse=True)
def usual_limit(monkeypatch):
    monkeypatch.delenv("DENGUE_JAX_MEMORY_GB", raising=False)


@pytest.mark.parametrize(
    ("command", "words"),
    [
        (f"run --starts {HUGE}", "at most 10,000"),
        (f"run --draws {HUGE}", r"At most [\d,]+ draws would fit"),
        (f"run --chains {HUGE}", "at most 128"),
        (f"run --warmup {HUGE}", "at most 100,000"),
        ("run --warmup 100000 --chains 100 --draws 10", r"[\d,]+ warm-up draws or \d+ chains"),
        ("run --population 1e30", "at most 100,000,000,000"),
        (f"fit --starts {HUGE}", "at most 10,000"),
        (f"fit --harmonics {HUGE}", "at most 52"),
        (f"calibrate --no-drift --method laplace --draws {HUGE}", "draws would fit"),
        (f"forecast --draws {HUGE}", "at most 100,000"),
        (f"forecast --horizon {HUGE}", "at most 157"),
        ("forecast --population 1e30", "at most 100,000,000,000"),
        (f"backtest --every {10**30}", "every must be at most"),
        (f"backtest --horizons 1,{HUGE}", "at most 157"),
        (f"sensitivity hospital --output r0 --method prcc --samples {HUGE}", "samples would fit"),
        (f"sensitivity hospital --output r0 --method sobol --samples {HUGE}", "samples would fit"),
    ],
)
def test_a_command_refuses_a_size(cli, tmp_path, command, words):
    result = cli(*command.split(), "--out", tmp_path)
    assert result.exit_code == 2 and re.search(words, result.stderr), result.stderr
    assert not list(tmp_path.iterdir())


def _stepped():
    model = dj.models.Hospital(beta=dj.Piecewise([5.0], [0.006, 0.003]))
    dj.simulate(model, YEAR, step=1e-5)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: dj.forecast(DAILY, horizon=1096, draws=100_000), r"draws or \d+ periods ahead"),
        (
            lambda: dj.forecast_many(dict.fromkeys("abcd", DAILY), horizon=365, draws=100_000),
            "4 places would take",
        ),
        (
            lambda: dj.backtest_many(
                {str(i): DAILY for i in range(200)}, every=1, horizons=range(1, 61)
            ),
            "200 places",
        ),
        (lambda: dj.simulate(dj.models.Hospital(), np.arange(2e7)), "times would fit"),
        (_stepped, "steps would fit"),
        (lambda: dj.level_set("hospital", {"u1": (0, 1), "u2": (0, 1)}, points=HUGE), "2,000"),
        (
            lambda: dj.basins("ignorance", dict.fromkeys("IR", np.linspace(0, 1, 100_000))),
            "values of I",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::dengue_jax.DengueWarning")
def test_a_function_refuses_a_size(call, words):
    with pytest.raises(dj.InputError, match=words):
        call()


def test_the_size_that_is_offered_is_the_largest_that_is_taken(monkeypatch):
    class Started(Exception):
        pass

    def start(*_, **__):
        raise Started

    def attempt(draws):
        dj.forecast(DAILY, horizon=1096, draws=draws)

    monkeypatch.setattr(recipe.Recipe, "outlook", start)
    with pytest.raises(dj.InputError) as refusal:
        attempt(100_000)
    offered = int(re.search(r"At most ([\d,]+) draws", str(refusal.value))[1].replace(",", ""))
    with pytest.raises(Started):
        attempt(offered)
    with pytest.raises(dj.InputError):
        attempt(offered + 1)
    monkeypatch.setenv("DENGUE_JAX_MEMORY_GB", "16")
    with pytest.raises(Started):
        attempt(100_000)
    monkeypatch.setenv("DENGUE_JAX_MEMORY_GB", "lots")
    with pytest.raises(dj.InputError, match="number of gigabytes"):
        attempt(100)


def test_chains_are_not_lengthened_beyond_what_fits(monkeypatch):
    assert check_calibration(DAILY, "ignorance").sampling.lengths == (500, 1000, 2000)
    monkeypatch.setenv("DENGUE_JAX_MEMORY_GB", "2")
    lengths = check_calibration(DAILY, "ignorance").sampling.lengths
    check_calibration(DAILY, "ignorance", draws=lengths[-1])
    with pytest.raises(dj.InputError, match="draws or"):
        check_calibration(DAILY, "ignorance", draws=2 * lengths[-1])


def test_too_many_places_for_one_forecast(monkeypatch):
    monkeypatch.setenv("DENGUE_JAX_MEMORY_GB", "1.00001")
    with pytest.raises(dj.InputError, match=r"At most \d+ places fit in memory together, not 20"):
        dj.forecast_many({str(i): DAILY for i in range(20)})


def test_scenarios_and_searches_over_too_many_draws(synthetic_posterior):
    posterior = synthetic_posterior(dj.models.Hospital(), {"beta": np.full(50_000, 0.006)})
    with pytest.raises(dj.InputError, match=r"At most [\d,]+ draws"):
        dj.compare(posterior, {"more": {"u1": 0.1}}, until=3650, draws=HUGE)
    with pytest.raises(dj.InputError, match=r"At most [\d,]+ draws"):
        dj.optimize(posterior, {"u1": (0, 0.1)}, until=3650, prices={"u1": 1}, draws=HUGE)


@pytest.mark.slow
def test_a_search_whose_gradient_would_not_fit(monkeypatch):
    def short_of_memory(*args):
        # Less than the states of 10,000 steps alone, which reverse mode must keep.
        monkeypatch.setenv("DENGUE_JAX_MEMORY_GB", "1.0001")
        return limits.check_memory(*args)

    monkeypatch.setattr(search, "check_memory", short_of_memory)
    with pytest.raises(dj.InputError, match=r"^10,0\d\d steps would take"):
        dj.optimize("hospital", {"u1": (0, 0.1)}, until=100, prices={"u1": 1}, step=0.01)


def test_no_more_tasks_run_at_once_than_fit_in_memory(monkeypatch):
    monkeypatch.setattr(machine, "cores", lambda: 64)
    pairs = threading.Barrier(2, timeout=60)

    def task(_):
        pairs.wait()
        return threading.get_ident()

    assert len(set(machine.on_all_cores(task, range(20), 0.4 * limits.room()))) == 2


@pytest.mark.slow
def test_a_sweep_in_memory_holds_its_result_once():
    def sweep(points):
        grid = {"u1": np.linspace(0.01, 0.1, points)}
        return dj.sweep("hospital", YEAR, grid=grid, summaries=[], trajectories=["H"])

    sweep(2)
    tracemalloc.start()
    try:
        size, peak = sweep(200_000)["H"].nbytes, tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 1.8 * size


@pytest.mark.parametrize(
    ("size", "text"),
    [(12, "12 bytes"), (3_920_000, "3.92 MB"), (999_999, "1 MB"), (4.5e15, "4,500 TB")],
)
def test_a_size_is_never_rounded_to_nothing(size, text):
    assert limits.in_bytes(size) == text
