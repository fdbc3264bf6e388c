"""The models of one serotype against reference trajectories, SciPy and their own limits."""

import numpy as np
import pytest
from core import equations, serotype_equations
from numpy.testing import assert_allclose

import dengue_jax as dj
from dengue_jax.models.registry import BUILT_IN

TS = np.arange(735.0)
SEASON = dj.Sinusoid(
    mean=1.3965e-8,
    cos=[1.9395e-9, 0, 0],
    sin=[0, 6.1745e-14, 1.4867e-9],
    frequency=[0.019, 0.0104, 0.0059],
)
UNUSUAL = {
    "ignorance": {"beta_h": 2e-8, "alpha": 1e-7},
    "ignorance-full": {"beta_h": 2e-8, "alpha": 1e-7},
    "awareness": {"p": 0.2, "q": 0.3},
    "incubation": {"c": 0.3},
    "control": {"u1": 0.01, "u2": 0.1, "u3": 2.0, "u4": 0.005, "u5": 0.99},
    "hospital": {"beta": 0.006, "xi": 0.01},
    "hospital-full": {"beta_h": 0.003, "xi": 0.01},
}


def test_every_other_built_in_model_is_tested_among_the_serotypes():
    assert BUILT_IN.keys() - UNUSUAL.keys() == serotype_equations.UNUSUAL.keys()


def test_seasonal_ignorance_matches_the_reference():
    def infected(**changes):
        return np.asarray(dj.simulate(dj.models.Ignorance(beta_h=SEASON, **changes), TS)["I"])

    run = infected()
    assert_allclose(run[[52, 365, 734, 595]], [123.4867, 73.7982, 527.8680, 596.306], rtol=1e-5)
    assert run.argmax() == 595
    assert_allclose(infected(alpha=4.1021e-5)[734], 84.4352, rtol=1e-5)
    assert_allclose(infected(alpha=3.1021e-5)[734], 46.0592, rtol=1e-5)
    printed = infected(M=2e7)
    assert_allclose(printed[[6, 734]], [8750828, 1007776.2], rtol=1e-5)
    assert printed.argmax() == 6


@pytest.mark.parametrize(
    ("controls", "expected"),
    [
        ({}, [59.3045, 164.8627, 160.9012]),
        ({"u1": 0.04765}, [27.2240, 22.7658, 10.8166]),
        ({"u4": 0.02436}, [34.4887, 29.6975, 10.2133]),
        ({"u5": 0.33364}, [49.1186, 58.8358, 13.8416]),
        ({"u4": dj.Pulse(0.02436, period=14)}, [43.462, 75.627, 83.639]),
    ],
)
def test_control_matches_the_reference(controls, expected):
    run = dj.simulate(dj.models.Control(**controls), TS)
    assert_allclose(np.asarray(run["I_h"])[[30, 100, 500]], expected, rtol=1e-5)


def test_hospital_matches_the_reference():
    beds = np.asarray(dj.simulate(dj.models.Hospital(), TS)["H"])
    assert_allclose(beds[[30, 100]], [12.8136, 22.7281], rtol=1e-5)
    assert (beds.argmax(), round(beds.max(), 3)) == (74, 27.768)


@pytest.mark.parametrize("name", UNUSUAL)
def test_every_model_agrees_with_scipy_conserves_people_and_stays_positive(name):
    model = BUILT_IN[name](**UNUSUAL[name])
    run = dj.simulate(model, TS)
    reference = equations.solve(name, model, TS)
    assert_allclose(run.ys, reference, rtol=1e-5, atol=1e-12)
    assert (run.ys >= 0).all()
    people = [c for c in model.compartments if c not in model.mosquitoes]
    eliminated = {"ignorance": "S", "awareness": "recovered", "incubation": "R_h"}.get(name)
    if eliminated:
        # This group is defined by the total, so check it against what flowed into it instead.
        infections, recoveries = (np.cumsum(run.incidence(f)) for f in ("infection", "recovery"))
        present = sum(run[c] for c in people)
        births = 0 if name == "ignorance" else np.cumsum(run.incidence("birth"))
        gained = (
            infections - np.cumsum(run.incidence("waning"))
            if not np.any(births)
            else births - recoveries
        )
        assert_allclose(
            present[1:] - present[0],
            gained - np.cumsum(run.incidence("death")),
            atol=1e-9 * present.max(),
        )
        assert (run[eliminated] >= -1e-12).all()
    else:
        assert_allclose(sum(run[c] for c in people), model.N, rtol=1e-10)


@pytest.mark.parametrize("name", ["ignorance", "incubation", "control", "hospital"])
def test_the_tuned_path_agrees_with_scipy(name):
    model = BUILT_IN[name](**UNUSUAL[name])
    run = dj.simulate(model, TS, step=0.1)
    assert_allclose(run.ys[5:], equations.solve(name, model, TS)[5:], rtol=1e-4, atol=1e-12)


def test_vanishing_infection_is_followed_to_the_next_epidemic():
    model, ts = dj.models.Incubation(z=0.6), TS * 10
    reference = equations.solve("incubation", model, ts, atol=1e-60)[:, 1]
    assert reference.min() < 1e-19 < 1e-4 < reference[reference.argmin() :].max()
    assert_allclose(dj.simulate(model, ts)["I_h"], reference, rtol=1e-4)


def _faster_mosquitoes(reduced, speed):
    if isinstance(reduced, dj.models.Ignorance):
        return dj.models.IgnoranceFull(**UNUSUAL["ignorance"], mu_v=speed)
    mu_m, N = speed / 10, reduced.N
    return dj.models.HospitalFull(mu_m=mu_m, beta_m=mu_m / reduced.mu_v, theta_m=2 * N * mu_m)


@pytest.mark.parametrize(
    "reduced", [dj.models.Ignorance(**UNUSUAL["ignorance"]), dj.models.Hospital()]
)
def test_full_models_tend_to_the_reduced_ones_in_proportion_to_mosquito_lifetime(reduced):
    limit = dj.simulate(reduced, TS)["I"]
    gaps = [
        np.abs(dj.simulate(_faster_mosquitoes(reduced, speed), TS)["I"] - limit).max() / limit.max()
        for speed in (100, 1000)
    ]
    assert gaps[1] < 0.01
    assert gaps[0] / gaps[1] == pytest.approx(10, rel=0.15)


@pytest.mark.parametrize("name", UNUSUAL)
def test_resizing_keeps_the_dynamics_per_person(name):
    model = BUILT_IN[name](**UNUSUAL[name])
    scale = 1 if model.proportions else 1 / 8
    smaller = model.with_population(getattr(model, "N", 1) / 8)
    assert_allclose(dj.simulate(smaller, TS).ys, scale * dj.simulate(model, TS).ys, rtol=1e-5)
