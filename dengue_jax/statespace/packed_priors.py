"""Priors as arguments of compiled code, in an order that is the same in every process.

numpyro lists a distribution's numbers in the order of a set of strings. That changes with Python's
hash seed, so one program would never find its code in the compilation cache.
"""

from collections.abc import Iterator, Mapping

import equinox as eqx
import jax
from jax.typing import ArrayLike
from jaxtyping import PyTree
from numpyro.distributions import Distribution

_Label = tuple[str, ...]


class PackedPriors(eqx.Module, Mapping[str, Distribution]):  # type: ignore[misc]
    _numbers: dict[_Label, ArrayLike]  # JAX sorts a dict by its keys.
    _layouts: tuple[tuple[str, jax.tree_util.PyTreeDef, tuple[_Label, ...]], ...] = eqx.field(
        static=True
    )

    def __init__(self, priors: Mapping[str, Distribution]) -> None:
        labelled = {name: dict(_labelled(prior, (name,))) for name, prior in priors.items()}
        self._numbers = {label: x for each in labelled.values() for label, x in each.items()}
        self._layouts = tuple(
            (n, jax.tree.structure(priors[n]), tuple(labelled[n])) for n in priors
        )

    def __getitem__(self, name: str) -> Distribution:
        tree, labels = {n: (tree, labels) for n, tree, labels in self._layouts}[name]
        return tree.unflatten(self._numbers[label] for label in labels)

    def __iter__(self) -> Iterator[str]:
        return (name for name, *_ in self._layouts)

    def __len__(self) -> int:
        return len(self._layouts)


def _labelled(node: PyTree, label: _Label) -> Iterator[tuple[_Label, ArrayLike]]:
    """The leaves in numpyro's order, each with a label that does not depend on it."""
    if isinstance(node, Distribution):
        names, children = type(node).gather_pytree_data_fields(), node.tree_flatten()[0]
        for i, child in enumerate(children):
            yield from _labelled(child, (*label, names[i] if i < len(names) else str(i)))
        return
    for i, leaf in enumerate(jax.tree.leaves(node, lambda x: isinstance(x, Distribution))):
        own = (*label, str(i))
        yield from _labelled(leaf, own) if isinstance(leaf, Distribution) else [(own, leaf)]
