"""The relaxation of a large fleet, by Dantzig-Wolfe decomposition.

A step of the simplex method that moves a price touches every unit, so on a thousand units it takes
minutes. Here each unit plans alone at trial prices, and a small master program mixes the plans and
gives better prices. Any prices prove a lower bound on the cost, so it can stop early.
"""

from collections.abc import Sequence
from contextlib import suppress
from time import monotonic
from typing import NamedTuple

import numpy as np
from scipy import sparse

from clearing.model.arrays import NONE, Floats, Mask, Matrix, sum_by
from clearing.model.cuts import Curve, Cuts
from clearing.model.program import NOISE, Program
from clearing.model.whole import Model
from clearing.solve.core import is_fractional
from clearing.solve.highs import add_columns, add_rows
from clearing.solve.linear import InfeasibleError
from clearing.solve.plant.master import Master
from clearing.solve.plant.sample import first_prices
from clearing.solve.plant.units import Planner, Units
from clearing.solve.stop import Deadlines

# With fewer units the simplex method is as quick, and exact.
_MANY_UNITS = 150
_MOST_ROUNDS, _MENDING_ROUNDS = 60, 4
# It stops when the mix is within this part of the allowed gap above the bound.
_ENOUGH = 0.2
# It also stops after this part of the time that is left, to leave the rest for an answer.
_SHARE_OF_TIME = 0.25
# A price may at first move by this fraction of itself, or of a tenth of the mean price if more.
_FIRST_MOVE = 0.03
# In a box of this many mean prices, the master hardly trades at the edges.
_WIDE_MOVE = 30
# A price this many mean prices higher draws out the plans that a need still lacks.
_MENDING_MOVE = 3


class Mix(NamedTuple):
    """A point of the relaxation that is nearly its optimum."""

    x: Floats
    bound: float  # No answer costs less.
    cuts: Cuts
    is_settled: Mask  # the columns of units that follow one plan, in whole numbers
    income: Floats  # what one unit of each column earns at the last prices


def suits(model: Model, program: Program) -> bool:
    """Each price that the units see must be found by trial, so there must be more units."""
    structure = program.structure
    is_fleet = structure.has_large_families and model.book.horizon.has_demand.any()
    if model.local_curves or not is_fleet:
        return False
    units = Units(program)
    priced = units.are_in(structure.matrix[units.of_row == NONE])
    return len(units) >= max(_MANY_UNITS, int(priced.sum()))


def decomposed(
    program: Program, curves: Sequence[Curve], gap: float, deadlines: Deadlines, cores: int
) -> Mix | None:
    """None if the solver has trouble."""
    units, deadline = Units(program), deadlines.first_answer
    hurry_at = monotonic() + _SHARE_OF_TIME * (deadlines.search - monotonic())
    with suppress(InfeasibleError):
        prices = first_prices(program, units, curves, deadline)
        mixer = _Mixer(program, units, curves, prices, cores)
        mixer.improve(deadline)  # The first prices come with no proof.
        for _ in range(_MOST_ROUNDS):
            mixer.improve(deadline)
            if monotonic() > hurry_at or mixer.is_within(_ENOUGH * gap, deadline):
                break
        return mixer.mix(deadline)
    return None


class _Trial(NamedTuple):
    """The master's answer with the plans so far."""

    prices: Floats
    worth: Floats  # what each unit's best known plan costs at those prices
    cost: float


