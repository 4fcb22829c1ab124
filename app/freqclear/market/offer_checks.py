"""Checking a change to an order book before it is stored."""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from datetime import datetime
from functools import cached_property, lru_cache
from itertools import chain
from typing import Any

import sqlalchemy as sa

from clearing.documents.offers import (
    PROVIDER_NAME_FIELDS,
    Offer,
    is_linked_to,
    offer_problems,
    spelling_problems,
)
from clearing.documents.service_offers import ServiceOffer
from clearing.documents.terms import Terms
from freqclear.access.callers import Caller
from freqclear.access.names import find_respelt_providers, reserve_provider_names
from freqclear.db.database import insert_many
from freqclear.db.schema import offers, providers
from freqclear.errors import RequestError
from freqclear.files.errors import FileProblem, quoted
from freqclear.files.offers import PlaceholderOffer
from freqclear.market import allowances
from freqclear.market.allowances import Usage
from freqclear.market.auctions import Auction
from freqclear.market.history import (
    Action,
    ChainHead,
    ConcurrentChangeError,
    PendingEvents,
    read_head,
    record_event,
)
from freqclear.market.offer_input import (
    SubmittedOffer,
    attach_faults,
    collect_faults,
    find_duplicate_problems,
)
from freqclear.market.order_book import (
    OFFER,
    IndexedColumn,
    ProviderBook,
    dump_offer,
    offer_not_found,
    offer_row,
    parse_offers,
)
from freqclear.market.permissions import Permissions
from freqclear.market.qualification import (
    CapTotals,
    Qualification,
    counts_baskets,
    link_groups_of,
    parent_of,
    sum_cap_totals,
)
from freqclear.settings import Settings

# MERGED: Checking one provider's edit. It reads the offers that the edit touches, never the whole book.


# Each round follows links one step further. Past this many, it is cheaper to read the whole book.
_MAX_LINK_DEPTH = 20
_NAME_FIELDS = {"provider", "parent", *PROVIDER_NAME_FIELDS}


