"""A folder serves only the sweep that made it."""

import json

import h5py
import jax
import numpy as np
import pytest

import dengue_jax as dj
from dengue_jax.models.registry import find_model
from dengue_jax.parallel.identity import equations_digest

SOURCE = """
import jax, numpy as np
import dengue_jax as dj

scaled = jax.jit(lambda x: (x * np.array([0.5, 0.25])).sum())


class Sir(dj.Model):
    beta = dj.parameter(0.5, high=9)
    compartments = ("S", "V", "I")
    infected = ("I",)
    totals = (("S", "V", "I"),)
    stiff = False

    def flows(self, y):
        return [
            dj.Flow("infection", "S", "I", self.beta * y.S * y.I, infection=True),
            dj.Flow("leak", "V", "I", scaled(y.V * y.I), infection=True),
            dj.Flow("recovery", "I", None, y.I),
        ]

    def initial_state(self):
        return {"S": 0.5, "V": 0.4, "I": 0.1}

    def disease_free_state(self):
        return {"S": 0.6, "V": 0.4}
"""
EDITS = [
    ("y.I), infection=True", "y.I), infection=False"),
    ('"leak"', '"escape"'),
    ('(("S", "V", "I"),)', '(("V", "S", "I"),)'),
    ('"S": 0.6', '"S": 0.5'),
    ("high=9", "high=1.5"),
    ("0.25", "0.75"),
]


@pytest.mark.filterwarnings("ignore:.*makes new infections")
def test_any_edit_that_decides_a_result_makes_another_sweep(tmp_path):
    def sweep(source):
        (tmp_path / "sir.py").write_text(source)
        model = find_model("sir.py:Sir", tmp_path)
        return dj.sweep(model, [0, 1], grid={"beta": [1.0]}, out=tmp_path / "out").load()

    sweep(SOURCE).close()
    for old, new in EDITS:
        assert old in SOURCE
        with pytest.raises(dj.InputError, match=r"differs in: .*declarations"):
            sweep(SOURCE.replace(old, new))
    with sweep(SOURCE + "# A comment.") as again:
        np.testing.assert_allclose(again["r0"], 0.6 + 0.75 * 0.4)

    # As the first release wrote it.
    with h5py.File(tmp_path / "out/sweep.nc", "r+") as file:
        options = json.loads(file.attrs["options"])
        del options["declarations"]
        file.attrs["options"] = json.dumps(options)
    with pytest.warns(dj.DengueWarning, match="earlier release"), sweep(SOURCE) as old:
        np.testing.assert_allclose(old["r0"], 0.9)


@pytest.mark.skipif(jax.__version__ != "0.10.2", reason="another JAX makes another sweep anyway")
def test_the_equations_have_the_digest_that_the_first_release_stored():
    digest = "ecc059164945491c4e90f5d9bc4a012802fe9c6ca7f3af79db2285e4cd81c5a0"
    assert equations_digest(dj.models.HospitalFull()) == digest
