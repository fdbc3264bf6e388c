"""What must be equal for two jobs to be one, so that a folder never serves a stale result."""

import hashlib
import re
from collections.abc import Iterator, Mapping

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jax.tree_util import PyTreeDef
from jaxtyping import Float, PyTree

from dengue_jax.model.cells import abstract_state, strata_of
from dengue_jax.model.definition import Model
from dengue_jax.model.edits import until_edited
from dengue_jax.model.evaluation import named
from dengue_jax.model.routes import Route, flows_of
from dengue_jax.model.start import start_values, whole_groups
from dengue_jax.model.types import Scalar, States
from dengue_jax.models.registry import describe_model
from dengue_jax.solve.grid import jump_times
from dengue_jax.storage.results import Provenance


def identity(provenance: Provenance) -> dict[str, object]:
    """All that must be equal for blocks to belong together. A spec's comments may change."""
    options = {k: v for k, v in provenance.options.items() if k not in ("spec", "float32_error")}
    about = {"seed": provenance.seed, "values": provenance.data_sha256}
    return {**provenance.model, **options, **about, "versions": provenance.versions}


def job_identity(model: Model, options: Mapping[str, object], counts: object) -> dict[str, object]:
    """That of a job on counts, which are given by their fingerprints."""
    ts = np.array([0.0, 1.0])
    digests = {"equations": equations_digest(model), "declarations": declarations_digest(model, ts)}
    about = Provenance(
        "job", describe_model(model), {**options, **digests}, 0, _digest(str(counts))
    )
    return identity(about)


def equations_digest(model: Model) -> str:
    """Of the vector field. Stored sweeps hold it, so add to `declarations_digest` and not here."""
    return _equations_digest(*_outline(model))


@until_edited
def _equations_digest(tree: PyTreeDef, types: tuple[jax.core.AbstractValue, ...]) -> str:
    model = tree.unflatten(types)

    def everything(model: Model, t: Scalar, y: States) -> PyTree:
        now = model.at(t)
        return now._rates(t, y), dict(now.derived(named(now, y))), start_values(model)

    traced = jax.make_jaxpr(everything)(model, 0.0, _blank(model))
    declared = (model.infected, model.mosquitoes, model.reported)
    return _digest(f"{traced} {[np.asarray(x).tolist() for x in traced.consts]} {declared}")


def declarations_digest(model: Model, ts: Float[np.ndarray, " time"]) -> str:
    """Of all else in a model that decides a result: marks, names, totals, ranges and the like."""
    facts: list[object] = [model.totals, jump_times(model, ts[0], ts[-1]).tolist()]
    facts += [(info.low, info.high, info.positive) for info in model.parameter_info().values()]
    program, marks = _declarations(*_outline(model))
    return _digest(f"{program} {facts + marks}")


@until_edited
def _declarations(
    tree: PyTreeDef, types: tuple[jax.core.AbstractValue, ...]
) -> tuple[str, list[object]]:
    model = tree.unflatten(types)
    facts: list[object] = []

    def everything(model: Model, t: Scalar, y: States) -> PyTree:
        now = model.at(t)
        flows, derived = flows_of(now, named(now, y)), dict(now.derived(named(now, y)))
        is_own = type(now).disease_free_state is not Model.disease_free_state
        states: list[Mapping[str, object]]
        states = [dict(now.initial_state()), dict(now.disease_free_state()) if is_own else {}]
        facts.extend((f.name, f.source, f.target, f.infection, f.offspring) for f in flows)
        facts.extend((f.ends, f.along) for f in flows if isinstance(f, Route))
        if strata_of(now):  # Their values may be by label.
            states = [whole_groups(now, groups) for groups in states]
        facts.extend([sorted(derived), *map(sorted, states)])
        return [flow.rate for flow in flows] or now._rates(t, y), derived, states

    traced = jax.make_jaxpr(everything)(model, 0.0, _blank(model))
    return f"{traced} {[np.asarray(x).tolist() for x in _constants(traced)]}", facts


def _outline(model: Model) -> tuple[PyTreeDef, tuple[jax.core.AbstractValue, ...]]:
    """All of it that a trace sees. Like compiled code, a trace is kept until an edit is noticed."""
    leaves, tree = jax.tree.flatten(model)
    return tree, tuple(map(jax.typeof, leaves))


def _blank(model: Model) -> PyTree:
    return abstract_state(model) if strata_of(model) else (0.0,) * len(model.compartments)


def _constants(value: object) -> Iterator[object]:
    """The printed form of a jaxpr leaves out arrays, and the constants of nested functions."""
    if isinstance(value, ClosedJaxpr):
        yield from value.consts
        value = value.jaxpr
    if isinstance(value, Jaxpr):
        for equation in value.eqns:
            yield from (atom.val for atom in equation.invars if isinstance(atom, Literal))
            yield from _constants(tuple(equation.params.values()))
    elif isinstance(value, tuple | list):
        for item in value:
            yield from _constants(item)


def _digest(text: str) -> str:
    return hashlib.sha256(re.sub(r"0x[0-9a-f]+", "", text).encode()).hexdigest()