@dataclass(frozen=True)
class ProviderEdit:
    book: ProviderBook
    terms: Terms
    qualification: Qualification
    submitted: Sequence[SubmittedOffer]
    removed: dict[str, str]
    """The JSON of the offers that are replaced or withdrawn, by id."""
    keeps_nothing: bool
    """True if it replaces the whole book."""

    def link_problems(self) -> Iterator[FileProblem]:
        """What is wrong with the new offers, and with children whose parent they change."""
        children = self._kept(self.book.where("parent", self._parents_that_may_fail()))
        kept = parse_offers((children | self._kept(self._named())).values())
        for each in offer_problems(self.terms, [*kept, *self._new], any_spelling=True):
            if each.index >= len(kept):
                yield self.submitted[each.index - len(kept)].problem(each.field, each.message)
        yield from find_orphan_problems(self.terms, parse_offers(children.values()), self._new)

    def repeat_problems(self) -> Iterable[FileProblem]:
        if self.keeps_nothing:
            return ()
        return find_duplicate_problems(
            self.terms, self.submitted, lambda: self._kept(self.book.whole())
        )

    def spelling_problems(self, elsewhere: Iterable[Offer]) -> Iterator[FileProblem]:
        """New spellings of the book's names. Those of the offers stored `elsewhere` are not new."""
        alike: dict[str, str] = {}
        for field in () if self.keeps_nothing else PROVIDER_NAME_FIELDS:
            names = {name for offer in self._new if (name := vars(offer).get(field))}
            alike |= self.book.spelt_like(field, names)
        kept = parse_offers(self._kept(alike).values())
        stored = chain(kept, map(OFFER.validate_json, self.removed.values()), elsewhere)
        for each in spelling_problems([*kept, *self._new], stored):
            yield self.submitted[each.index - len(kept)].problem(each.field, each.message)

    def parts_to_qualify(
        self, faulty_fields: Mapping[tuple[int, str | None], set[str]]
    ) -> tuple["ProviderEdit", "ProviderEdit"]:
        """Of a refused edit, the offers whose faults are only in names, and those with none.

        The first can be held against the qualification. Only the second count towards its caps, as
        a repeated id or a broken link would add MW that the mended offers do not.
        """
        real = [each for each in self.submitted if not isinstance(each.offer, PlaceholderOffer)]
        fields_of = [faulty_fields.get(each.key, set()) for each in real]
        within_terms = [
            x for x, fields in zip(real, fields_of, strict=True) if fields <= _NAME_FIELDS
        ]
        clean = [each for each, fields in zip(real, fields_of, strict=True) if not fields]
        children = defaultdict(list)
        for each in clean:
            children[parent_of(each.offer)].append(each.offer.id)
        # The descendants of a faulty offer might have counted as one with it, in a basket.
        pending = list({offer.id for offer in self._new} - {each.offer.id for each in clean})
        cut_off = set(pending)
        while pending:
            cut_off.update(found := children.pop(pending.pop(), []))
            pending += found
        sound = [each for each in clean if each.offer.id not in cut_off]
        return replace(self, submitted=within_terms), replace(self, submitted=sound)

    def limit_problems(self, after: Usage) -> Iterator[FileProblem]:
        for each in self.qualification.problems(self.terms, self._new, after.totals):
            yield self.submitted[each.index].problem(each.field, each.message)

    def usage_after(self, before: Usage) -> Usage:
        added = Usage.of(self.terms, self._new)
        if self.keeps_nothing:
            return added
        return before.changed(added, Usage.of(self.terms, self._old))

    def with_totals(self, before: Usage, after: Usage) -> Usage:
        if not self.qualification.has_caps:
            return after
        return replace(after, totals=self._totals_after(before))

    @cached_property
    def _new(self) -> list[Offer]:
        return [each.offer for each in self.submitted]

    @cached_property
    def _old(self) -> list[Offer]:
        return parse_offers(self.removed.values())

    def _kept(self, documents: dict[str, str]) -> dict[str, str]:
        return {id: document for id, document in documents.items() if id not in self.removed}

    def _named(self) -> dict[str, str]:
        """Stored offers whose ids the new ones use or name as parents."""
        if self.keeps_nothing:
            return {}
        parents = set(filter(None, map(parent_of, self._new)))
        named = self.book.where("id", (parents | {o.id for o in self._new}) - self.removed.keys())
        # Only an offer that is given another parent can close a loop.
        if self.removed:
            for parent in parents.difference(map(parent_of, self._old)):
                named |= self.book.with_ancestors(parent)
        return named

    def _parents_that_may_fail(self) -> list[str]:
        if self.keeps_nothing:
            return []
        new = {offer.id: offer for offer in self._new}
        return [old.id for old in self._old if not _can_parent_same_children(new.get(old.id), old)]

    def _totals_after(self, before: Usage) -> CapTotals:
        terms, added = self.terms, sum_cap_totals(self.terms, self._new)
        if self.keeps_nothing:
            return added
        # There are none if the provider had no caps at its last edit.
        if before.totals is None or not counts_baskets(before.totals):
            return sum_cap_totals(terms, [*self._rest_of_book(), *self._new])
        has_same_links = list(map(_links_of, self._new)) == list(map(_links_of, self._old))
        if has_same_links and len(self._new) == 1 and added == sum_cap_totals(terms, self._old):
            return before.totals
        # Only the groups and baskets that the edit touches can change, so the rest cancel out.
        fellows = self._fellows()
        totals = Counter(before.totals)
        totals.update(sum_cap_totals(terms, [*fellows, *self._new]) if fellows else added)
        totals.subtract(sum_cap_totals(terms, [*fellows, *self._old]))
        return +totals

    def _fellows(self) -> list[Offer]:
        """The other offers that count with the new and the old ones.

        Links lead to an offer's groups and its parent, and within a basket to its children too.
        """
        edited = [*self._new, *self._old]
        edited_ids, found = {offer.id for offer in edited}, dict[str, Offer]()
        asked: dict[IndexedColumn, set[str]] = defaultdict(set)
        for _ in range(_MAX_LINK_DEPTH):
            wanted = _next_lookups([*edited, *found.values()], in_baskets=asked["parent"])
            if all(values <= asked[column] for column, values in wanted.items()):
                return list(found.values())
            for column, values in wanted.items():
                for id, document in self.book.where(column, values - asked[column]).items():
                    if id not in edited_ids and id not in found:
                        found[id] = OFFER.validate_json(document)
                asked[column] |= values
        return self._rest_of_book()

    def _rest_of_book(self) -> list[Offer]:
        return parse_offers(self._kept(self.book.whole()).values())


