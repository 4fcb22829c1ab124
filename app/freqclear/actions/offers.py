"""The path of every request that changes offers, from the API or from the console."""

import json
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cache
from hashlib import sha256
from time import monotonic
from typing import Self

import sqlalchemy as sa
from fastapi import Response

from clearing.documents.offers import Offer
from clearing.documents.service_offers import ServiceOffer
from clearing.documents.terms import Terms
from clearing.model.eligibility import Eligibility, OfferedService
from freqclear.access.names import reserve_provider_names
from freqclear.db.database import insert_many, now
from freqclear.db.outages import OUTAGES, is_busy
from freqclear.db.schema import standing_offers
from freqclear.errors import RequestError
from freqclear.files.errors import Notify, abbreviate_list
from freqclear.files.export import Format
from freqclear.files.offers import offers_table
from freqclear.market import alerts, auctions, offer_input, order_book, receipts, schedules, terms
from freqclear.market import standing_offers as market_standing_offers
from freqclear.market.auction_documents import NewAuction
from freqclear.market.auctions import Auction, without_steps
from freqclear.market.downloads import auction_name_parts
from freqclear.market.history import (
    Action,
    ChainHead,
    ConcurrentChangeError,
    PendingEvents,
    read_head,
    record_late_attempt,
)
from freqclear.market.offer_checks import (
    BookChange,
    OfferChecker,
    Precondition,
    find_orphan_problems,
)
from freqclear.market.offer_input import SubmittedOffer, warn_of_possible_duplicates
from freqclear.market.order_book import dump_offer, offer_not_found, parse_offers
from freqclear.market.qualification import parent_of
from freqclear.market.receipts import Receipt
from freqclear.market.schedules import Schedule, find_schedule
from freqclear.web.bodies import OfferOptions, Upload, in_flight_of
from freqclear.web.calls import Call
from freqclear.web.replies import download, etag

# MERGED: The way of every request that changes offers, from the API or from the console.
# MERGED:
# MERGED: judged by its time of arrival -> checked with no lock held -> stored -> signed for


@dataclass(frozen=True)
class Submission:
    """Its route must depend on `Arriving`."""

    call: Call
    auction_id: str
    body: bytes = b""
    offer_id: str | None = None
    """The offer that its address names."""
    keeps_receipt: bool = False
    dry_run: bool = False
    """It is checked and answered, but leaves no trace."""

    def apply(
        self, check: Callable[[OfferChecker], BookChange], respond: Callable[[BookChange], Response]
    ) -> Response:
        """Both functions may be called again, if another change to the book is stored first."""
        try:
            return self._patiently(check, respond)
        except RequestError as problem:
            # A retry of a request that was stored finds its own offers there, or the gate closed.
            if (first_reply := self.call.replayed(self.body)) is not None:
                return first_reply
            if problem.code == "gate-closed" and not self.dry_run:
                self._record_as_late()
            raise

    @property
    def _arrived_at(self) -> datetime:
        return in_flight_of(self.call.request).at

    def _patiently(
        self, check: Callable[[OfferChecker], BookChange], respond: Callable[[BookChange], Response]
    ) -> Response:
        """A request that is on time is not turned away just because others held a lock."""
        deadline = monotonic() + self.call.settings.gate_wait_s
        while monotonic() < deadline:
            try:
                change = self._checked(check)
                reply = respond(change)
                return reply if self.dry_run else self._stored(change, reply)
            except ConcurrentChangeError:
                continue
            except OUTAGES as error:
                if not is_busy(error):
                    raise
        detail = "the book stayed busy; retry, with the same Idempotency-Key"
        raise RequestError("unavailable", detail, headers={"Retry-After": "2"})

    def _checked(self, check: Callable[[OfferChecker], BookChange]) -> BookChange:
        call = self.call
        with call.reading() as connection:
            auction = auctions.find_auction(connection, self.auction_id)
            auctions.require_on_time(connection, auction, self._arrived_at)
            book = OfferChecker(connection, call.caller, call.settings, auction, self._arrived_at)
            try:
                return check(book)
            except RequestError:
                if book.was_overtaken():
                    raise ConcurrentChangeError from None
                raise

    def _stored(self, change: BookChange, reply: Response) -> Response:
        signed = _signing(self.call, change, self._arrived_at, self.body, reply)

        def store(connection: sa.Connection) -> Response:
            auction = auctions.lock_auction_shared(connection, self.auction_id)
            auctions.require_on_time(connection, auction, self._arrived_at)
            if auction.terms_json != change.auction.terms_json:
                raise ConcurrentChangeError
            head = change.store(connection, self.call.caller)
            reply.headers[receipts.HEADER] = receipt = signed(head)
            if self.keeps_receipt:
                receipts.keep_receipt(connection, head, receipt)
            return reply

        return self.call.write(store, self.body)

    def _record_as_late(self) -> None:
        document = {"method": self.call.request.method, "request_sha256": _sha256(self.body)}
        record_late_attempt(
            self.call.service.database,
            self.call.caller,
            document,
            auction=self.auction_id,
            offer=self.offer_id,
            at=self._arrived_at,
        )


