"""Specs, stored results, resuming, and several processes."""

import json
import os
import signal
import socket
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

import dengue_jax as dj
from dengue_jax.sweeps.solving import Problem
from dengue_jax.sweeps.spec import read_sweep_spec

CROSSED = """
samples = 50
seed = 7
block = 64
summaries = ["final"]
trajectories = ["I"]
[sobol]
rate = { low = 0.01, high = 0.9, log = true }
[grid]
gamma = { low = 0.1, high = 0.3, points = 3 }
I = [1, 10]
"""
# Dies without any cleaning up, as under the scheduler's kill, once two blocks are saved.
KILLED = """
import os, signal, sys
from pathlib import Path
import dengue_jax as dj
from dengue_jax.sweeps.spec import read_sweep_spec

def progress(stage, done, total):
    if stage == "Solving" and done >= 128:
        os.kill(os.getpid(), signal.SIGKILL)

dj.sweep(**read_sweep_spec(Path(sys.argv[1])), out=sys.argv[2], progress=progress)
"""


def stored(folder):
    return xr.load_dataset(folder / "sweep.nc")


def interrupt(stage, done, total):
    if stage == "Solving":
        raise KeyboardInterrupt


def test_the_command_writes_labelled_arrays_that_xarray_opens(cli, spec, folder):
    path = spec(CROSSED)
    result = cli("sweep", path, "--out", folder / "out", "--json")
    printed, found = json.loads(result.stdout), stored(folder / "out")
    assert result.exit_code == 0 and printed["runs"] == printed["status"]["ok"] == 300
    assert dict(found["I"].sizes) == {"run": 50, "gamma": 3, "initial_I": 2, "t": 21}
    exact = found["initial_I"] * np.exp((found["rate"] - found["gamma"]) * found["t"])
    assert (abs(found["I"] - exact) <= 1e-4 * exact.max("t")).all()
    assert printed["summaries"]["final"]["max"] == found["I"].sel(t=20).max()
    assert np.median(found["rate"]) == pytest.approx(np.sqrt(0.01 * 0.9), rel=0.1)
    assert found.attrs["seed"] == 7 and "jax" in json.loads(found.attrs["versions"])
    assert json.loads(found.attrs["options"])["spec"] == path.read_text()
    assert [file.name for file in (folder / "out").iterdir()] == ["sweep.nc"]
    xr.testing.assert_identical(found, dj.sweep(**read_sweep_spec(path)))
    xr.testing.assert_identical(found, dj.load(folder / "out" / "sweep.nc"))


@pytest.mark.parametrize(
    "design",
    [
        'table = "runs.csv"\n',
        "samples = 3\n[latin_hypercube]\nrate = [0.1, 0.4]\ngamma = [0.1, 0.3]\nI = [1, 2]\n",
        "[grid]\nrate = [0.1, 0.4]\ngamma = [0.3]\nI = [1, 2, 3]\n",
    ],
)
def test_each_design_from_a_spec(cli, spec, folder, design):
    (folder / "runs.csv").write_text("rate, gamma,I\n0.1,0.3,5\n\n0.4,0.1,6\n")
    path = spec('summaries = ["final"]\ntrajectories = ["I"]\n' + design)
    assert "runs solved" in cli("sweep", path, "--out", folder / "out").stdout
    found = stored(folder / "out")
    ratio = found["final"] / found["initial_I"] / np.exp(20 * (found["rate"] - found["gamma"]))
    np.testing.assert_allclose(ratio, 1, rtol=1e-3)


