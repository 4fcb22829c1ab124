"""What an upload adds, changes and withdraws, and who last changed each thing that it overwrites.

A file from an older download undoes whatever colleagues did since. So the API says this in its
reply, and the console shows it before anything is stored.
"""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property, lru_cache
from typing import Any

import sqlalchemy as sa
from pydantic_core import from_json

from clearing.documents.requirements import Requirement
from freqclear.db.schema import events
from freqclear.market import standing_offers
from freqclear.market.auction_documents import Change, Changed, LastChange, Replacement, Withdrawn
from freqclear.market.auctions import Auction
from freqclear.market.clearings.comparison import differences
from freqclear.market.offer_input import SubmittedOffer
from freqclear.market.order_book import ProviderBook
from freqclear.web.calls import Call
from freqclear.web.replies import etag

_EVENT = events.c
_WHO_AND_WHEN = _EVENT.at, _EVENT.actor, _EVENT.person


@dataclass(frozen=True)
class Overwrite:
    """Offers, requirements or settings before and after a request, each as JSON by its id."""

    old: Mapping[str, str]
    new: Mapping[str, str]
    last_changes: Callable[[], Mapping[str, LastChange]]
    """Reads the history, which a request that overwrites nothing does not need."""

    @property
    def digest(self) -> str:
        """The same only for the same change to the same book."""
        tags = (etag(map("".join, each.items())) for each in (self.old, self.new))
        return "-".join(tag.strip('"') for tag in tags)

    @property
    def added(self) -> list[str]:
        return [id for id in self.new if id not in self.old]

    @cached_property
    def changed(self) -> list[str]:
        return [id for id, old in self.old.items() if self.new.get(id, old) != old]

    @cached_property
    def withdrawn(self) -> list[str]:
        return [id for id in self.old if id not in self.new]

    @property
    def unchanged(self) -> int:
        return len(self.old) - len(self.changed) - len(self.withdrawn)

    def fields(self, id: str) -> list[Change]:
        return list(differences(from_json(self.old[id]), from_json(self.new[id])))

    def replacement(self) -> Replacement:
        last = self.last_changes() if self.changed or self.withdrawn else {}
        return Replacement(
            added=self.added,
            changed=[
                Changed(id=id, last_change=last.get(id), fields=self.fields(id))
                for id in self.changed
            ],
            withdrawn=[Withdrawn(id=id, last_change=last.get(id)) for id in self.withdrawn],
            unchanged=self.unchanged,
        )


def of_offers(
    call: Call,
    auction_id: str,
    provider: str,
    new: Sequence[SubmittedOffer],
    documents: Sequence[str],
) -> Overwrite:
    """Call it while making a checked change's reply, whose `documents` are the JSON of `new`.

    The change is stored only if the book is still as it was checked, and so as it is read here.
    """
    with call.reading() as connection:
        old = ProviderBook(connection, auction_id, provider).whole()
    entered = (_EVENT.auction == auction_id) & _EVENT.action.in_(
        ["offer_submitted", "offer_replaced"]
    )
    return _of_book(call, provider, old, new, documents, entered)


def of_standing_offers(
    call: Call,
    schedule_id: str,
    provider: str,
    new: Sequence[SubmittedOffer],
    documents: Sequence[str],
) -> Overwrite:
    """The same for a schedule. A provider's one chain has the events of all of its schedules."""
    with call.reading() as connection:
        old = standing_offers.book_of(connection, schedule_id, provider)
    entered = sa.and_(
        _EVENT.auction.is_(None),
        _EVENT.action.in_(["standing_offer_submitted", "standing_offer_replaced"]),
        _EVENT.document.startswith(json.dumps({"schedule": schedule_id})[:-1]),
    )
    return _of_book(call, provider, old, new, documents, entered)


def compare_requirements(
    connection: sa.Connection, auction: Auction, new: Sequence[Requirement]
) -> Overwrite:
    """Under the auction's lock. `new` are all that the auction would have."""
    query = sa.select(*_WHO_AND_WHEN, _EVENT.document).order_by(_EVENT.number)
    query = query.where(_EVENT.action.in_(["auction_created", "requirements_updated"]))
    last, before = dict[str, LastChange](), dict[str, Any]()
    for *event, document in connection.execute(query.filter_by(auction=auction.id, provider=None)):
        stated = map(Requirement.model_validate, from_json(document).get("requirements", ()))
        after = {each.id: each for each in stated}
        last |= {id: _last_change(*event) for id in after if after[id] != before.get(id)}
        before = after
    old_json, new_json = (
        {each.id: each.model_dump_json(exclude_none=True) for each in requirements}
        for requirements in (auction.terms.requirements, new)
    )
    return Overwrite(old_json, new_json, lambda: last)


def _of_book(
    call: Call,
    provider: str,
    old: dict[str, str],
    new: Sequence[SubmittedOffer],
    documents: Sequence[str],
    entered: sa.ColumnElement[bool],
) -> Overwrite:
    def last_changes() -> dict[str, LastChange]:
        query = sa.select(*_WHO_AND_WHEN, _EVENT.offer).where(_EVENT.provider == provider, entered)
        with call.reading() as connection:
            rows = connection.execute(query.order_by(_EVENT.number))
            return {offer: _last_change(at, actor, person) for at, actor, person, offer in rows}

    ids = (each.offer.id for each in new)
    return Overwrite(old, dict(zip(ids, documents, strict=True)), last_changes)


@lru_cache(maxsize=64)  # The offers of one upload share theirs.
def _last_change(at: datetime, actor: Any, person: str | None) -> LastChange:
    return LastChange(at=at, actor=actor, person=person)
