"""A book's offers as columns.

Offers of a service differ mostly in their names, prices and volumes, and each of those is a
column. The rest, such as the product, the zone and the periods, takes few forms. So offers that
agree in it share one *template*: the document of the first of them, which is validated and
questioned on behalf of them all. An offer of plant is its own template.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain, compress, count, repeat
from operator import gt, is_
from typing import Any, Self

from clearing.documents.base_offer import BaseOffer
from clearing.documents.columns import Row, raw_column, valid_column
from clearing.documents.fields import drop_nulls
from clearing.documents.service_offers import ServiceOffer

OfferKey = tuple[str, str]
"""A provider, and the id of one of its offers."""

_COMMON_FIELDS = "provider", "id", "price"
_LINK_FIELDS = "parent", "exclusive_group", "shared_capacity", "together"


@dataclass(frozen=True, eq=False)
class OfferColumns:
    """Each list has an entry for each offer, in the market's order."""

    template: Sequence[BaseOffer]
    """Its fields that are not columns are true of the offer, and so is `joins_periods`."""
    provider: Sequence[str]
    id: Sequence[str]
    price: Sequence[float]
    min_volume: Sequence[float]  # in MW or MW.s, and 0 for plant
    max_volume: Sequence[float]
    parent: Sequence[str | None]
    exclusive_group: Sequence[str | None]
    shared_capacity: Sequence[str | None]
    together: Sequence[str | None]
    valid_under: set[str] = field(default_factory=set)
    """The JSON of any terms under which `offer_problems` found none, so that it runs once."""

    @classmethod
    def of(cls, offers: Sequence[BaseOffer]) -> Self:
        """Arrange documents, each of which is then its own template."""
        return cls(*_document_columns(offers))

    @classmethod
    def read(cls, rows: Sequence[Row], kinds: Mapping[str, type[BaseOffer]]) -> Self:
        """Validate offers that are plain data, or raise `ValueError` or `TypeError`."""
        indices_of = defaultdict(list)
        for index, kind in enumerate(raw_column(rows, "kind")):
            indices_of[kind].append(index)
        if not indices_of.keys() <= kinds.keys():
            raise ValueError("an offer is of an unknown kind")
        parts = [_document_columns([])]
        for kind, indices in indices_of.items():
            own_rows, model = list(map(rows.__getitem__, indices)), kinds[kind]
            if issubclass(model, ServiceOffer):
                parts.append(_read_services(own_rows, model))
            else:
                parts.append(_document_columns([_validate(row, model) for row in own_rows]))
        # The parts are by kind, and `place` puts them back in the market's order.
        by_kind = list(chain.from_iterable(indices_of.values()))
        place = sorted(range(len(rows)), key=by_kind.__getitem__)
        joined = (list(chain.from_iterable(column)) for column in zip(*parts, strict=True))
        return cls(*(list(map(column.__getitem__, place)) for column in joined))  # type: ignore[arg-type]

    def __len__(self) -> int:
        return len(self.id)

    def document(self, index: int) -> BaseOffer:
        """Return a new document for one offer. It shares nothing that can be edited."""
        template = self.template[index]
        if not isinstance(template, ServiceOffer):
            return template.model_copy(deep=True)
        own = {name: getattr(self, name)[index] for name in (*_COMMON_FIELDS, *_LINK_FIELDS)}
        volumes = self.min_volume[index], self.max_volume[index]
        own.update(zip(template.volume_fields, volumes, strict=True))
        changes = {name: value for name, value in own.items() if value != getattr(template, name)}
        if template.periods:
            changes["periods"] = list(template.periods)
        return template.model_copy(update=changes)

    @cached_property
    def templates(self) -> dict[int, BaseOffer]:
        """The distinct templates, by their `id()`."""
        return dict(zip(map(id, self.template), self.template, strict=True))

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
        list(offers),
        *(raw_column(fields, name) for name in _COMMON_FIELDS),
        [least for least, _ in ranges],
        [most for _, most in ranges],
        *(raw_column(fields, name) for name in _LINK_FIELDS),
    ]


def _read_services(rows: Sequence[Row], model: type[ServiceOffer]) -> list[Sequence[Any]]:
    names = *_COMMON_FIELDS, *model.volume_fields, *_LINK_FIELDS
    own = {name: valid_column(rows, model, name) for name in names}
    if any(map(gt, *(own[name] for name in model.volume_fields))):
        raise ValueError("an offer's minimum is above its maximum")

    given = set().union(*rows)
    if not given <= model.model_fields.keys():  # A table has null for the fields of other kinds.
        given = {name for row in rows for name, value in row.items() if value is not None}
    if not given <= model.model_fields.keys():
        raise ValueError("an offer has an unknown field")

    # Offers share a template if they agree in every other field, and in being `together` or not.
    forms: list[Iterable[object]] = [map(is_, own["together"], repeat(None))]
    for name in given.difference(names):
        values = raw_column(rows, name)
        # The types are compared too, as True equals 1 but is not a number.
        forms += [[tuple(x) if type(x) is list else x for x in values], map(type, values)]
    first_of: dict[object, int] = {}
    first = list(map(first_of.setdefault, zip(*forms, strict=True), count()))
    templates = {index: _validate(rows[index], model) for index in first_of.values()}
    return [list(map(templates.__getitem__, first)), *own.values()]


def _validate(row: Row, model: type[BaseOffer]) -> BaseOffer:
    return model.model_validate(drop_nulls(row))
