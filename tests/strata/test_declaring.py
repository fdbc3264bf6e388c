"""Values by stratum, where flows go, and the errors for wrong shapes."""

import itertools
import pickle
from typing import ClassVar

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from strata.stratified import Sis, Town

import dengue_jax as dj
from dengue_jax.model.structure import structure
from dengue_jax.models.registry import BUILT_IN, describe_model, restore_model


@pytest.mark.parametrize(
    "value",
    [
        [1, 2],
        {"south": 2, "north": 1},
        pd.Series({"south": 2, "north": 1}),
        xr.DataArray([2, 1], {"district": ["south", "north"]}),
    ],
)
def test_values_are_placed_by_their_labels(value):
    assert Town(beta=value).beta.tolist() == Town().replace(beta=value).beta.tolist() == [1, 2]


def test_one_stratum_is_set_by_name_and_stands_over_the_whole():
    model = Town().replace({"beta[south]": 3, "beta": 1, "travel[south,north]": 7})
    assert model.beta.tolist() == [1, 3]
    assert model.travel.tolist() == [[0.5, 0.01], [7, 0.5]]
    assert model.parameters()["travel[south,north]"] == 7
    table = pd.DataFrame([[1, 2], [3, 4]], ["south", "north"], ["north", "south"])
    assert model.replace(travel=table).travel.tolist() == [[3, 4], [1, 2]]
    wave = model.replace(beta=dj.Sinusoid([0.2, 0.3], 0.1, frequency=0.01))
    assert wave.replace({"beta.mean[north]": 0.5}).beta(0.0).tolist() == pytest.approx([0.6, 0.4])


def test_the_start_makes_room_stratum_by_stratum():
    def start(y0):
        return np.asarray(Town().state_vector(y0))[:8].reshape(2, 4).tolist()

    assert start({"I[south]": 5}) == [[6000, 13990, 2995, 6995], [0, 10, 5, 5]]
    assert start({"I[total]": 30}) == [[6000, 13970, 3000, 7000], [0, 30, 0, 0]]
    assert start({"I": {"child": 1}, "S[north]": 9}) == [[9, 9, 2999, 7000], [1, 10, 1, 0]]
    assert start(Town().state_vector({"I[south]": 5})) == start({"I[south]": 5})


def test_the_labels_are_chosen_for_each_model_and_stored_with_it():
    model = Sis(beta=0.5).replace(strata={"patch": range(1, 4)}, N=[1e3, 2e3, 3e3])
    assert model.beta.tolist() == [0.5] * 3
    assert model.mixing.tolist() == np.eye(3).tolist()
    assert model.replace({"N[1]": 50}).N.tolist() == [50, 2e3, 3e3]
    assert model.with_population(600).N.tolist() == pytest.approx([100, 200, 300])
    for copy in (restore_model(describe_model(model), Sis()), pickle.loads(pickle.dumps(model))):
        assert (copy.strata, copy.parameters()) == (model.strata, model.parameters())


def test_a_plain_model_may_use_the_names_for_its_own():
    class Old(dj.Model):
        strata: float = dj.parameter(2.0)
        axes: float = dj.parameter(np.array([1.0, 3.0]))
        compartments = ("X",)

        def flows(self, y):
            return [dj.Flow("loss", "X", None, self.strata * self.axes[1] * y.X)]

    assert Old().replace({"strata": 4, "axes[1]": 5}).vector_field(0.0, np.ones(1)) == -20


@pytest.mark.parametrize("name", ["ignorance", "hospital-full", "control"])
def test_identical_strata_have_the_plain_models_rates(name):
    plain = BUILT_IN[name]()
    copies = type(dj.Model)("Copies", (type(plain),), {"strata": {"place": ["a", "b", "c"]}})()
    y = plain.state_vector() + 1
    assert copies.state_vector() == pytest.approx(np.repeat(y - 1, 3))
    change = jax.jit(copies.vector_field)(3.0, np.repeat(y, 3))
    assert change == pytest.approx(np.repeat(jax.jit(plain.vector_field)(3.0, y), 3))
    if not plain.proportions:
        assert pytest.approx(1e5) == copies.with_population(3e5).N


_SIZES = {"a": 2, "b": 3, "c": 2}
_AXES = st.sets(st.sampled_from("abc")).map(sorted)


