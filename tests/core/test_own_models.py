"""Ordinary ways of writing a model give the right answer, or an error that names the cause."""

import collections
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from analysis.own_models import Sir, flows_model
from numpy.testing import assert_allclose

import dengue_jax as dj
from dengue_jax.models.registry import configure_for, find_model
from dengue_jax.statespace.observation import choose_observation
from dengue_jax.statespace.streams.emissions import CountStream

pytestmark = pytest.mark.filterwarnings("error::dengue_jax.DengueWarning")
TS = np.arange(366.0)
SPEED = 1.0


class OneName(dj.Model):
    compartments = ("S", "E", "I", "U", "L", "V")
    infected = ("E", "I", "L", "V")
    mosquitoes = ("U", "L", "V")
    stiff = False

    def flows(self, y):
        return [
            dj.Flow("infection", "S", "E", 0.3 * y.S * y.V / 1e5, infection=True),
            dj.Flow("infection", "U", "L", 0.3 * y.U * y.I / 1e5, infection=True),
            dj.Flow("onset", "E", "I", y.E),
            dj.Flow("onset", "L", "V", y.L),
            dj.Flow("recovery", "I", None, 0.2 * y.I),
            dj.Flow("renewal", "V", "U", 0.1 * y.V),
        ]

    def initial_state(self):
        return {"S": 1e5 - 10, "I": 10, "U": 3e5}


def test_cases_are_people_though_mosquitoes_share_the_flows_name():
    run = dj.simulate(OneName(), TS, step=0.5)
    assert_allclose(run.incidence().sum(), run["S"][0] - run["S"][-1], rtol=1e-10)
    bitten = run["U"][0] - run["U"][-1] + run.incidence("renewal").sum()
    assert_allclose(run.incidence("infection").sum(), run.incidence().sum() + bitten)

    class Onsets(OneName):
        reported = "onset"

    y = [5.0, 7.0, 1.0, 1.0, 100.0, 1.0]
    short = dj.simulate(Onsets(), [0, 1e-6], y, step=1.0)
    assert short.incidence()[0] == pytest.approx(7e-6, rel=1e-5)


def test_counts_are_matched_to_people_only():
    observed = choose_observation(OneName(), "poisson", "infection")
    rates = OneName()._rates(0.0, list(np.array([1e5, 0.0, 1.0, 1e5, 0.0, 2.0])))[1]
    one_period = {name: rate[None] for name, rate in rates.items()}
    stream = CountStream("cases", "", observed, None, 1.0, 1.0)
    assert stream.measure(one_period).item() == pytest.approx(0.6)
    with pytest.raises(dj.InputError, match="share the name 'onset'"):
        choose_observation(OneName(), "poisson", "onset")


def test_a_new_default_holds_however_it_is_given_and_keeps_its_range():
    class Bare(Sir):
        beta = 1.0

    class Annotated(Sir):
        beta: float = 1.0

    class Declared(Sir):
        beta = dj.parameter(1.0)

    class Mixin:
        beta = 1.0

    class Mixed(Mixin, Sir): ...

    class Late(Sir): ...

    class Diamond(Late, Annotated): ...

    class Seasonal(Sir):
        beta = dj.Sinusoid(0.6, cos=0.4, frequency=1)

    assert Diamond().beta == Seasonal().at(0).beta == 1
    Late.beta = 1.0
    for kind in (Bare, Annotated, Declared, Mixed, Late):
        assert (kind().beta, kind(beta=2).beta) == (1, 2)
        with pytest.raises(dj.InputError, match="valid range"):
            kind(beta=-1)
    assert dj.r0(Bare()) == pytest.approx(5)
    assert Sir().beta == 0.5


@pytest.mark.parametrize(
    "labelled",
    [
        pd.Series,
        lambda row: pd.DataFrame([row]),
        lambda row: pd.Series(row | {"t": 3.0}),
        lambda row: pd.Series(row).to_xarray(),
        lambda row: pd.DataFrame([row]).to_records(index=False)[0],
        lambda row: collections.namedtuple("Row", row)(**row),
        lambda row: dj.State(**row),
    ],
)
def test_a_labelled_start_is_read_by_label(labelled):
    assert Sir().state_vector(labelled({"I": 10, "R": 5, "S": 900})).tolist() == [900, 10, 5]


def test_other_rows():
    assert Sir().state_vector(pd.Series([900, 10, 5])).tolist() == [900, 10, 5]
    assert Sir().replace(pd.Series({"N": 5.0, "beta": 2.0})).beta == 2
    with pytest.raises(dj.InputError, match="compartment 'i'"):
        Sir().state_vector(pd.Series({"i": 10, "S": 900, "R": 5}))


