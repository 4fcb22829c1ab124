"""The shortcuts that large books take, against other ways to the same answers."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from benchmarks import script, synthetic
from clearing import clear, verify
from clearing.model.arrays import label_components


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
