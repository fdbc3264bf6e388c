"""A second run finds its compiled code, which needs the same program from every process."""

import math
import os
import subprocess
import sys

import pytest

from dengue_jax.cli.devices import trim

_DIGEST = """
import hashlib
import jax, numpy as np, dengue_jax as dj
from numpyro import distributions
from dengue_jax.inference.cycles.optimise import POSTERIOR, loss_at
from dengue_jax.inference.cycles.setup import build_problem
from dengue_jax.statespace.request import Request

priors = {"reporting": "Beta(2, 8)", "dispersion": distributions.TruncatedNormal(9, 3, low=0.0)}
request = Request(dj.read_cases().head(60), "ignorance", "negative-binomial", priors=priors)
problem = build_problem(request)
text = jax.jit(jax.grad(loss_at)).lower(np.zeros(problem.size), problem, POSTERIOR).as_text()
print(hashlib.sha256(text.encode()).hexdigest(), "@native_" in text)
"""


@pytest.mark.slow
def test_the_compiled_program_does_not_depend_on_the_hash_seed():
    def digest(seed):
        environment = os.environ | {"PYTHONHASHSEED": seed}
        return subprocess.check_output([sys.executable, "-c", _DIGEST], env=environment, text=True)

    first, second = digest("1"), digest("2")
    assert first == second and first.endswith("True\n")


def test_the_cache_keeps_what_was_used_last_within_its_limit(tmp_path):
    for age, name in enumerate("abcd"):
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (5000 if name == "d" else 0, 1000 - age))
    trim(tmp_path, 250)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a", "d"]


KERNEL = """
import sys, jax, jax.numpy as jnp, llvmlite.binding as llvm
from dengue_jax.native import kernel

parse, lengths = llvm.parse_assembly, []
llvm.parse_assembly = lambda text: lengths.append(len(text)) or parse(text)
value = jax.jit(kernel(lambda x: jnp.tanh(x) * float(sys.argv[1])))(0.5)
print(value, "compiled" if any(lengths) else "recalled")
"""


@pytest.mark.slow
def test_a_second_process_recalls_a_kernel_unless_its_file_is_damaged(tmp_path):
    def run(factor, folder=tmp_path):
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(folder)}
        command = [sys.executable, "-c", KERNEL, str(factor)]
        value, how = subprocess.check_output(command, env=environment, text=True).split()
        assert float(value) == pytest.approx(factor * math.tanh(0.5))
        return how

    assert [run(2), run(2), run(3)] == ["compiled", "recalled", "compiled"]
    for path in tmp_path.glob("kernel-*"):
        path.write_bytes(path.read_bytes()[:-200])
    assert [run(2), run(2)] == ["compiled", "recalled"]
    assert run(2, folder=path / "below a file") == "compiled"