def create_with_receipt(
    call: Call,
    connection: sa.Connection,
    new: NewAuction,
    offers: list[SubmittedOffer],
    body: bytes,
    respond: Callable[[Auction], Response],
) -> Response:
    """A new auction. Any offers that come with it are signed for, as later ones will be.

    An empty one whose gate has passed must not clear by itself, and so publish an empty result.
    """
    if new.clear_at_gate and not offers:
        terms.require_gate_ahead(new, new.gate_closure)
    auction = terms.create_auction(connection, call.caller, call.settings, new, [])
    reply = respond(auction)
    if offers:
        book = OfferChecker(connection, call.caller, call.settings, auction, auction.created_at)
        change = book.add(offers)
        head = change.store(connection, call.caller)
        receipt = _signing(call, change, auction.created_at, body, reply)(head)
        reply.headers[receipts.HEADER] = receipt
        receipts.keep_receipt(connection, head, receipt)
    return reply


def _signing(
    call: Call, change: BookChange, arrived_at: datetime, body: bytes, reply: Response
) -> Callable[[ChainHead], str]:
    """The hashing is done here, so that little is left to do once the chain is locked."""
    actions = Counter(event["action"] for event in change.events())
    facts = {
        "auction": change.auction.id,
        "person": call.caller.person,
        "arrived_at": arrived_at,
        "submitted": actions["offer_submitted"],
        "replaced": actions["offer_replaced"],
        "withdrawn": actions["offer_withdrawn"],
        "offer": next(change.events())["offer"] if actions.total() == 1 else None,
        "request_sha256": _sha256(body),
        "reply_sha256": _sha256(reply.body),
    }

    def signed(head: ChainHead) -> str:
        chain = {"provider": head.provider or None, "position": head.position}
        receipt = Receipt.model_validate(facts | chain | {"hash": head.hash})
        return call.service.signer.sign(receipt.model_dump_json())

    return signed


def _sha256(data: bytes | memoryview) -> str | None:
    return sha256(data).hexdigest() if data else None


# MERGED: Changing one provider's standing offers, from the API or from the console.
# MERGED:
# MERGED: As with an auction's book, a change is checked with no lock held, and is stored only if the
# MERGED: provider's chain of events still ends where it did.


Respond = Callable[[list[str], list[str]], Response]
"""Takes the stored JSON of the submitted offers, and notices of the days that miss the change."""

_MOST_TRIES = 5
_RETRY = {"Retry-After": "2"}
_DELETE = standing_offers.delete().where(
    *(standing_offers.c[name] == sa.bindparam(name) for name in ("schedule", "provider", "id"))
)


