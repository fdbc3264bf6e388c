import pytest

from dengue_jax.models.registry import find_model

# Infection that grows at `rate` and is moved on at `gamma`, so that every result has a closed form.
_GROWTH = """
import dengue_jax as dj


class Growth(dj.Model):
    rate: float = dj.parameter(0.3, unit="1/day")
    gamma: float = dj.parameter(0.2, unit="1/day")
    crowding: float = dj.parameter(0.0)
    drain: float = dj.parameter(0.0)
    N: float = dj.parameter(1e6)

    compartments = ("I",)
    infected = ("I",)
    stiff = False

    def flows(self, y):
        rate = self.rate + self.crowding * y.I
        return [
            dj.Flow("infection", None, "I", rate * y.I, infection=True),
            dj.Flow("recovery", "I", None, self.gamma * y.I + self.drain),
        ]

    def derived(self, y):
        return {"S": self.N - y.I}

    def initial_state(self):
        return {"I": 10.0}
"""


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "growth.py").write_text(_GROWTH)
    return tmp_path


@pytest.fixture
def growth(folder):
    return find_model("growth.py:Growth", folder)


@pytest.fixture
def spec(folder):
    """Write a spec of the growth model from its remaining lines."""

    def write(text, head='model = "growth.py:Growth"\nuntil = 20\n'):
        (folder / "spec.toml").write_text(head + text)
        return folder / "spec.toml"

    return write
