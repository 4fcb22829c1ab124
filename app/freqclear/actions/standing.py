"""Changing one provider's standing offers, from the API or from the console.

As with an auction's book, a change is checked with no lock held, and is stored only if the
provider's chain of events still ends where it did.
"""

import json
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from hashlib import sha256
from typing import Self

import sqlalchemy as sa
from fastapi import Response

from clearing.documents.offers import Offer
from freqclear.access.names import hold_provider_names
from freqclear.files.notices import Notify
from freqclear.history import receipts
from freqclear.history.chains import Extension, OvertakenError, read_head
from freqclear.history.events import Action
from freqclear.history.receipts import Receipt
from freqclear.offers import reading
from freqclear.offers.book import OrderBook, Precondition
from freqclear.offers.edits import orphan_problems
from freqclear.offers.reading import Submitted
from freqclear.offers.stored import as_stored, missing, parsed
from freqclear.problems import Problem
from freqclear.providers.caps import parent_of
from freqclear.schedules import alerts, standing, stored
from freqclear.schedules.stored import Schedule
from freqclear.store.database import insert_many, now
from freqclear.store.schema import standing_offers
from freqclear.web.bodies import OfferOptions, Upload
from freqclear.web.calls import Call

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
    submitted: Sequence[Submitted] = ()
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
            new = reading.from_json(upload.json(), provider, call.settings)
        else:
            with call.reading() as connection:
                terms = stored.find(connection, schedule_id).ordinary_day
            new = reading.from_table(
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
            with suppress(OvertakenError):
                return self._attempt(respond)
        raise Problem("unavailable", "the standing offers stayed busy; retry", headers=_RETRY)

    def _attempt(self, respond: Respond) -> Response:
        with self.call.reading() as connection:
            extension = Extension(read_head(connection, "", self.provider), self.call.caller)
            schedule = stored.find(connection, self.schedule_id)
            book = standing.book_of(connection, schedule.id, self.provider)
            removed = self._removed(book)
            new = {each.offer.id: as_stored(each.offer) for each in self.submitted}
            operators = self._operators(connection, book, new)
            kept = {id: book[id] for id in book if id not in removed}
            self._refuse_repeats(schedule, kept)
            self._check(
                connection, schedule, parsed(kept.values()), parsed(removed.values()), operators
            )
            self._extend(extension, removed, new)
            changed_at = {event["offer"]: event["at"] for event in extension.events}
            days = standing.unchanged_days(connection, schedule.id, self.provider, changed_at, new)
        reply = respond(list(new.values()), [each.notice for each in days])
        if self.dry_run:
            return reply
        reply.headers[receipts.HEADER] = receipt = self._receipt(extension, reply)

        def store(connection: sa.Connection) -> Response:
            current = stored.find(connection, self.schedule_id, lock=True)
            if (current.plan_json, current.next_date) != (schedule.plan_json, schedule.next_date):
                raise OvertakenError
            _require_caught_up(connection, current)
            if new and not book and self.call.caller.is_operator:
                hold_provider_names(connection, [self.provider])
            extension.store(connection)
            if self.keeps_receipt:
                receipts.keep(connection, extension.head, receipt)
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
                raise missing(self.replaced_id)
            removed = {self.replaced_id: book[self.replaced_id]}
        if self.require:
            self.require(removed.values())
        return removed

    def _operators(
        self, connection: sa.Connection, book: dict[str, str], new: dict[str, str]
    ) -> set[str]:
        """The ids of the offers that the operator will have entered. An unchanged one stays so."""
        changed = {id for id in new if new[id] != book.get(id)}
        before = standing.entered_by_operator(connection, self.schedule_id, self.provider)
        return before | changed if self.call.caller.is_operator else before - changed

    def _refuse_repeats(self, schedule: Schedule, kept: dict[str, str]) -> None:
        terms, submitted = schedule.ordinary_day, self.submitted
        if problems := list(reading.repeat_problems(terms, submitted, lambda: kept)):
            raise Problem.listing([*problems, *reading.faults_in(submitted)])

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
        if orphans := list(orphan_problems(schedule.ordinary_day, children, new)):
            raise Problem.listing(orphans, "invalid" if new else "conflict")
        if not new:  # A withdrawal must work even if the rest no longer pass.
            return
        call, trial = self.call, schedule.require_not_ended().trial
        book = OrderBook(connection, call.caller, call.settings, trial, now(), [*kept, *removed])
        whole = [*map(Submitted, kept), *self.submitted]
        book.replace(
            self.provider, None, [replace(x, by_operator=x.offer.id in operators) for x in whole]
        )

    def _extend(self, extension: Extension, old: dict[str, str], new: dict[str, str]) -> None:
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

    def _receipt(self, extension: Extension, reply: Response) -> str:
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
        if alerts.failure_to_open(connection, schedule):
            detail = (
                f"the schedule could not open {schedule.next_date}, and its standing offers cannot "
                "change until the operator has mended or paused it"
            )
        raise Problem("unavailable", detail, headers=_RETRY)
