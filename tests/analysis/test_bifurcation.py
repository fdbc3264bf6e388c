"""Continuation, the direction of bifurcation and basins, against references and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from analysis.own_models import Closed, Treated, Vaccinated, digits, ignorance_at, plain
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp

import dengue_jax as dj
from dengue_jax.models import Control, Hospital, Ignorance


def located(diagram):
    return [(point.kind, pytest.approx(point.value, rel=1e-6)) for point in diagram.points]


def critical_ignorance(m):
    waning = m.delta + m.mu_h
    return ((m.gamma + waning) * m.kappa_v + m.N * waning) / (2 * waning * m.N * m.kappa_v)


@pytest.fixture(scope="module")
def backward():
    return dj.bifurcate(Ignorance(alpha=5e-6), "beta_h")


@pytest.mark.slow
def test_reference_fold_and_hopf_in_a_range_chosen_for_them(backward):
    crossing, fold, hopf = backward.points
    assert backward.direction == "backward"
    assert (crossing.kind, crossing.r0) == ("transcritical", pytest.approx(1, abs=1e-9))
    assert (fold.kind, fold.r0) == ("fold", digits("0.259561"))
    assert (hopf.kind, hopf.r0, hopf.state["I"]) == ("hopf", digits("0.496836"), digits("814287"))
    assert hopf.period == pytest.approx(2 * np.pi / 0.160931, rel=0.01)


def test_the_endemic_branch_is_whole_and_stable_only_past_the_hopf_point(backward):
    free, endemic = backward.branches
    hopf = backward.points[-1]
    assert (free.values.min(), free.values.max()) == pytest.approx(backward.between, rel=1e-6)
    assert sorted(endemic.values[[0, -1]]) == pytest.approx(
        [backward.points[0].value, backward.between[1]], rel=1e-6
    )
    clear = endemic["I"] != hopf.state["I"]
    assert (endemic.stable == (endemic["I"] > hopf.state["I"]))[clear].all()
    assert list(backward.table()) == ["branch", "kind", "beta_h", "r0", "stable", "I", "R", "S"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("alpha", "fold"),
    [(9e-7, "0.966894"), (2e-6, "0.640669"), (5e-8, None), (2e-7, None), (5e-7, None)],
)
def test_reference_folds(alpha, fold):
    model = Ignorance(alpha=alpha)
    diagram = dj.bifurcate(model, "beta_h", between=(2e-9, 2e-8))
    assert [p.r0 for p in diagram.points if p.kind == "fold"] == ([digits(fold)] if fold else [])
    expected = "backward" if fold else "forward"
    assert diagram.direction == dj.centre_manifold(model).direction == expected


@pytest.mark.slow
def test_reference_critical_ignorance_and_its_elasticities():
    assert 1e7 * float(dj.direction_flip("ignorance", "alpha")) == digits("6.729483")
    expected = {"gamma": "0.662150", "mu_h": "-0.006485", "delta": "-0.655666"}
    expected["kappa_v"] = "-0.263550"
    found = dj.elasticities(
        "ignorance", lambda m: dj.direction_flip(m, "alpha"), parameters=expected
    )
    assert found == {name: digits(value) for name, value in expected.items()}


@pytest.mark.slow
def test_critical_ignorance_over_many_draws_of_a_seasonal_model():
    generator = np.random.default_rng(0)
    draws = {
        "alpha": np.r_[0.0, 10 ** generator.uniform(-12, -3, 999)],
        "kappa_v": 10 ** generator.uniform(5, 8, 1000),
        "delta": generator.uniform(0.005, 0.1, 1000),
    }
    model = Ignorance(beta_h=dj.Sinusoid(1.4e-8, cos=[2e-9], frequency=[1 / 52]))
    found = jax.vmap(lambda draw: dj.direction_flip(model.replace(draw), "alpha"))(draws)
    np.testing.assert_allclose(found, critical_ignorance(model.replace(draws)), rtol=1e-9)


def test_centre_manifold_coefficients_of_a_closed_model_with_a_counter():
    # I' = beta I (1 − I/N) − gamma I − cure I/(1 + crowding I), at beta = gamma + cure.
    found = dj.centre_manifold(Treated(crowding=0.05))
    expected = (0.3, 2 * (0.2 * 0.05 - 0.3 / 1000), 1)
    assert (found.value, found.a, found.b) == pytest.approx(expected, rel=1e-9)


@pytest.mark.slow
def test_scarce_beds_turn_the_hospital_model_backward():
    # The number of beds at which a = 0, from the time that one case spends in each compartment.
    m = Hospital()
    mu, leaving_aware = m.mu_h, m.u1 + m.alpha + m.mu_h
    E = 1 / (m.delta + mu)
    I = (1 - m.p) * m.delta * E / (m.rho_1 + mu + m.u2)
    H = (m.p * m.delta * E + m.u2 * I) / (m.rho_max + mu)
    R = (m.rho_1 * I + m.rho_max * H) / (m.eta + mu)
    aware = m.N * m.u1 / leaving_aware
    exposed = m.N - aware + m.xi * aware
    lost_aware = (m.u1 * (E + I + H + R) + m.xi * aware / exposed) / leaving_aware
    lost = E + I + H + R - (1 - m.xi) * lost_aware
    braking = (I + H) / (m.mu_v * m.N) + lost / exposed
    beds = (m.rho_max - m.rho_1) * H**2 / ((m.rho_max + mu) * (I + H) * braking)
    # Just past it the branch sets out forward, but soon folds back.
    for share, direction, folds in ((0.999, "backward", 1), (1.001, "forward", 2)):
        diagram = dj.bifurcate(m.replace(b=share * beds), "beta", between=(0.003, 0.005))
        assert (diagram.direction, len(diagram.points)) == (direction, 1 + folds)


@pytest.mark.slow
def test_a_closed_sir_has_a_threshold_but_no_direction():
    diagram = dj.bifurcate(Closed(), "beta", between=(0, 0.5))
    assert (located(diagram), diagram.direction) == ([("transcritical", 0.1)], None)
    with pytest.raises(dj.ComputationError, match="never replenished"):
        dj.centre_manifold(Closed())


@pytest.mark.slow
def test_stiff_branches_meet_where_dengue_and_then_mosquitoes_die_out():
    diagram = dj.bifurcate(m := Control(), "u3", between=(0, 200))
    extinction = m.eta * m.phi / m.mu_v - m.eta - m.mu_a
    assert [(p.branch, p.r0) for p in diagram.points] == [
        ("disease-free", pytest.approx(1)),
        ("mosquito-free", 0),
    ]
    assert diagram.points[1].value == pytest.approx(extinction, rel=1e-8)
    assert diagram.direction == "forward"


@pytest.mark.slow
def test_a_cap_on_treatment_is_followed_round_its_corner():
    # The cap binds from I = 25. Beyond it beta (1 − I/N) I = gamma I + cap, a quadratic.
    diagram = dj.bifurcate(Treated(cap=5), "beta", between=(0.1, 0.5))
    fold = max(np.roots([1, -0.2 - 4 * 5 / 1000, 0.01]))
    assert located(diagram) == [("transcritical", 0.3), ("fold", fold), ("fold", 0.3 / 0.975)]


def test_a_leaky_vaccine_folds_where_its_quadratic_has_a_double_root():
    diagram = dj.bifurcate(m := Vaccinated(), "beta", between=(1, 10))
    beta, out = diagram.points[1].value, m.gamma + m.mu
    a = m.sigma * beta
    b = m.sigma * (out - beta) + m.mu + m.theta + m.sigma * m.phi
    c = out * (m.mu + m.theta + m.phi) / beta - (m.mu + m.theta + m.sigma * m.phi)
    assert (diagram.direction, b**2) == ("backward", pytest.approx(4 * a * c, rel=1e-8))


def test_plain_vector_fields_have_hopf_points_and_closed_loops():
    brusselator = plain(
        lambda x, y, p: [1 - (p + 1) * x + x * x * y, p * x - x * x * y], 1, x=1, y=1
    )
    (hopf,) = dj.bifurcate(brusselator, "p", between=(1, 3)).points
    assert (hopf.kind, hopf.value, hopf.period) == pytest.approx(("hopf", 2, 2 * np.pi))
    island = plain(lambda x, p: [x * (1 - (x - 2) ** 2 - (p - 2) ** 2)], 2, x=1)
    assert located(dj.bifurcate(island, "p", between=(0, 4))) == [("fold", 1), ("fold", 3)]


def test_a_branch_that_cannot_be_finished_is_an_error_not_a_part():
    broken = plain(lambda x, p: [jnp.where(p < 2, 1.0, 3.0) - x], 1, x=1)
    with pytest.raises(dj.ComputationError, match="cannot be followed past p = 2"):
        dj.bifurcate(broken, "p", between=(0, 3))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: dj.bifurcate("awareness", "gama"), "Did you mean 'gamma'"),
        (lambda: dj.bifurcate("awareness", "p", between=(0, 2)), "valid range"),
        (lambda: dj.bifurcate("awareness", "p", between=(1, 0)), "low and a distinctly higher"),
        (lambda: dj.direction_flip("ignorance", "beta_h"), "holds r0 at 1"),
        (lambda: dj.centre_manifold(Vaccinated()), "vary="),
        (lambda: dj.bifurcate("hospital", ["u1", "u2"]), "Name one parameter"),
        (lambda: dj.centre_manifold("hospital", vary=["u1", "u2"]), "Name one parameter"),
        (lambda: dj.direction_flip("hospital", ["u1", "u2"]), "Name one parameter"),
        (lambda: dj.reach_target("hospital", ["u1", "u2"]), "Name one parameter"),
        (lambda: dj.basins("ignorance", {"I": [0, 1]}), "two compartments"),
    ],
)
def test_bad_requests_are_explained(call, words):
    with pytest.raises(dj.InputError, match=words):
        call()


def test_a_threshold_that_cannot_be_reached_is_an_error():
    with pytest.raises(dj.ComputationError, match="No valid value of beta_h"):
        dj.centre_manifold(Ignorance(M=0))
    with pytest.raises(dj.ComputationError):
        dj.direction_flip(Ignorance(M=0), "alpha")


def test_basins_agree_with_scipy():
    m = ignorance_at(0.8, alpha=5e-6)
    grid = {"R": np.linspace(0, 9.5e6, 5), "I": np.geomspace(1e3, 1e6, 4)}
    found = dj.basins(m, grid)

    def field(t, y):
        (I, R), q = y, 1 + m.alpha * y[0]
        new = m.beta_h * q**2 * (m.N - I - R) * I * m.M / (q * I + m.kappa_v)
        return [new - (m.gamma + m.mu_h) * I, m.gamma * I - (m.delta + m.mu_h) * R]

    for i, j in np.ndindex(found.outcome.shape):
        start = [grid["I"][j], grid["R"][i]]
        if sum(start) > m.N:
            assert found.outcome[i, j] == -2
        else:
            end = solve_ivp(field, (0, 1000), start, "LSODA", rtol=1e-7).y[0, -1]
            assert found.equilibria[found.outcome[i, j]]["I"] == pytest.approx(end, abs=100)
    assert set(found.outcome.ravel()) == {-2, 0, 2}
    ax = dj.plots.basin_map(found, ax=Figure().subplots())
    assert (ax.get_xlabel(), ax.get_yscale()) == ("R at the start (people)", "log")


def test_the_diagram_is_solid_exactly_where_stable(backward):
    ax = dj.plots.bifurcation_diagram(backward, against="r0", ax=Figure().subplots())
    solid = [line.get_xdata() for line in ax.lines if line.get_linestyle() == "-"]
    (free, endemic) = sorted(solid, key=min)
    assert (max(free), min(endemic)) == (pytest.approx(1), digits("0.496836"))
    labels = [text.get_text() for text in ax.get_legend().get_texts()]
    assert sorted(labels) == ["Hopf", "fold", "stable", "transcritical", "unstable"]
