"""The `Offer` union, and the checks of a set of offers against the terms and each other."""

from collections import defaultdict
from collections.abc import Container, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Annotated, Literal, get_args, get_origin

from pydantic import Field

from clearing.documents.base_offer import BaseOffer, FieldProblems, OfferContext
from clearing.documents.energy_offers import GeneratorOffer, RenewableOffer, StorageOffer
from clearing.documents.names import KnownNames, second_spellings
from clearing.documents.service_offers import (
    InertiaOffer,
    LossReductionOffer,
    ResponseOffer,
    ServiceOffer,
)
from clearing.documents.terms import Terms

_AnyOffer = (
    ResponseOffer
    | InertiaOffer
    | LossReductionOffer
    | GeneratorOffer
    | RenewableOffer
    | StorageOffer
)
"""The one list of the kinds of offer. All else that knows every kind derives from it."""

Offer = Annotated[_AnyOffer, Field(discriminator="kind")]
"""Any kind of offer, told apart by its `kind`."""

OFFER_KINDS: dict[str, type[BaseOffer]] = {
    get_args(model.model_fields["kind"].annotation)[0]: model for model in get_args(_AnyOffer)
}
"""The document of each kind of offer, by the value of its `kind`."""

if TYPE_CHECKING:
    OfferKind = str
else:
    OfferKind = Literal[tuple(OFFER_KINDS)]

PER_PERIOD_FIELDS = tuple(
    {
        name: None
        for model in OFFER_KINDS.values()
        for name, field in model.model_fields.items()
        if any(get_origin(option) is dict for option in get_args(field.annotation))
    }
)
"""The fields of offers that take one figure, or else a figure for each period id."""

PROVIDER_NAME_FIELDS = "id", "exclusive_group", "shared_capacity", "together"
"""The fields in which a provider coins names. Each provider's names are its own."""


@dataclass(frozen=True)
class OfferProblem:
    """What is wrong with one field of the offer that has this index and id."""

    index: int
    offer: str
    field: str
    message: str


def offer_problems(
    terms: Terms, offers: Sequence[Offer], *, any_spelling: bool = False
) -> list[OfferProblem]:
    """Return everything that is wrong with some offers, which must include their parents.

    `any_spelling` skips `spelling_problems`, for offers that may be stored already.
    """
    context = OfferContext(
        periods={period.id: period for period in terms.periods},
        with_demand={period.id for period in terms.periods if period.demand_mw is not None},
        products=terms.products,
        required_products=terms.required_products,
        zones=set(terms.zones),
        named_products_only=terms.rules.named_products_only,
        price_limit=terms.rules.price_limit,
        refill_price=terms.rules.refill_price,
        takes_steps=terms.rules.formulation != "intervals",
    )
    links = _ParentLinks(context, offers)
    problems = [
        OfferProblem(index, offer.id, field, message)
        for index, offer in enumerate(offers)
        for field, message in (*links.problems(index, offer), *offer.problems(context))
    ]
    if respelt := [] if any_spelling else spelling_problems(offers):
        # A misspelt provider hides a parent from its child, which is not a second problem.
        ids = {each.offer for each in respelt if each.field == "provider"}
        problems = [
            each
            for each in problems
            if each.field != "parent" or not is_linked_to(offers[each.index], ids)
        ]
        problems += respelt
    return sorted(problems, key=lambda each: each.index)


def is_linked_to(offer: Offer, ids: Container[str]) -> bool:
    """Return whether an offer or its parent has one of these ids."""
    return offer.id in ids or offer.parent_id in ids


def spelling_problems(offers: Sequence[Offer], stored: Iterable[Offer] = ()) -> list[OfferProblem]:
    """Return a problem for each offer that spells a provider, an id or a group in a second way.

    Spellings in the `stored` offers are accepted. Those are read only if two spellings clash.
    """
    clashing = {
        scope: names for scope, names in _names_by_scope(offers).items() if second_spellings(names)
    }
    if not clashing:
        return []
    earlier = _names_by_scope(stored)
    refusals = {scope: second_spellings(names, earlier[scope]) for scope, names in clashing.items()}
    return [
        OfferProblem(index, offer.id, scope[1], refusals[scope][name])
        for index, offer in enumerate(offers)
        for scope, name in _names_of(offer)
        if name in refusals.get(scope, ())
    ]


_NameScope = tuple[str | None, str]
"""The provider and the field within which names can clash. None is for providers' names."""


def _names_of(offer: Offer) -> Iterator[tuple[_NameScope, str]]:
    yield (None, "provider"), offer.provider
    fields = vars(offer)
    for field in PROVIDER_NAME_FIELDS:
        if name := fields.get(field):
            yield (offer.provider, field), name


def _names_by_scope(offers: Iterable[Offer]) -> dict[_NameScope, dict[str, None]]:
    names: dict[_NameScope, dict[str, None]] = defaultdict(dict)
    for offer in offers:
        for scope, name in _names_of(offer):
            names[scope][name] = None
    return names


class _ParentLinks:
    """Checks that ids are unique, and that parents exist, are suitable and form no loop."""

    def __init__(self, context: OfferContext, offers: Sequence[Offer]) -> None:
        self.periods, self.offers = context.periods, offers
        self.first_index: dict[tuple[str, str], int] = {}
        for index, offer in enumerate(offers):
            self.first_index.setdefault((offer.provider, offer.id), index)
        self.parent_index = {
            index: self.first_index.get((offer.provider, offer.parent))
            for index, offer in enumerate(offers)
            if isinstance(offer, ServiceOffer) and offer.parent is not None
        }
        self.in_loops = self._find_loops()

    @cached_property
    def _ids(self) -> dict[str, KnownNames]:
        """Each provider's offer ids."""
        ids = _names_by_scope(self.offers)
        return {provider: KnownNames(ids[provider, "id"]) for provider, _ in self.first_index}

    def problems(self, index: int, offer: Offer) -> FieldProblems:
        if self.first_index[offer.provider, offer.id] != index:
            yield "id", f"provider {offer.provider!r} already has an offer with this id"
        if index in self.parent_index and isinstance(offer, ServiceOffer):
            yield from self._check_parent(index, offer)

    def _check_parent(self, index: int, offer: ServiceOffer) -> FieldProblems:
        parent_index = self.parent_index[index]
        if parent_index is None:
            named = self._ids[offer.provider].missing(offer.parent or "")
            yield "parent", f"provider {offer.provider!r} has no offer {named}"
            return
        parent = self.offers[parent_index]
        if index in self.in_loops:
            yield "parent", "the offer would be its own ancestor"
        elif not isinstance(parent, ServiceOffer):
            yield "parent", f"parent {parent.id!r} is a {parent.kind} offer, which takes no links"
        elif not parent.can_be_parent:
            yield (
                "parent",
                f"parent {parent.id!r} needs a minimum volume above 0, or a maximum of 0",
            )
        elif parent.periods and (
            missing := set(offer.periods or self.periods).difference(parent.periods)
        ):
            yield "parent", f"parent {parent.id!r} is not offered in period {min(missing)!r}"

    def _find_loops(self) -> set[int]:
        """Return the indexes of the offers that are their own ancestors."""
        visited: set[int] = set()
        in_loops: set[int] = set()
        for start in self.parent_index:
            path: list[int] = []
            index: int | None = start
            while index is not None and index not in visited:
                visited.add(index)
                path.append(index)
                index = self.parent_index.get(index)
            if index is not None and index in path:
                in_loops.update(path[path.index(index) :])
        return in_loops
