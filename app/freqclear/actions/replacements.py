"""What an upload adds, changes and withdraws, and who last changed each thing that it overwrites.

A file from an older download undoes whatever colleagues did since. So the API says this in its
reply, and the console shows it before anything is stored.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property, lru_cache
from typing import Any

import sqlalchemy as sa
from pydantic_core import from_json

from clearing.documents.requirements import Requirement
from freqclear.db.schema import events
from freqclear.market.auction_documents import Change, Changed, LastChange, Replacement, Withdrawn
from freqclear.market.auctions import Auction
from freqclear.market.clearings.comparison import differences
from freqclear.market.order_book import OrderBook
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


def read_last_changes(
    connection: sa.Connection, book: OrderBook, provider: str
) -> dict[str, LastChange]:
    """Who last changed each of the provider's offers, and when, by id."""
    rows = connection.execute(book.select_events().filter_by(provider=provider))
    return {row.offer: _last_change(row.at, row.actor, row.person) for row in rows}


@lru_cache(maxsize=64)  # The offers of one upload share theirs.
def _last_change(at: datetime, actor: Any, person: str | None) -> LastChange:
    return LastChange(at=at, actor=actor, person=person)
