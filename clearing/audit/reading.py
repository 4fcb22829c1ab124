"""A result's rows, read back into the arrays of a book."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby

import numpy as np

from clearing.arrays import NONE, Floats, Mask
from clearing.audit.generators import Horizon, Life, Spell
from clearing.book import Awards, Book
from clearing.documents.offers import GeneratorOffer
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
        """Time between periods is left out, as if every unit were off then."""
        fleet = self.book.fleet
        on = np.where(fleet.is_generator, self.units_on, fleet.most_on)
        energy_mw, response_mw = (self.of_plant(kind, "volume") for kind in ("energy", "response"))
        for slot in np.flatnonzero(fleet.unit != NONE).tolist():
            if row := self.commitment[slot]:
                unit = row.by_unit[fleet.unit[slot]]
                on[slot], energy_mw[slot], response_mw[slot] = (
                    unit.on,
                    unit.energy_mw,
                    unit.response_mw,
                )
        imbalance_mw = np.array([row.unserved_mw - row.surplus_mw for row in self.security])
        volume = np.array([row.volume for row in self.lot_rows])
        return Awards(volume, Dispatch(on, energy_mw, response_mw), imbalance_mw)

    @cached_property
    def units_on(self) -> Floats:
        """For each slot, those of its whole offer."""
        return np.array([row.units_on if row else 0 for row in self.commitment], dtype=float)

    def wrong_units(self) -> Iterator[str]:
        """Nothing else of a cluster can be read until it has the right number of units' rows."""
        fleet = self.book.fleet
        wanted = np.bincount(fleet.offer[fleet.previous == NONE])[fleet.offer] * (
            fleet.unit != NONE
        )
        found = np.array([len(row.by_unit) if row else 0 for row in self.commitment])
        return self.about_plant(found != wanted, "by_unit is for each unit of a ramped cluster")

    def lives(self, horizon: Horizon) -> Iterator[Life]:
        book, fleet, dispatch = self.book, self.book.fleet, self.awards.dispatch
        slots = np.flatnonzero(fleet.is_generator & fleet.is_offered).tolist()
        for _, (first, *rest) in groupby(slots, key=fleet.chain.__getitem__):
            spells = []
            for slot in (first, *rest):
                row, unit = self.commitment[slot], fleet.unit[slot]
                assert row
                period, on = book.periods[fleet.period[slot]], int(dispatch.units_on[slot])
                spells.append(Spell.in_period(period, on, dispatch.energy_mw[slot]))
                spells += map(Spell.idle, (row if unit == NONE else row.by_unit[unit]).idling)
            offer = fleet.offers[fleet.offer[first]]
            assert isinstance(offer, GeneratorOffer)
            units, on_before = int(fleet.units[first]), int(fleet.units_on_before[first])
            yield Life(offer, horizon, units, on_before, sorted(spells, key=lambda s: s.start_s))

    def of_plant(self, kind: Kind, field: str) -> Floats:
        return np.array([getattr(r[kind], field) if kind in r else 0.0 for r in self.plant_rows])

    @property
    def step(self) -> float:
        """An award's last decimal."""
        return 10.0**-self.book.decimals

    @property
    def no_price(self) -> float:
        """A price or a difference of prices that is this small is a solver's noise."""
        return 1e-9 * min(1.0, self.book.terms.rules.shortfall_price / 1e4)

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
            if book.fleet.is_offered[slot] and book.fleet.unit[slot] <= 0:
                awards += [(*key, kind) for kind in _kinds(book, slot)]
                if book.fleet.is_generator[slot]:
                    commitment.append(key)
    periods: list[tuple[str, ...]] = [(period.id,) for book in books for period in book.periods]
    return {"awards": awards, "commitment": commitment, "prices": periods, "security": periods}


def _lot_keys(book: Book) -> list[tuple[str, str, str, Kind]]:
    pairs = zip(book.lots.offer.tolist(), book.lots.period.tolist(), strict=True)
    offers = ((book.offers[offer], book.periods[period]) for offer, period in pairs)
    return [(offer.provider, offer.id, period.id, offer.kind) for offer, period in offers]


def _slot_keys(book: Book) -> list[Key]:
    fleet, ids = book.fleet, [*(period.id for period in book.periods), ""]  # NONE picks no id
    offers = (fleet.offers[index] for index in fleet.offer.tolist())
    return [
        (o.provider, o.id, ids[at]) for o, at in zip(offers, fleet.period.tolist(), strict=True)
    ]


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
