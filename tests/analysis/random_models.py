"""Random flow models as plain data, built as the engine's models and worked out in NumPy."""

import dataclasses
import itertools

import numpy as np
from scipy.integrate import solve_ivp

import dengue_jax as dj


@dataclasses.dataclass(frozen=True)
class Term:
    """A rate of `level` × source × Σ weight × compartment, where either factor may be absent."""

    name: str
    source: str | None
    target: str | None
    level: float
    force: tuple[tuple[str, float], ...] = ()


@dataclasses.dataclass(frozen=True)
class Plan:
    start: dict[str, float]
    healthy: dict[str, float]  # The start with no one ill.
    terms: list[Term]
    infected: tuple[str, ...]
    mosquitoes: tuple[str, ...]
    totals: tuple[tuple[str, ...], ...] = ()

    def model(self):
        def flows(model, y):
            for term in self.terms:
                rate = term.level * (getattr(y, term.source) if term.source else 1.0)
                if term.force:
                    rate *= model.beta * sum(w * getattr(y, name) for name, w in term.force)
                yield dj.Flow(term.name, term.source, term.target, rate, infection=bool(term.force))

        declared = {key: getattr(self, key) for key in ("infected", "mosquitoes", "totals")}
        members = {"beta": dj.parameter(1.0), "compartments": tuple(self.start), "stiff": False}
        members |= {"flows": flows, "initial_state": lambda _: self.start}
        return type("Random", (dj.Model,), members | declared)()

    def _rate(self, term, y):
        force = sum(weight * y[name] for name, weight in term.force) if term.force else 1
        return term.level * y.get(term.source, 1) * force

    def field(self, y):
        change = dict.fromkeys([*self.start, None], 0.0)
        for term in self.terms:
            change[term.source] -= self._rate(term, y)
            change[term.target] += self._rate(term, y)
        return np.array([change[name] for name in self.start])

    def solve(self, start, until, method="DOP853"):
        """The last state, and the people infected on the way."""
        cases = [t for t in self.terms if t.force and t.target not in self.mosquitoes]

        def field(t, values):
            y = dict(zip(self.start, values, strict=False))
            return [*self.field(y), sum(self._rate(term, y) for term in cases)]

        y0 = [*(start.get(name, 0.0) for name in self.start), 0.0]
        *last, total = solve_ivp(field, (0, until), y0, method, rtol=1e-11, atol=1e-11).y[:, -1]
        return dict(zip(self.start, last, strict=True)), total

    def disease_free(self):
        return self.solve(self.healthy, 1e5, "LSODA")[0]

    def r0(self):
        y, place = self.disease_free(), {name: i for i, name in enumerate(self.infected)}
        gains, losses = np.zeros((2, len(place), len(place)))
        for term in self.terms:
            for name, weight in term.force:
                gains[place[term.target], place[name]] += term.level * y[term.source] * weight
            if term.source in place:
                losses[place[term.source], place[term.source]] += term.level
                if term.target in place:
                    losses[place[term.target], place[term.source]] -= term.level
        return np.abs(np.linalg.eigvals(gains @ np.linalg.inv(losses))).max()


def random_plan(seed, patches, strains, stages, vectors, births):
    """Every patch has a vaccinated group. Without `births`, no one enters or leaves it."""
    draw = np.random.default_rng(seed).uniform
    start, healthy, terms, infected, mosquitoes = {}, {}, [], [], []
    for p in range(patches):
        size, cover = draw(500, 2000), draw(0.1, 0.6)
        healthy |= {f"S{p}": size * (1 - cover), f"V{p}": size * cover}
        own = {f"S{p}": size * (1 - cover) - 50 - strains, f"V{p}": size * cover, f"R{p}": 50.0}
        terms.append(Term("waning", f"R{p}", f"S{p}", draw(0.005, 0.02)))
        for s in range(strains):
            chain = [*(f"E{p}{s}{k}" for k in range(stages)), f"I{p}{s}"]
            own |= dict.fromkeys(chain, 0.0) | {chain[-1]: 1.0}
            infected += chain
            for a, b in itertools.pairwise([*chain, f"R{p}"]):
                terms.append(Term("progress", a, b, draw(0.1, 0.4)))
            carrier = "W" if vectors else "I"
            force = tuple(
                (f"{carrier}{q}{s}", draw(0.4, 0.9) if q == p else 0.05) for q in range(patches)
            )
            terms.append(Term("infection", f"S{p}", chain[0], 1 / size, force))
            terms.append(Term("breakthrough", f"V{p}", chain[0], draw(0.1, 0.5) / size, force))
        start |= own
        if births:
            mu = draw(0.001, 0.004)
            terms += [Term("birth", None, f"S{p}", mu * size)]
            terms += [Term("death", name, None, mu) for name in own]
            terms += [Term("vaccination", f"S{p}", f"V{p}", draw(0.001, 0.004))]
        if vectors:
            start[f"U{p}"] = healthy[f"U{p}"] = 2 * size
            mosquitoes.append(f"U{p}")
            for s in range(strains):
                name, bites = f"W{p}{s}", ((f"I{p}{s}", draw(0.2, 0.4)),)
                start[name] = 0.0
                infected.append(name)
                mosquitoes.append(name)
                terms.append(Term("uptake", f"U{p}", name, 1 / size, bites))
                terms.append(Term("renewal", name, f"U{p}", 0.1))
    return Plan(start, healthy, terms, tuple(infected), tuple(mosquitoes))


def rewritten(plan, seed):
    """The same model with its compartments renamed and shuffled, its flows split, shuffled and
    all given one name, an infectious group split in two, and its true totals declared."""
    generator = np.random.default_rng(seed)
    plan = _with_twin(plan, "I00")
    order = generator.permutation(list(plan.start)).tolist()
    new = {name: f"c{i}" for i, name in enumerate(order)}
    terms = [
        Term("flow", new.get(t.source), new.get(t.target), t.level * share, force)
        for t in plan.terms
        for force in [tuple((new[name], weight) for name, weight in t.force)]
        for share in ((0.3, 0.7) if t.force else (1,))
    ]
    people = tuple(new[name] for name in order if name not in plan.mosquitoes)
    mosquitoes = tuple(new[name] for name in plan.mosquitoes)
    other = Plan(
        {new[name]: plan.start[name] for name in order},
        {new[name]: value for name, value in plan.healthy.items()},
        [terms[i] for i in generator.permutation(len(terms))],
        tuple(new[name] for name in reversed(plan.infected)),
        mosquitoes,
        (people, mosquitoes) if mosquitoes else (people,),
    )
    return other, new


def _with_twin(plan, name):
    twin, terms = f"{name} twin", []
    for term in plan.terms:
        force = (*term.force, *((twin, weight) for each, weight in term.force if each == name))
        term = dataclasses.replace(term, force=force)
        if term.target == name:
            terms.append(dataclasses.replace(term, target=twin, level=0.4 * term.level))
            term = dataclasses.replace(term, level=0.6 * term.level)
        if term.source == name:
            terms.append(dataclasses.replace(term, source=twin))
        terms.append(term)
    start = plan.start | {name: 0.6 * plan.start[name], twin: 0.4 * plan.start[name]}
    return dataclasses.replace(plan, start=start, terms=terms, infected=(*plan.infected, twin))
