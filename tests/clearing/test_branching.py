"""Plain branch and bound, against every choice of a small knapsack problem."""

from itertools import product
from math import inf

import numpy as np
import pytest
from scipy import sparse

from clearing.model.program import Program, Structure
from clearing.solve.branching import Tree
from clearing.solve.lp import OutOfTimeError
from clearing.solve.milp import PresolvedProgram

ITEMS, OFFSET = 10, 1000.0


def knapsack(seed, gap=0.0, cutoff=inf):
    """A tree for packing two bags at once, its costs, and the least cost by brute force."""
    chance = np.random.default_rng(seed)
    weights, cost = chance.uniform(1, 9, (2, ITEMS)), -chance.uniform(4, 9, ITEMS)
    room, yes = weights.sum(axis=1) / 2, np.ones(ITEMS, bool)
    structure = Structure(sparse.csr_array(weights), room, np.zeros(2, bool), yes, ~yes, 1.0)
    presolved = PresolvedProgram(Program(structure, cost, 0.0 * yes, 1.0 * yes))
    choices = np.array(list(product([0, 1], repeat=ITEMS)))
    least = OFFSET + (choices @ cost)[(choices @ weights.T <= room).all(axis=1)].min()
    rank = chance.integers(0, 2, ITEMS)
    tree = Tree(presolved, OFFSET, rank, lambda _: np.ones((2, ITEMS)), gap, least + cutoff)
    return tree, cost, least


@pytest.mark.parametrize("depth", [0.2, 1.0])
@pytest.mark.parametrize("seed", range(5))
def test_the_bound_rises_to_the_least_cost_and_never_passes_it(seed, depth):
    tree, cost, least = knapsack(seed)
    while not tree.is_finished:
        tree.search(1, inf, depth)
        assert tree.bound <= least + 1e-9
    assert [tree.bound, OFFSET + cost @ tree.best] == pytest.approx([least, least], abs=1e-9)


@pytest.mark.parametrize("seed", range(10))
def test_a_gap_is_left_out_of_the_bound(seed):
    tree, cost, least = knapsack(seed, gap=4.0)
    tree.search(1000, inf)
    assert OFFSET + cost @ tree.best - 4 - 1e-9 <= tree.bound <= least + 1e-9


@pytest.mark.parametrize("seed", range(5))
def test_a_solution_that_is_passed_over_for_the_gap_still_bounds_the_cost(seed):
    tree, _, least = knapsack(seed, gap=1.0, cutoff=0.9)
    tree.search(1000, inf)
    assert tree.best is None
    assert least - 0.1 - 1e-9 <= tree.bound <= least + 1e-9


def test_a_cutoff_that_nothing_beats_is_the_bound():
    tree, _, least = knapsack(1, cutoff=-0.01)
    tree.search(1000, inf)
    assert tree.best is None
    assert tree.bound == pytest.approx(least - 0.01, abs=1e-9)


def test_a_deadline_loses_no_node():
    tree, _, least = knapsack(2)
    while not tree.is_finished:
        with pytest.raises(OutOfTimeError):
            tree.search(1, -inf)
        tree.search(1, inf)
    assert tree.bound == pytest.approx(least, abs=1e-9)
