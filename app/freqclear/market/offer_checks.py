"""Checks an amendment to an auction's order book, and makes a `BookChange` of it.

The check holds no lock, and reads only the offers that the amendment touches. It covers links
between offers, spellings, duplicates, and the provider's allowance, qualification and permissions.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from itertools import chain

import sqlalchemy as sa

from clearing.caching import cached_property
from clearing.documents.names import name_key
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
from freqclear.db import schema
from freqclear.db.schema import chains, providers, usage
from freqclear.errors import RequestError
from freqclear.files.errors import FileProblem, quoted
from freqclear.files.offers import PlaceholderOffer
from freqclear.market import size_limits
from freqclear.market.auctions import Auction
from freqclear.market.book_changes import BookChange
from freqclear.market.double_selling import OtherAuctions
from freqclear.market.history import ChainHead, ConcurrentChangeError
from freqclear.market.obligations import IS_IN_OTHER_AUCTIONS
from freqclear.market.offer_input import (
    SubmittedOffer,
    attach_faults,
    collect_faults,
    find_duplicate_problems,
)
from freqclear.market.offer_permissions import Permissions
from freqclear.market.order_book import (
    OFFER,
    LinkColumn,
    OfferIndex,
    OfferLinks,
    OrderBook,
    ProviderChange,
    dump_offer,
    offer_not_found,
    parse_offers,
)
from freqclear.market.overlaps import overlap_parameters
from freqclear.market.providers import find_respelt_providers
from freqclear.market.qualification import (
    CapTotals,
    Qualification,
    counts_baskets,
    link_groups_of,
    parse_qualification,
    sum_cap_totals,
)
from freqclear.market.size_limits import Usage
from freqclear.settings import Settings

Precondition = Callable[[Collection[str]], None]
"""Takes the JSON of the offers that are about to be replaced, and raises to refuse that."""

_AUCTION, _PROVIDER = sa.bindparam("auction", type_=sa.Text), sa.bindparam("name", type_=sa.Text)
_OWN_OFFER = sa.exists().where(
    schema.offers.c.auction == _AUCTION, schema.offers.c.provider == _PROVIDER
)
_HAS_NAMESAKE = (
    _OWN_OFFER.where(schema.offers.c.id == sa.bindparam("id"))
    | _OWN_OFFER.where(schema.offers.c.id_key == sa.bindparam("id_key"))
).label("has_namesake")
# One statement in place of five, as SQLAlchemy's work on each costs more than the database's.
_SELECT_PROVIDER_STATE = (
    sa.select(*chains.c["position", "hash"], providers.c.qualification, *size_limits.USAGE_COLUMNS)
    .add_columns(_HAS_NAMESAKE, IS_IN_OTHER_AUCTIONS.label("is_in_other_auctions"))
    .select_from(sa.select(sa.literal_column("1").label("one")).subquery())
    .outerjoin(chains, (chains.c.auction == _AUCTION) & (chains.c.provider == _PROVIDER))
    .outerjoin(providers, providers.c.name == _PROVIDER)
    .outerjoin(usage, (usage.c.auction == _AUCTION) & (usage.c.provider == _PROVIDER))
)
_NOT_OWN = "a provider may name only itself"
_NAME_FIELDS = {"provider", "parent", *PROVIDER_NAME_FIELDS}
# Past this many steps along links, it is cheaper to read all of the provider's offers.
_MAX_LINK_DEPTH = 20


@dataclass(frozen=True)
class Amendment:
    """What a request asks of an order book. By default it only adds offers."""

    offers: Sequence[SubmittedOffer] = ()
    provider: str | None = None
    """Whose offers it is about. An addition to an auction may have several providers' instead."""
    replaces_all: bool = False
    replaced_id: str | None = None
    """The one offer that is replaced, or withdrawn if there is no new one."""
    precondition: Precondition | None = None

    @property
    def only_adds(self) -> bool:
        return not self.replaces_all and self.replaced_id is None

    def choose_provider(self, caller: Caller) -> str:
        """The operator may leave it to the offers to say whose they are."""
        in_offers = next((each.offer.provider for each in self.offers), None)
        return caller.choose_provider(self.provider or caller.provider or in_offers)

    def pick_removed(self, stored: dict[str, str]) -> dict[str, str]:
        """Of these stored offers, those that it replaces. They must meet its precondition."""
        removed = stored if self.replaces_all else {}
        if self.replaced_id is not None:
            if self.replaced_id not in stored:
                raise offer_not_found(self.replaced_id)
            removed = {self.replaced_id: stored[self.replaced_id]}
        if self.precondition:
            self.precondition(removed.values())
        return removed