class _Mixer:
    """Each unit has a row in the master, where the weights of its plans add up to 1.

    Prices from a few plans swing wildly, so each is held in a box around its last value: the master
    may buy and sell at the box's edges. A box grows while its price keeps pressing the same way.
    """

    def __init__(
        self, program: Program, units: Units, curves: Sequence[Curve], prices: Floats, cores: int
    ) -> None:
        self._program, self._units = program, units
        self._planner, self._master = Planner(program, units, cores), Master(program, units, curves)
        highs, matrix = self._master.highs, self._master.matrix
        add_rows(highs, sparse.csr_array((len(units), highs.getNumCol())), 1.0, 1.0)

        self._boxed = boxed = np.flatnonzero(units.are_in(matrix))
        self._edges = highs.getNumCol() + np.arange(2 * len(boxed))
        buying = sparse.eye_array(len(prices), format="csc")[:, boxed]
        add_columns(highs, sparse.hstack([buying, -buying]), 0.0 * self._edges, 0.0, np.inf)
        typical = abs(prices).sum() / max(1, np.count_nonzero(prices)) + NOISE
        self._move = _FIRST_MOVE * np.maximum(abs(prices[boxed]), typical / 10)
        self._typical, self._pressed = typical, np.zeros(len(boxed))

        self._plans: Matrix = sparse.csc_array((len(program.cost), 0))
        self._trial, self._bound = _Trial(prices, np.full(len(units), np.inf), 0.0), -np.inf

    def improve(self, deadline: float) -> None:
        """Add each unit's best plan at the last prices, and find the next prices."""
        last = self._trial
        x, net_cost = self._best_plans(last.prices, deadline)
        self._bound = max(self._bound, last.cost - (last.worth - net_cost).sum())
        self._add_plans(x, net_cost < last.worth - NOISE)

        self._trial = self._solve_within(self._move, deadline)
        moved = (self._trial.prices - last.prices)[self._boxed] / self._move
        pressed = np.sign(moved) * (abs(moved) > 0.99)
        self._move, self._pressed = self._move * 2 ** (pressed * self._pressed), pressed

    def is_within(self, gap: float, deadline: float) -> bool:
        enough = self._bound + gap * abs(self._trial.cost)
        if self._trial.cost > enough:
            return False
        return self._solve_within(_WIDE_MOVE * self._typical, deadline).cost <= enough

    def mix(self, deadline: float) -> Mix:
        """Where the plans cannot yet meet a need, the units plan again for a high price there."""
        master, units = self._master, self._units
        for rounds_left in reversed(range(_MENDING_ROUNDS + 1)):
            self._solve_within(_WIDE_MOVE * self._typical, deadline)
            traded, weights = np.split(master.added_columns, [len(self._edges)])
            bought, sold = np.split(traded, 2)
            lacks = np.sign(bought - sold) * (bought + sold > NOISE)
            if not rounds_left or not lacks.any():
                break
            prices = self._trial.prices.copy()
            prices[self._boxed] += lacks * _MENDING_MOVE * self._typical
            self._add_plans(self._best_plans(prices, deadline)[0], np.ones(len(units), dtype=bool))
        x = master.x + self._plans @ weights
        is_mixed = abs(self._plans) @ ((weights > NOISE) & (weights < 1 - NOISE)) > 0
        is_open = sum_by(units.of_column, is_mixed | is_fractional(self._program, x), len(units))
        is_settled = np.append(is_open == 0, False)[units.of_column]
        return Mix(x, self._bound, master.cuts, is_settled, self._trial.prices @ master.matrix)

    def _best_plans(self, prices: Floats, deadline: float) -> tuple[Floats, Floats]:
        """And what each costs, less what it earns."""
        cost = self._program.cost - prices @ self._master.matrix
        x = self._planner.cheapest(cost, deadline)
        return x, sum_by(self._units.of_column, cost * x, len(self._units))

    def _add_plans(self, x: Floats, is_new: Mask) -> None:
        units, master, at = self._units, self._master, np.flatnonzero(x)
        by_unit = sparse.csc_array((x[at], (at, units.of_column[at])), (len(x), len(units)))
        plans = by_unit[:, is_new]
        in_own_row = sparse.eye_array(len(units), format="csc")[:, is_new]
        columns = sparse.vstack([master.matrix @ plans, in_own_row])
        add_columns(master.highs, columns, self._program.cost @ plans, 0.0, np.inf)
        self._plans = sparse.hstack([self._plans, plans], format="csc")

    def _solve_within(self, move: Floats | float, deadline: float) -> _Trial:
        master, centre, edges = self._master, self._trial.prices[self._boxed], self._edges
        master.highs.changeColsCost(len(edges), edges, np.append(move + centre, move - centre))
        master.solve(deadline)
        prices, of_added_rows = master.duals
        return _Trial(prices, of_added_rows[: len(self._units)], master.cost)
