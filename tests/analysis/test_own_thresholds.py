"""Thresholds and equilibria of models with groups, patches, strains or several resting states."""

from pathlib import Path

import jax
import numpy as np
import pytest
from analysis.own_models import TwoStrains, flows_model
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import dengue_jax as dj
from dengue_jax import Flow
from dengue_jax.models.registry import find_model

pytestmark = pytest.mark.filterwarnings("error::dengue_jax.DengueWarning")


def infection(source, target, rate):
    return Flow("infection", source, target, rate, infection=True)


class Covered(dj.Model):
    cover: float = dj.parameter(0.6, high=1)
    compartments = ("V", "S", "I", "R")
    infected = ("I",)
    totals = (compartments,)

    def flows(self, y):
        leaks = infection("V", "I", 0.1 * y.V * y.I)
        return [leaks, infection("S", "I", 0.5 * y.S * y.I), Flow("recovery", "I", "R", 0.2 * y.I)]

    def initial_state(self):
        return {"S": 0.9 - self.cover, "V": self.cover, "I": 0.01, "R": 0.09}


def test_a_true_total_leaves_the_vaccinated_where_they_are():
    assert dj.r0(Covered()) == pytest.approx(2.5 * (0.4 + 0.6 * 0.2))
    assert dj.reach_target(Covered(), "cover").value == pytest.approx(0.75)
    assert Covered().disease_free_state() == pytest.approx({"V": 0.6, "S": 0.4, "R": 0})


def test_ages_keep_their_sizes_and_share_those_who_have_recovered():
    def flows(m, y):
        child, adult = y.Ic / 0.3, y.Ia / 0.7
        yield infection("Sc", "Ic", (0.6 * child + 0.1 * adult) * y.Sc)
        yield infection("Sa", "Ia", (0.1 * child + 0.2 * adult) * y.Sa)
        yield from (Flow("recovery", name, "R", 0.2 * getattr(y, name)) for name in ("Ic", "Ia"))

    start = {"Sc": 0.15, "Ic": 0, "Sa": 0.35, "Ia": 0, "R": 0.5}
    model = flows_model(flows, {"totals": (tuple(start),)}, **start)
    assert dj.r0(model) == pytest.approx(np.linalg.eigvalsh([[3, 0.5], [0.5, 1]]).max())


def test_those_open_to_a_second_infection_stay_so():
    def flows(m, y):
        yield from (infection("S", "I1", y.S * y.I1), infection("R1", "I2", y.R1 * y.I2))
        yield from (Flow("recovery", "I1", "R1", y.I1), Flow("recovery", "I2", "R2", y.I2))

    model = flows_model(flows, S=0.5, I1=0.1, R1=0.2, I2=0.1, R2=0.1)
    assert model.disease_free_state() == pytest.approx({"S": 0.6, "R1": 0.4, "R2": 0})


def test_a_flow_may_be_written_as_a_departure_and_an_arrival():
    def flows(m, y):
        yield from (infection("S", None, y.S * y.I), infection(None, "I", y.S * y.I))
        yield from (Flow("recovery", "I", None, y.I), Flow("immunity", None, "R", y.I))

    model = flows_model(flows, S=0.5, I=0.2, R=0.3)
    assert model.disease_free_state() == pytest.approx({"S": 1, "R": 0})
    run = dj.simulate(model, [0, 1], step=0.1, solver="explicit")
    np.testing.assert_allclose(run.incidence()[0], 0.5 - run["S"][1])


def patches(mixing):
    names = range(len(mixing))

    def flows(m, y):
        for i in names:
            force = m.p * sum(mixing[i][j] * getattr(y, f"I{j}") for j in names)
            yield infection(f"S{i}", f"I{i}", force * getattr(y, f"S{i}"))
            yield Flow("recovery", f"I{i}", f"S{i}", 0.2 * getattr(y, f"I{i}"))

    return flows_model(flows, **{f"{c}{i}": float(c == "S") for i in names for c in "SI"})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mixing", "points"),
    [
        ([[0.9, 0.1], [0.1, 0.9]], [0.2]),
        ([[0.8, 0.2, 0], [0, 0.8, 0.2], [0.2, 0, 0.8]], [0.2]),  # A complex pair crosses too.
        ([[1, 0], [0.1, 0.8]], [0.2, 0.25]),  # The second patch can be infected alone.
    ],
)
def test_only_an_eigenvalue_that_brings_a_branch_is_a_bifurcation(mixing, points):
    diagram = dj.bifurcate(patches(mixing), "p", between=(0.1, 0.6))
    found = [(point.kind, point.value) for point in diagram.points]
    assert found == [("transcritical", pytest.approx(value)) for value in points]
    assert diagram.direction == "forward"


