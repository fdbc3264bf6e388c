"""Quantile regression of the coming counts on the past ones, learnt from all places together."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int, PRNGKeyArray, Scalar
from scipy import special

from dengue_jax.forecasting.features import LONGEST, YEAR, Record, Rows
from dengue_jax.model.types import Either

# The normal scores at which it gives quantiles, and the levels at which it is trained.
SCORES = np.linspace(-4.0, 4.0, 33)
_LEVELS = np.r_[0.015, np.linspace(0.05, 0.95, 10), 0.985]
_ZERO = np.log1p(0.5)  # Any log below this is a count of 0.
# Near 1, errors weigh as they do on counts, beside a place's usual count. Near 0, as on logs.
_POWER = 0.9
_EXAMPLES, _STEPS, _BATCH, _WIDTH, _CHUNK = 32_768, 800, 128, 32, 512
# One member for each of these penalties on the hidden layers. The first is linear.
_PENALTIES = np.array([0.1, 3e-4, 3e-4, 1e-4])
_LINEAR_PENALTY = 0.01
_AMPLE_YEARS = 150.0  # Of counts, over all places. With fewer, the hidden layers are held tighter.
_ALL_LINEAR = 7.0  # Held that much tighter, every member is the linear one.
_FEWEST_EXAMPLES = 24


class Network(eqx.Module):
    """Corrects the plain guess. The means over places enter only linearly: they are the same in
    every place, so a network would learn each outbreak by heart from them."""

    hidden: eqx.nn.MLP
    linear: eqx.nn.Linear

    def __init__(self, rows: Rows, key: PRNGKeyArray) -> None:
        hidden = eqx.nn.MLP(rows.own.shape[-1], 4, _WIDTH, 2, jax.nn.gelu, key=key)
        self.hidden = eqx.tree_at(lambda x: x.layers[-1], hidden, replace_fn=_zeros)
        self.linear = _zeros(eqx.nn.Linear(rows.terms.shape[-1], 4, key=key))

    def __call__(self, row: Rows, scores: Float[np.ndarray, " level"]) -> Float[Array, " level"]:
        shift, spread, skew, tails = self.hidden(jnp.asarray(row.own)) + self.linear(
            jnp.asarray(row.terms)
        )
        scale = 0.8 * jnp.exp(spread + 0.3 * jnp.tanh(skew) * np.sign(scores))
        stretched = scores * (1 + 0.05 * jax.nn.softplus(tails) * scores**2)
        return row.guess + row.reach * (shift + scale * stretched)


def _zeros(layer: eqx.nn.Linear) -> eqx.nn.Linear:
    return jax.tree.map(jnp.zeros_like, layer)


class Examples(eqx.Module):
    rows: Rows
    logs: Float[np.ndarray, " row"]
    usual_log: Float[np.ndarray, " row"]
    weight: Float[Either, " row"]


def _loss(network: Network, examples: Examples, penalty: Scalar) -> Scalar:
    def counted(logs: Float[Array, "row level"]) -> Float[Array, "row level"]:
        return (
            jnp.exp(_POWER * (jnp.clip(logs, _ZERO, 20.0) - examples.usual_log[:, None])) / _POWER
        )

    quantiles = jax.vmap(network, (0, None))(examples.rows, special.ndtri(_LEVELS))
    miss = counted(jnp.asarray(examples.logs)[:, None]) - counted(quantiles)
    pinball = jnp.maximum(_LEVELS * miss, (_LEVELS - 1) * miss).mean(1)
    hidden = sum(jnp.sum(layer.weight**2) for layer in network.hidden.layers)
    linear = jnp.sum(network.linear.weight**2)
    return jnp.mean(pinball * examples.weight) + penalty * hidden + _LINEAR_PENALTY * linear


@eqx.filter_jit
def _trained(
    examples: Examples, batches: Int[Array, "step row"], penalty: Scalar, key: PRNGKeyArray
) -> Network:
    weights, rest = eqx.partition(Network(examples.rows, key), eqx.is_array)
    adam = optax.adam(optax.cosine_decay_schedule(0.01, _STEPS))

    def step(
        carry: tuple[Network, optax.OptState], batch: Int[Array, " row"]
    ) -> tuple[tuple[Network, optax.OptState], None]:
        some = jax.tree.map(lambda x: x[batch], examples)
        slopes = eqx.filter_grad(_loss)(eqx.combine(carry[0], rest), some, penalty)
        updates, state = adam.update(slopes, carry[1])
        return (eqx.apply_updates(carry[0], updates), state), None

    return eqx.combine(jax.lax.scan(step, (weights, adam.init(weights)), batches)[0][0], rest)


@eqx.filter_jit
def _quantiles(network: Network, rows: Rows) -> Float[Array, "row level"]:
    return jax.vmap(network, (0, None))(rows, SCORES)


def _examples(record: Record, rng: np.random.Generator) -> Examples:
    """Past origins, with the near horizons most often. With too few, they weigh nothing."""
    seen, horizons = record.seen, np.arange(1, max(int(LONGEST / record.weeks), 1) + 1)
    origin, place = np.nonzero(seen & (seen.cumsum(0) * record.weeks >= YEAR))
    chances, usable = 1 / (horizons * record.weeks + 4), np.zeros((3, 0), int)
    if len(origin) >= _FEWEST_EXAMPLES:
        chosen = rng.integers(len(origin), size=2 * _EXAMPLES)
        ahead = rng.choice(horizons, len(chosen), p=chances / chances.sum())
        later = np.pad(seen, [(0, horizons[-1]), (0, 0)])[origin[chosen] + ahead, place[chosen]]
        usable = np.stack([origin[chosen], place[chosen], ahead])[:, later]
    origin, place, ahead = (np.resize(x, _EXAMPLES) for x in usable)
    rows = record.rows(origin, place, np.maximum(ahead, 1))
    counts = np.nan_to_num(record.counts[origin + ahead, place])
    # Spread over its unit, a count has continuous quantiles, which round to its own.
    logs = np.log1p(np.maximum(counts + rng.random(_EXAMPLES) - 0.5, 0.0))
    weight = bool(usable.size) / rows.reach / np.mean(1 / rows.reach)
    return Examples(rows, logs, record.usual_log[origin, place], weight)


def regress(
    record: Record, horizon: int, rng: np.random.Generator
) -> Float[np.ndarray, "place period level"]:
    """Quantiles of log(1 + count) at the SCORES, each place from its own last count."""
    periods, places = record.counts.shape
    place, ahead = np.divmod(np.arange(places * horizon), horizon)
    origin = periods - 1 - record.seen[::-1].argmax(0)[place]
    wanted = record.rows(origin, place, periods - origin + ahead)
    examples, found = jax.device_put(_examples(record, rng)), []
    scarcity = max(_AMPLE_YEARS / (record.seen.sum() * record.weeks / YEAR), 1.0)
    for penalty in (_PENALTIES * scarcity)[: 1 if scarcity > _ALL_LINEAR else None]:
        key, batches = rng.integers(2**31), rng.integers(_EXAMPLES, size=(_STEPS, _BATCH))
        network = _trained(
            examples, jax.device_put(batches), jax.device_put(penalty), jax.random.key(key)
        )
        chunks = np.resize(np.arange(len(place)), (-(-len(place) // _CHUNK), _CHUNK))
        parts = [_quantiles(network, Rows(*(x[chunk] for x in wanted))) for chunk in chunks]
        found.append(np.concatenate(parts)[: len(place)])
    return np.mean(found, 0).reshape(places, horizon, -1)
