"""Plant in time: a slot for each interval, in a chain for each offer or each unit of one."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from clearing.model.arrays import NONE, Floats, Indices, Mask, max_by
from clearing.model.horizon import SAME_TIME_H, Horizon, Interval


class Chain(NamedTuple):
    offer: int
    intervals: list[Interval]
    unit: int = NONE  # within a cluster that is modelled unit by unit


class Slots:
    """A slot between an offer's periods has the period `NONE`, and sells nothing."""

    def __init__(self, horizon: Horizon, chains: Iterable[Chain]) -> None:
        chains, previous = list(chains), list[int]()
        for chain in chains:
            start, own = len(previous), horizon.timeline.previous(chain.intervals)
            previous += [NONE if place == NONE else start + place for place in own]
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

    def before(self, values: Floats, initial: Floats | float) -> Floats:
        """Each slot's value in the slot before it."""
        return np.where(self.is_first, initial, values[self.previous])

    def so_far(self, chosen: Mask) -> Mask:
        """Whether the slot is chosen, or any before it in its chain."""
        count = np.cumsum(chosen)
        return np.asarray(count > (count - chosen)[self.is_first][self.chain])

    def window(self, length_h: Floats) -> tuple[Indices, Indices]:
        """Each slot's window is itself and the slots that start less than `length_h` before it.

        Gives the slot before that window, and the number of slots in it.
        """
        slots, before, size = np.arange(len(self)), self.previous.copy(), np.ones(len(self), int)
        while len(slots):
            slots = slots[before[slots] != NONE]
            since_h = self.start_h[slots] - self.start_h[before[slots]]
            slots = slots[since_h < length_h[slots] - SAME_TIME_H]
            before[slots] = self.previous[before[slots]]
            size[slots] += 1
        return before, size

    def pairs(self, length_h: Floats) -> tuple[Indices, Indices]:
        """Each slot, once with each slot of its window."""
        _, size = self.window(length_h)
        slot = earlier = np.arange(len(self))
        found = [(slot, earlier)]
        for back in range(1, size.max()):
            reaches = size[slot] > back
            slot, earlier = slot[reaches], self.previous[earlier[reaches]]
            found.append((slot, earlier))
        slot, earlier = np.hstack(found)
        return slot, earlier