class Rivals(dj.Model):
    """Wild (U) and released (W) mosquitoes, of which either excludes the other."""

    released: float = dj.parameter(0.1)
    growth: float = dj.parameter(1.0)
    compartments = ("I", "U", "W")
    infected = ("I",)
    mosquitoes = ("U", "W")

    def flows(self, y):
        return [
            infection(None, "I", (3 * y.U + 0.5 * y.W) * y.I * (1 - y.I)),
            Flow("recovery", "I", None, y.I),
            Flow("birth", None, "U", self.growth * y.U * (1 - y.U - 2 * y.W)),
            Flow("birth", None, "W", 0.2 * y.W * (1 - y.W - 1.5 * y.U)),
        ]

    def initial_state(self):
        return {"U": 0.01, "W": self.released}


@pytest.mark.slow
def test_r0_is_that_of_the_state_that_the_start_leads_to():
    def lead(released):
        def field(t, y):
            return [y[0] * (1 - y[0] - 2 * y[1]), 0.2 * y[1] * (1 - y[1] - 1.5 * y[0])]

        return np.diff(solve_ivp(field, (0, 500), [0.01, released], rtol=1e-9).y[:, -1])[0]

    edge = brentq(lead, 0.01, 1, xtol=1e-6)
    near = edge * np.array([0.5, 0.998, 1.002, 2])
    assert jax.vmap(lambda w: dj.r0(Rivals(released=w)))(near) == pytest.approx([3, 3, 0.5, 0.5])
    level = dj.Sinusoid(1.0, cos=1e-4, frequency=0.1)
    seasonal = [dj.periodic_r0(Rivals(released=w, growth=level)) for w in near[1:3]]
    assert seasonal == pytest.approx([3, 0.5])


def test_unstable_equilibria_on_the_boundary_are_found():
    found = sorted(tuple(np.round(list(e.state.values()), 9)) for e in dj.equilibria(Rivals()))
    healthy = [(0, 0, 0), (0, 0, 1), (0, 0.5, 0.25), (0, 1, 0)]
    np.testing.assert_allclose(found, [*healthy, (1 - 1 / 1.625, 0.5, 0.25), (2 / 3, 1, 0)])


def wolbachia(m, y):
    """Wild (N) and carrying (W) mosquitoes, with incompatibility and leaky inheritance."""
    wild, carrying, room = y.SN + y.IN, y.SW + y.IW, 1 - y.AN - y.AW
    deaths = dict.fromkeys("SIR", 1 / 25550) | dict.fromkeys(("AN", "AW"), 1 / 14 + 0.05)
    deaths |= dict.fromkeys(("SN", "IN"), 1 / 14) | dict.fromkeys(("SW", "IW"), 1.1 / 14)
    return [
        Flow("birth", None, "S", 1 / 25550),
        infection("S", "I", 0.495 * (y.IN + 0.25 * y.IW) * y.S),
        Flow("recovery", "I", "R", 0.2 * y.I),
        Flow("eggs", None, "AN", 0.625 * wild**2 / (wild + carrying) * room),
        Flow("eggs", None, "AW", 0.59375 * carrying * room),
        Flow("emergence", "AN", "SN", 0.05 * y.AN),
        Flow("emergence", "AW", "SW", 0.045 * y.AW),
        Flow("emergence", "AW", "SN", 0.005 * y.AW),
        *(infection(f"S{k}", f"I{k}", 0.165 * y.I * getattr(y, f"S{k}")) for k in "NW"),
        *(Flow("death", name, None, rate * getattr(y, name)) for name, rate in deaths.items()),
    ]


