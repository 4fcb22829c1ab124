"""The time index of plant.

A *slot* is one offer in one interval of time, and plant's arrays have an entry for each slot. A
*chain* is the slots of one offer in time order, or of one unit of a cluster that is modelled unit
by unit. In a study, a chain branches into a tree of scenarios.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from clearing.model.arrays import NONE, Floats, Indices, Mask, matching_pairs, max_by
from clearing.model.horizon import SAME_TIME_H, Horizon, Interval


class Chain(NamedTuple):
    offer: int
    intervals: list[Interval]
    unit: int = NONE  # its number in a cluster that is modelled unit by unit


class Slots:
    """The slots of some chains. A slot in a gap has the period `NONE`, and sells nothing."""

    def __init__(self, horizon: Horizon, chains: Iterable[Chain]) -> None:
        chains, previous = list(chains), list[int]()
        for chain in chains:
            start, own = len(previous), horizon.timeline.previous(chain.intervals)
            previous += [NONE if index == NONE else start + index for index in own]
        self.previous: Indices = np.array(previous)
        following = max_by(self.previous, range(len(previous)), len(previous), lowest=NONE)
        self.next: Indices = following.astype(np.intp)  # in a tree, along one of its branches
        self.chain: Indices = np.repeat(range(len(chains)), [len(c.intervals) for c in chains])
        self.offer: Indices = np.array([chain.offer for chain in chains])[self.chain]
        self.unit: Indices = np.array([chain.unit for chain in chains])[self.chain]

        intervals = np.array([each for chain in chains for each in chain.intervals], dtype=float)
        self.start_s, self.end_s, period, may_run = intervals.T
        self.period: Indices = period.astype(np.intp)
        self.may_run: Mask = may_run > 0
        self.is_offered: Mask = self.period != NONE
        self.is_first: Mask = self.previous == NONE
        self.start_h: Floats = self.start_s / 3600
        self.hours: Floats = (self.end_s - self.start_s) / 3600
        self.end_h: Floats = self.end_s / 3600
        self.probability: Floats = np.where(self.is_offered, horizon.probability[self.period], 1.0)

    def __len__(self) -> int:
        return len(self.offer)

    @property
    def is_last(self) -> Mask:
        return np.roll(self.is_first, -1)

    def split_by_chain(self, values: np.ndarray) -> list[np.ndarray]:
        return np.split(values, np.flatnonzero(self.is_first)[1:])

    def cumsum(self, values: Floats) -> Floats:
        """Return the running sum along each chain."""
        return np.concatenate([each.cumsum() for each in self.split_by_chain(values)])

    def any_so_far(self, chosen: Mask) -> Mask:
        """Return whether each slot, or any before it in its chain, is chosen."""
        count = np.cumsum(chosen)
        return np.asarray(count > (count - chosen)[self.is_first][self.chain])

    def shift(self, values: Floats, initial: Floats | float) -> Floats:
        """Return the value in each slot's previous slot, or `initial` at the start of a chain."""
        return np.where(self.is_first, initial, values[self.previous])

    def repeat_items(self, offer_of_item: np.ndarray) -> tuple[Indices, Indices]:
        """Pair each offered slot with each item of its offer, and return the slots and the items.

        Items are such things as responses, and are sorted by offer.
        """
        offered = np.flatnonzero(self.is_offered)
        index, item = matching_pairs(self.offer[offered], offer_of_item)
        return offered[index], item

    def window(self, length_h: Floats) -> tuple[Indices, Indices]:
        """Return the slot just before each slot's window, and the number of slots in the window.

        A slot's window is itself and the slots that start less than `length_h` before it.
        """
        slots, before, size = np.arange(len(self)), self.previous.copy(), np.ones(len(self), int)
        while len(slots):
            slots = slots[before[slots] != NONE]
            since_h = self.start_h[slots] - self.start_h[before[slots]]
            slots = slots[since_h < length_h[slots] - SAME_TIME_H]
            before[slots] = self.previous[before[slots]]
            size[slots] += 1
        return before, size

    def window_pairs(self, length_h: Floats) -> tuple[Indices, Indices]:
        """Pair each slot with each slot of its window."""
        _, size = self.window(length_h)
        slot = earlier = np.arange(len(self))
        found = [(slot, earlier)]
        for back in range(1, size.max()):
            reaches = size[slot] > back
            slot, earlier = slot[reaches], self.previous[earlier[reaches]]
            found.append((slot, earlier))
        slot, earlier = np.hstack(found)
        return slot, earlier
