"""Checking one provider's edit. It reads the offers that the edit touches, never the whole book."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from clearing.documents.checks import offer_problems
from clearing.documents.offers import Offer, ServiceOffer
from clearing.documents.terms import Terms
from freqclear.files.errors import FileProblem
from freqclear.offers.capacity import Usage
from freqclear.offers.reading import Submitted
from freqclear.offers.stored import StoredBook, parsed
from freqclear.providers.caps import Totals, groups_of, totals_of
from freqclear.providers.qualification import Qualification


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
        for each in offer_problems(self.terms, [*kept, *self._new]):
            if each.index >= len(kept):
                yield self.submitted[each.index - len(kept)].problem(each.field, each.message)
            elif each.offer in children and each.field == "parent":
                message = f"this change would leave it invalid: {each.message}"
                yield FileProblem(None, None, message, each.field, each.offer)

    def qualification_problems(self, after: Usage) -> Iterator[FileProblem]:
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
        parents = set(filter(None, map(_parent_of, self._new)))
        named = self.book.where("id", (parents | {o.id for o in self._new}) - self.removed.keys())
        # Only an offer that is given another parent can close a loop.
        if self.removed:
            for parent in parents.difference(map(_parent_of, self._old)):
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
        if before.totals is None:  # The provider had no caps at its last edit.
            return totals_of(terms, [*parsed(self._kept(self.book.whole()).values()), *self._new])
        has_same_groups = list(map(groups_of, self._new)) == list(map(groups_of, self._old))
        if has_same_groups and len(self._new) == 1 and added == totals_of(terms, self._old):
            return before.totals
        # Only the groups that the edit enters or leaves can change, so the rest cancel out.
        fellows = self._fellows()
        totals = Counter(before.totals)
        totals.update(totals_of(terms, [*fellows, *self._new]) if fellows else added)
        totals.subtract(totals_of(terms, [*fellows, *self._old]))
        return +totals

    def _fellows(self) -> list[Offer]:
        """The other offers in the groups of the new and the old ones."""
        groups = [groups_of(offer) for offer in (*self._new, *self._old)]
        found: dict[str, str] = {}
        for link in ("exclusive_group", "shared_capacity"):
            found |= self.book.where(link, {each[link] for each in groups if link in each})
        return parsed(self._kept(found).values())


def _parent_of(offer: Offer) -> str | None:
    return offer.parent if isinstance(offer, ServiceOffer) else None


def _serves_as_well(new: Offer | None, old: Offer) -> bool:
    """Whether the new version is a valid parent of every child that the old one could have."""
    if not isinstance(new, ServiceOffer) or new.volume_range[0] <= 0:
        return False
    return new.periods is None or (old.periods is not None and {*new.periods} >= {*old.periods})
