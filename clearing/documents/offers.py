"""The `Offer` union, a market's list of offers, and their checks against terms and each other."""

from collections import Counter, defaultdict
from collections.abc import Container, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import compress, count
from typing import TYPE_CHECKING, Annotated, Literal, cast, get_args, get_origin

from pydantic import BeforeValidator, Field

from clearing.caching import cached_property
from clearing.documents.base_offer import BaseOffer, OfferContext
from clearing.documents.columns import ColumnList, Row
from clearing.documents.energy_offers import GeneratorOffer, RenewableOffer, StorageOffer
from clearing.documents.fields import drop_nulls
from clearing.documents.names import KnownNames, name_key, second_spellings
from clearing.documents.offer_columns import OfferColumns
from clearing.documents.service_offers import (
    InertiaOffer,
    LossReductionOffer,
    ResponseOffer,
    ServiceOffer,
    suits_a_parent,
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


class OfferList(ColumnList[Offer, OfferColumns]):
    """A market's offers. It is used as a list is."""

    item_type = Annotated[Offer, BeforeValidator(drop_nulls)]

    @classmethod
    def _read(cls, rows: Sequence[Row]) -> OfferColumns:
        return OfferColumns.read(rows, OFFER_KINDS)

    @classmethod
    def _arrange(cls, documents: Sequence[Offer]) -> OfferColumns:
        return OfferColumns.of(documents)

    def _make_documents(self) -> list[Offer]:
        return cast(list[Offer], list(map(self._columns.document, range(self._length))))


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
    columns = OfferList.of(offers).columns
    found = *_LinkCheck(context, columns).problems(), *_own_problems(context, columns)
    problems = [OfferProblem(at, columns.id[at], field, message) for at, field, message in found]
    if respelt := [] if any_spelling else _spelling_problems(columns):
        # A misspelt provider hides a parent from its child, which is not a second problem.
        ids = {each.offer for each in respelt if each.field == "provider"}
        problems = [
            each
            for each in problems
            if each.field != "parent" or ids.isdisjoint((each.offer, columns.parent[each.index]))
        ]
        problems += respelt
    return sorted(problems, key=lambda each: each.index)


def is_linked_to(offer: Offer, ids: Container[str]) -> bool:
    """Return whether an offer or its parent has one of these ids."""
    return offer.id in ids or offer.parent_id in ids


_Found = Iterator[tuple[int, str, str]]
"""The index of an offer, one of its fields, and what is wrong with that."""


def _own_problems(context: OfferContext, columns: OfferColumns) -> _Found:
    """Check each offer's price, and each template once for all the offers that share it."""
    for index in compress(count(), (abs(price) > context.price_limit for price in columns.price)):
        yield from ((index, *x) for x in context.price_problems("price", columns.price[index]))
    of_template = {key: list(each.problems(context)) for key, each in columns.templates.items()}
    if any(of_template.values()):
        for index, template in enumerate(columns.template):
            yield from ((index, *each) for each in of_template[template])


def spelling_problems(offers: Sequence[Offer], stored: Iterable[Offer] = ()) -> list[OfferProblem]:
    """Return a problem for each offer that spells a provider, an id or a group in a second way.

    Spellings in the `stored` offers are accepted. Those are read only if two spellings clash.
    """
    return _spelling_problems(OfferList.of(offers).columns, stored)


def _spelling_problems(columns: OfferColumns, stored: Iterable[Offer] = ()) -> list[OfferProblem]:
    fields = "provider", *PROVIDER_NAME_FIELDS
    suspects = {field: _names_with_two_spellings(getattr(columns, field)) for field in fields}
    uses = [
        (index, _scope(field, columns.provider[index]), name)
        for field in filter(suspects.get, fields)
        for index, name in enumerate(getattr(columns, field))
        if name in suspects[field]
    ]
    names: dict[_NameScope, list[str]] = defaultdict(list)
    for _, scope, name in uses:
        names[scope].append(name)
    if not (clashing := [scope for scope in names if second_spellings(names[scope])]):
        return []
    earlier: dict[_NameScope, set[str]] = defaultdict(set)
    for offer in stored:
        for field in fields:
            earlier[_scope(field, offer.provider)].add(getattr(offer, field, ""))
    refusals = {scope: second_spellings(names[scope], earlier[scope]) for scope in clashing}
    return [
        OfferProblem(index, columns.id[index], scope[1], refusals[scope][name])
        for index, scope, name in sorted(uses, key=lambda use: use[0])
        if name in refusals.get(scope, ())
    ]


_NameScope = tuple[str | None, str]
"""The provider and the field within which names can clash. None is for providers' names."""


def _scope(field: str, provider: str) -> _NameScope:
    return None if field == "provider" else provider, field


def _names_with_two_spellings(column: Iterable[str | None]) -> set[str]:
    """Return the names that another in the column respells, whichever provider's that is."""
    names = list(filter(None, set(column)))
    keys = list(map(name_key, names))
    if len(set(keys)) == len(keys):
        return set()
    spellings = Counter(keys)
    return {name for name, key in zip(names, keys, strict=True) if spellings[key] > 1}


class _LinkCheck:
    """Checks that ids are unique, and that parents exist, are suitable and form no loop."""

    def __init__(self, context: OfferContext, columns: OfferColumns) -> None:
        self._periods, self._columns = context.periods, columns

    def problems(self) -> _Found:
        columns = self._columns
        if len(columns.index_of) < len(columns):
            for index in sorted(set(range(len(columns))).difference(columns.index_of.values())):
                provider = columns.provider[index]
                yield index, "id", f"provider {provider!r} already has an offer with this id"
        in_loops = self._find_loops()
        for child, parent in columns.parent_index.items():
            if child in in_loops:
                yield child, "parent", "the offer would be its own ancestor"
            elif message := self._why_unsuitable(child, parent):
                yield child, "parent", message

    @cached_property
    def _ids(self) -> dict[str, KnownNames]:
        """Each provider's offer ids."""
        ids = defaultdict(list)
        for provider, id in zip(self._columns.provider, self._columns.id, strict=True):
            ids[provider].append(id)
        return {provider: KnownNames(own) for provider, own in ids.items()}

    def _why_unsuitable(self, child: int, parent: int | None) -> str | None:
        columns, name = self._columns, self._columns.parent[child] or ""
        if parent is None:
            provider = columns.provider[child]
            return f"provider {provider!r} has no offer {self._ids[provider].missing(name)}"
        template, own_periods = columns.template_of(parent), columns.template_of(child).periods
        if not isinstance(template, ServiceOffer):
            return f"parent {name!r} is a {vars(template)['kind']} offer, which takes no links"
        if not suits_a_parent(columns.min_volume[parent], columns.max_volume[parent]):
            return f"parent {name!r} needs a minimum volume above 0, or a maximum of 0"
        if template.periods in (None, own_periods):
            return None
        if missing := set(own_periods or self._periods).difference(template.periods or ()):
            return f"parent {name!r} is not offered in period {min(missing)!r}"
        return None

    def _find_loops(self) -> set[int]:
        """Return the indexes of the offers that are their own ancestors."""
        parent_index = self._columns.parent_index
        visited: set[int] = set()
        in_loops: set[int] = set()
        # Only an offer that is both a child and a parent can be in a loop.
        for start in parent_index.keys() & parent_index.values():
            path: list[int] = []
            index: int | None = start
            while index is not None and index not in visited:
                visited.add(index)
                path.append(index)
                index = parent_index.get(index)
            if index is not None and index in path:
                in_loops.update(path[path.index(index) :])
        return in_loops
