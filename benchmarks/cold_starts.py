"""What a user waits for in a fresh process, beside an earlier release."""

import compileall
import functools
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from benchmarks.measuring import Line, Pace, check_agreement, peak_gigabytes, take_turns
from benchmarks.rows import ROOT
from benchmarks.solves import fixed_step, step_note
from benchmarks.workloads import Workload

_COMMIT = "7325324"
_RELEASE = f"release {_COMMIT}"
_NO_RELEASE = Line(_RELEASE, None, note="skipped: git, or that commit, is not here")


class _Run(NamedTuple):
    seconds: float
    gigabytes: float
    output: str


def _release() -> Path | None:
    """The folder into which it is unpacked."""
    folder = _new_folder()
    archive = folder / "release.zip"
    command = ["git", "-C", ROOT, "archive", "--output", archive, _COMMIT, "dengue_jax"]
    if not shutil.which("git") or subprocess.run(command, capture_output=True).returncode:
        return None
    shutil.unpack_archive(archive, folder)
    compileall.compile_dir(folder, quiet=1)
    return folder


def _new_folder() -> Path:
    """Within the worker's own, which is removed after it."""
    return Path(tempfile.mkdtemp(dir=Path.cwd()))


def fresh_python(source: Path, cache: Path, *arguments: str) -> _Run:
    """Runs a module with the dengue_jax that is in `source`, in the environment of a user."""
    ours = {"PYTHONPATH": f"{source}{os.pathsep}{ROOT}", "DENGUE_JAX_CACHE": str(cache)}
    command, started = [sys.executable, "-m", *arguments], time.perf_counter()
    with subprocess.Popen(
        command, cwd=_new_folder(), env=os.environ | ours, stdout=subprocess.PIPE, text=True
    ) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise subprocess.CalledProcessError(os.waitstatus_to_exitcode(status), command)
    return _Run(time.perf_counter() - started, peak_gigabytes(usage), output)


def first_gradient(work: Workload, quick: bool) -> Iterator[Line]:
    substeps, answers = fixed_step(work)[0], []

    def timer(source: Path) -> float:
        arguments = ("benchmarks.first_gradient", work.name, str(1 / substeps))
        found = json.loads(fresh_python(source, _new_folder(), *arguments).output)
        if not Path(found["file"]).is_relative_to(source):
            raise RuntimeError(f"{found['file']} was imported in place of the code in {source}.")
        answers.append(found["answer"])
        check_agreement(found["file"], answers[-1], answers[0], 1e-6)
        return found["seconds"]

    timers = [functools.partial(timer, source) for source in (ROOT, _release()) if source]
    now, *before = take_turns(timers, Pace(rounds=1 if quick else 3))
    yield (ours := Line("dengue-jax", now, note=step_note(substeps)))
    yield Line(_RELEASE, before[0], note=ours.note).against(ours, 2) if before else _NO_RELEASE


def main_job(work: Workload, quick: bool) -> Iterator[Line]:
    job = ["fit", "--starts", "2"] if quick else ["run", "--out", "report"]
    scores = []

    def run(method: str, source: Path, cache: Path) -> Line:
        before = set(cache.rglob("*"))
        done = fresh_python(source, cache, "dengue_jax", *job, "--json")
        written = sum(path.is_file() for path in set(cache.rglob("*")) - before)
        summary = json.loads(done.output)
        scores.append(summary.get("fit", summary)["r_squared"])
        check_agreement(method, scores[-1], scores[0], 1e-3)
        note = f"{'kept' if before else 'empty'} cache, {written} new files in it"
        return Line(method, done.seconds, note=f"{note}; peak memory {done.gigabytes:.2f} GB")

    cache = _new_folder()
    yield (cold := run(f"`dengue-jax {' '.join(job)}`", ROOT, cache))
    yield run("the same again", ROOT, cache)
    release = _release()
    yield run(_RELEASE, release, _new_folder()).against(cold) if release else _NO_RELEASE
