"""Storing an amendment to an order book, which `offer_checks` has checked under no lock.

It is stored only if the provider's offers and its qualification are still the ones that it was
checked against, and it still fits beside the provider's offers in other auctions.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from datetime import datetime

import sqlalchemy as sa

from clearing.caching import cached_property
from clearing.documents.offers import (
    Offer,
)
from freqclear.access.callers import Caller
from freqclear.db.database import query_sized
from freqclear.db.schema import providers
from freqclear.errors import RequestError
from freqclear.market import size_limits
from freqclear.market.auctions import Auction, lock_provider_caps
from freqclear.market.double_selling import OtherAuctions
from freqclear.market.history import ChainHead, ConcurrentChangeError, record_event
from freqclear.market.order_book import (
    BookOwner,
    ProviderChange,
    store_provider_changes,
)
from freqclear.market.providers import reserve_provider_names
from freqclear.market.qualification import (
    parse_qualification,
)
from freqclear.market.size_limits import Usage

# The shared lock makes a change of qualification wait for the submission.
_LOCK_QUALIFICATIONS = (
    sa.select(providers.c.name, providers.c.qualification)
    .where(providers.c.name.in_(sa.bindparam("names", expanding=True)))
    .with_for_update(read=True)
)


@dataclass(frozen=True)
class BookChange:
    """An amendment that has been checked, and is ready to store."""

    owner: BookOwner
    """The auction or the schedule, as it was during the check."""
    at: datetime
    offers: list[Offer]
    parts: list[ProviderChange]
    unregistered: list[str]
    """The providers that it names, for which no registration has fixed a spelling."""
    qualifications: Mapping[str, str | None] = field(default_factory=dict)
    """In an auction, each provider's as JSON. None for one that is not registered."""
    usages: Mapping[str, Usage] = field(default_factory=dict)
    """In an auction, what each provider's offers will use of its allowance."""
    missed_days: Sequence[str] = ()
    """For standing offers, notices about the days that opened too early to get the change."""

    @cached_property
    def documents(self) -> list[str]:
        """The JSON of each of `offers`, as it is stored."""
        by_provider = {part.provider: part.new for part in self.parts}
        return [by_provider[offer.provider][offer.id] for offer in self.offers]

    @property
    def counted_shares(self) -> dict[str, float]:
        """In an auction, the share at which each registered provider is counted."""
        stored = self.qualifications.items()
        return {name: parse_qualification(text).counted_share for name, text in stored if text}

    def store(self, connection: sa.Connection, caller: Caller) -> ChainHead:
        """Store it under the owner's lock, and return one chain head that vouches for all of it."""
        store_book_changes(connection, [self])
        return self.vouching_head(connection, caller)

    def vouching_head(self, connection: sa.Connection, caller: Caller) -> ChainHead:
        """Once it is stored, its provider's chain head, or a new event that names each one's."""
        heads = [part.events.head for part in self.parts]
        if len(heads) == 1:
            return heads[0]
        document = {"books": list(map(asdict, heads))}
        return record_event(connection, caller, "books_changed", document, auction=self.owner.id)


def store_book_changes(connection: sa.Connection, changes: Sequence[BookChange]) -> None:
    """Store changes under their owners' locks, with one statement for each table.

    Raises:
        ConcurrentChangeError: If a provider's offers or qualification changed after its check, or
            it has used up its cap in another auction.
    """
    reserve_provider_names(connection, [name for each in changes for name in each.unregistered])
    checked = [pair for each in changes for pair in each.qualifications.items()]
    current: dict[str, str] = {}
    for names in query_sized([name for name, _ in checked]):
        rows = connection.execute(_LOCK_QUALIFICATIONS, {"names": names})
        current |= {row.name: row.qualification for row in rows}
    if any(current.get(name) != qualification for name, qualification in checked):
        raise ConcurrentChangeError
    store_provider_changes(connection, [part for each in changes for part in each.parts])
    usages = {(each.owner.id, name): new for each in changes for name, new in each.usages.items()}
    size_limits.write_usages(connection, usages)
    for each in changes:
        _require_caps_still_met(connection, each)


def _require_caps_still_met(connection: sa.Connection, change: BookChange) -> None:
    """Two auctions' changes may each have passed alone, so check again, one provider at a time."""
    if not isinstance(auction := change.owner, Auction):
        return
    capped: dict[str, list[Offer]] = defaultdict(list)
    for offer in change.offers:
        if change.usages[offer.provider].totals is not None:
            capped[offer.provider].append(offer)
    for provider, offers in sorted(capped.items()):
        lock_provider_caps(connection, provider)
        qualification = parse_qualification(change.qualifications[provider])
        others = OtherAuctions(connection, auction, provider, qualification)
        if any(others.problems(offers, change.usages[provider].totals)):
            raise ConcurrentChangeError


def changed_meanwhile() -> RequestError:
    """The refusal of a new auction whose offers met a `ConcurrentChangeError`."""
    detail = (
        "a provider's qualification, or its offers in another auction, changed meanwhile; retry"
    )
    return RequestError("unavailable", detail, headers={"Retry-After": "1"})
