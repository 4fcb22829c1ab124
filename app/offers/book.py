"""Changing the order book. A change is checked whole, then stored whole."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import sqlalchemy as sa

from app.access.callers import Caller
from app.auctions import gate
from app.auctions.gate import Auction
from app.files.errors import FileProblem
from app.history.events import record_offers
from app.offers import capacity
from app.offers.reading import Submitted
from app.offers.stored import as_stored, offers_of
from app.problems import Problem
from app.providers.qualification import Qualification
from app.settings import Settings
from app.store.database import insert_many
from app.store.schema import offers, providers
from clearing.documents.checks import offer_problems
from clearing.documents.offers import Offer

# The shared lock makes a change of qualification wait for this submission.
_QUALIFICATION = (
    sa.select(providers.c.qualification)
    .where(providers.c.name == sa.bindparam("name"))
    .with_for_update(read=True)
)
_DELETE = offers.delete().where(
    *(offers.c[name] == sa.bindparam(name) for name in ("auction", "provider", "id"))
)
_qualification = lru_cache(maxsize=1024)(Qualification.model_validate_json)


@dataclass(frozen=True)
class Book:
    """One auction's offers, in a transaction that holds its lock."""

    connection: sa.Connection
    caller: Caller
    settings: Settings
    auction: Auction

    @classmethod
    def open(
        cls, connection: sa.Connection, caller: Caller, settings: Settings, auction_id: str
    ) -> "Book":
        return cls(connection, caller, settings, gate.lock(connection, auction_id).require_open())

    def add(self, submitted: Sequence[Submitted]) -> list[str]:
        """Gives each offer's JSON, as stored."""
        self._require_own(submitted, None)
        by_provider = defaultdict(list)
        for each in submitted:
            by_provider[each.offer.provider].append(each)
        errors: list[FileProblem] = []
        for provider, new in by_provider.items():
            qualification = self._qualification_of(provider)
            named = None if qualification.has_caps else _ids_named_by(new)
            kept = offers_of(self.connection, self.auction.id, provider, named)
            errors += self._problems(qualification, kept, new, check_kept=False)
        if errors:
            raise Problem.listing(errors)
        return self._store([each.offer for each in submitted], [])

    def replace(
        self, provider: str, ids: Collection[str] | None, submitted: Sequence[Submitted]
    ) -> list[str]:
        """Put these in place of the provider's offers with those ids, or else of all of them."""
        self._require_own(submitted, self.caller.choose_provider(provider))
        stored = offers_of(self.connection, self.auction.id, provider)
        kept = [] if ids is None else [offer for offer in stored if offer.id not in ids]
        removed = stored if ids is None else [offer for offer in stored if offer.id in ids]
        qualification = self._qualification_of(provider)
        if errors := list(self._problems(qualification, kept, submitted, check_kept=True)):
            raise Problem.listing(errors, "invalid" if submitted else "conflict")
        return self._store([each.offer for each in submitted], removed)

    def _require_own(self, submitted: Sequence[Submitted], only: str | None) -> None:
        for each in submitted:
            if not self.caller.acts_for(each.offer.provider):
                error = each.problem("provider", "a provider may name only itself")
                raise Problem.listing([error], "forbidden")
            if only not in (None, each.offer.provider):
                raise Problem.listing([each.problem("provider", f"must be {only!r}")])

    def _qualification_of(self, provider: str) -> Qualification:
        return _qualification(self.connection.scalar(_QUALIFICATION, {"name": provider}) or "{}")

    def _problems(
        self,
        qualification: Qualification,
        kept: list[Offer],
        new: Sequence[Submitted],
        *,
        check_kept: bool,
    ) -> Iterator[FileProblem]:
        terms, together = self.auction.terms, [*kept, *(each.offer for each in new)]

        def is_relevant(index: int) -> bool:
            return check_kept or index >= len(kept)

        found = [each for each in offer_problems(terms, together) if is_relevant(each.index)]
        for each in found or qualification.problems(terms, together):
            if each.index >= len(kept):
                yield new[each.index - len(kept)].problem(each.field, each.message)
            else:
                message = f"this change would leave it invalid: {each.message}"
                yield FileProblem(None, None, message, each.field, each.offer)

    def _store(self, added: list[Offer], removed: list[Offer]) -> list[str]:
        connection = self.connection
        capacity.account(connection, self.settings, self.auction, added, removed)
        new, old = self._rows(added), self._rows(removed)
        if old:
            connection.execute(_DELETE, list(old.values()))
        insert_many(connection, offers, new.values())

        withdrawn = (row | {"document": None} for key, row in old.items() if key not in new)
        replaced = (row for key, row in new.items() if old.get(key, row) != row)
        submitted = (row for key, row in new.items() if key not in old)
        record_offers(connection, self.caller, "offer_withdrawn", withdrawn)
        record_offers(connection, self.caller, "offer_replaced", replaced)
        record_offers(connection, self.caller, "offer_submitted", submitted)
        return [row["document"] for row in new.values()]

    def _rows(self, some: list[Offer]) -> dict[tuple[str, str], dict[str, Any]]:
        return {
            (offer.provider, offer.id): {
                "auction": self.auction.id,
                "provider": offer.provider,
                "id": offer.id,
                "kind": offer.kind,
                "document": as_stored(offer),
            }
            for offer in some
        }


def _ids_named_by(new: Sequence[Submitted]) -> set[str]:
    """A new offer can clash only with its own id, and depends only on its parent."""
    parents = (getattr(each.offer, "parent", None) for each in new)
    return {each.offer.id for each in new}.union(filter(None, parents))
