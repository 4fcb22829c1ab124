"""A book's offers as columns.

Offers of a service differ mostly in their names, prices and volumes, and each of those is a
column. The rest, such as the product, the zone and the periods, takes few forms. So offers that
agree in it share one *template*: the document of the first of them, which is validated and
questioned on behalf of them all. An offer of plant is its own template.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain, compress, count, repeat
from operator import gt, is_
from typing import Any, Self

from clearing.caching import cached_property
from clearing.documents.base_offer import BaseOffer
from clearing.documents.columns import Row, raw_column, valid_column
from clearing.documents.fields import Document, drop_nulls
from clearing.documents.service_offers import ServiceOffer

OfferKey = tuple[str, str]
"""A provider, and the id of one of its offers."""

_COMMON_FIELDS = "provider", "id", "price"
_LINK_FIELDS = "parent", "exclusive_group", "shared_capacity", "together"


@dataclass(frozen=True, eq=False)
class OfferColumns:
    """Each sequence has an entry for each offer, in the market's order."""

    templates: Mapping[int, BaseOffer]
    """By the index of the offer that each was made from."""
    template: Sequence[int]  # into `templates`
    provider: Sequence[str]
    id: Sequence[str]
    price: Sequence[float]
    min_volume: Sequence[float]  # in MW or MW.s, and 0 for plant
    max_volume: Sequence[float]
    parent: Sequence[str | None]
    exclusive_group: Sequence[str | None]
    shared_capacity: Sequence[str | None]
    together: Sequence[str | None]
    valid_under: set[str] = field(default_factory=set, init=False)
    """The JSON of any terms under which `offer_problems` found none, so that it runs once."""

    @classmethod
    def of(cls, offers: Sequence[BaseOffer]) -> Self:
        """Arrange documents, each of which is then its own template."""
        return cls(dict(enumerate(offers)), range(len(offers)), *_document_columns(offers))

    @classmethod
    def read(cls, rows: Sequence[Row], kinds: Mapping[str, type[BaseOffer]]) -> Self:
        """Validate offers that are plain data, or raise `ValueError` or `TypeError`."""
        indices_of = defaultdict(list)
        for index, kind in enumerate(raw_column(rows, "kind")):
            indices_of[kind].append(index)
        if not indices_of.keys() <= kinds.keys():
            raise ValueError("an offer is of an unknown kind")
        templates: dict[int, BaseOffer] = {}
        parts = [[[], *_document_columns([])]]  # A book with no offers still has every column.
        for kind, indices in indices_of.items():
            own_rows, model = list(map(rows.__getitem__, indices)), kinds[kind]
            if issubclass(model, ServiceOffer):
                template = _first_alike(own_rows, indices, model)
                templates |= {at: _validate(rows[at], model) for at in set(template)}
                parts.append([template, *_service_columns(own_rows, model)])
            else:
                plant = [_validate(row, model) for row in own_rows]
                templates.update(zip(indices, plant, strict=True))
                parts.append([indices, *_document_columns(plant)])
        # The parts are by kind, and `place` puts them back in the market's order.
        by_kind = list(chain.from_iterable(indices_of.values()))
        place = sorted(range(len(rows)), key=by_kind.__getitem__)
        joined = (list(chain.from_iterable(column)) for column in zip(*parts, strict=True))
        return cls(templates, *(list(map(column.__getitem__, place)) for column in joined))

    def __len__(self) -> int:
        return len(self.id)

    def template_of(self, index: int) -> BaseOffer:
        """Return an offer's template. Only the fields that are columns may not be the offer's."""
        return self.templates[self.template[index]]

    def document(self, index: int) -> BaseOffer:
        """Return a new document for one offer. It shares nothing that can be edited."""
        template = self.template_of(index)
        if not isinstance(template, ServiceOffer):
            return template.model_copy(deep=True)
        own = {name: getattr(self, name)[index] for name in (*_COMMON_FIELDS, *_LINK_FIELDS)}
        volumes = self.min_volume[index], self.max_volume[index]
        own.update(zip(template.volume_fields, volumes, strict=True))
        changes = {name: value for name, value in own.items() if value != getattr(template, name)}
        if template.periods:
            changes["periods"] = list(template.periods)
        document = template.model_copy(update=changes)
        document.model_fields_set.difference_update(x for x in changes if changes[x] is None)
        return document

    @cached_property
    def index_of(self) -> dict[OfferKey, int]:
        """Each offer's index. Where an id is repeated, it is that of the first."""
        backwards = zip(reversed(self.provider), reversed(self.id), strict=True)
        return dict(zip(backwards, reversed(range(len(self))), strict=True))

    @cached_property
    def parent_index(self) -> dict[int, int | None]:
        """By each child's index, that of its parent, or None if there is no such offer."""
        keys = zip(compress(self.provider, self.parent), filter(None, self.parent), strict=True)
        return dict(zip(compress(count(), self.parent), map(self.index_of.get, keys), strict=True))


def _document_columns(offers: Sequence[BaseOffer]) -> list[Sequence[Any]]:
    fields = list(map(vars, offers))
    ranges = [x.volume_range if isinstance(x, ServiceOffer) else (0.0, 0.0) for x in offers]
    return [
        *(raw_column(fields, name) for name in _COMMON_FIELDS),
        [least for least, _ in ranges],
        [most for _, most in ranges],
        *(raw_column(fields, name) for name in _LINK_FIELDS),
    ]


def _own_fields(model: type[ServiceOffer]) -> tuple[str, ...]:
    """Return the fields that are columns, in the order of `OfferColumns`."""
    return *_COMMON_FIELDS, *model.volume_fields, *_LINK_FIELDS


def _service_columns(rows: Sequence[Row], model: type[ServiceOffer]) -> list[Sequence[Any]]:
    columns = {name: valid_column(rows, model, name) for name in _own_fields(model)}
    if any(map(gt, *(columns[name] for name in model.volume_fields))):
        raise ValueError("an offer's minimum is above its maximum")
    return list(columns.values())


def _first_alike(rows: Sequence[Row], indices: list[int], model: type[ServiceOffer]) -> list[int]:
    """Return for each offer the index of the first that agrees in all that is not a column.

    They must also agree in being `together` or not, as that decides whether they join periods, and
    in stating a minimum or not, as the column has 0 for both.
    """
    given = set().union(*rows)
    if not given <= model.model_fields.keys():  # A table has null for the fields of other kinds.
        given = {name for row in rows for name, value in row.items() if value is not None}
    if not given <= model.model_fields.keys():
        raise ValueError("an offer has an unknown field")
    forms: list[Iterable[object]] = [
        map(is_, raw_column(rows, name), repeat(None))
        for name in given & {"together", model.volume_fields[0]}
    ]
    for name in given.difference(_own_fields(model)):
        values = raw_column(rows, name)
        # The types are compared too, as True equals 1 but is not a number.
        forms += [[tuple(x) if type(x) is list else x for x in values], map(type, values)]
    first_of: dict[object, int] = {}
    return list(map(first_of.setdefault, zip(*forms, strict=True), indices))


def _validate(row: Row, model: type[BaseOffer]) -> BaseOffer:
    nested = (x for each in row.values() for x in (each if type(each) in (list, tuple) else [each]))
    if any(isinstance(each, Document) for each in nested):
        raise TypeError("an offer holds a document, which its owner could still edit")
    return model.model_validate(drop_nulls(row))