@pytest.mark.slow
@settings(max_examples=15)
@given(_AXES, _AXES, st.sampled_from("abc"), st.sampled_from(["plain", "next", "matrix", "into"]))
def test_any_flow_moves_what_a_loop_over_its_strata_would(source, target, axis, kind):
    if kind != "plain":
        source, target = sorted({*source, axis}), sorted({*target, axis})
    own = sorted({*source, *target})
    generator = np.random.default_rng(0)
    rate, matrix = generator.random([_SIZES[a] for a in own]), generator.random([_SIZES[axis]] * 2)
    move = {"next": {"along": axis}, "matrix": {"along": axis, "matrix": matrix}}.get(kind, {})

    class Moving(dj.Model):
        strata: ClassVar = {a: [f"{a}{i}" for i in range(n)] for a, n in _SIZES.items()}
        compartments = ("X", "Y")
        axes: ClassVar = {"X": source, "Y": target}

        def flows(self, y):
            return [dj.Flow("f", "X", f"Y[{axis}1]" if kind == "into" else "Y", rate, **move)]

    lost, gained = (np.zeros([_SIZES[a] for a in axes]) for axes in (source, target))
    for index in itertools.product(*map(range, rate.shape)):
        at = dict(zip(own, index, strict=True))
        i = at.get(axis, 0)
        ways = {"next": {min(i + 1, _SIZES[axis] - 1): 1}, "matrix": dict(enumerate(matrix[i]))}
        for j, share in ways.get(kind, {1 if kind == "into" else i: 1}).items():
            lost[tuple(at[a] for a in source)] += share * rate[index]
            gained[tuple((at | {axis: j})[a] for a in target)] += share * rate[index]
    change = jax.jit(Moving().vector_field)(0.0, np.ones(lost.size + gained.size))
    assert change == pytest.approx(np.r_[-lost.ravel(), gained.ravel()])


def _with_flow(flow):
    class Wrong(Town):
        def flows(self, y):
            return [flow(self, y)]

    return Wrong()


@pytest.mark.parametrize(
    ("flow", "message"),
    [
        (lambda m, y: dj.Flow("f", "S", "I", y.V * y.S), "'f' lines up district with age"),
        (lambda m, y: dj.Flow("f", "S", "I", m.beta * y.S), "'f' lines up district with age"),
        (lambda m, y: dj.Flow("f", "S", "I", y.S @ m.travel), "'f' lines up age with district"),
        (lambda m, y: dj.Flow("f", None, "V", y.I.sum(0)), "'f' lines up district with age"),
        (lambda m, y: dj.Flow("f", "S", "I", y.S.T), "'f' lines up district with age"),
        (lambda m, y: dj.Flow("f", "S", "I", y.S.sum(1)), r"'f'.*\(2,\), but needs.*\(2, 2\)"),
        (lambda m, y: dj.Flow("f", "S", None, m.gamma), "multiply it by the source"),
        (lambda m, y: dj.Flow("f", None, "S", m.N), r"such as 'S\[child\]'"),
        (lambda m, y: dj.Flow("f", None, "S", m.N.sum()), "one number, made from the array N"),
        (lambda m, y: dj.Flow("f", "V", "V", y.V, along="age"), "must both have that axis"),
        (lambda m, y: dj.Flow("f", "S", "S", y.S, along="ages"), "Did you mean 'age'"),
        (lambda m, y: dj.Flow("f", "S", "S", y.S, along="age", matrix=m.N), "matrix of flow 'f'"),
        (lambda m, y: dj.Flow("f", None, "S[baby]", m.N), "stratum of S: 'baby'"),
        (lambda m, y: dj.Flow("f", "S", None, y.S * np.ones(3)), r"arose in .*V.*by district"),
    ],
)
def test_a_flow_of_the_wrong_shape_is_refused(flow, message):
    with pytest.raises(dj.InputError, match=message):
        structure(_with_flow(flow))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Town(beta=[1, 2, 3]), r"beta has the shape \(3,\), but needs.*by district"),
        (lambda: Town(beta={"nort": 1}), "Did you mean 'north'"),
        (lambda: Town(beta={"south": -1}), "outside its valid range"),
        (lambda: Town(beta=dj.Sinusoid([1, 2, 3], frequency=1)), "schedule of beta"),
        (lambda: Town(strata={"district": "abc"}), "needs its labels in order"),
        (lambda: Town(strata={"district": ["a,b"]}), "Rename it"),
        (lambda: Town(strata={"district": range(3)}), r"beta has the shape \(2,\)"),
        (lambda: Sis(N=[1, 2]).replace(strata={"patch": ["x", "y"]}), "N has a value for each"),
        (lambda: Town().replace({"gamma[north]": 1}), "gamma is not by stratum"),
        (lambda: Town().state_vector({"I": [1, 2]}), r"Initial I has the shape \(2,\)"),
        (lambda: Town().state_vector({"I[south,child]": 4000}), r"leaves S\[south,child\]"),
        (lambda: dj.models.Ignorance(beta_h=dj.Sinusoid([1, 2], frequency=1)), "needs one number"),
        (lambda: dj.reach_target(Town(), "beta"), r"Name one, such as beta\[north\]"),
        (lambda: dj.equilibria(Sis(strata={"patch": range(300)})), "600 compartments"),
        (lambda: dj.r0(Sis(strata={"patch": range(2001)})), "too large for r0"),
    ],
)
def test_wrong_values_and_sizes_are_refused(call, message):
    with pytest.raises(dj.InputError, match=message):
        call()


def test_births_for_everyone_that_enter_every_age_are_warned_of():
    class Aged(dj.Model):
        strata: ClassVar = {"age": ["child", "adult"]}
        N: float = dj.parameter(100.0)
        compartments = ("S",)

        def flows(self, y):
            return [dj.Flow("birth", None, "S", 0.01 * self.N)]

        def initial_state(self):
            return {"S": self.N * np.array([0.3, 0.7])}

    with pytest.warns(dj.DengueWarning, match="every stratum gets the whole rate of flow 'birth'"):
        restore_model(describe_model(Aged()), Aged())
