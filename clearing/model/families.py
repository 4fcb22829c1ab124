"""The families of winners that one make-whole payment covers, found from the offers' links."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import compress, count
from typing import Protocol, TypeVar

from clearing.documents.offer_columns import OfferColumns, OfferKey

_Lot = tuple[int, str | None]
"""What wins or loses as one: an offer's index and one period, or None for all of its periods."""


class Entry(Protocol):
    """Anything that one offer won, in one period or in all."""

    @property
    def offer(self) -> int:
        """The offer's index."""

    @property
    def period(self) -> str | None:
        """The period's id."""


E = TypeVar("E", bound=Entry)


class LinkedOffers:
    """Finds what is made whole as one: a block, a `together` group, a parent and its children."""

    def __init__(self, offers: OfferColumns, period_ids: list[str]) -> None:
        self._offers, self._period_ids = offers, period_ids
        groups: dict[object, list[int]] = defaultdict(list)
        self._together: dict[int, list[int]] = {}  # the members of each member's group
        for index in compress(count(), offers.together):
            self._together[index] = groups[offers.provider[index], offers.together[index]]
            self._together[index].append(index)

    def group(self, entries: Iterable[E]) -> Iterator[tuple[OfferKey, list[E]]]:
        """Yield the entries of each connected set of lots, under its first offer with no parent."""
        by_lot: dict[_Lot, list[E]] = defaultdict(list)
        for entry in entries:
            by_lot[self._lot(entry.offer, entry.period)].append(entry)
        neighbours = self._link_to_ancestors(by_lot)
        for start in list(neighbours):
            lots, pending = [], [start]
            while pending:
                if (lot := pending.pop()) in neighbours:
                    lots.append(lot)
                    pending += neighbours.pop(lot)
            members, offers = (at for lot in lots for at in self._members(lot)), self._offers
            if roots := [
                (offers.provider[x], offers.id[x]) for x in members if not offers.parent[x]
            ]:
                yield min(roots), [entry for lot in lots for entry in by_lot.get(lot, ())]

    def _link_to_ancestors(self, winners: Iterable[_Lot]) -> dict[_Lot, set[_Lot]]:
        """Return the graph of parents and children. A parent of 0 MW is in it, with no entries."""
        neighbours: dict[_Lot, set[_Lot]] = {lot: set() for lot in winners}
        pending = list(neighbours)
        while pending:
            for parent in self._parents(lot := pending.pop()):
                if parent not in neighbours:
                    pending.append(parent)
                neighbours.setdefault(parent, set()).add(lot)
                neighbours[lot].add(parent)
        return neighbours

    def _parents(self, lot: _Lot) -> set[_Lot]:
        offers = self._offers
        return {
            self._lot(parent, period)
            for member in self._members(lot)
            if (parent := offers.parent_index.get(member)) is not None
            for period in (
                [lot[1]] if lot[1] else offers.template_of(member).periods or self._period_ids
            )
        }

    def _members(self, lot: _Lot) -> list[int]:
        return self._together.get(lot[0]) or [lot[0]]

    def _lot(self, offer: int, period: str | None) -> _Lot:
        offer = self._members((offer, period))[0]  # A `together` group goes by its first offer.
        return offer, period if self._offers.template_of(offer).is_made_whole_by_period else None