@pytest.mark.parametrize(
    "totals", [("S", "I", "R"), ["SIR"], "SIR", (("S", "I", "R"), ("S", "R")), iter([list("SIR")])]
)
def test_totals_hold_however_they_are_written(totals):
    kind = type("Total", (Sir,), {"totals": totals})
    assert kind().state_vector({"R": 5e5}).tolist() == [499_990, 10, 5e5]


def test_declarations_may_be_annotated_or_generated():
    class Weekly(Sir):
        time_unit: str = "week"
        infected: tuple = (name for name in "II")

    assert (Weekly().time_unit, Weekly.infected) == ("week", ("I",))
    assert list(Weekly().parameters()) == ["beta", "N"]


@pytest.mark.parametrize("name", ["reported", "mosquitoes", "infected", "transmission", "at"])
def test_a_reserved_name_is_named(name):
    with pytest.raises(dj.InputError, match=f"parameter named {name}"):
        type("Clash", (Sir,), {name: dj.parameter(0.1)})()
    with pytest.raises(dj.InputError, match=f"parameter named {name}"):
        dj.from_vector_field(lambda t, y, _: -y, initial_state={"x": 1}, parameters={name: 0.1})


@pytest.mark.parametrize(
    ("members", "words"),
    [
        ({"reported": 0.1}, "reported must list names"),
        ({"derived": lambda self, y: {"R": 1 - y.S}}, "R is both"),
        ({"mosquitoes": ("S",)}, "Add I to `mosquitoes`"),
    ],
)
def test_a_declaration_that_cannot_be_meant_is_refused(members, words):
    with pytest.raises(dj.InputError, match=words):
        dj.simulate(type("Odd", (Sir,), members)(), TS)


def test_a_misspelt_declaration_is_pointed_out():
    with pytest.warns(dj.DengueWarning, match="Did you mean hospitalised"):
        find_model(type("Odd", (Sir,), {"hospitalized": ("I",)})())


def test_an_edited_constant_is_noticed_and_an_unedited_one_compiles_nothing(monkeypatch):
    mixing, traces = np.ones(1), []

    def force(model, y):
        traces.append(1)
        return SPEED * mixing[0] * model.share * model.beta * y.I

    class Edited(Sir):
        share = 1.0

        def flows(self, y):
            new = dj.Flow("infection", "S", "I", force(self, y) * y.S / self.N, infection=True)
            return [new, super().flows(y)[1]]

    # Clearing all that JAX has compiled would slow the other tests.
    monkeypatch.setattr(jax, "clear_caches", sys.modules[dj.r0.__module__].thresholds.clear_cache)
    model = Edited()
    assert dj.r0(model) == pytest.approx(2.5)
    count = len(traces)
    monkeypatch.setitem(globals(), "beta", 1)  # As a loop would. The model reads only its own.
    assert dj.r0(Edited(beta=1)) == pytest.approx(5) and len(traces) == count
    monkeypatch.setitem(globals(), "SPEED", 0.5)
    assert dj.r0(model) == pytest.approx(1.25)
    mixing[0] = 4
    assert dj.r0(model) == pytest.approx(5)
    Edited.share = 0.1
    assert dj.r0(model) == pytest.approx(0.5)


class Mixing(dj.Model):
    mix: np.ndarray = np.eye(2)
    compartments = ("A", "B")

    def flows(self, y):
        return [
            dj.Flow("loss", name, None, self.mix[i, 0] * y.A + self.mix[i, 1] * y.B)
            for i, name in enumerate("AB")
        ]

    def initial_state(self):
        return {"A": 1, "B": 1}


@pytest.mark.parametrize("shape", [(1, 1), (1, 2), (2, 1), (3, 3), (2, 3), (2,), (2, 2, 1)])
def test_a_matrix_of_the_wrong_shape_is_refused(shape):
    with pytest.raises(dj.InputError, match="mix"):
        dj.simulate(Mixing(mix=np.ones(shape)), TS)


def test_any_index_beyond_an_array_is_refused_and_any_length_that_is_used_is_not():
    def plain(field, **values):
        kind = dj.from_vector_field(field, initial_state={"x": 1}, parameters={"k": np.ones(2)})
        return find_model(kind(**values))

    for field in (lambda t, y, _: [y[1]], lambda t, y, args: args["k"][np.array([2])] * y):
        with pytest.raises(dj.InputError, match="indexes beyond"):
            plain(field)
    summed = plain(lambda t, y, args: -args["k"].sum() * y, k=[1, 2, 3])
    assert summed.vector_field(0, jnp.ones(1)) == -6


