import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dengue_jax import designs
from dengue_jax.errors import InputError
from dengue_jax.parallel.evaluate import evaluate
from dengue_jax.sweeps.arrays import _slabs

RANGES = {"a": (2.0, 4.0), "b": (-1.0, 0.0)}


@pytest.mark.parametrize("sample", [designs.latin_hypercube, designs.sobol])
def test_every_stratum_is_used_once_and_the_seed_decides_where(sample):
    design = sample(RANGES, 64, seed=3)
    for name, (low, high) in RANGES.items():
        assert sorted(((design[name] - low) / (high - low) * 64).astype(int)) == list(range(64))
    assert np.array_equal(design["a"], sample(RANGES, 64, seed=3)["a"])
    assert not np.array_equal(design["a"], sample(RANGES, 64, seed=4)["a"])


def test_sobol_rows_can_be_taken_in_any_order():
    whole, rows = designs.sobol(RANGES, 100), designs.sobol_rows(RANGES)
    for start, stop in [(40, 70), (0, 1), (1, 9), (8, 30), (99, 100)]:
        assert np.array_equal(rows(start, stop)["b"], whole["b"][start:stop])


def test_evaluate_keeps_the_order_and_traces_once_for_any_number_of_runs():
    traces = []

    def function(run, scale):
        traces.append(None)
        return {"sum": run["a"] + scale * run["b"].sum(), "pair": jnp.stack([run["a"], -run["a"]])}

    for runs in (1, 7, 331):
        a, b = np.arange(runs, dtype=float), np.ones((runs, 3))
        result = evaluate(function, {"a": a, "b": b}, 2.0, chunk=4)
        assert np.array_equal(result["sum"], a + 6)
        assert np.array_equal(result["pair"], np.c_[a, -a])
    assert len(traces) == 1
    with pytest.raises(InputError, match="one value for each run"):
        evaluate(function, {"a": np.ones(2), "b": np.ones((3, 3))}, 2.0)


@given(st.lists(st.integers(1, 5), min_size=1, max_size=4), st.data())
def test_slabs_cover_exactly_a_flat_range(shape, data):
    numbers = np.arange(np.prod(shape)).reshape(shape)
    start = data.draw(st.integers(0, numbers.size - 1))
    stop = data.draw(st.integers(start + 1, numbers.size))
    covered = []
    for where, box, first in _slabs(shape, start, stop):
        assert list(numbers[where].shape) == box and numbers[where].flat[0] == first
        covered += list(numbers[where].flat)
    assert covered == list(range(start, stop))
