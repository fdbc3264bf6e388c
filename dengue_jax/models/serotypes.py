"""Four alike serotypes: lifelong immunity to each, and a year's protection from the others."""

from collections.abc import Sequence
from typing import Self

import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from dengue_jax.model.definition import Flow, Model, State
from dengue_jax.model.parameters import Parameter, parameter
from dengue_jax.model.types import Either, Numbers, ValueInput
from dengue_jax.model.values import as_positive
from dengue_jax.models import steady_immunity
from dengue_jax.models.steady_immunity import EXPOSED, STAGES, stage_shares
from dengue_jax.units import DAYS_PER_YEAR

YEAR = DAYS_PER_YEAR / 7
# Incubation in a person, their infectious days, and incubation in a mosquito.
_GAMMA = 7 / (5 + 4 + 8)


class _Serotypes(Model):
    beta: Parameter = parameter(0.9944, "usual transmission; sets the start's immunity", "1/week")
    contact: Parameter = parameter(1.0, "multiplies beta from time 0, for seasons and control")
    imports: Parameter = parameter(0.0, "force of infection from outside", "1/week")
    gamma: Parameter = parameter(
        _GAMMA, "end of an infection's generation", "1/week", positive=True
    )
    alpha: Parameter = parameter(1 / YEAR, "loss of cross-protection", "1/week")
    symptoms_1: Parameter = parameter(0.19, "share of first infections with symptoms", high=1)
    symptoms_2: Parameter = parameter(0.45, "share of second infections with symptoms", high=1)
    symptoms_3: Parameter = parameter(0.05, "share of later infections with symptoms", high=1)
    admitted_1: Parameter = parameter(0.11, "share admitted, of first illnesses", high=1)
    admitted_2: Parameter = parameter(
        0.11, "share admitted, of second infections' illnesses", high=1
    )
    admitted_3: Parameter = parameter(
        0.11, "share admitted, of later infections' illnesses", high=1
    )
    N: Parameter = parameter(10_562_088.0, "human population", "people", positive=True)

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
        """A copy with the `beta` that keeps up `force`, a force of infection a year."""
        now, weekly = self.at(0.0), as_positive("force", force) / YEAR
        needed = steady_immunity.sustaining_beta(weekly, now.gamma, now.alpha, *now._ages())
        return self.replace(beta=needed * (1 - now.imports / weekly) / now._usual_vectors())

    def _ages(self) -> tuple[Float[Either, " age"], Float[Either, " age"]]:
        """The weeks that people stay in each band, and its share of the people."""
        raise NotImplementedError

    def _vectors(self, y: State) -> Numbers:
        """What the mosquitoes multiply transmission by."""
        return 1.0

    def _usual_vectors(self) -> Numbers:
        return 1.0

    def _steady_people(self) -> Float[Array, "stage age"]:
        widths, ages = self._ages()
        shares = stage_shares(self.steady_force() / YEAR, self.gamma, self.alpha, widths)
        return shares * (self.N * ages)[None]

    def _risks(self) -> tuple[Sequence[Float[Either, ""]], Sequence[Float[Either, ""]]]:
        """Of symptoms and of admission, in each infection."""
        ill = [self.symptoms_1, self.symptoms_2, self.symptoms_3, self.symptoms_3]
        admitted = [self.admitted_1, self.admitted_2, self.admitted_3, self.admitted_3]
        return ill, [a * b for a, b in zip(ill, admitted, strict=True)]

    def _infection(
        self, y: State, stages: Sequence[str], exposed: Numbers, ill: Numbers, admitted: Numbers
    ) -> list[Flow]:
        """One infection's way through three `stages`, and the tallies of its outcomes."""
        (S, I, C), x = stages, vars(y)
        prevalence = sum(jnp.sum(x[name]) for name in self.infected) / self.N
        force = self.beta * self.contact * self._vectors(y) * prevalence + self.imports
        new = force * exposed * x[S]
        return [
            Flow("infection", S, I, new, infection=True),
            Flow("recovery", I, C, self.gamma * x[I]),
            Flow("symptoms", None, None, ill * new),
            Flow("admission", None, None, admitted * new),
        ]


class Serotypes(_Serotypes):
    """Four alike serotypes: after k infections, people are cross-protected (Ck), then open (Sk)."""

    # Not a life expectancy: with it, r0 and the force of infection agree as under Jakarta's ages.
    mu: Parameter = parameter(1 / (41.48 * YEAR), "birth and death rate", "1/week", positive=True)

    compartments = STAGES
    infected = STAGES[1::3]
    totals = (STAGES,)

    def flows(self, y: State) -> list[Flow]:
        x, flows = vars(y), [Flow("birth", None, "S0", self.mu * self.N)]
        for k, risks in enumerate(zip(EXPOSED, *self._risks(), strict=True)):
            flows += self._infection(y, STAGES[3 * k : 3 * k + 3], *risks)
        flows += [Flow("waning", f"C{k}", f"S{k}", self.alpha * x[f"C{k}"]) for k in "123"]
        return [*flows, *(Flow("death", name, None, self.mu * x[name]) for name in STAGES)]

    def initial_state(self) -> dict[str, ValueInput]:
        return dict(zip(STAGES, self._steady_people()[:, 0], strict=True))

    def disease_free_state(self) -> dict[str, ValueInput]:
        return {"S0": self.N}

    def _ages(self) -> tuple[Float[Either, " age"], Float[Either, " age"]]:
        return jnp.ones(1) / self.mu, jnp.ones(1)