@dataclass(frozen=True)
class StandingChange:
    call: Call
    schedule_id: str
    named_provider: str | None
    submitted: Sequence[SubmittedOffer] = ()
    replaces_all: bool = False
    replaced_id: str | None = None
    """The one offer that is replaced, or withdrawn if none is submitted."""
    require: Precondition | None = None
    body: bytes = b""
    keeps_receipt: bool = False
    dry_run: bool = False
    """It is checked and answered, but leaves no trace."""

    @classmethod
    def of_upload(
        cls, call: Call, schedule_id: str, upload: Upload, options: OfferOptions, notify: Notify
    ) -> Self:
        """It adds the offers in JSON, CSV or xlsx."""
        provider = options.provider or call.caller.provider
        if upload.is_json:
            new = offer_input.read_json_offers(upload.json(), provider, call.settings)
        else:
            with call.reading() as connection:
                terms = schedules.find_schedule(connection, schedule_id).ordinary_day
            new = offer_input.read_table_offers(
                upload.data, terms, upload.with_charset(options), provider, notify
            )
        return cls(call, schedule_id, provider, new, body=upload.data)

    @property
    def provider(self) -> str:
        """The operator may leave it to the offers to say."""
        caller = self.call.caller
        in_offers = next((each.offer.provider for each in self.submitted), None)
        return caller.choose_provider(self.named_provider or caller.provider or in_offers)

    def apply(self, respond: Respond) -> Response:
        if (first_reply := self.call.replayed(self.body)) is not None:
            return first_reply
        for _ in range(_MOST_TRIES):
            with suppress(ConcurrentChangeError):
                return self._attempt(respond)
        raise RequestError("unavailable", "the standing offers stayed busy; retry", headers=_RETRY)

    def _attempt(self, respond: Respond) -> Response:
        with self.call.reading() as connection:
            extension = PendingEvents(read_head(connection, "", self.provider), self.call.caller)
            schedule = schedules.find_schedule(connection, self.schedule_id)
            book = market_standing_offers.book_of(connection, schedule.id, self.provider)
            removed = self._removed(book)
            new = {each.offer.id: dump_offer(each.offer) for each in self.submitted}
            operators = self._operators(connection, book, new)
            kept = {id: book[id] for id in book if id not in removed}
            self._refuse_repeats(schedule, kept)
            self._check(
                connection,
                schedule,
                parse_offers(kept.values()),
                parse_offers(removed.values()),
                operators,
            )
            self._extend(extension, removed, new)
            changed_at = {event["offer"]: event["at"] for event in extension.events}
            days = market_standing_offers.find_unchanged_days(
                connection, schedule.id, self.provider, changed_at, new
            )
        reply = respond(list(new.values()), [each.notice for each in days])
        if self.dry_run:
            return reply
        reply.headers[receipts.HEADER] = receipt = self._receipt(extension, reply)

        def store(connection: sa.Connection) -> Response:
            current = schedules.find_schedule(connection, self.schedule_id, lock=True)
            if (current.plan_json, current.next_date) != (schedule.plan_json, schedule.next_date):
                raise ConcurrentChangeError
            _require_caught_up(connection, current)
            if new and not book and self.call.caller.is_operator:
                reserve_provider_names(connection, [self.provider])
            extension.store(connection)
            if self.keeps_receipt:
                receipts.keep_receipt(connection, extension.head, receipt)
            whose = {"schedule": self.schedule_id, "provider": self.provider}
            if removed:
                connection.execute(_DELETE, [whose | {"id": id} for id in removed])
            rows = (
                whose | {"id": id, "document": document, "by_operator": id in operators}
                for id, document in new.items()
            )
            insert_many(connection, standing_offers, rows)
            return reply

        return self.call.write(store, self.body)

    def _removed(self, book: dict[str, str]) -> dict[str, str]:
        removed = book if self.replaces_all else {}
        if self.replaced_id is not None:
            if self.replaced_id not in book:
                raise offer_not_found(self.replaced_id)
            removed = {self.replaced_id: book[self.replaced_id]}
        if self.require:
            self.require(removed.values())
        return removed

    def _operators(
        self, connection: sa.Connection, book: dict[str, str], new: dict[str, str]
    ) -> set[str]:
        """The ids of the offers that the operator will have entered. An unchanged one stays so."""
        changed = {id for id in new if new[id] != book.get(id)}
        before = market_standing_offers.entered_by_operator(
            connection, self.schedule_id, self.provider
        )
        return before | changed if self.call.caller.is_operator else before - changed

    def _refuse_repeats(self, schedule: Schedule, kept: dict[str, str]) -> None:
        terms, submitted = schedule.ordinary_day, self.submitted
        if problems := list(offer_input.find_duplicate_problems(terms, submitted, lambda: kept)):
            raise RequestError.listing([*problems, *offer_input.collect_faults(submitted)])

    def _check(
        self,
        connection: sa.Connection,
        schedule: Schedule,
        kept: list[Offer],
        removed: list[Offer],
        operators: set[str],
    ) -> None:
        """The whole of the provider's book, as if it were sent to an empty, ordinary day."""
        children = [x for x in kept if self.replaced_id and parent_of(x) == self.replaced_id]
        new = [each.offer for each in self.submitted]
        if orphans := list(find_orphan_problems(schedule.ordinary_day, children, new)):
            raise RequestError.listing(orphans, "invalid" if new else "conflict")
        if not new:  # A withdrawal must work even if the rest no longer pass.
            return
        call, trial = self.call, schedule.require_not_ended().trial
        book = OfferChecker(connection, call.caller, call.settings, trial, now(), [*kept, *removed])
        whole = [*map(SubmittedOffer, kept), *self.submitted]
        book.replace(
            self.provider, None, [replace(x, by_operator=x.offer.id in operators) for x in whole]
        )

    def _extend(self, extension: PendingEvents, old: dict[str, str], new: dict[str, str]) -> None:
        by_action: dict[Action, list[str]] = {
            "standing_offer_withdrawn": [id for id in old if id not in new],
            "standing_offer_replaced": [id for id in new if id in old and old[id] != new[id]],
            "standing_offer_submitted": [id for id in new if id not in old],
        }
        at = now()
        for action, ids in by_action.items():
            for id in ids:
                document = {"schedule": self.schedule_id} | json.loads(new.get(id, "{}"))
                extension.add(at=at, action=action, offer=id, document=json.dumps(document))

    def _receipt(self, extension: PendingEvents, reply: Response) -> str:
        actions, head = Counter(event["action"] for event in extension.events), extension.head
        receipt = Receipt(
            auction="",
            schedule=self.schedule_id,
            provider=self.provider,
            person=self.call.caller.person,
            arrived_at=now(),
            submitted=actions["standing_offer_submitted"],
            replaced=actions["standing_offer_replaced"],
            withdrawn=actions["standing_offer_withdrawn"],
            offer=extension.events[0]["offer"] if actions.total() == 1 else None,
            request_sha256=sha256(self.body).hexdigest() if self.body else None,
            reply_sha256=sha256(reply.body).hexdigest() if reply.body else None,
            position=head.position,
            hash=head.hash,
        )
        return self.call.service.signer.sign(receipt.model_dump_json())


