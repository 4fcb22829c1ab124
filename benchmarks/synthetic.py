"""Seeded order books for a grid like Great Britain's, with a loss of 1,800 MW."""

import gzip
import json
from collections.abc import Callable, Iterator
from datetime import UTC, datetime, timedelta
from functools import partial
from itertools import count, islice
from pathlib import Path
from random import Random
from typing import Any

Document = dict[str, Any]

_START = datetime(2027, 1, 10, 23, tzinfo=UTC)
_GRID = {"nominal_frequency_hz": 50, "max_rocof_hz_per_s": 0.5, "max_deviation_hz": 0.8}
_REDUCTIONS_MW = {"nuclear": 400, "link": 300}


def market(offers: int, periods: int, speeds: int = 10, *, linked: bool = False) -> Document:
    """A day in equal periods. Each offer of a book that is not `linked` has one period."""
    chance = Random(1)
    forecasts = [_period(chance, number, timedelta(days=1) / periods) for number in range(periods)]
    ids = [period["id"] for period in forecasts]
    book = [
        {"id": f"{loss}-{id}", "provider": loss, "kind": "loss_reduction", "periods": [id]}
        | {"loss": loss, "max_mw": mw, "price": round(chance.uniform(3, 45), 2)}
        for id in ids
        for loss, mw in _REDUCTIONS_MW.items()
    ]
    sellers = _Sellers(chance, ids, speeds, providers=max(6, offers // 200), linked=linked)
    book += islice(sellers.offers(), offers - len(book))
    rules = {"mip_gap": 1e-3 if linked else 1e-4}
    return {"grid": _GRID, "rules": rules, "periods": forecasts, "offers": book}


BOOKS: dict[str, Callable[[], Document]] = {
    "speeds-30": partial(market, 200, 1, speeds=30),
    "half-hours-9600": partial(market, 9_600, 48),
    "linked-8000": partial(market, 8_000, 6, linked=True),
    "linked-20000": partial(market, 20_000, 48, linked=True),
    "linked-80000": partial(market, 80_000, 6, linked=True),
}


def book(name: str, folder: Path | None) -> Document:
    """The folder's book of that name, or else our own."""
    if folder is None:
        return BOOKS[name]()
    return dict(json.loads(gzip.decompress((folder / f"{name}.json.gz").read_bytes())))


def _period(chance: Random, number: int, length: timedelta) -> Document:
    return {
        "id": f"p{number + 1}",
        "start": (_START + number * length).isoformat(),
        "end": (_START + (number + 1) * length).isoformat(),
        "losses_mw": {"nuclear": 1800, "link": chance.randint(1300, 1750)},
        "inertia_mws": 1000 * chance.randint(45, 110),
        "demand_inertia_mws": 12_000,
        "demand_inertia_std_mws": chance.randint(0, 4000),
    }


class _Sellers:
    def __init__(
        self, chance: Random, periods: list[str], speeds: int, *, providers: int, linked: bool
    ) -> None:
        self._chance, self._periods, self._providers = chance, periods, providers
        self._is_linked, self._ids = linked, (f"o{number}" for number in count())
        self._size = 0.7 if linked else 1.0
        self._shapes = [
            (chance.choice([0, 0.1, 0.25, 0.5, 1]), round(0.5 + 9.5 * place / (speeds - 1), 3))
            for place in range(speeds)
        ]

    def offers(self) -> Iterator[Document]:
        """Inertia comes first, as there is only so much of it however large the book is."""
        chance = self._chance
        for _ in range(40 * len(self._periods)):
            mws = round(chance.uniform(900, 5100) * (0.5 if self._is_linked else 1))
            offer = {"id": next(self._ids), "kind": "inertia", "min_mws": mws, "max_mws": mws}
            yield offer | {"price": round(chance.uniform(0.02, 0.35), 4)} | self._seller()
        while True:
            if self._is_linked and chance.random() < 2 / 3:
                yield from self._unit(self._seller())
            else:
                yield self._response(is_lumpy=chance.random() < 0.3) | self._seller()

    def _seller(self) -> Document:
        chance = self._chance
        length = chance.randint(2, 8) if self._is_linked and chance.random() < 0.1 else 1
        start = chance.randrange(len(self._periods))
        periods = self._periods[start : start + length]
        provider = f"provider-{chance.randrange(self._providers)}"
        return {"provider": provider, "periods": periods, "block": len(periods) > 1}

    def _unit(self, seller: Document) -> Iterator[Document]:
        """Up to three all-or-nothing alternatives, each with up to two divisible children."""
        chance, group = self._chance, next(self._ids)
        for _ in range(chance.randint(1, 3)):
            yield (parent := self._response(is_lumpy=True) | seller | {"exclusive_group": group})
            links = {"parent": parent["id"], "block": False}
            if chance.random() < 0.3:
                links["shared_capacity"] = parent["id"]
            for _ in range(chance.randint(0, 2)):
                yield self._response(is_lumpy=False) | seller | links

    def _response(self, *, is_lumpy: bool) -> Document:
        """The faster, the dearer."""
        chance = self._chance
        (delay_s, ramp_s), mw = chance.choice(self._shapes), chance.triangular(3, 76, 25)
        mw, usual_price = round(mw * self._size), 3 + 25 / (0.35 + 0.9 * delay_s + ramp_s)
        return {
            "id": next(self._ids),
            "kind": "response",
            "price": round(usual_price * chance.uniform(0.5, 1.7), 2),
            "min_mw": mw * is_lumpy,
            "max_mw": mw,
            "delay_s": delay_s,
            "delivery_time_s": ramp_s,
        }