@pytest.mark.parametrize("step", [None, 1.0])
def test_a_division_by_an_empty_group_is_named(step):
    model = flows_model(
        lambda m, y: [dj.Flow("biting", "S", "I", y.S * y.I / (y.S + y.I))], S=0.0, I=0.0
    )
    with pytest.warns(dj.DengueWarning, match="'biting' is not a finite number while S, I are"):
        assert "divides by zero" in dj.simulate(model, TS, step=step).message


def test_a_fractional_power_is_solved_from_zero_and_has_no_r0():
    def flows(m, y):
        new = dj.Flow("infection", "S", "R", y.I**0.97, infection=True)
        return [new, dj.Flow("import", None, "I", 1.0)]

    run = dj.simulate(flows_model(flows, S=1e3, I=0.0, R=0.0), [0, 10])
    assert_allclose(run["R"][-1], 10**1.97 / 1.97, rtol=1e-6)
    power = flows_model(
        lambda m, y: [
            dj.Flow("infection", "S", "I", y.S * y.I**0.97, infection=True),
            dj.Flow("recovery", "I", "S", y.I),
        ],
        S=1.0,
        I=0.0,
    )
    with pytest.raises(dj.ComputationError, match=r"'infection' has no finite slope while I is"):
        dj.r0(power)


class Town(dj.Model):
    Nh: float = dj.parameter(1000.0)
    M: float = dj.parameter(3000.0)
    compartments = ("S", "I", "U", "V")
    infected = ("I", "V")
    mosquitoes = ("U", "V")

    def flows(self, y):
        return [
            dj.Flow("infection", "S", "I", y.S * y.V / self.Nh, infection=True),
            dj.Flow("uptake", "U", "V", y.U * y.I / self.Nh, infection=True),
            dj.Flow("emergence", None, "U", 0.1 * self.M),
        ]

    def initial_state(self):
        return {"S": self.Nh - 1, "I": 1, "U": self.M}


@pytest.mark.slow
def test_a_model_that_does_not_take_the_series_population_says_so():
    class Named(Town):
        population = "Nh"

    class Scaled(Named):
        M = dj.parameter(3000.0, scaling=1)

    with pytest.warns(dj.DengueWarning, match=r'own 1,000 people.*5,000,000.*population = "Nh"'):
        configure_for(5e6, Town(), None, None, "2024-01-01")
    with pytest.warns(dj.DengueWarning, match="the start of U, the flow 'emergence'"):
        configure_for(5e6, Named(), None, None, "2024-01-01")
    with pytest.warns(dj.DengueWarning, match="keeps its size"):
        Town().with_population(5e6)
    curve = dj.from_vector_field(lambda t, y, _: y, initial_state={"x": 10}, parameters={"r": 1})
    configure_for(5e6, curve(), None, None, "2024-01-01")
    configure_for(5e6, Town(), {"Nh": 5e6}, None, "2024-01-01")
    configure_for(5e6, Named(), {"M": 1e7}, None, "2024-01-01")
    assert configure_for(5e6, Scaled(), None, None, "2024-01-01")[0].parameters() == {
        "Nh": 5e6,
        "M": 1.5e7,
    }
    for name in dj.models.__all__:
        configure_for(3e5, getattr(dj.models, name)(), None, None, "2024-01-01")


def test_a_parameter_named_population_is_the_population():
    kind = dj.from_vector_field(
        lambda t, y, args: -y, initial_state={"x": 1}, parameters={"population": 10.0}
    )
    assert kind().with_population(50).population == 50


def test_a_model_file_imports_its_own_neighbours_afresh(tmp_path, cli, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    source = (
        "import dengue_jax as dj\nfrom rates import SPEED\n"
        "M = dj.from_vector_field(lambda t, y, a: -y, initial_state={'x': SPEED}, parameters={})"
    )
    for folder, speed in (("a", 1), ("b", 2), ("a", 3)):
        (tmp_path / folder).mkdir(exist_ok=True)
        (tmp_path / folder / "model.py").write_text(source)
        (tmp_path / folder / "rates.py").write_text(f"SPEED = {speed}")
        model = find_model(f"{folder}/model.py:M", tmp_path)
        assert model.initial_state() == {"x": speed}
    assert type(find_model("a/model.py:M", tmp_path)) is type(model)
    (tmp_path / "a/rates.py").unlink()
    failed = cli("models", f"{tmp_path}/a/model.py:M")
    assert failed.exit_code == 2 and "No module named 'rates'" in failed.stderr
