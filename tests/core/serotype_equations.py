"""The models of several serotypes written out apart from the engine, for SciPy."""

import numpy as np

YEAR = 365.25 / 7
EXPOSED = np.array([4, 3, 2, 1]) / 4
WIDTHS = YEAR * np.array([1.0, 5.0, 14.0])
_AGED = {"strata": {"age": ["0", "1-5", "6-19", "20+"]}, "ages": [1, 6, 15, 40], "contact": 1.1}
_VACCINE = {"coverage": [0.2, 0, 0.7, 0.1], "screening": 0.3, "omega": 0.01}
_WOLBACHIA = {"releases": 3e5, "s": 0.9, "imports": 1e-6}
UNUSUAL = {
    "two-strain": {"phi": 1.1},
    "serotypes": {"contact": 1.1, "imports": 1e-6, "admitted_2": 0.3},
    "serotypes-by-age": _AGED,
    "vaccine": _AGED | _VACCINE,
    "wolbachia": _WOLBACHIA,
    "wolbachia-by-age": _AGED | _VACCINE | _WOLBACHIA,
}


def two_strain(m, y):
    S, I1, I2, R1, R2, S1, S2, I12, I21, _ = y
    one, two = m.beta * (I1 + m.phi * I21) / m.N, m.beta * (I2 + m.phi * I12) / m.N
    change = [m.mu * m.N - (one + two) * S, one * S - m.gamma * I1, two * S - m.gamma * I2]
    change += [m.gamma * I1 - m.alpha * R1, m.gamma * I2 - m.alpha * R2]
    change += [m.alpha * R1 - two * S1, m.alpha * R2 - one * S2]
    change += [two * S1 - m.gamma * I12, one * S2 - m.gamma * I21, m.gamma * (I12 + I21)]
    return np.array(change) - m.mu * y, [(one + two) * S + two * S1 + one * S2]


def _infection(m, people, vectors):
    """`people` are [S, I or C, ..., infection, age]."""
    S, I, C = people
    new = (m.beta * m.contact * vectors * I.sum() / m.N + m.imports) * EXPOSED[:, None] * S
    back = m.alpha * C * np.array([1, 1, 1, 0])[:, None]
    change = np.array([np.roll(back, 1, -2) - new, new - m.gamma * I, m.gamma * I - back])
    ill = np.array([m.symptoms_1, m.symptoms_2, m.symptoms_3, m.symptoms_3])[:, None] * new
    return change, ill, np.array([m.admitted_1, m.admitted_2, *[m.admitted_3] * 2])[:, None] * ill


def serotypes(m, y, vectors=1.0):
    change, ill, admitted = _infection(m, y.reshape(4, 3).T[..., None], vectors)
    return change.T.ravel() + m.mu * (m.N * np.eye(12)[0] - y), [ill.sum(), admitted.sum()]


def _entering(m, people):
    """Each band is replaced at the rate at which it is entered, so that it keeps its size."""
    sizes = m.N * m.ages / m.ages.sum()
    leaving = sizes[:-1] / WIDTHS
    arrivals = np.zeros_like(people)
    arrivals[..., 1:] = people[..., :-1] / WIDTHS
    arrivals.flat[0] = leaving[0]
    return arrivals, people * np.r_[leaving[0], leaving] / sizes


def serotypes_by_age(m, y):
    people = y.reshape(3, 4, -1)
    (change, ill, admitted), (arrivals, departures) = _infection(m, people, 1), _entering(m, people)
    return (change + arrivals - departures).ravel(), [ill.sum(), admitted.sum()]


def vaccine(m, y, vectors=1.0):
    people = y.reshape(3, 3, 4, -1)
    change, ill, admitted = _infection(m, people, vectors)
    arrivals, departures = _entering(m, people)
    change += arrivals - departures
    doses = m.coverage * arrivals[:, 0]
    naive, doses[0, 0] = (1 - m.screening) * doses[0, 0], 0
    change[:, 0] += m.omega * people[:, 1:].sum(1) - doses
    change[:, 1:] -= m.omega * people[:, 1:]
    change[:, 2] += doses
    change[0, :2, 0] += np.array([-naive, naive])
    return change.ravel(), [
        ill.sum((1, 2)) @ [1, 1 - m.illness_negative, 1 - m.illness_positive],
        admitted.sum((1, 2)) @ [1, 1 - m.admission_negative, 1 - m.admission_positive],
    ]


def wolbachia(m, y, people=serotypes):
    A_U, A_W, U, W = y[-4:]
    gone = m.epsilon + m.sigma * (1 + (A_U + A_W) / (m.k * m.N))
    mosquitoes = [
        m.g * (U * (U + (1 - m.s) * W) / (U + W) + m.f * (1 - m.m) * W) - gone * A_U,
        m.g * m.f * m.m * W - gone * A_W,
        m.epsilon * A_U - m.delta * U,
        m.epsilon * A_W - m.delta / m.l * W + m.releases,
    ]
    # Ross and Macdonald's infectious life, with 0.1 deaths a day and 8 days of incubation.
    life = m.l * np.exp(-0.8 / m.l) / np.exp(-0.8)
    change, counted = people(m, y[:-4], (U + m.competence * life * W) / (1.5 * m.N))
    return np.r_[change, mosquitoes], counted


def wolbachia_by_age(m, y):
    return wolbachia(m, y, vaccine)