def check_amendment(
    connection: sa.Connection,
    caller: Caller,
    settings: Settings,
    auction: Auction,
    amendment: Amendment,
    at: datetime,
    stored_elsewhere: Sequence[Offer] = (),
    *,
    is_trial: bool = False,
) -> BookChange:
    """Check an amendment to an auction's order book. Nothing is written.

    `at` is the time that the history will give, and `stored_elsewhere` are standing or copied
    offers, whose spellings are accepted. A trial's auction is for no real day, so it overlaps none.
    A refusal lists every problem. If the book changed while it was read, a problem may be false, so
    `ConcurrentChangeError` is raised instead.
    """
    checker = _Checker(connection, caller, settings, auction, stored_elsewhere, is_trial)
    try:
        return checker.check(amendment, at)
    except RequestError:
        if checker.has_book_changed():
            raise ConcurrentChangeError from None
        raise


class _Checker:
    """Checks one amendment, which may hold the offers of several providers."""

    def __init__(
        self,
        connection: sa.Connection,
        caller: Caller,
        settings: Settings,
        auction: Auction,
        stored_elsewhere: Sequence[Offer],
        is_trial: bool,
    ) -> None:
        self._connection, self._caller, self._settings = connection, caller, settings
        self._auction, self._book = auction, OrderBook.of(auction)
        self._stored_elsewhere, self._is_trial = stored_elsewhere, is_trial
        self._versions: dict[str, ChainHead] = {}
        self._qualifications: dict[str, str | None] = {}

    def check(self, amendment: Amendment, at: datetime) -> BookChange:
        provider = None if amendment.only_adds else amendment.choose_provider(self._caller)
        submitted = self._keep_own(amendment.offers, provider)
        by_provider: dict[str, list[SubmittedOffer]] = defaultdict(list)
        if only := provider or self._caller.provider:
            by_provider[only] = []  # Even an empty list gets a receipt from the provider's chain.
        for each in submitted:
            by_provider[each.offer.provider].append(each)
        # Sorted, so that two requests never wait for each other's chains.
        edits = [self._start_edit(x, by_provider[x], amendment) for x in sorted(by_provider)]

        named = () if self._stored_elsewhere else dict.fromkeys(x.offer.provider for x in submitted)
        unregistered = [name for name in named if self._qualifications[name] is None]
        if problems := self._find_offer_problems(edits, submitted, unregistered):
            raise _refusal(problems + self._foresee_limit_problems(problems, edits), submitted)

        usages = {edit.provider: self._check_allowance(edit) for edit in edits}
        problems = [
            x for edit in edits for x in self._find_limit_problems(edit, usages[edit.provider])
        ]
        problems += [x for edit in edits for x in self._find_permission_problems(edit)]
        if problems:
            raise _refusal(problems, submitted)
        # The operator can use any number of unregistered names, so allowances do not bound those.
        if None in self._qualifications.values():
            size_limits.check_auction_size(self._connection, self._settings, self._auction, usages)

        offers = [each.offer for each in submitted]
        parts = [self._prepare(edit, at) for edit in edits]
        qualifications = self._qualifications
        return BookChange(self._auction, at, offers, parts, unregistered, qualifications, usages)

    def has_book_changed(self) -> bool:
        return any(
            self._book.read_version(self._connection, provider) != version
            for provider, version in self._versions.items()
        )

    def _keep_own(
        self, submitted: Sequence[SubmittedOffer], only: str | None
    ) -> Sequence[SubmittedOffer]:
        """Turn offers that name the wrong provider into faults, so the rest are still checked."""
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
        faults += collect_faults(others)
        if not own:
            raise _refusal(faults, submitted)
        return attach_faults(own, faults, {each.offer.id for each in others})

    def _start_edit(
        self, provider: str, submitted: Sequence[SubmittedOffer], amendment: Amendment
    ) -> "_ProviderEdit":
        # The version is read before the offers, so that any change meanwhile is noticed.
        ids = [each.offer.id for each in submitted]
        key = overlap_parameters(self._auction) | {"name": provider}
        first = {"id": ids[0], "id_key": name_key(ids[0])} if ids else {"id": "", "id_key": ""}
        row = self._connection.execute(_SELECT_PROVIDER_STATE, key | first).one()
        version = ChainHead(self._auction.id, provider, row.position or 0, row.hash or "")
        self._versions[provider] = version
        stored = self._qualifications[provider] = row.qualification
        index = OfferIndex(self._connection, self._auction.id, provider)
        if amendment.replaced_id is not None:
            candidates = index.find("id", [amendment.replaced_id])
        else:
            candidates = index.read_all() if amendment.replaces_all else {}
        keeps_nothing = amendment.replaces_all or version.position == 0
        may_have_namesakes = not keeps_nothing and (len(ids) > 1 or row.has_namesake)
        return _ProviderEdit(
            index=index,
            terms=self._auction.as_stated.terms,
            qualification=parse_qualification(stored),
            usage_before=size_limits.parse_usage(row),
            submitted=submitted,
            removed=amendment.pick_removed(candidates),
            keeps_nothing=keeps_nothing,
            is_in_other_auctions=row.is_in_other_auctions and not self._is_trial,
            namesakes=index.find_namesakes(ids) if may_have_namesakes else {},
        )

    def _find_offer_problems(
        self,
        edits: list["_ProviderEdit"],
        submitted: Sequence[SubmittedOffer],
        unregistered: list[str],
    ) -> list[FileProblem]:
        """What is wrong with the offers themselves, whatever their provider is qualified for."""
        respelt = find_respelt_providers(self._connection, unregistered)
        misnamed = [each for each in submitted if each.offer.provider in respelt]
        problems = [each.problem("provider", respelt[each.offer.provider]) for each in misnamed]
        for edit in edits:
            problems += edit.find_link_problems()
            problems += edit.find_spelling_problems(self._stored_elsewhere)
            problems += edit.find_duplicate_problems()
        if misnamed:  # A parent that seems missing only for its provider's spelling is no fault.
            ids = {each.offer.id for each in misnamed}
            linked = {each.key for each in submitted if is_linked_to(each.offer, ids)}
            problems = [
                each
                for each in problems
                if _field_name(each) != "parent" or (each.place, each.offer) not in linked
            ]
        if faults := collect_faults(submitted):
            guesses = {each.key for each in submitted if each.is_guess}
            problems = faults + [x for x in problems if (x.place, x.offer) not in guesses]
        return problems

    def _foresee_limit_problems(
        self, problems: list[FileProblem], edits: list["_ProviderEdit"]
    ) -> list[FileProblem]:
        """What the qualifications would refuse once these problems were mended."""
        faulty_fields: dict[tuple[int, str | None], set[str]] = defaultdict(set)
        for problem in problems:
            faulty_fields[problem.place, problem.offer].add(_field_name(problem))
        foreseen: list[FileProblem] = []
        for edit in edits:
            within_terms, faultless = edit.split_by_faults(faulty_fields)
            # The stored children of one replaced offer cannot be counted until it is mended.
            can_count = edit.keeps_nothing or not edit.removed
            try:
                usage = self._check_allowance(faultless) if can_count else Usage(totals=Counter())
            except RequestError as over_limit:
                return [*foreseen, FileProblem(None, None, over_limit.detail)]
            foreseen += self._find_limit_problems(within_terms, usage)
            foreseen += self._find_permission_problems(within_terms)
        return foreseen

    def _check_allowance(self, edit: "_ProviderEdit") -> Usage:
        """Refuse growth past the provider's allowance, and return its usage after the edit."""
        terms, before = edit.terms, edit.usage_before
        if before is None:
            before = Usage.of(terms, parse_offers(edit.index.read_all().values()))
        after = Usage.of(terms, edit.new_offers)
        if not edit.keeps_nothing:
            after = before.changed(added=after, removed=Usage.of(terms, edit.old_offers))
        share = edit.qualification.allowance_share or self._settings.provider_share
        whose = f"provider {edit.provider!r}"
        size_limits.check_allowance(self._settings, terms, whose, share, before, after)
        if not edit.qualification.has_caps:
            return after
        # The totals are summed last, as the allowance is what bounds the work of summing them.
        return replace(after, totals=edit.update_cap_totals(before.totals))

    def _find_limit_problems(self, edit: "_ProviderEdit", after: Usage) -> Iterator[FileProblem]:
        """What the qualification refuses, in this auction or with those that overlap it."""
        offers, qualification = edit.new_offers, edit.qualification
        problems = list(qualification.problems(edit.terms, offers, after.totals))
        if offers and edit.is_in_other_auctions:
            others = OtherAuctions(self._connection, self._auction, edit.provider, qualification)
            problems += others.problems(offers, after.totals)
        return (edit.submitted[each.index].problem(each.field, each.message) for each in problems)

    def _find_permission_problems(self, edit: "_ProviderEdit") -> Iterator[FileProblem]:
        permissions = Permissions(self._connection, edit.terms, edit.provider, edit.qualification)
        for each in edit.submitted:
            offer, by_operator = each.offer, each.is_by_operator(self._caller)
            for name, message in permissions.find_missing(offer, by_operator=by_operator):
                # A provider may send its offers back with the operator's entries unchanged.
                if edit.removed.get(offer.id) != dump_offer(offer):
                    yield each.problem(name, message)

    def _prepare(self, edit: "_ProviderEdit", at: datetime) -> ProviderChange:
        offers = ((each.offer, each.is_by_operator(self._caller)) for each in edit.submitted)
        version = self._versions[edit.provider]
        return ProviderChange(self._book, version, self._caller, at, edit.removed, offers)