def find_orphan_problems(
    terms: Terms, children: Sequence[Offer], new_parents: Sequence[Offer]
) -> Iterator[FileProblem]:
    """A problem for each child that its parent's withdrawal or new version would leave invalid.

    A parent that is not among `new_parents` is being withdrawn. The problems name no field, as the
    request has none of the child's.
    """
    if not children:
        return
    staying = {each.id for each in new_parents}
    for each in offer_problems(terms, [*children, *new_parents]):
        if each.index < len(children) and each.field == "parent":
            parent, child = parent_of(children[each.index]), quoted(each.offer)
            cause = (
                f"and this change would leave it invalid: {each.message}"
                if parent in staying
                else "which cannot be withdrawn while it has a child"
            )
            step = f"first withdraw {child}, or edit it so that it no longer needs this parent"
            message = f"it is a child of {quoted(parent)}, {cause}; {step}"
            yield FileProblem(None, None, message, offer=each.offer)


def _links_of(offer: Offer) -> tuple[str | None, dict[str, str]]:
    return parent_of(offer), link_groups_of(offer)


def _next_lookups(offers: list[Offer], in_baskets: set[str]) -> dict[IndexedColumn, set[str]]:
    """What to look up, by column, to go one step further from these offers."""
    linked = [offer for offer in offers if isinstance(offer, ServiceOffer)]
    return {
        "id": {each.parent for each in linked if each.parent},
        "exclusive_group": {each.exclusive_group for each in linked if each.exclusive_group},
        "shared_capacity": {each.shared_capacity for each in linked if each.shared_capacity},
        "parent": {each.id for each in linked if each.exclusive_group or each.parent in in_baskets},
    }


def _can_parent_same_children(new: Offer | None, old: Offer) -> bool:
    """Whether the new version is a valid parent of every child that the old one could have."""
    if not isinstance(new, ServiceOffer) or not new.can_be_parent:
        return False
    return new.periods is None or (old.periods is not None and {*new.periods} >= {*old.periods})


# MERGED: Changing the order book. A change is checked with no lock held, then stored whole.
# MERGED:
# MERGED: The head of a provider's chain of events is the version of its book. A change is stored only if
# MERGED: that head and the provider's qualification are still the ones that it was checked against.


Precondition = Callable[[Collection[str]], None]
"""Takes the JSON of the offers that are about to be replaced, and may refuse."""

_QUALIFICATION = sa.select(providers.c.qualification).filter_by(name=sa.bindparam("name"))
# The shared lock makes a change of qualification wait for this submission.
_HOLD_QUALIFICATION = _QUALIFICATION.with_for_update(read=True)
_DELETE = offers.delete().where(
    *(offers.c[name] == sa.bindparam(name) for name in ("auction", "provider", "id"))
)
_parse_qualification = lru_cache(maxsize=1024)(Qualification.from_stored)
_UNREGISTERED = Qualification()
_NOT_OWN = "a provider may name only itself"


@dataclass(frozen=True)
class _ProviderChange:
    """One provider's part of a change."""

    qualification_json: str | None
    """None for a name that is not registered."""
    usage: Usage
    extension: PendingEvents
    deleted_ids: list[str]
    inserted: list[dict[str, Any]]

    def store(self, connection: sa.Connection) -> None:
        auction, provider = self.extension.start.auction, self.extension.start.provider
        held = connection.execute(_HOLD_QUALIFICATION, {"name": provider}).first()
        if (held and held.qualification) != self.qualification_json:
            raise ConcurrentChangeError
        self.extension.store(connection)
        if self.deleted_ids:
            keys = [{"auction": auction, "provider": provider, "id": id} for id in self.deleted_ids]
            connection.execute(_DELETE, keys)
        insert_many(connection, offers, self.inserted)
        allowances.write_usage(connection, auction, provider, self.usage)


