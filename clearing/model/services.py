"""What the offers of frequency services allow: their bounds and their links."""

import cvxpy as cp
import numpy as np

from clearing.arrays import NONE, Floats, Indices, Mask, Matrix, count, largest_by, picking, summing
from clearing.book import Book
from clearing.model.units import Units, between
from clearing.model.useful import useful_volume


class Services:
    """`volume = least * wins + extra`, with a binary or an extra only where one is needed.

    A tight model has the same optimum, but a relaxation that is closer to it.
    """

    def __init__(self, book: Book, units: Units, *, tight: bool) -> None:
        self._lots = lots = book.lots
        least, most = lots.least / units.mw, lots.most / units.mw
        useful = useful_volume(book) / units.mw if tight else np.inf
        # A winner that pays is taken whole, and no other is taken beyond its use.
        least = np.where((lots.price < 0) & (most > useful) & ~lots.is_sharing, most, least)
        room = np.where(lots.price < 0, most, np.clip(useful, least, most)) - least
        # A small member of a shared capacity is measured in its own size, so that the share of the
        # capacity that one unit of it takes is not vast.
        step = np.where(lots.is_sharing, np.minimum(room, 1.0), 1.0)
        most_extra = np.divide(room, step, out=0 * room, where=room > 0)

        self._switch = self._columns(
            (lots.least > 0) | (least > 0) | (lots.exclusive_group != NONE)
        )
        self._extra = self._columns(room > 0)
        self._parent_switch = np.where(lots.parent == NONE, NONE, self._switch[lots.parent])
        # A divisible child needs no binary of its own: its parent's will do.
        self._gate = np.where(self._switch == NONE, self._parent_switch, self._switch)
        self.wins = between(np.zeros(count(self._switch)), 1, integer=True)
        self.extra = between(0, largest_by(self._extra, most_extra))

        self.volume = self._sum_of(least, step)
        self.effect = self._sum_of(np.minimum(least, useful), step)
        self.most_effect = np.minimum(least, useful) + room
        self.cost = (lots.price * units.cost_weights(book)[lots.period]) @ self.volume

        whole = np.where(lots.is_sharing & (most > 0), most, np.inf)
        self.constraints = [
            self._extra_only_if_on(most_extra),
            self._child_only_with_parent(),
            self._one_winner_per_group(),
            self._within_shared_capacity(self._sum_of(least / whole, step / whole), most, tight),
        ]

    def is_on(self) -> Mask:
        """Which lots the solved binaries allow to win. A block needs that in all its periods."""
        wins = np.append(self.wins.value if self.wins.size else [], 1.0)  # NONE picks the 1
        return ~self._lots.in_any_period(wins[self._gate] < 0.5)

    def _columns(self, needed: Mask) -> Indices:
        """Number the decisions that need a variable, and give each lot its decision's number."""
        decision = self._lots.decision
        has_one = np.bincount(decision, weights=needed) > 0
        return np.where(has_one, np.cumsum(has_one) - 1, NONE)[decision]

    def _wins_at(self, switch: Indices, weight: Floats | float = 1.0) -> Matrix:
        return picking(switch, self.wins.size, weight)

    def _sum_of(self, per_win: Floats, per_extra: Floats) -> cp.Expression:
        extra = picking(self._extra, self.extra.size, per_extra) @ self.extra
        return self._wins_at(self._switch, per_win) @ self.wins + extra

    def _extra_only_if_on(self, room: Floats) -> cp.Constraint:
        rows = _distinct_pairs(self._extra, self._gate)
        allowed = self._wins_at(self._gate[rows], room[rows]) @ self.wins
        return picking(self._extra[rows], self.extra.size) @ self.extra <= allowed

    def _child_only_with_parent(self) -> cp.Constraint:
        rows = _distinct_pairs(self._switch, self._parent_switch)
        child, parent = self._wins_at(self._switch[rows]), self._wins_at(self._parent_switch[rows])
        return (child - parent) @ self.wins <= 0

    def _one_winner_per_group(self) -> cp.Constraint:
        group = self._lots.exclusive_group
        return (summing(group, count(group)) @ self._wins_at(self._switch)) @ self.wins <= 1

    def _within_shared_capacity(
        self, ratio: cp.Expression, most: Floats, tight: bool
    ) -> cp.Constraint:
        group = self._lots.shared_capacity
        # Solvers drop tiny coefficients, and a large member's ratio per MW is tiny.
        scale = np.sqrt(largest_by(group, most, lowest=1.0))
        used = summing(group, count(group), np.append(scale, 0.0)[group]) @ ratio

        # Siblings have only as much capacity as their parent has won.
        highest = largest_by(group, self._parent_switch, lowest=NONE)
        lowest = -largest_by(group, -self._parent_switch, lowest=-self.wins.size)
        parent = np.where((lowest == highest) & tight, highest, NONE).astype(np.intp)
        return used <= self._wins_at(parent, scale) @ self.wins + scale * (parent == NONE)


def _distinct_pairs(first: Indices, second: Indices) -> Indices:
    """One lot for each distinct pair of variables, as a block's lots repeat theirs."""
    paired = np.flatnonzero((first != NONE) & (second != NONE))
    key = first[paired] * count(second) + second[paired]
    return paired[np.unique(key, return_index=True)[1]]
