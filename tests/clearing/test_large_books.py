"""The shortcuts that large books take, against other ways to the same answers."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from benchmarks import script, synthetic
from clearing import Market, clear, verify
from clearing.kinds import KINDS
from clearing.model.arrays import label_components
from clearing.model.subproblem import Model, split_into_subproblems
from clearing.solve.lp import LinearSolver
from clearing.solve.search import Core
from tests.clearing.markets import inertia, market, period, response


@pytest.mark.parametrize("edges", [0, 100, 300, 1000])
def test_components_are_those_that_scipy_finds(edges):
    first, second = np.random.default_rng(edges).integers(500, size=(2, edges))
    graph = sparse.csr_array((np.ones(edges), (first, second)), shape=(500, 500))
    expected = connected_components(graph, directed=False)[1]
    assert label_components(500, first, second).tolist() == expected.tolist()


@pytest.mark.parametrize(("linked", "parts"), [(False, 2), (True, 1)])
def test_the_benchmarks_script_and_the_library_find_the_same_cost(linked, parts):
    document = synthetic.market(500, periods=2, linked=linked)
    result = clear(document)
    assert (result.status, verify(document, result)) == ("cleared", [])
    costs = [script.clear(part)[0] for part in script.split(document)]
    assert len(costs) == parts
    assert result.cost == pytest.approx(sum(costs), rel=document["rules"]["mip_gap"])


def test_a_small_core_has_the_lumps_of_inertia_among_a_crowd_of_marginal_response():
    crowd = [response(f"r{n}", 10, 5 + n / 1e6, 1, min_mw=10) for n in range(300)]
    lumps = [inertia(f"i{n}", 2000, 0.1 * (n + 1), min_mws=2000) for n in range(5)]
    book = Market(**market(*crowd, *lumps, periods=[period(inertia_mws=20_000)]))
    (subproblem,) = split_into_subproblems(KINDS, book)
    model = Model(subproblem)
    relaxed = LinearSolver(model.program, model.cut_generators).solve(model.program)
    is_free = Core(model.program, relaxed).closest_to_changing(20, model)
    chosen = subproblem.sales.offers.id[model.volume.entry[is_free[model.volume.column]]]
    assert len(chosen) == 20
    assert {each["id"] for each in lumps} < set(chosen)