@dataclass(frozen=True)
class BookChange:
    """It has been checked, and is ready to store."""

    auction: Auction
    documents: list[str]
    """Each submitted offer's JSON, as it is stored."""
    parts: list[_ProviderChange]
    unregistered: list[str]
    """The providers that it names, for which no registration has fixed a spelling."""

    def events(self) -> Iterator[dict[str, Any]]:
        return (event for part in self.parts for event in part.extension.events)

    def store(self, connection: sa.Connection, caller: Caller) -> ChainHead:
        """Under the auction's lock. Gives one head of a chain that vouches for all of it."""
        reserve_provider_names(connection, self.unregistered)
        for part in self.parts:
            part.store(connection)
        heads = [part.extension.head for part in self.parts]
        if len(heads) == 1:
            return heads[0]
        document = {"books": list(map(asdict, heads))}
        return record_event(connection, caller, "books_changed", document, auction=self.auction.id)


class OfferChecker:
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
        self._heads: dict[str, ChainHead] = {}
        self._qualifications: dict[str, str | None] = {}

    def add(self, submitted: Sequence[SubmittedOffer]) -> BookChange:
        submitted = self._own(submitted, None)
        by_provider: dict[str, list[SubmittedOffer]] = defaultdict(list)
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
        submitted: Sequence[SubmittedOffer],
        require: Precondition | None = None,
    ) -> BookChange:
        """Put these in place of one of the provider's offers, or else of all of them."""
        submitted = self._own(submitted, self._caller.choose_provider(provider))
        book = self._open(provider)
        removed = book.whole() if offer_id is None else book.where("id", [offer_id])
        if offer_id is not None and not removed:
            raise offer_not_found(offer_id)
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

    def _own(
        self, submitted: Sequence[SubmittedOffer], only: str | None
    ) -> Sequence[SubmittedOffer]:
        """Offers that name the wrong provider become faults, so the others are still checked."""
        own: list[SubmittedOffer] = []
        others: list[SubmittedOffer] = []
        for each in submitted:
            provider = each.offer.provider
            is_own = self._caller.acts_for(provider) and only in (None, provider)
            (own if is_own else others).append(each)
        if not others:
            return submitted
        message = f"must be {only!r}" if self._caller.is_operator else _NOT_OWN
        faults = [each.problem("provider", message) for each in others if not each.is_guess]
        if not own:
            _refuse_if_any(faults + collect_faults(others), submitted)
        return attach_faults(
            own, faults + collect_faults(others), {each.offer.id for each in others}
        )

    def _open(self, provider: str) -> ProviderBook:
        """Notes its version, before anything else is read."""
        self._heads[provider] = read_head(self.connection, self.auction.id, provider)
        registered = self.connection.execute(_QUALIFICATION, {"name": provider}).first()
        self._qualifications[provider] = registered and registered.qualification
        return ProviderBook(self.connection, self.auction.id, provider)

    def _edit(
        self,
        book: ProviderBook,
        submitted: Sequence[SubmittedOffer],
        removed: dict[str, str] | None = None,
        *,
        keeps_nothing: bool = False,
    ) -> ProviderEdit:
        stored = self._qualifications[book.provider]
        qualification = _parse_qualification(stored) if stored else _UNREGISTERED
        keeps_nothing |= self._heads[book.provider].position == 0
        terms = self.auction.terms
        return ProviderEdit(book, terms, qualification, submitted, removed or {}, keeps_nothing)

    def _checked(
        self, edits: list[ProviderEdit], submitted: Sequence[SubmittedOffer]
    ) -> BookChange:
        named = dict.fromkeys(each.offer.provider for each in submitted if not self._elsewhere)
        unregistered = [name for name in named if self._qualifications[name] is None]
        respelt = find_respelt_providers(self.connection, unregistered)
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
                x for x in errors if _field_name(x) != "parent" or (x.place, x.offer) not in parted
            ]
        if faults := collect_faults(submitted):
            guesses = {each.key for each in submitted if each.is_guess}
            errors = faults + [x for x in errors if (x.place, x.offer) not in guesses]
        if errors:
            _refuse_if_any([*errors, *self._problems_beside(errors, edits)], submitted)
        usages = {edit.book.provider: self._usage_after(edit) for edit in edits}
        beyond = [x for edit in edits for x in edit.limit_problems(usages[edit.book.provider])]
        _refuse_if_any(
            beyond + [x for edit in edits for x in self._permission_problems(edit)], submitted
        )
        # The operator can use any number of names that are not registered, so shares would not
        # bound those.
        if None in self._qualifications.values():
            auction = self.auction
            allowances.check_auction_size(
                self.connection, self._settings, auction.id, auction.terms, usages
            )
        rows = [
            offer_row(self.auction.id, x.offer, x.is_operators(self._caller)) for x in submitted
        ]
        own_rows: dict[str, list[dict[str, Any]]] = defaultdict(list)
        for row in rows:
            own_rows[row["provider"]].append(row)
        parts = [
            self._own_change(edit, own_rows[edit.book.provider], usages[edit.book.provider])
            for edit in edits
        ]
        return BookChange(self.auction, [row["document"] for row in rows], parts, unregistered)

    def _problems_beside(
        self, errors: list[FileProblem], edits: list[ProviderEdit]
    ) -> list[FileProblem]:
        """What the qualifications would refuse once these errors were mended."""
        fields: dict[tuple[int, str | None], set[str]] = defaultdict(set)
        for error in errors:
            fields[error.place, error.offer].add(_field_name(error))
        problems: list[FileProblem] = []
        for edit in edits:
            within_terms, sound = edit.parts_to_qualify(fields)
            # The stored children of one replaced offer cannot be counted until it is mended.
            can_count = edit.keeps_nothing or not edit.removed
            try:
                usage = self._usage_after(sound) if can_count else Usage(totals=Counter())
            except RequestError as over_limit:
                return [*problems, FileProblem(None, None, over_limit.detail)]
            problems += within_terms.limit_problems(usage)
            problems += self._permission_problems(within_terms)
        return problems

    def _permission_problems(self, edit: ProviderEdit) -> Iterator[FileProblem]:
        permissions = Permissions(
            self.connection, edit.terms, edit.book.provider, edit.qualification
        )
        for each in edit.submitted:
            offer, by_operator = each.offer, each.is_operators(self._caller)
            for field, message in permissions.lacking(offer, by_operator=by_operator):
                # A provider may send its book back with the operator's entries unchanged.
                if edit.removed.get(offer.id) != dump_offer(offer):
                    yield each.problem(field, message)

    def _usage_after(self, edit: ProviderEdit) -> Usage:
        """It refuses growth past the provider's allowance."""
        provider, terms = edit.book.provider, self.auction.terms
        before = allowances.read_usage(self.connection, self.auction.id, provider)
        if before is None:
            before = Usage.of(terms, parse_offers(edit.book.whole().values()))
        share = edit.qualification.allowance_share or self._settings.provider_share
        after = edit.usage_after(before)
        allowances.check_allowance(
            self._settings, terms, f"provider {provider!r}", share, before, after
        )
        # Last, as the allowance is what bounds its cost.
        return edit.with_totals(before, after)

    def _own_change(
        self, edit: ProviderEdit, rows: list[dict[str, Any]], usage: Usage
    ) -> _ProviderChange:
        provider, old = edit.book.provider, edit.removed
        new = {row["id"]: row["document"] for row in rows}
        withdrawn = [id for id in old if id not in new]
        replaced = [id for id in new if id in old and old[id] != new[id]]
        by_action: dict[Action, list[str]] = {
            "offer_withdrawn": withdrawn,
            "offer_replaced": replaced,
            "offer_submitted": [id for id in new if id not in old],
        }
        extension, at = PendingEvents(self._heads[provider], self._caller), self._arrived_at
        for action, ids in by_action.items():
            for id in ids:
                extension.add(at=at, action=action, offer=id, document=new.get(id))
        return _ProviderChange(
            qualification_json=self._qualifications[provider],
            usage=usage,
            extension=extension,
            deleted_ids=withdrawn + replaced,
            inserted=[row for row in rows if old.get(row["id"]) != row["document"]],
        )


def _field_name(error: FileProblem) -> str:
    return (error.field or "").rpartition(".")[2]


def _refuse_if_any(errors: list[FileProblem], submitted: Sequence[SubmittedOffer]) -> None:
    if any(each.message == _NOT_OWN for each in errors):
        raise RequestError.listing(errors, "forbidden")
    if errors:
        raise RequestError.listing(errors, "invalid" if submitted else "conflict")
