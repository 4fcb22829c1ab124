"""What the offers of frequency services allow: their bounds and their links."""

import cvxpy as cp
import numpy as np

from clearing.arrays import NONE, Floats, Indices, Mask, Matrix, count, largest_by, picking, summing
from clearing.book import Book, Product
from clearing.model.units import Units, between
from clearing.physics import given_inertia_mws


class Services:
    """`volume = least * wins + extra`, with a binary or an extra only where one is needed."""

    def __init__(self, book: Book, units: Units) -> None:
        self._lots = lots = book.lots
        least, self._most = lots.least / units.mw, lots.most / units.mw
        room = self._most - least
        self._switch = self._columns((least > 0) | (lots.exclusive_group != NONE))
        self._extra = self._columns(room > 0)
        self._parent_switch = np.where(lots.parent == NONE, NONE, self._switch[lots.parent])
        # A divisible child needs no binary of its own: its parent's will do.
        self._gate = np.where(self._switch == NONE, self._parent_switch, self._switch)

        self.wins = between(np.zeros(count(self._switch)), 1, integer=True)
        self.extra = between(0, largest_by(self._extra, room))
        self.volume = self._wins_at(self._switch, least) @ self.wins + self._extra_of(self._extra)
        self.cost = (lots.price * units.cost_weights(book)[lots.period]) @ self.volume

        self.constraints = [
            self._extra_only_if_on(self._extra, room),
            self._child_only_with_parent(),
            self._one_winner_per_group(),
            self._within_shared_capacity(),
        ]
        self.useful = np.clip(_useful_volume(book) / units.mw, least, self._most)
        oversized = np.where(self.useful < self._most, self._extra, NONE)
        self.hints = [
            self._extra_only_if_on(oversized, self.useful - least),
            self._capacity_only_with_parent(),
        ]

    def is_on(self) -> Mask:
        """Which lots the solved binaries allow to win."""
        wins = np.append(self.wins.value if self.wins.size else [], 1.0)  # NONE picks the 1
        return np.asarray(wins[self._gate] > 0.5)

    def _columns(self, needed: Mask) -> Indices:
        """Number the decisions that need a variable, and give each lot its decision's number."""
        decision = self._lots.decision
        has_one = np.bincount(decision, weights=needed) > 0
        return np.where(has_one, np.cumsum(has_one) - 1, NONE)[decision]

    def _wins_at(self, switch: Indices, weight: Floats | float = 1.0) -> Matrix:
        return picking(switch, self.wins.size, weight)

    def _extra_of(self, extra: Indices) -> cp.Expression:
        return picking(extra, self.extra.size) @ self.extra

    def _extra_only_if_on(self, extra: Indices, room: Floats) -> cp.Constraint:
        rows = _distinct_pairs(extra, self._gate)
        allowed = self._wins_at(self._gate[rows], room[rows]) @ self.wins
        return self._extra_of(extra[rows]) <= allowed

    def _child_only_with_parent(self) -> cp.Constraint:
        rows = _distinct_pairs(self._switch, self._parent_switch)
        child, parent = self._wins_at(self._switch[rows]), self._wins_at(self._parent_switch[rows])
        return (child - parent) @ self.wins <= 0

    def _one_winner_per_group(self) -> cp.Constraint:
        group = self._lots.exclusive_group
        return (summing(group, count(group)) @ self._wins_at(self._switch)) @ self.wins <= 1

    def _within_shared_capacity(self) -> cp.Constraint:
        used, capacity = self._sharing()
        return used @ self.volume <= capacity

    def _capacity_only_with_parent(self) -> cp.Constraint:
        """Siblings that share capacity have only as much of it as their parent has won."""
        group = self._lots.shared_capacity
        highest = largest_by(group, self._parent_switch, lowest=NONE)
        lowest = -largest_by(group, -self._parent_switch, lowest=-self.wins.size)
        siblings = np.flatnonzero((lowest == highest) & (lowest != NONE))
        used, capacity = self._sharing()
        allowed = self._wins_at(lowest[siblings].astype(np.intp), capacity[siblings]) @ self.wins
        return used[siblings] @ self.volume <= allowed

    def _sharing(self) -> tuple[Matrix, Floats]:
        """`sum volume / most <= 1`, times a middling member's size, as solvers drop tiny terms."""
        group = self._lots.shared_capacity
        most = np.where(self._most > 0, self._most, 1.0)
        members = summing(group, count(group))
        capacity = np.exp(members @ np.log(most) / members.sum(axis=1))
        return summing(group, count(group), members.T @ capacity / most), capacity


def _distinct_pairs(first: Indices, second: Indices) -> Indices:
    """One lot for each distinct pair of variables, as a block's lots repeat theirs."""
    paired = np.flatnonzero((first != NONE) & (second != NONE))
    key = first[paired] * count(second) + second[paired]
    return paired[np.unique(key, return_index=True)[1]]


def _useful_volume(book: Book) -> Floats:
    """For each lot, twice a volume beyond which more of it cannot help.

    A solver takes a binary of 1e-6 for 0, which would free 1 MW of a 1e6 MW offer from its links.
    """
    lots, grid = book.lots, book.terms.grid
    loss_mw = book.largest_loss_mw
    rocof_inertia_mws = loss_mw * grid.nominal_frequency_hz / (2 * grid.max_rocof_hz_per_s)
    energy_per_inertia = 2 * grid.max_deviation_hz / grid.nominal_frequency_hz
    delay_s, ramp_s = np.array([*book.shapes, (0.0, 0.0)]).T

    # Enough inertia for any response that covers the loss to be in time.
    slowest_s = (delay_s + ramp_s / 2).max()
    inertia_mws = np.maximum(rocof_inertia_mws, loss_mw * slowest_s / energy_per_inertia)

    # Enough response to stop the fall alone, with the least inertia that can be there.
    given_mws, rocof_given_mws = (
        np.array([float(given_inertia_mws(period, confidence)) for period in book.periods])
        for confidence in (grid.nadir_confidence, grid.rocof_confidence)
    )
    credit = np.minimum(1, (given_mws + 1e-300) / (rocof_given_mws + 1e-300))
    least_mws = np.maximum(given_mws, rocof_inertia_mws * credit)
    with np.errstate(all="ignore"):
        spare_s = (energy_per_inertia * least_mws / loss_mw)[lots.period] - delay_s[lots.shape]
        multiple = np.where(spare_s > 0, np.maximum(1, ramp_s[lots.shape] / (2 * spare_s)), np.inf)
        response_mw = np.nan_to_num(loss_mw[lots.period] * multiple, nan=0.0, posinf=1e300)

    useful = np.select(
        [lots.price < 0, lots.product == Product.response, lots.product == Product.inertia],
        [np.inf, response_mw, inertia_mws[lots.period]],
        loss_mw[lots.period],
    )
    return np.minimum(2 * largest_by(lots.decision, useful)[lots.decision], lots.most)
