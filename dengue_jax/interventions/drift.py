"""Each draw's drift, laid over a model only as it is solved.

Scenarios, designs and their checks see the base model alone, so nothing can change the drift.
"""

from collections.abc import Mapping

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Float

from dengue_jax.model.definition import Model, apply_settings
from dengue_jax.model.schedules import Piecewise
from dengue_jax.model.types import ByName, Either, Numbers
from dengue_jax.model.values import with_values

# Among a draw's settings, its row of the `Drift`.
PATH = "drift_path"


class Drift(eqx.Module):
    """`factor` multiplies transmission, and changes at `times`. `model` is of the drifting kind."""

    model: Model
    factor: Float[Either, "draw period"]
    numbers: Mapping[str, Float[Either, " draw"]]
    times: tuple[float, ...] = eqx.field(static=True)

    def path(self, row: Numbers) -> Model:
        """The drifting kind of model, with the drift of one draw."""
        index = jnp.asarray(row, int)
        own = {name: jnp.asarray(values)[index] for name, values in self.numbers.items()}
        factor = Piecewise(self.times, jnp.asarray(self.factor)[index])
        return with_values(self.model, own | {"drift_factor": factor})


def along(path: Model | None, model: Model) -> Model:
    """`model`, with the drift of `path` if there is one."""
    if path is None:
        return model
    return with_values(path, {name: getattr(model, name) for name in model.parameter_info()})


def apply_draw(model: Model, draw: ByName) -> tuple[Model, dict[str, Numbers]]:
    """`apply_settings`, for settings that may name a path."""
    return apply_settings(model, {name: x for name, x in draw.items() if name != PATH})