def test_a_spec_takes_a_posterior_and_set_replaces_its_draws(
    spec, folder, growth, synthetic_posterior
):
    draws = {"rate": np.array([0.1, 0.4]), "gamma": np.full(2, 9.0), "I": np.array([1.0, 2.0])}
    synthetic_posterior(growth, draws).save(folder / "posterior.nc")
    head = 'model = "growth.py:Growth"\nposterior = "posterior.nc"\nuntil = 20\n'
    head += 'summaries = ["final"]\ntrajectories = ["I"]\n'
    found = dj.sweep(**read_sweep_spec(spec("[set]\nI = 5\n[grid]\ngamma = [0.1]", head)))
    np.testing.assert_allclose(found["final"][:, 0], [5, 5 * np.exp(6)], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_a_killed_sweep_resumes_to_the_same_result(spec, folder, monkeypatch):
    path, out = spec(CROSSED), folder / "out"
    killed = subprocess.run([sys.executable, "-c", KILLED, path, out], timeout=600)
    assert killed.returncode == -signal.SIGKILL and not (out / "sweep.nc").exists()
    first, _ = sorted(out.glob("unfinished/block-*"))
    first.write_bytes(first.read_bytes()[:500] + b"damage" + first.read_bytes()[506:])

    expected, solved, solve = dj.sweep(**read_sweep_spec(path)), [], Problem.solve
    monkeypatch.setattr(Problem, "solve", lambda *args: solved.append(1) or solve(*args))
    for _ in range(2):
        with dj.sweep(**read_sweep_spec(path), out=out) as found:
            xr.testing.assert_identical(found, expected)
        assert len(solved) == 4  # Of five blocks, one was kept; and none is solved a second time.


@pytest.mark.parametrize("finished", [False, True])
def test_a_changed_spec_or_model_is_refused_and_nothing_is_lost(cli, spec, folder, finished):
    path, out = spec(CROSSED), folder / "out"
    with pytest.raises(KeyboardInterrupt):
        dj.sweep(**read_sweep_spec(path), out=out, progress=interrupt)
    if finished:
        cli("sweep", path, "--out", out)
    before = {file: file.read_bytes() for file in out.rglob("*.*")}

    def refusal(text):
        result = cli("sweep", spec(text), "--out", out)
        assert result.exit_code == 2
        assert before == {file: file.read_bytes() for file in out.rglob("*.*")}
        return result.stderr

    assert "seed (7 then, 8 now)" in refusal(CROSSED.replace("seed = 7", "seed = 8"))
    assert "differs in: the values of the runs" in refusal(CROSSED.replace("[1, 10]", "[1, 11]"))
    assert "parameters.N" in refusal(CROSSED + "[set]\nN = 5e5")
    source = (folder / "growth.py").read_text()
    (folder / "growth.py").write_text(source.replace("self.gamma * y.I", "2 * self.gamma * y.I"))
    assert "equations" in refusal(CROSSED)
    (folder / "growth.py").write_text(source)
    assert cli("sweep", spec(CROSSED + "# A comment."), "--out", out).exit_code == 0


@pytest.mark.slow
def test_two_processes_with_two_devices_each_give_the_result_of_one(spec, folder):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    path = spec(CROSSED)
    command = [sys.executable, "-m", "dengue_jax", "sweep", path, "--out", folder / "out", "--json"]
    command += ["--coordinator", address, "--bind", address, "--processes", "2", "--process-id"]
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    environment |= {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    processes = [subprocess.Popen([*command, rank], env=environment, **pipes) for rank in "01"]
    try:
        (printed, first_log), (silence, second_log) = (
            p.communicate(timeout=600) for p in processes
        )
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0, 0], first_log + second_log
    assert "172/172" in first_log and "128/128" in second_log
    assert json.loads(printed)["runs"] == 300 and not silence
    xr.testing.assert_identical(stored(folder / "out"), dj.sweep(**read_sweep_spec(path)))


GRID = "[grid]\nrate = [0.1]\n"
WIDE = "{ low = 0.1, high = 0.2, points = 30000 }"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("sumaries = []\n" + GRID, "Did you mean 'summaries'"),
        ("[grid]\ngama = [0.1]", "Did you mean 'gamma'"),
        ('summaries = ["peek"]\n' + GRID, "Did you mean 'peak'"),
        ('trajectories = ["case"]\n' + GRID, "Did you mean 'cases'"),
        ("summaries = []\n" + GRID, "keep nothing"),
        ("summaries = 3\n" + GRID, "list of names"),
        ('dtype = "float16"\n' + GRID, "Unknown dtype"),
        ("", "Nothing varies"),
        ("grid = 3", "must be a table"),
        ("[grid]\nrate = 0.1", "list of values"),
        ("[grid]\nrate = []", "list of values"),
        ('[grid]\nrate = [0.1, "high"]', "Value 2 of rate"),
        ("[grid]\nrate = [0.1, nan]", "Value 2 of rate"),
        ("[grid]\nrate = [0.1, 0.1]", "twice"),
        ("[grid]\nrate = [0.1, -1]", "valid range"),
        ("[grid]\nI = [-1]", "cannot be negative"),
        ("[grid]\nrate = { low = 0, high = 1, point = 3 }", "Did you mean 'points'"),
        ("[grid]\nrate = { low = 0, high = 1, points = 3, log = true }", "above 0"),
        ("[grid]\nrate = { low = 0, high = 1, points = 1000000000000 }", "at most"),
        (f"[grid]\nrate = {WIDE}\ngamma = {WIDE}\nI = {WIDE}", "27,000,000,000,000 runs"),
        (f'every = 0.01\ntrajectories = ["I", "S"]\n[grid]\nrate = {WIDE}\nI = {WIDE}', "GB"),
        ("step = 1e-9\n" + GRID, "too much work"),
        ("samples = 900000000\n[latin_hypercube]\nrate = [0, 1]", "held in memory"),
        ("samples = 0\n[sobol]\nrate = [0, 1]", "whole number"),
        ("[sobol]\nrate = [0, 1]", "needs it"),
        ("[sobol]\nrate = [0, 1]\nsamples = 8", "Move it above"),
        ("samples = 8\n[sobol]\nrate = [1, 0]", "low < high"),
        ("samples = 8\n[sobol]\nrate = [0, 1]\n" + GRID, "both in the grid"),
        ("draws = 8\n" + GRID, "goes with a posterior"),
        ('table = "absent.csv"', "Cannot read"),
        ('table = "ragged.csv"', "Line 3"),
    ],
)
def test_a_bad_spec_is_refused_before_any_work(cli, spec, folder, text, message):
    (folder / "ragged.csv").write_text("rate,gamma\n1,2\n3\n")
    result = cli("sweep", spec(text), "--out", folder / "out")
    assert result.exit_code == 2 and message in result.stderr
    assert "Compiling" not in result.stderr and not list(folder.glob("out/*"))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--processes", 2], "together"),
        (["--coordinator", "127.0.0.1", "--processes", 2, "--process-id", 0], "HOST:PORT"),
        (["--coordinator", "127.0.0.1:1", "--processes", 2, "--process-id", 2], "from 0 to 1"),
    ],
)
def test_bad_cluster_flags_are_refused(cli, spec, folder, flags, message):
    result = cli("sweep", spec(GRID), "--out", folder / "out", *flags)
    assert result.exit_code == 2 and message in result.stderr


@pytest.mark.parametrize(
    ("name", "message"), [("sweep.nc", "damaged"), ("unfinished/notes.txt", "no record")]
)
def test_other_files_in_the_way_are_left_alone(cli, spec, folder, name, message):
    file = folder / "out" / name
    file.parent.mkdir(parents=True)
    file.write_text("mine")
    result = cli("sweep", spec(GRID), "--out", folder / "out")
    assert result.exit_code == 2 and message in result.stderr and file.read_text() == "mine"


def test_a_port_in_use_is_refused(cli, spec, folder):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        flags = ["--coordinator", f"127.0.0.1:{taken.getsockname()[1]}", "--processes", 2]
        result = cli("sweep", spec(GRID), "--out", folder / "out", *flags, "--process-id", 0)
    assert result.exit_code == 2 and "Choose a free port" in result.stderr
