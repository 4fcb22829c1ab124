"""A result's rows, read back into the arrays of a book."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from clearing.arrays import NONE, Floats, Mask
from clearing.book import Awards, Book
from clearing.documents.result import Award, Commitment, Kind, PeriodPrices, Result, Security
from clearing.fleet import Dispatch

Key = tuple[str, str, str]  # provider, offer, period


@dataclass(frozen=True)
class Reading:
    book: Book
    lot_rows: list[Award]
    plant_rows: list[dict[Kind, Award]]  # per slot
    commitment: list[Commitment | None]  # per slot
    prices: list[PeriodPrices]
    security: list[Security]

    @classmethod
    def of_all(cls, books: Sequence[Book], result: Result) -> Iterator["Reading"]:
        awards = {(r.provider, r.offer, r.period, r.kind): r for r in result.awards}
        commitment = {(r.provider, r.offer, r.period): r for r in result.commitment}
        prices = {row.period: row for row in result.prices}
        security = {row.period: row for row in result.security}
        for book in books:
            slots = _slot_keys(book)
            yield cls(
                book,
                [awards[key] for key in _lot_keys(book)],
                [{k: awards[*key, k] for k in _kinds(book, at)} for at, key in enumerate(slots)],
                [commitment.get(key) for key in slots],
                [prices[period.id] for period in book.periods],
                [security[period.id] for period in book.periods],
            )

    @cached_property
    def awards(self) -> Awards:
        fleet = self.book.fleet
        on = [row.units_on if row else 0 for row in self.commitment]
        dispatch = Dispatch(
            np.where(fleet.is_generator, on, fleet.most_on),
            self.of_plant("energy", "volume"),
            self.of_plant("response", "volume"),
        )
        imbalance_mw = np.array([row.unserved_mw - row.surplus_mw for row in self.security])
        return Awards(np.array([row.volume for row in self.lot_rows]), dispatch, imbalance_mw)

    def of_plant(self, kind: Kind, field: str) -> Floats:
        return np.array([getattr(r[kind], field) if kind in r else 0.0 for r in self.plant_rows])

    @property
    def step(self) -> float:
        """An award's last decimal."""
        return 10.0**-self.book.decimals

    def about_lots(self, is_wrong: Mask, message: str) -> Iterator[str]:
        return (_about(self.lot_rows[lot], message) for lot in np.flatnonzero(is_wrong))

    def about_plant(self, is_wrong: Mask, message: str) -> Iterator[str]:
        slots = np.flatnonzero(is_wrong & self.book.fleet.is_offered)
        return (_about(self.plant_rows[slot]["energy"], message) for slot in slots)

    def about_periods(self, is_wrong: Mask, message: str) -> Iterator[str]:
        return (f"period {self.prices[at].period!r}: {message}" for at in np.flatnonzero(is_wrong))


def expected_rows(books: Sequence[Book]) -> dict[str, list[tuple[str, ...]]]:
    """The keys of the rows that each part of a result must have."""
    awards: list[tuple[str, ...]] = []
    commitment: list[tuple[str, ...]] = []
    for book in books:
        awards += _lot_keys(book)
        for slot, key in enumerate(_slot_keys(book)):
            awards += [(*key, kind) for kind in _kinds(book, slot)]
            if book.fleet.is_generator[slot] and book.fleet.is_offered[slot]:
                commitment.append(key)
    periods: list[tuple[str, ...]] = [(period.id,) for book in books for period in book.periods]
    return {"awards": awards, "commitment": commitment, "prices": periods, "security": periods}


def _lot_keys(book: Book) -> list[tuple[str, str, str, Kind]]:
    pairs = zip(book.lots.offer.tolist(), book.lots.period.tolist(), strict=True)
    offers = ((book.offers[offer], book.periods[period]) for offer, period in pairs)
    return [(offer.provider, offer.id, period.id, offer.kind) for offer, period in offers]


def _slot_keys(book: Book) -> list[Key]:
    periods = [book.periods[index].id for index in book.fleet.periods.tolist()]
    return [(offer.provider, offer.id, id) for offer in book.fleet.offers for id in periods]


def _kinds(book: Book, slot: int) -> list[Kind]:
    fleet = book.fleet
    has: dict[Kind, bool] = {
        "energy": True,
        "response": fleet.shape[slot] != NONE,
        "inertia": fleet.inertia_mws[slot] > 0,
    }
    return [kind for kind, present in has.items() if present and fleet.is_offered[slot]]


def _about(row: Award, message: str) -> str:
    return f"offer {row.offer!r} of {row.provider!r} in period {row.period!r}: {message}"
