"""What a user declares: flows, parameters, schedules and strata; and the checks of those."""

import jax

jax.config.update("jax_enable_x64", True)