def _require_caught_up(connection: sa.Connection, schedule: Schedule) -> None:
    """A day gets exactly the offers that stood when it fell due.

    Otherwise an offer could enter a day after its withdrawal was signed for, or be changed with
    hindsight for a day whose gate passed in an outage.
    """
    if schedule.is_due:
        detail = f"the schedule is opening {schedule.next_date} with the offers that stand; retry"
        if alerts.find_opening_failure(connection, schedule):
            detail = (
                f"the schedule could not open {schedule.next_date}, and its standing offers cannot "
                "change until the operator has mended or paused it"
            )
        raise RequestError("unavailable", detail, headers=_RETRY)


# MERGED: Offers as a file to edit and send back, and notices about them, for the API and the console.


def download_offers(call: Call, auction_id: str, form: Format, **filters: str | None) -> Response:
    """Its ETag is that of the offers, so it serves as `If-Match` when the file comes back."""
    with call.reading() as connection:
        auction = auctions.find_auction(connection, auction_id)
        documents = order_book.list_offers(
            connection, call.caller, auction_id, None, **filters
        ).items
    return _file(documents, auction.terms, form, auction_name_parts(auction))


def download_standing_offers(
    call: Call, schedule_id: str, form: Format, provider: str | None
) -> Response:
    with call.reading() as connection:
        terms = find_schedule(connection, schedule_id).ordinary_day
        documents = market_standing_offers.list_standing_offers(
            connection, call.caller, schedule_id, None, provider
        ).items
    return _file(documents, terms, form, ("standing", schedule_id))


