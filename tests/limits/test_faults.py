"""A full disk, two jobs in one folder, and a damaged cache."""

import contextlib
import errno
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dengue_jax as dj
from dengue_jax.parallel.jobs import Job, forget
from dengue_jax.plots import style
from dengue_jax.storage.files import staged, write_csv, write_text
from dengue_jax.storage.results import Provenance, write_result

resource = pytest.importorskip("resource")

SPEC = """
model = "hospital"
until = 10
summaries = ["peak", "final"]
block = 1024
[grid]
u1 = { low = 0.01, high = 0.1, points = 200 }
u2 = { low = 0.0, high = 0.3, points = 100 }
"""
NUMBERS = np.random.default_rng(0).random(20_000)


@contextlib.contextmanager
def room_for(size):
    """Writing a file past this size then fails, as on a full disk."""
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, usual[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)


def command(*args, limit=None, stdout=subprocess.PIPE, **environment):
    start = "from dengue_jax.cli.app import app; app()"
    if limit:
        start = f"import resource as r; r.setrlimit(r.RLIMIT_FSIZE, ({limit}, {limit})); {start}"
    return subprocess.run(
        [sys.executable, "-c", start, *map(str, args)],
        stdout=stdout,
        stderr=subprocess.PIPE,
        text=True,
        env=os.environ | environment,
        timeout=900,
    )


def small_sweep(out, **options):
    return dj.sweep("hospital", [0, 1], grid={"u1": [0.1, 0.2]}, block=1, out=out, **options)


WRITERS = {
    "a.nc": lambda path: write_result(
        path, Provenance("fit", {}, {}, 0, ""), {"x": xr.Dataset({"x": ("i", NUMBERS)})}
    ),
    "a.csv": lambda path: write_csv(path, pd.DataFrame({"x": NUMBERS})),
    "a.json": lambda path: write_text(path, str(NUMBERS.tolist())),
    "a.png": lambda path: style.save_figure(style.new_figure()[0], path),
}


@pytest.mark.parametrize("size", [1, 700, 5000])
@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
def test_with_no_room_an_output_fails_once_and_the_earlier_one_stays(tmp_path, name, size):
    (tmp_path / name).write_text("earlier")
    with pytest.raises(OSError) as failure, room_for(size), staged(tmp_path) as folder:
        WRITERS[name](folder / name)
    assert (failure.value.errno, failure.value.filename) == (errno.EFBIG, str(tmp_path))
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {name: "earlier"}


@pytest.mark.slow
@pytest.mark.parametrize("limit", [20_000, 300_000], ids=["in a block", "in the result"])
def test_a_sweep_on_a_full_disk_gives_one_error_and_resumes(cli, tmp_path, limit):
    (spec := tmp_path / "spec.toml").write_text(SPEC)
    failed = command("sweep", spec, "--out", tmp_path / "out", limit=limit)
    assert failed.returncode == 1 and failed.stderr.count("Error") == 1, failed.stderr
    assert "no room" in failed.stderr and "Traceback" not in failed.stderr
    kept = len(list(tmp_path.glob("out/unfinished/block-*")))
    assert kept == (20 if limit == 300_000 else 0)
    for name in ("out", "afresh"):
        assert cli("sweep", spec, "--out", tmp_path / name).exit_code == 0
    xr.testing.assert_identical(*(dj.load(tmp_path / x / "sweep.nc") for x in ("out", "afresh")))


@pytest.mark.slow
@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
def test_printing_to_a_full_disk_gives_one_error():
    with Path("/dev/full").open("w") as full:
        failed = command("inspect", stdout=full, PYTHONUNBUFFERED="")
    assert failed.returncode == 1 and failed.stderr.count("Error") == 1, failed.stderr
    assert "no room" in failed.stderr


def test_a_small_sweep_on_a_full_disk_says_how_much_it_needs(tmp_path, monkeypatch):
    usage = shutil.disk_usage(tmp_path)._replace(free=0)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    with pytest.raises(dj.InputError, match=r"needs [1-9]\d* bytes more .* 0 bytes free"):
        small_sweep(tmp_path)


def test_a_job_on_a_full_disk_keeps_its_finished_tasks(tmp_path):
    done = []

    def job():
        def task(size):
            done.append(size)
            return {"x": NUMBERS[:size]}

        return Job(folder=tmp_path, identity=lambda: {"built_in": True, "declarations": ""}).map(
            "", task, [10, 20_000]
        )

    with pytest.raises(OSError, match="too large"), room_for(50_000):
        job()
    assert [each.arrays["x"].size for each in job()] == [10, 20_000]
    assert done == [10, 20_000, 20_000]


def test_a_second_sweep_in_a_folder_is_refused_and_the_first_finishes(tmp_path):
    refusals = []

    def intrude(stage, done, total):
        with pytest.raises(dj.InputError, match="Another job is working") as refusal:
            small_sweep(tmp_path)
        refusals.append(refusal)

    assert not small_sweep(tmp_path, progress=intrude)["status"].any() and refusals
    assert [path.name for path in tmp_path.iterdir()] == ["sweep.nc"]


def test_a_second_job_neither_starts_in_a_folder_nor_clears_it(tmp_path):
    def job():
        return Job(folder=tmp_path, identity=lambda: {"built_in": True, "declarations": ""})

    def task(number):
        with pytest.raises(dj.InputError, match="Another job is working"):
            job().map("", lambda _: {}, [0])
        forget(tmp_path)
        return {"x": np.array(number)}

    assert [each.arrays["x"] for each in job().map("", task, [3, 4])] == [3, 4]
    assert len(list(tmp_path.glob("unfinished/block-*"))) == 2


def test_a_sweep_whose_blocks_vanish_does_not_wait_for_them(tmp_path):
    def remove(stage, done, total):
        for block in tmp_path.glob("unfinished/block-*"):
            block.unlink()

    with pytest.raises(dj.ComputationError, match="removed or damaged"):
        small_sweep(tmp_path, progress=remove)
    assert not small_sweep(tmp_path)["status"].any()


def test_a_resume_on_other_counts_says_that_they_changed(tmp_path):
    def interrupt(stage, done, total):
        raise KeyboardInterrupt

    def forecast(count, **options):
        series = dj.CaseSeries.regular(np.full(40, count), "2020-01", "monthly", 1e6)
        dj.forecast_many({"a": series}, resume=tmp_path, progress=interrupt, **options)

    with pytest.raises(KeyboardInterrupt):
        forecast(30)
    with pytest.raises(dj.InputError, match="differs in: the counts"):
        forecast(31)
    with pytest.raises(dj.InputError, match=r"differs in: horizon \(12 then, 3 now\)"):
        forecast(30, horizon=3)


@pytest.mark.slow
def test_damaged_entries_of_both_caches_are_replaced(tmp_path):
    def run():
        settings = {"JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
        settings["JAX_COMPILATION_CACHE_DIR"] = str(tmp_path)
        result = command("simulate", "hospital", "--until", 3, "--step", 0.5, **settings)
        assert (result.returncode, result.stderr) == (0, "")
        return result.stdout

    expected = run()
    entries = [*tmp_path.glob("*-cache"), *tmp_path.glob("kernel-*")]
    assert {path.name.startswith("kernel-") for path in entries} == {True, False}
    for path in entries:
        path.write_bytes(path.read_bytes()[:100])
    assert run() == expected
    assert all(path.stat().st_size > 100 for path in entries)
