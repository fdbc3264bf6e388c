"""Four alike serotypes: lifelong immunity to each, and a year's protection from the others."""

import itertools
from typing import Self

import jax.numpy as jnp
from jaxtyping import Array, Scalar

from dengue_jax.core.model import Flow, Model, State
from dengue_jax.core.parameters import parameter
from dengue_jax.core.values import as_positive
from dengue_jax.models import steady_immunity
from dengue_jax.models.steady_immunity import OPEN, STAGES, ByAge
from dengue_jax.units import DAYS_PER_YEAR

YEAR = DAYS_PER_YEAR / 7
# Incubation in a person, their infectious days, and incubation in a mosquito.
_GAMMA = 7 / (5 + 4 + 8)
Factor = Array | float
_INFECTED = ("I1", "I2", "I3", "I4")


class _Serotypes(Model):
    beta: float = parameter(0.9944, "usual transmission; sets the start's immunity", "1/week")
    contact: float = parameter(1.0, "multiplies beta from time 0, for seasons and control")
    imports: float = parameter(0.0, "force of infection from outside", "1/week")
    gamma: float = parameter(_GAMMA, "end of an infection's generation", "1/week", positive=True)
    alpha: float = parameter(1 / YEAR, "loss of cross-protection", "1/week")
    symptoms_1: float = parameter(0.19, "share of first infections with symptoms", high=1)
    symptoms_2: float = parameter(0.45, "share of second infections with symptoms", high=1)
    symptoms_3: float = parameter(0.05, "share of later infections with symptoms", high=1)
    admitted_1: float = parameter(0.11, "share admitted, of first illnesses", high=1)
    admitted_2: float = parameter(0.11, "share admitted, of second infections' illnesses", high=1)
    admitted_3: float = parameter(0.11, "share admitted, of later infections' illnesses", high=1)
    N: float = parameter(10_562_088.0, "human population", "people", positive=True)

    compartments = STAGES
    infected = _INFECTED
    totals = (STAGES,)
    time_unit = "week"
    transmission = "contact"
    reported = ("symptoms",)
    stiff = False
    citation = "After Cracknell Daniels, Ferguson and Dorigatti, medRxiv 2024.08.10.24311393"

    def steady_force(self) -> Scalar:
        """The force of infection at the start: a year, and of all serotypes together."""
        now = self.at(0.0)
        rates = now.beta * now._usual_vectors(), now.imports, now.gamma, now.alpha
        return YEAR * steady_immunity.steady_force(*rates, *now._ages())

    def with_force(self, force: float) -> Self:
        """A copy with the `beta` that keeps up this force of infection a year."""
        now, weekly = self.at(0.0), as_positive("force", force) / YEAR
        needed = steady_immunity.sustaining_beta(weekly, now.gamma, now.alpha, *now._ages())
        return self.replace(beta=needed * (1 - now.imports / weekly) / now._usual_vectors())

    def _ages(self) -> tuple[ByAge, ByAge]:
        """Each band's width in weeks, and its share of the people."""
        raise NotImplementedError

    def _vectors(self, y: State) -> Factor:
        """What the mosquitoes multiply transmission by."""
        return 1.0

    def _usual_vectors(self) -> Factor:
        return 1.0

    def _steady_people(self) -> dict[str, Array]:
        widths, ages = self._ages()
        force = self.steady_force() / YEAR
        shares = steady_immunity.stage_shares(force, self.gamma, self.alpha, widths)
        return dict(zip(STAGES, shares * (self.N * ages)[None], strict=True))

    def _infection_flows(self, y: State, ill: Factor = 1.0, admitted: Factor = 1.0) -> list[Flow]:
        """`ill` and `admitted` multiply those risks, as a vaccine does."""
        x = vars(y)
        prevalence = sum(jnp.sum(x[name]) for name in _INFECTED) / self.N
        force = self.beta * self.contact * self._vectors(y) * prevalence + self.imports
        risks = [(self.symptoms_1, self.admitted_1), (self.symptoms_2, self.admitted_2)]
        risks += [(self.symptoms_3, self.admitted_3)] * 2
        flows = []
        for stage, later in itertools.pairwise(STAGES):
            if stage in OPEN:
                new, (symptoms, admission) = force * OPEN[stage] * x[stage], risks.pop(0)
                flows += [
                    Flow("infection", stage, later, new, infection=True),
                    Flow("symptoms", None, None, symptoms * ill * new),
                    Flow("admission", None, None, symptoms * admission * admitted * new),
                ]
            elif stage in _INFECTED:
                flows.append(Flow("recovery", stage, later, self.gamma * x[stage]))
            else:
                flows.append(Flow("waning", stage, later, self.alpha * x[stage]))
        return flows


class Serotypes(_Serotypes):
    """Four alike serotypes: after k infections, people are cross-protected (Ck), then open (Sk)."""

    # Not a life expectancy: with it, r0 and the force of infection agree as under Jakarta's ages.
    mu: float = parameter(1 / (41.48 * YEAR), "birth and death rate", "1/week", positive=True)

    def flows(self, y: State) -> list[Flow]:
        deaths = [Flow("death", name, None, self.mu * getattr(y, name)) for name in STAGES]
        return [Flow("birth", None, "S0", self.mu * self.N), *self._infection_flows(y), *deaths]

    def initial_state(self) -> dict[str, Array]:
        return {name: people[0] for name, people in self._steady_people().items()}

    def disease_free_state(self) -> dict[str, Factor]:
        return {"S0": self.N}

    def _ages(self) -> tuple[ByAge, ByAge]:
        return jnp.ones(1) / self.mu, jnp.ones(1)