def repeats_in(call: Call, auction_id: str, added: Sequence[SubmittedOffer]) -> list[str]:
    """Notices for an upload that is about to be added to an auction."""

    def book_of(provider: str) -> dict[str, str]:
        with call.reading() as connection:
            return order_book.ProviderBook(connection, auction_id, provider).whole()

    return list(warn_of_possible_duplicates(call.caller, added, book_of))


def standing_repeats_in(call: Call, schedule_id: str, added: Sequence[SubmittedOffer]) -> list[str]:
    def book_of(provider: str) -> dict[str, str]:
        with call.reading() as connection:
            return market_standing_offers.book_of(connection, schedule_id, provider)

    return list(warn_of_possible_duplicates(call.caller, added, book_of))


def warn_of_ineffective_offers(terms: Terms, offers: Iterable[Offer]) -> list[str]:
    """A notice for each cause that keeps some of these offers from counting, or from winning.

    No notice depends on a sealed step or on a rival.
    """
    counting, names = Eligibility(without_steps(terms)), defaultdict(list)

    @cache
    def doubt(
        service: OfferedService, least: float, ids: frozenset[str], is_plant: bool
    ) -> str | None:
        own = (each for each in terms.periods if each.id in ids or not ids)
        periods = [each for each in own if each.demand_mw is not None or not is_plant]
        return counting.why_cannot_win(service, least, periods) if periods else None

    for offer in (each for each in offers if _has_known_products(each, terms)):
        for name, service, least in _services_of(offer, terms):
            if found := doubt(service, least, frozenset(offer.periods or ()), offer.needs_demand):
                names[found].append(name)
    return [
        f"{'each of ' * (len(own) > 1)}{abbreviate_list(own)} {found}"
        for found, own in names.items()
    ]


def standing_doubts_about(
    call: Call, schedule_id: str, added: Sequence[SubmittedOffer]
) -> list[str]:
    """The same on a schedule's ordinary day, unless that leaves all its needs to each day."""
    with call.reading() as connection:
        terms = find_schedule(connection, schedule_id).ordinary_day
    has_losses = any(any((p.losses_mw | p.demand_losses_mw).values()) for p in terms.periods)
    return (
        warn_of_ineffective_offers(terms, (x.offer for x in added))
        if has_losses or terms.requirements
        else []
    )


def _has_known_products(offer: Offer, terms: Terms) -> bool:
    """A standing offer may outlive its product, and a reply may be that of an earlier request."""
    if isinstance(offer, ServiceOffer):
        return offer.product_name is None or offer.product_name in terms.products
    return all(each.product is None or each.product in terms.products for each in offer.responses)


def _services_of(offer: Offer, terms: Terms) -> Iterator[tuple[str, OfferedService, float]]:
    """Each service that it offers any of, with its name in a notice and its least volume."""
    if isinstance(offer, ServiceOffer):
        least, most = offer.volume_range
        if most:
            service = OfferedService(offer.good(terms.products), offer.product_name, offer.zone)
            yield f"offer {offer.id!r}", service, least
        return
    for response, good in zip(offer.responses, offer.response_goods(terms.products), strict=True):
        if response.max_mw:
            name = f"response {response.product!r}" if response.product else "the response"
            yield (
                f"{name} of offer {offer.id!r}",
                OfferedService(good, response.product, offer.zone),
                0.0,
            )


def _file(documents: list[str], terms: Terms, form: Format, about: tuple[str, ...]) -> Response:
    table = offers_table(map(order_book.OFFER.validate_json, documents), terms, form)
    file = download(replace(table, about=about), form)
    file.headers["ETag"] = etag(documents)
    return file


def read_auction(call: Call, auction_id: str) -> Auction:
    """For a request that needs nothing else from the database at that moment."""
    with call.reading() as connection:
        return auctions.find_auction(connection, auction_id)