def _field_name(problem: FileProblem) -> str:
    return (problem.field or "").rpartition(".")[2]


def _refusal(problems: list[FileProblem], submitted: Sequence[SubmittedOffer]) -> RequestError:
    if any(each.message == _NOT_OWN for each in problems):
        return RequestError.listing(problems, "forbidden")
    return RequestError.listing(problems, "invalid" if submitted else "conflict")


@dataclass(frozen=True)
class _ProviderEdit:
    """One provider's part of an amendment, beside the stored offers that it touches."""

    index: OfferIndex
    terms: Terms
    qualification: Qualification
    usage_before: Usage | None
    """None if the stored offers must be counted again."""
    submitted: Sequence[SubmittedOffer]
    removed: dict[str, str]
    """The JSON of the offers that are replaced or withdrawn, by id."""
    keeps_nothing: bool
    """True if none of the provider's stored offers stay, so that none need be looked up."""
    is_in_other_auctions: bool
    """Whether the provider has offers in an auction that may overlap this one."""
    namesakes: dict[str, str]
    """The JSON of the stored offers that have the new ones' ids, in any spelling."""

    @property
    def provider(self) -> str:
        return self.index.provider

    @cached_property
    def new_offers(self) -> list[Offer]:
        return [each.offer for each in self.submitted]

    @cached_property
    def old_offers(self) -> list[Offer]:
        return parse_offers(self.removed.values())

    def _kept(self, documents: dict[str, str]) -> dict[str, str]:
        return {id: document for id, document in documents.items() if id not in self.removed}

    def find_link_problems(self) -> Iterator[FileProblem]:
        """What is wrong with the new offers, and with stored children whose parent they change."""
        new = self.new_offers
        children = {} if self.keeps_nothing else self._find_children_at_risk()
        referenced = {} if self.keeps_nothing else self._find_referenced()
        kept = parse_offers((children | referenced).values())
        for each in offer_problems(self.terms, [*kept, *new], any_spelling=True):
            if each.index >= len(kept):
                yield self.submitted[each.index - len(kept)].problem(each.field, each.message)
        yield from find_orphan_problems(self.terms, parse_offers(children.values()), new)

    def _find_children_at_risk(self) -> dict[str, str]:
        new = {offer.id: offer for offer in self.new_offers}
        parents = [x.id for x in self.old_offers if not _can_parent_same_children(new.get(x.id), x)]
        return self._kept(self.index.find("parent", parents))

    def _find_referenced(self) -> dict[str, str]:
        """The stored offers whose ids the new ones use, or name as parents."""
        parents = {offer.parent_id for offer in self.new_offers if offer.parent_id}
        ids = {offer.id for offer in self.new_offers}
        found = {id: document for id, document in self.namesakes.items() if id in ids}
        found |= self.index.find("id", parents - ids - self.removed.keys())
        if self.removed:  # Only an offer that is given another parent can close a loop.
            for parent in parents.difference(offer.parent_id for offer in self.old_offers):
                found |= self.index.find_with_ancestors(parent)
        return self._kept(found)

    def find_spelling_problems(self, stored_elsewhere: Iterable[Offer]) -> Iterator[FileProblem]:
        """Second spellings of the provider's names, apart from those that are stored already."""
        similar: dict[str, str] = {}
        for name_field in () if self.keeps_nothing else PROVIDER_NAME_FIELDS:
            if name_field == "id":
                similar |= self.namesakes
            elif names := {x for offer in self.new_offers if (x := vars(offer).get(name_field))}:
                similar |= self.index.find_other_spellings(name_field, names)
        kept = parse_offers(self._kept(similar).values())
        if len(kept) + len(self.submitted) < 2:
            return
        stored = chain(kept, map(OFFER.validate_json, self.removed.values()), stored_elsewhere)
        for each in spelling_problems([*kept, *self.new_offers], stored):
            yield self.submitted[each.index - len(kept)].problem(each.field, each.message)

    def find_duplicate_problems(self) -> Iterable[FileProblem]:
        if self.keeps_nothing:
            return ()
        return find_duplicate_problems(self.terms, self.submitted, self._read_rest)

    def split_by_faults(
        self, faulty_fields: Mapping[tuple[int, str | None], set[str]]
    ) -> tuple["_ProviderEdit", "_ProviderEdit"]:
        """Of a refused edit, the offers whose faults are only in names, and those with no fault.

        The first can be checked against the qualification. Only the second count towards its caps,
        as a repeated id or a broken link would add MW that the mended offers do not.
        """
        real = [each for each in self.submitted if not isinstance(each.offer, PlaceholderOffer)]
        within_terms = [x for x in real if faulty_fields.get(x.key, set()) <= _NAME_FIELDS]
        clean = [each for each in real if not faulty_fields.get(each.key)]
        # The descendants of a faulty offer might have counted as one with it, in a basket.
        faulty = {offer.id for offer in self.new_offers} - {each.offer.id for each in clean}
        links = OfferLinks((each.offer.id, each.offer.parent_id, None) for each in clean)
        left_out = links.with_dependants(faulty)
        faultless = [each for each in clean if each.offer.id not in left_out]
        return replace(self, submitted=within_terms), replace(self, submitted=faultless)

    def update_cap_totals(self, before: CapTotals | None) -> CapTotals:
        """The most that the provider's offers could win after the edit, for its caps."""
        terms, new = self.terms, self.new_offers
        added = sum_cap_totals(terms, new)
        if self.keeps_nothing:
            return added
        # No totals are stored if the provider had no caps at its last edit.
        if before is None or not counts_baskets(before):
            return sum_cap_totals(terms, [*parse_offers(self._read_rest().values()), *new])
        old = self.old_offers
        has_same_links = list(map(_links_of, new)) == list(map(_links_of, old))
        if has_same_links and len(new) == 1 and added == sum_cap_totals(terms, old):
            return before
        # Only the groups and baskets that the edit touches can change, so the rest cancel out.
        linked = self._find_linked_offers()
        totals = Counter(before)
        totals.update(sum_cap_totals(terms, [*linked, *new]) if linked else added)
        totals.subtract(sum_cap_totals(terms, [*linked, *old]))
        return +totals

    def _find_linked_offers(self) -> list[Offer]:
        """The other offers that count together with the new and the old ones.

        Links lead to an offer's groups and its parent, and within a basket to its children too.
        """
        edited = [*self.new_offers, *self.old_offers]
        edited_ids, found = {offer.id for offer in edited}, dict[str, Offer]()
        looked_up: dict[LinkColumn, set[str]] = defaultdict(set)
        for _ in range(_MAX_LINK_DEPTH):
            wanted = _next_lookups([*edited, *found.values()], in_baskets=looked_up["parent"])
            if all(values <= looked_up[column] for column, values in wanted.items()):
                return list(found.values())
            for column, values in wanted.items():
                for id, document in self.index.find(column, values - looked_up[column]).items():
                    if id not in edited_ids and id not in found:
                        found[id] = OFFER.validate_json(document)
                looked_up[column] |= values
        return parse_offers(self._read_rest().values())

    def _read_rest(self) -> dict[str, str]:
        return self._kept(self.index.read_all())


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
            parent, child = children[each.index].parent_id, quoted(each.offer)
            cause = (
                f"and this change would leave it invalid: {each.message}"
                if parent in staying
                else "which cannot be withdrawn while it has a child"
            )
            step = f"first withdraw {child}, or edit it so that it no longer needs this parent"
            message = f"it is a child of {quoted(parent)}, {cause}; {step}"
            yield FileProblem(None, None, message, offer=each.offer)


def _links_of(offer: Offer) -> tuple[str | None, dict[str, str]]:
    return offer.parent_id, link_groups_of(offer)


def _next_lookups(offers: list[Offer], in_baskets: set[str]) -> dict[LinkColumn, set[str]]:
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
