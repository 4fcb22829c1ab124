"""A market's offers as arrays, sorted by provider and id so that their order changes no result."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from itertools import compress
from typing import Self

import numpy as np

from clearing.caching import cached_property
from clearing.documents.base_offer import BaseOffer
from clearing.documents.offer_columns import OfferColumns, OfferKey
from clearing.model.arrays import (
    NONE,
    Floats,
    Indices,
    Mask,
    Objects,
    as_objects,
    factorize,
    mask_of,
)


@dataclass(frozen=True, eq=False)
class OfferArrays:
    """Some offers of a market. Each array has an entry for each of them."""

    columns: OfferColumns  # of the whole market
    index: Indices  # into `columns`
    rank: Indices  # its place among all of the market's offers, by provider and id
    template: Indices  # into `columns.templates`
    provider: Objects
    id: Objects
    price: Floats
    min_volume: Floats
    max_volume: Floats
    parent: Indices  # the parent's `rank`, or NONE
    has_child: Mask  # in any period of the market
    exclusive_group: Indices  # These three number each provider's groups, with NONE for none.
    shared_capacity: Indices
    together: Indices
    period_indices: Objects
    """In a subproblem, a tuple of the indices of its periods in the horizon, in time order."""

    @classmethod
    def of(cls, columns: OfferColumns) -> Self:
        """Return all of a market's offers, which are not yet placed in any periods."""
        size, names = len(columns), sorted(set(columns.provider))
        number_of = {name: number for number, name in enumerate(names)}
        provider = np.fromiter(map(number_of.__getitem__, columns.provider), np.intp, size)
        by_id = np.array(sorted(range(size), key=columns.id.__getitem__), dtype=np.intp)
        index = by_id[np.argsort(provider[by_id], kind="stable")]
        rank, parent = np.argsort(index), np.full(size, NONE)
        parent[list(columns.parent_index)] = rank[
            np.fromiter(columns.parent_index.values(), np.intp)
        ]

        def number_groups(group_names: Sequence[str | None]) -> Indices:
            group, members = np.full(size, NONE), list(compress(range(size), group_names))
            group[members] = factorize(filter(None, group_names)) * len(names) + provider[members]
            return group[index]

        return cls(
            columns=columns,
            index=index,
            rank=np.arange(size),
            template=np.array(columns.template, dtype=np.intp)[index],
            provider=as_objects(names)[provider[index]],
            id=as_objects(columns.id)[index],
            price=np.array(columns.price, dtype=float)[index],
            min_volume=np.array(columns.min_volume, dtype=float)[index],
            max_volume=np.array(columns.max_volume, dtype=float)[index],
            parent=parent[index],
            has_child=mask_of(size, parent),
            exclusive_group=number_groups(columns.exclusive_group),
            shared_capacity=number_groups(columns.shared_capacity),
            together=number_groups(columns.together),
            period_indices=np.full(size, None),
        )

    def __len__(self) -> int:
        return len(self.rank)

    def __getitem__(self, chosen: np.ndarray | slice) -> Self:
        arrays = (each.name for each in fields(self) if each.name != "columns")
        return replace(self, **{name: getattr(self, name)[chosen] for name in arrays})

    def placed(self, period_indices: Objects) -> Self:
        return replace(self, period_indices=period_indices)

    def by_template(
        self, answer: Callable[[BaseOffer], object], dtype: type = object
    ) -> np.ndarray:
        """Return each offer's answer to a question, which only its template is asked."""
        templates, place = self.distinct_templates
        return np.fromiter(map(answer, templates), dtype, len(templates))[place]

    @cached_property
    def distinct_templates(self) -> tuple[list[BaseOffer], Indices]:
        """The templates of these offers, and the index of each offer's among them."""
        used, place = np.unique(self.template, return_inverse=True)
        return [self.columns.templates[each] for each in used.tolist()], place

    @cached_property
    def zone(self) -> Objects:
        return self.by_template(lambda template: template.zone)

    def template_of(self, offer: int | np.intp) -> BaseOffer:
        """Return an offer's template. For plant, that is its own document."""
        return self.columns.templates[int(self.template[offer])]

    def keys(self, offers: Indices | slice = slice(None)) -> list[OfferKey]:
        """Return the provider and the id of these offers."""
        return list(zip(self.provider[offers].tolist(), self.id[offers].tolist(), strict=True))

    def link_names(self, field: str, offers: Indices) -> list[str | None]:
        """Return what these offers call a link, such as their `parent`."""
        return list(map(getattr(self.columns, field).__getitem__, self.index[offers].tolist()))
