import io
import json

import pandas as pd
import pytest

OWN_MODEL = """
import dengue_jax as dj

class Decay(dj.Model):
    rate: float = dj.parameter(0.5)
    compartments = ("A",)

    def flows(self, y):
        return [dj.Flow("loss", "A", None, self.rate * y.{name})]

    def initial_state(self):
        return dict(A=1.0)
"""


def test_the_catalogue_gives_units_and_ranges(cli):
    models = json.loads(cli("models", "--json").stdout)["models"]
    assert len(models) == 13
    assert models["control"]["parameters"]["u5"]["range"] == "(0, 1]"
    assert "1/week" in cli("models", "ignorance").stdout


def test_a_model_in_a_users_file_is_simulated_with_a_schedule(cli, tmp_path):
    (tmp_path / "own.py").write_text(OWN_MODEL.format(name="A"))
    schedule = 'rate={kind="piecewise", times=[1], values=[0, 0.6931471805599453]}'
    flags = ["--until", 3, "--set", "A=8", "--set", schedule, "--flow", "loss"]
    table = pd.read_csv(io.StringIO(cli("simulate", f"{tmp_path}/own.py:Decay", *flags).stdout))
    assert list(table) == ["t", "A", "loss"]
    assert table["A"].tolist() == pytest.approx([8, 8, 4, 2])
    assert table["loss"][1:].tolist() == pytest.approx([0, 4, 2])


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        (["ignorence"], 2, "Did you mean 'ignorance'"),
        (["control", "--set", "u2=3"], 2, "valid range"),
        (["control", "--set", "u2"], 2, "NAME=VALUE"),
        (["control", "--set", "u2=1/2"], 2, "neither a number"),
        (["control", "--set", 'u4={kind="pulse", height=1}'], 2, "'period' is missing"),
        (["control", "--device", "gpu"], 2, "no GPU"),
        (["absent.py:Model"], 2, "no model file"),
        (["own.py:Decay"], 2, "no attribute 'B'"),
        (["ignorance", "--set", "M=2e7", "--step", "1"], 1, "Shorten `step`"),
    ],
)
def test_mistakes_get_a_message_and_a_status(cli, tmp_path, monkeypatch, words, status, message):
    (tmp_path / "own.py").write_text(OWN_MODEL.format(name="B"))
    monkeypatch.chdir(tmp_path)
    done = cli("simulate", *words, "--until", 20)
    assert (done.exit_code, done.stdout) == (status, "")
    assert message in done.stderr
