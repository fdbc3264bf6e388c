"""Vaccination by age and serostatus, against illness and not against infection.

Qdenga's trial showed no protection of the seronegative against DENV-3 or DENV-4, and did not rule
out harm. Alike serotypes hide that.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dengue_jax.model.definition import Flow, State
from dengue_jax.model.parameters import Parameter, parameter
from dengue_jax.models.serotypes import YEAR
from dengue_jax.models.serotypes_by_age import AGES, INFECTIONS, SerotypesByAge


class Vaccine(SerotypesByAge):
    """Four serotypes by age, with a vaccine whose efficacy depends on past infection."""

    # Those who are protected are told apart by their serostatus when they were vaccinated.
    strata = {  # noqa: RUF012
        "vaccine": ("none", "seronegative", "seropositive"),
        "infection": INFECTIONS,
        "age": AGES,
    }

    coverage: Parameter = parameter(0.0, "share vaccinated on reaching an age", high=1, axes="age")
    screening: Parameter = parameter(0.0, "share of the seronegative who are turned away", high=1)
    omega: Parameter = parameter(1 / (10 * YEAR), "loss of the vaccine's protection", "1/week")
    # Below 0, the vaccine does harm.
    illness_negative: Parameter = parameter(
        0.543, "efficacy if seronegative; none was shown against DENV-3 or DENV-4", low=-1, high=1
    )
    illness_positive: Parameter = parameter(0.650, "efficacy if seropositive", low=-1, high=1)
    admission_negative: Parameter = parameter(
        0.771, "on admission, if seronegative", low=-1, high=1
    )
    admission_positive: Parameter = parameter(
        0.860, "on admission, if seropositive", low=-1, high=1
    )

    citation = f"{SerotypesByAge.citation}; efficacy from Rivera et al. (2022), PMID 34606595"

    def flows(self, y: State) -> list[Flow]:
        flows = super().flows(y)
        for name in "SIC":
            x, naive = getattr(y, name), np.array([name == "S", 0, 0, 0])[:, None]
            older = (self._ageing()[None] * x[0])[:, :-1]
            reaching = jnp.concatenate([self._births() * naive, older], axis=1)
            offered, none = self.coverage[None] * reaching, f"{name}[none]"
            flows.append(Flow("vaccination", none, f"{name}[seropositive]", (1 - naive) * offered))
            if name == "S":
                doses = (1 - self.screening) * naive * offered
                flows.append(Flow("vaccination", none, "S[seronegative]", doses))
            flows.append(
                Flow("fading", name, none, self.omega * x * np.sign(range(3))[:, None, None])
            )
        return flows

    def _outcomes(self) -> list[Float[Array, "vaccine infection 1"]]:
        ill = jnp.array([0.0, self.illness_negative, self.illness_positive])
        admitted = jnp.array([0.0, self.admission_negative, self.admission_positive])
        pairs = zip((ill, admitted), super()._outcomes(), strict=True)
        return [(1 - efficacy[:, None, None]) * risk[None] for efficacy, risk in pairs]

    def _unvaccinated(self, name: str, *labels: str) -> str:
        return super()._unvaccinated(name, "none", *labels)
