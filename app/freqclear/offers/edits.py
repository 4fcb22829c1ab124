"""Checking one provider's edit. It reads the offers that the edit touches, never the whole book."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain

from clearing.documents.checks import OWN_NAMES, offer_problems, spelling_problems
from clearing.documents.offers import Offer, ServiceOffer
from clearing.documents.terms import Terms
from freqclear.files.errors import FileProblem, quoted
from freqclear.files.offers import StandIn
from freqclear.offers.capacity import Usage
from freqclear.offers.reading import Submitted, repeat_problems
from freqclear.offers.stored import OFFER, Indexed, StoredBook, parsed
from freqclear.providers.caps import Totals, counts_baskets, groups_of, parent_of, totals_of
from freqclear.providers.qualification import Qualification

# Each round follows links one step further. Past this many, it is cheaper to read the whole book.
_MOST_ROUNDS = 20
_NAMES = {"provider", "parent", *OWN_NAMES}


@dataclass(frozen=True)
class Edit:
    book: StoredBook
    terms: Terms
    qualification: Qualification
    submitted: Sequence[Submitted]
    removed: dict[str, str]
    """The JSON of the offers that are replaced or withdrawn, by id."""
    keeps_nothing: bool
    """True if it replaces the whole book."""

    def link_problems(self) -> Iterator[FileProblem]:
        """What is wrong with the new offers, and with children whose parent they change."""
        children = self._kept(self.book.where("parent", self._parents_that_may_fail()))
        kept = parsed((children | self._kept(self._named())).values())
        for each in offer_problems(self.terms, [*kept, *self._new], any_spelling=True):
            if each.index >= len(kept):
                yield self.submitted[each.index - len(kept)].problem(each.field, each.message)
        yield from orphan_problems(self.terms, parsed(children.values()), self._new)

    def repeat_problems(self) -> Iterable[FileProblem]:
        if self.keeps_nothing:
            return ()
        return repeat_problems(self.terms, self.submitted, lambda: self._kept(self.book.whole()))

    def spelling_problems(self, elsewhere: Iterable[Offer]) -> Iterator[FileProblem]:
        """New spellings of the book's names. Those of the offers stored `elsewhere` are not new."""
        alike: dict[str, str] = {}
        for field in () if self.keeps_nothing else OWN_NAMES:
            names = {name for offer in self._new if (name := vars(offer).get(field))}
            alike |= self.book.spelt_like(field, names)
        kept = parsed(self._kept(alike).values())
        stored = chain(kept, map(OFFER.validate_json, self.removed.values()), elsewhere)
        for each in spelling_problems([*kept, *self._new], stored):
            yield self.submitted[each.index - len(kept)].problem(each.field, each.message)

    def parts_to_qualify(
        self, faulty_fields: Mapping[tuple[int, str | None], set[str]]
    ) -> tuple["Edit", "Edit"]:
        """Of a refused edit, the offers whose faults are only in names, and those with none.

        The first can be held against the qualification. Only the second count towards its caps, as
        a repeated id or a broken link would add MW that the mended offers do not.
        """
        real = [each for each in self.submitted if not isinstance(each.offer, StandIn)]
        fields_of = [faulty_fields.get(each.key, set()) for each in real]
        within_terms = [x for x, fields in zip(real, fields_of, strict=True) if fields <= _NAMES]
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
        return parsed(self.removed.values())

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
        return [old.id for old in self._old if not _serves_as_well(new.get(old.id), old)]

    def _totals_after(self, before: Usage) -> Totals:
        terms, added = self.terms, totals_of(self.terms, self._new)
        if self.keeps_nothing:
            return added
        # There are none if the provider had no caps at its last edit.
        if before.totals is None or not counts_baskets(before.totals):
            return totals_of(terms, [*self._rest_of_book(), *self._new])
        has_same_links = list(map(_links_of, self._new)) == list(map(_links_of, self._old))
        if has_same_links and len(self._new) == 1 and added == totals_of(terms, self._old):
            return before.totals
        # Only the groups and baskets that the edit touches can change, so the rest cancel out.
        fellows = self._fellows()
        totals = Counter(before.totals)
        totals.update(totals_of(terms, [*fellows, *self._new]) if fellows else added)
        totals.subtract(totals_of(terms, [*fellows, *self._old]))
        return +totals

    def _fellows(self) -> list[Offer]:
        """The other offers that count with the new and the old ones.

        Links lead to an offer's groups and its parent, and within a basket to its children too.
        """
        edited = [*self._new, *self._old]
        edited_ids, found = {offer.id for offer in edited}, dict[str, Offer]()
        asked: dict[Indexed, set[str]] = defaultdict(set)
        for _ in range(_MOST_ROUNDS):
            wanted = _linked([*edited, *found.values()], in_baskets=asked["parent"])
            if all(values <= asked[column] for column, values in wanted.items()):
                return list(found.values())
            for column, values in wanted.items():
                for id, document in self.book.where(column, values - asked[column]).items():
                    if id not in edited_ids and id not in found:
                        found[id] = OFFER.validate_json(document)
                asked[column] |= values
        return self._rest_of_book()

    def _rest_of_book(self) -> list[Offer]:
        return parsed(self._kept(self.book.whole()).values())


def orphan_problems(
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
    return parent_of(offer), groups_of(offer)


def _linked(offers: list[Offer], in_baskets: set[str]) -> dict[Indexed, set[str]]:
    """What to look up, by column, to go one step further from these offers."""
    linked = [offer for offer in offers if isinstance(offer, ServiceOffer)]
    return {
        "id": {each.parent for each in linked if each.parent},
        "exclusive_group": {each.exclusive_group for each in linked if each.exclusive_group},
        "shared_capacity": {each.shared_capacity for each in linked if each.shared_capacity},
        "parent": {each.id for each in linked if each.exclusive_group or each.parent in in_baskets},
    }


def _serves_as_well(new: Offer | None, old: Offer) -> bool:
    """Whether the new version is a valid parent of every child that the old one could have."""
    if not isinstance(new, ServiceOffer) or not new.can_be_parent:
        return False
    return new.periods is None or (old.periods is not None and {*new.periods} >= {*old.periods})