def test_a_release_of_wolbachia_takes_hold_only_above_its_threshold():
    def start(m):
        wild = {"AN": 0.6 * (1 - m.p), "SN": 0.42 * (1 - m.p)}
        return {"S": 1 - 1e-5, "I": 1e-5, "AW": 0.6 * m.p, "SW": 0.42 * m.p, **wild}

    mosquitoes = ("AN", "SN", "IN", "AW", "SW", "IW")
    declared = {"initial_state": start, "mosquitoes": mosquitoes}
    model = flows_model(wolbachia, declared, **dict.fromkeys((*"SIR", *mosquitoes)))
    # By SciPy, the threshold is a share of 0.27081.
    found = [dj.r0(model.replace(p=share)) for share in (0.25, 0.26, 0.2707, 0.2709, 0.28)]
    assert found == pytest.approx([1.5599] * 3 + [0.7711] * 2, abs=1e-4)
    states = [(each.kind, each["SN"], each["SW"]) for each in dj.equilibria(model.replace(p=0))]
    saddle = "disease-free", pytest.approx(0.252065, abs=1e-6), pytest.approx(0.086411, abs=1e-6)
    assert len(states) == 5 and saddle in states


def staged(m, y):
    yield infection("S", "E1", 0.5 * y.S * (y.I + y.IH))
    for a, b in (("E1", "E2"), ("E2", "E3"), ("E3", "I"), ("I", "IH"), ("IH", None)):
        yield Flow("progress", a, b, 0.2 * getattr(y, a))


@pytest.mark.parametrize(
    ("infected", "words"),
    [
        ("E1 I IH", "through E2, E3, which"),
        ("E1 E2 E3 I", "through IH, which"),
        ("S E1 E2 E3 I IH", "come from S"),
    ],
)
def test_a_wrong_list_of_the_infected_is_named(infected, words):
    start = dict.fromkeys(("E1", "E2", "E3", "I", "IH"), 0.01) | {"S": 1}
    model = flows_model(staged, {"infected": infected.split()}, **start)
    for analysis in (dj.r0, dj.equilibria, dj.elasticities):
        with pytest.raises(dj.InputError, match=words):
            analysis(model)


def test_a_run_and_a_sweep_name_a_stage_that_is_left_out_too():
    start = dict.fromkeys(("E1", "E2", "E3", "I", "IH"), 0.01) | {"S": 1}
    model = flows_model(staged, {"infected": ("E1", "E2", "I", "IH"), "stiff": False}, **start)
    with pytest.raises(dj.InputError, match="through E3"):
        dj.effective_r(model, dj.simulate(model, [0, 1], step=1.0))
    with pytest.warns(dj.DengueWarning, match="r0 is NaN.*through E3"):
        dj.sweep(model, [0, 1], grid={"p": [1.0]})


@pytest.mark.parametrize(
    ("extra", "words"),
    [
        (lambda y: Flow("leak", "V", "E", y.V * y.I), "'leak' from V to E makes new infections"),
        (lambda y: infection("E", "I", y.E), "already infected"),
    ],
)
def test_a_missing_or_misplaced_mark_is_warned_of(extra, words):
    model = flows_model(lambda m, y: [infection("S", "E", y.S * y.I), extra(y)], S=1, V=1, E=0, I=0)
    with pytest.warns(dj.DengueWarning, match=words):
        jax.eval_shape(dj.r0, model)


def test_a_spiral_is_not_hidden_by_the_slow_return_of_the_population():
    model = f"{Path(__file__).parents[2]}/examples/seir_sei.py:SeirSei"
    free, endemic = dj.equilibria(model)
    assert endemic.eigenvalues[0] == pytest.approx(-1 / (70 * 365))
    assert (free.behaviour, endemic.behaviour) == ("saddle", "stable spiral")
    quiet = find_model(model).replace(m=0.1)
    assert [each.behaviour for each in dj.equilibria(quiet)] == ["stable node"]


def test_tied_strains_have_no_one_elasticity():
    with pytest.warns(dj.DengueWarning, match="lowering first, second"):
        dj.elasticities(TwoStrains(second=0.3))
    with pytest.warns(dj.DengueWarning, match="lowering first"):
        dj.local_sensitivity(TwoStrains(second=0.3), "r0", parameters=["first"])
    assert dj.elasticities(TwoStrains(second=0.2999)) == pytest.approx({"first": 1, "second": 0})
