"""Changing the order book. A change is checked with no lock held, then stored whole.

The head of a provider's chain of events is the version of its book. A change is stored only if
that head and the provider's qualification are still the ones that it was checked against.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import asdict, dataclass
from datetime import datetime
from functools import lru_cache
from typing import Any

import sqlalchemy as sa

from clearing.documents.checks import is_linked_to
from clearing.documents.offers import Offer
from freqclear.access.callers import Caller
from freqclear.access.names import hold_provider_names, respelt_providers
from freqclear.auctions.gate import Auction
from freqclear.files.errors import FileProblem
from freqclear.history.chains import Extension, Head, OvertakenError, read_head
from freqclear.history.events import Action, record
from freqclear.offers import capacity
from freqclear.offers.capacity import Usage
from freqclear.offers.edits import Edit
from freqclear.offers.permissions import Permissions
from freqclear.offers.reading import Submitted, faults_in, with_faults
from freqclear.offers.stored import StoredBook, as_stored, missing, parsed, row_of
from freqclear.problems import Problem
from freqclear.providers.qualification import Qualification
from freqclear.settings import Settings
from freqclear.store.database import insert_many
from freqclear.store.prepared import Prepared
from freqclear.store.schema import offers, providers

Precondition = Callable[[Collection[str]], None]
"""Takes the JSON of the offers that are about to be replaced, and may refuse."""

_OF_PROVIDER = sa.select(providers.c.qualification).filter_by(name=sa.bindparam("name"))
_QUALIFICATION = Prepared(_OF_PROVIDER)
# The shared lock makes a change of qualification wait for this submission.
_HOLD_QUALIFICATION = Prepared(_OF_PROVIDER.with_for_update(read=True))
_DELETE = offers.delete().where(
    *(offers.c[name] == sa.bindparam(name) for name in ("auction", "provider", "id"))
)
_qualification = lru_cache(maxsize=1024)(Qualification.from_stored)
_UNREGISTERED = Qualification()
_NOT_OWN = "a provider may name only itself"


@dataclass(frozen=True)
class _OwnChange:
    """One provider's part of a change."""

    qualification_json: str | None
    """None for a name that is not registered."""
    usage: Usage
    extension: Extension
    deleted_ids: list[str]
    inserted: list[dict[str, Any]]

    def store(self, connection: sa.Connection) -> None:
        auction, provider = self.extension.start.auction, self.extension.start.provider
        held = _HOLD_QUALIFICATION.first(connection, name=provider)
        if (held and held.qualification) != self.qualification_json:
            raise OvertakenError
        self.extension.store(connection)
        if self.deleted_ids:
            keys = [{"auction": auction, "provider": provider, "id": id} for id in self.deleted_ids]
            connection.execute(_DELETE, keys)
        insert_many(connection, offers, self.inserted)
        capacity.write(connection, auction, provider, self.usage)


@dataclass(frozen=True)
class Change:
    """It has been checked, and is ready to store."""

    auction: Auction
    documents: list[str]
    """Each submitted offer's JSON, as it is stored."""
    parts: list[_OwnChange]
    unregistered: list[str]
    """The providers that it names, for which no registration has fixed a spelling."""

    def events(self) -> Iterator[dict[str, Any]]:
        return (event for part in self.parts for event in part.extension.events)

    def store(self, connection: sa.Connection, caller: Caller) -> Head:
        """Under the auction's lock. Gives one head of a chain that vouches for all of it."""
        hold_provider_names(connection, self.unregistered)
        for part in self.parts:
            part.store(connection)
        heads = [part.extension.head for part in self.parts]
        if len(heads) == 1:
            return heads[0]
        document = {"books": list(map(asdict, heads))}
        return record(connection, caller, "books_changed", document, auction=self.auction.id)


