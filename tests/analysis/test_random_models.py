"""Random flow models agree with NumPy and SciPy, however they are written."""

import numpy as np
import pytest
from analysis.random_models import random_plan, rewritten

import dengue_jax as dj

pytestmark = pytest.mark.filterwarnings("error::dengue_jax.DengueWarning")


def check(plan, seed):
    r0, (last, cases), healthy = plan.r0(), plan.solve(plan.start, 200), plan.disease_free()
    people = [name for name in plan.start if name not in plan.mosquitoes]
    other, renamed = rewritten(plan, seed)
    counts = []
    for written, new in ((plan, {name: name for name in plan.start}), (other, renamed)):
        model = written.model()
        assert dj.r0(model) == pytest.approx(r0, rel=1e-8)

        run = dj.simulate(model, np.arange(201.0))
        assert run.incidence().sum() == pytest.approx(cases, rel=1e-6)
        assert run[new["R0"]][-1] == pytest.approx(last["R0"], rel=1e-6)
        total = sum(run[name] for name in written.start if name not in written.mosquitoes)
        np.testing.assert_allclose(total, sum(plan.start[name] for name in people), rtol=1e-9)

        found = dj.equilibria(model)
        for each in found:
            assert np.abs(written.field(each.state)).max() < 1e-7
        free = next(each for each in found if each.kind == "disease-free")
        assert {n: free[new[n]] for n in healthy} == pytest.approx(healthy, rel=1e-7, abs=1e-7)
        assert free.stable == (r0 < 1)
        counts.append(len(found))
        if any(term.name == "birth" for term in plan.terms):
            end = plan.solve(plan.start, 1e5, "LSODA")[0]["R0"]
            assert any(e.stable and e[new["R0"]] == pytest.approx(end, 1e-5, 1e-5) for e in found)
    assert counts[0] == counts[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("patches", "strains", "stages", "vectors", "births"),
    [(2, 1, 1, False, False), (1, 2, 0, True, True), (1, 1, 2, False, True)],
)
def test_thresholds_runs_and_equilibria(patches, strains, stages, vectors, births):
    seed = patches + 10 * stages
    check(random_plan(seed, patches, strains, stages, vectors, births), seed)
