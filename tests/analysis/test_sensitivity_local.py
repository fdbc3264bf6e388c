"""Elasticities, forward sensitivities and targets, against closed forms and SciPy's solvers."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx

import dengue_jax as dj

HOSPITAL = dj.models.Hospital()
EPIDEMIC = HOSPITAL.replace(beta=0.006)


@pytest.mark.slow
def test_elasticities_of_the_hospital_r0():
    found = dj.elasticities("hospital")
    reference = {"beta": 1, "theta_h": 1, "mu_v": -1, "mu_h": -0.99232, "u1": -0.87394}
    reference |= {"alpha": 0.86563, "rho_1": -0.51865, "rho_max": -0.25641, "u2": -0.22462}
    reference |= {"p": -0.10504}
    assert {name: found[name] for name in reference} == approx(reference, abs=5e-6)
    assert found["delta"] == approx(3.0709e-4, abs=5e-9)
    assert found["xi"] == approx(8.1121e-6, abs=5e-11)
    assert [found["eta"], found["b"]] == approx([0, 0], abs=1e-12)


def test_detection_is_most_elastic_at_0_12150():
    def elasticity(u2):
        return dj.elasticities(HOSPITAL.replace(u2=u2))["u2"]

    assert elasticity(0.12150) < min(elasticity(0.12149), elasticity(0.12151))


def test_elasticities_reach_into_schedules():
    model = HOSPITAL.replace(beta=dj.Sinusoid(0.003, cos=0.001, frequency=0.01))
    found = dj.elasticities(model, lambda m: m.beta.mean + m.beta.cos[0])
    assert [found["beta.mean"], found["beta.cos[0]"]] == approx([0.75, 0.25])


def test_elasticities_that_do_not_exist_are_not_invented():
    assert math.isnan(dj.elasticities(HOSPITAL, lambda m: m.u1 - 0.028, parameters=["u1"])["u1"])
    with pytest.raises(dj.ComputationError, match="no elasticities"):
        dj.elasticities(HOSPITAL, lambda m: m.u1 * np.nan, parameters=["u1"])
    with pytest.raises(dj.InputError, match="one number"):
        dj.elasticities(HOSPITAL, lambda m: m.u1 * np.ones(2), parameters=["u1"])
    with pytest.raises(dj.InputError, match="Did you mean 'beta'"):
        dj.elasticities(HOSPITAL, parameters=["betta"])


def test_forward_sensitivities_of_the_hospital_run():
    names = ["beta", "alpha", "u1", "u2", "rho_max", "b"]
    local = dj.local_sensitivity(HOSPITAL, ["I", "H"], [0, 5, 30, 100], parameters=names)
    ill = local.derivative.sel(output="I", time=100).values
    assert ill[:5] == approx([211960, 13924.4, -11156.1, -1709.15, -415.848], rel=3e-6)
    assert ill[5] == approx(-1.3186e-5, abs=5e-10)
    beds = local.sel(output="H", parameter="u2")
    assert beds.derivative.sel(time=[5, 100]).values == approx([15.794, -243.30], rel=3e-5)
    assert beds.value.sel(time=[30, 100]).values == approx([12.8136, 22.7281], abs=5e-5)
    assert float(beds.elasticity.sel(time=100)) == approx(0.055 * -243.30 / 22.7281, rel=3e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("control", "value"), [("u1", 0.0485766), ("u3", 71.7172), ("u4", 0.0246530), ("u5", 0.330342)]
)
def test_one_control_alone_reaches_the_target(control, value):
    found = dj.reach_target("control", control, 0.99, output="r0_host")
    assert found.value == approx(value, rel=2e-6)
    assert found.beyond_range is None


def test_no_share_of_newborns_is_enough():
    found = dj.reach_target("control", "u2", 0.99, output="r0_host")
    assert found.value is None
    assert found.beyond_range == approx(294.96, abs=5e-3)
    assert "No valid u2" in found.message


def test_the_campaign_can_end_the_epidemic_and_detection_alone_cannot():
    assert dj.reach_target(EPIDEMIC.replace(u2=0), "u1").value == approx(0.0619253, abs=5e-8)
    assert dj.reach_target(EPIDEMIC.replace(u1=0), "u2").value is None


def test_the_level_set_is_that_of_the_closed_form():
    m = EPIDEMIC
    levels = dj.level_set(m, {"u1": (0.01, 0.08), "u2": (0, 1)}, points=15)
    u1, u2 = levels.u1, levels.u2
    front = m.beta * (m.xi * u1 + m.alpha + m.mu_h) * m.delta / (m.alpha + m.mu_h + u1)
    front = front / (m.mu_v * (m.delta + m.mu_h) * (m.mu_h + m.rho_max))
    top, bottom = m.p * m.rho_1 + m.mu_h + m.rho_max * (1 - m.p), m.rho_1 + m.mu_h
    assert levels.value.values == approx((front * (top + u2) / (bottom + u2)).values)
    needed = (front * top - bottom) / (1 - front)
    needed = needed.where((needed >= 0) & (needed <= 1)).values
    assert 0 < np.isnan(needed).sum() < len(needed)
    assert levels.crossing.values == approx(needed, nan_ok=True)
    assert "media campaign" in dj.plots.level_contours(levels).get_xlabel()


def _parabola_then_jump(model):
    return jnp.where(model.p < 0.9, (model.p - 0.2) * (model.p - 0.6), 5.0)


@pytest.mark.parametrize(("start", "root"), [(0.0, 0.2), (0.39, 0.2), (0.41, 0.6), (1.0, 0.6)])
def test_the_nearest_root_is_chosen(start, root):
    model = dj.models.Awareness(p=start)
    assert dj.reach_target(model, "p", 0, output=_parabola_then_jump).value == approx(root)


def test_a_jump_across_the_target_is_not_called_a_root():
    with pytest.raises(dj.ComputationError, match="by a jump"):
        dj.reach_target("awareness", "p", 1, output=_parabola_then_jump)


def test_bad_targets_are_refused():
    with pytest.raises(dj.InputError, match="Unknown parameter"):
        dj.reach_target(HOSPITAL, "u9")
    with pytest.raises(dj.InputError, match="Unknown threshold"):
        dj.reach_target(HOSPITAL, "u1", output="I")
    with pytest.raises(dj.InputError, match="two ranges"):
        dj.level_set(HOSPITAL, {"u1": (0, 1)})
    with pytest.raises(dj.InputError, match="valid range"):
        dj.level_set(HOSPITAL, {"u1": (0, 1), "p": (0, 2)})