class OrderBook:
    """One auction's offers, as read for one request. It writes nothing."""

    def __init__(
        self,
        connection: sa.Connection,
        caller: Caller,
        settings: Settings,
        auction: Auction,
        arrived_at: datetime,
        stored_elsewhere: Sequence[Offer] = (),
    ) -> None:
        """`stored_elsewhere` are one provider's standing or copied offers, whose names stand."""
        self._elsewhere = stored_elsewhere
        self.connection, self.auction = connection, auction
        self._caller, self._settings, self._arrived_at = caller, settings, arrived_at
        self._heads: dict[str, Head] = {}
        self._qualifications: dict[str, str | None] = {}

    def add(self, submitted: Sequence[Submitted]) -> Change:
        submitted = self._own(submitted, None)
        by_provider: dict[str, list[Submitted]] = defaultdict(list)
        if self._caller.provider:  # Even an empty list gets a receipt from its own chain.
            by_provider[self._caller.provider] = []
        for each in submitted:
            by_provider[each.offer.provider].append(each)
        # In one order, so that two requests never wait for each other's chains.
        edits = [self._edit(self._open(name), by_provider[name]) for name in sorted(by_provider)]
        return self._checked(edits, submitted)

    def replace(
        self,
        provider: str,
        offer_id: str | None,
        submitted: Sequence[Submitted],
        require: Precondition | None = None,
    ) -> Change:
        """Put these in place of one of the provider's offers, or else of all of them."""
        submitted = self._own(submitted, self._caller.choose_provider(provider))
        book = self._open(provider)
        removed = book.whole() if offer_id is None else book.where("id", [offer_id])
        if offer_id is not None and not removed:
            raise missing(offer_id)
        if require:
            require(removed.values())
        edit = self._edit(book, submitted, removed, keeps_nothing=offer_id is None)
        return self._checked([edit], submitted)

    def was_overtaken(self) -> bool:
        """If so, a refusal may have come from reading the book in the middle of a change."""
        return any(
            read_head(self.connection, self.auction.id, provider) != head
            for provider, head in self._heads.items()
        )

    def _own(self, submitted: Sequence[Submitted], only: str | None) -> Sequence[Submitted]:
        """Offers that name the wrong provider become faults, so the others are still checked."""
        own: list[Submitted] = []
        others: list[Submitted] = []
        for each in submitted:
            provider = each.offer.provider
            is_own = self._caller.acts_for(provider) and only in (None, provider)
            (own if is_own else others).append(each)
        if not others:
            return submitted
        message = f"must be {only!r}" if self._caller.is_operator else _NOT_OWN
        faults = [each.problem("provider", message) for each in others if not each.is_guess]
        if not own:
            _refuse(faults + faults_in(others), submitted)
        return with_faults(own, faults + faults_in(others), {each.offer.id for each in others})

    def _open(self, provider: str) -> StoredBook:
        """Notes its version, before anything else is read."""
        self._heads[provider] = read_head(self.connection, self.auction.id, provider)
        registered = _QUALIFICATION.first(self.connection, name=provider)
        self._qualifications[provider] = registered and registered.qualification
        return StoredBook(self.connection, self.auction.id, provider)

    def _edit(
        self,
        book: StoredBook,
        submitted: Sequence[Submitted],
        removed: dict[str, str] | None = None,
        *,
        keeps_nothing: bool = False,
    ) -> Edit:
        stored = self._qualifications[book.provider]
        qualification = _qualification(stored) if stored else _UNREGISTERED
        keeps_nothing |= self._heads[book.provider].position == 0
        terms = self.auction.terms
        return Edit(book, terms, qualification, submitted, removed or {}, keeps_nothing)

    def _checked(self, edits: list[Edit], submitted: Sequence[Submitted]) -> Change:
        named = dict.fromkeys(each.offer.provider for each in submitted if not self._elsewhere)
        unregistered = [name for name in named if self._qualifications[name] is None]
        respelt = respelt_providers(self.connection, unregistered)
        errors = [
            each.problem("provider", respelt[each.offer.provider])
            for each in submitted
            if each.offer.provider in respelt
        ]
        for edit in edits:
            errors += [*edit.link_problems(), *edit.spelling_problems(self._elsewhere)]
            errors += edit.repeat_problems()
        if respelt:
            ids = {each.offer.id for each in submitted if each.offer.provider in respelt}
            parted = {each.key for each in submitted if is_linked_to(each.offer, ids)}
            errors = [
                x for x in errors if _field(x) != "parent" or (x.place, x.offer) not in parted
            ]
        if faults := faults_in(submitted):
            guesses = {each.key for each in submitted if each.is_guess}
            errors = faults + [x for x in errors if (x.place, x.offer) not in guesses]
        if errors:
            _refuse([*errors, *self._problems_beside(errors, edits)], submitted)
        usages = {edit.book.provider: self._usage_after(edit) for edit in edits}
        beyond = [x for edit in edits for x in edit.limit_problems(usages[edit.book.provider])]
        _refuse(beyond + [x for edit in edits for x in self._permission_problems(edit)], submitted)
        # The operator can use any number of names that are not registered, so shares would not
        # bound those.
        if None in self._qualifications.values():
            auction = self.auction
            capacity.check_auction(
                self.connection, self._settings, auction.id, auction.terms, usages
            )
        rows = [row_of(self.auction.id, x.offer, x.is_operators(self._caller)) for x in submitted]
        own_rows: dict[str, list[dict[str, Any]]] = defaultdict(list)
        for row in rows:
            own_rows[row["provider"]].append(row)
        parts = [
            self._own_change(edit, own_rows[edit.book.provider], usages[edit.book.provider])
            for edit in edits
        ]
        return Change(self.auction, [row["document"] for row in rows], parts, unregistered)

    def _problems_beside(self, errors: list[FileProblem], edits: list[Edit]) -> list[FileProblem]:
        """What the qualifications would refuse once these errors were mended."""
        fields: dict[tuple[int, str | None], set[str]] = defaultdict(set)
        for error in errors:
            fields[error.place, error.offer].add(_field(error))
        problems: list[FileProblem] = []
        for edit in edits:
            within_terms, sound = edit.parts_to_qualify(fields)
            # The stored children of one replaced offer cannot be counted until it is mended.
            can_count = edit.keeps_nothing or not edit.removed
            try:
                usage = self._usage_after(sound) if can_count else Usage(totals=Counter())
            except Problem as over_limit:
                return [*problems, FileProblem(None, None, over_limit.detail)]
            problems += within_terms.limit_problems(usage)
            problems += self._permission_problems(within_terms)
        return problems

    def _permission_problems(self, edit: Edit) -> Iterator[FileProblem]:
        permissions = Permissions(
            self.connection, edit.terms, edit.book.provider, edit.qualification
        )
        for each in edit.submitted:
            offer, by_operator = each.offer, each.is_operators(self._caller)
            for field, message in permissions.lacking(offer, by_operator=by_operator):
                # A provider may send its book back with the operator's entries unchanged.
                if edit.removed.get(offer.id) != as_stored(offer):
                    yield each.problem(field, message)

    def _usage_after(self, edit: Edit) -> Usage:
        """It refuses growth past the provider's allowance."""
        provider, terms = edit.book.provider, self.auction.terms
        before = capacity.read(self.connection, self.auction.id, provider)
        if before is None:
            before = Usage.of(terms, parsed(edit.book.whole().values()))
        share = edit.qualification.allowance_share or self._settings.provider_share
        after = edit.usage_after(before)
        capacity.check_growth(self._settings, terms, f"provider {provider!r}", share, before, after)
        # Last, as the allowance is what bounds its cost.
        return edit.with_totals(before, after)

    def _own_change(self, edit: Edit, rows: list[dict[str, Any]], usage: Usage) -> _OwnChange:
        provider, old = edit.book.provider, edit.removed
        new = {row["id"]: row["document"] for row in rows}
        withdrawn = [id for id in old if id not in new]
        replaced = [id for id in new if id in old and old[id] != new[id]]
        by_action: dict[Action, list[str]] = {
            "offer_withdrawn": withdrawn,
            "offer_replaced": replaced,
            "offer_submitted": [id for id in new if id not in old],
        }
        extension, at = Extension(self._heads[provider], self._caller), self._arrived_at
        for action, ids in by_action.items():
            for id in ids:
                extension.add(at=at, action=action, offer=id, document=new.get(id))
        return _OwnChange(
            qualification_json=self._qualifications[provider],
            usage=usage,
            extension=extension,
            deleted_ids=withdrawn + replaced,
            inserted=[row for row in rows if old.get(row["id"]) != row["document"]],
        )


def _field(error: FileProblem) -> str:
    return (error.field or "").rpartition(".")[2]


def _refuse(errors: list[FileProblem], submitted: Sequence[Submitted]) -> None:
    if any(each.message == _NOT_OWN for each in errors):
        raise Problem.listing(errors, "forbidden")
    if errors:
        raise Problem.listing(errors, "invalid" if submitted else "conflict")
