"""Checks of offers against a market's terms and against each other."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from clearing.documents.fields import exact
from clearing.documents.offers import (
    GeneratorOffer,
    LossReductionOffer,
    Offer,
    PlantOffer,
    RenewableOffer,
    ResponseOffer,
    ServiceOffer,
)
from clearing.documents.terms import Terms

# A field's name and what is wrong with it.
Findings = Iterator[tuple[str, str]]


@dataclass(frozen=True)
class OfferProblem:
    index: int
    offer: str
    field: str
    message: str


def offer_problems(terms: Terms, offers: Sequence[Offer]) -> list[OfferProblem]:
    """Everything wrong with a set of offers. It must hold the parents that they name."""
    checker = _Checker(terms, offers)
    return [
        OfferProblem(index, offer.id, field, message)
        for index, offer in enumerate(offers)
        for field, message in checker.check(index, offer)
    ]


class _Checker:
    def __init__(self, terms: Terms, offers: Sequence[Offer]) -> None:
        self.terms = terms
        self.offers = offers
        self.periods = {period.id: period for period in terms.periods}
        self.with_demand = {p.id for p in terms.periods if p.demand_mw is not None}
        self.first_index: dict[tuple[str, str], int] = {}
        for index, offer in enumerate(offers):
            self.first_index.setdefault((offer.provider, offer.id), index)
        self.in_loops = self._find_loops()

    def check(self, index: int, offer: Offer) -> Findings:
        if self.first_index[offer.provider, offer.id] != index:
            yield "id", f"provider {offer.provider!r} already has an offer with this id"
        yield from self._check_price("price", offer.price)
        if offer.periods:
            yield from self._check_periods(offer.periods)
        if isinstance(offer, ResponseOffer):
            yield from self._check_shape(offer)
        elif isinstance(offer, LossReductionOffer):
            yield from self._check_loss(offer)
        if not isinstance(offer, ServiceOffer):
            yield from self._check_plant(offer)
        elif offer.parent is not None:
            yield from self._check_parent(index, offer)

    def _check_price(self, field: str, price: float) -> Findings:
        if abs(price) > self.terms.rules.price_limit:
            yield field, f"is beyond the price_limit of ±{self.terms.rules.price_limit:g}"

    def _check_cost(self, field: str, cost: float, max_mw: float) -> Findings:
        limit = self.terms.rules.price_limit
        if cost and exact(cost) > exact(limit) * exact(max_mw):
            yield field, f"is beyond the price_limit of {limit:g} for each of its {max_mw:g} MW"

    def _check_periods(self, names: list[str]) -> Findings:
        for name in names:
            if name not in self.periods:
                yield "periods", f"the market has no period {name!r}"
                return
        if len(set(names)) < len(names):
            yield "periods", f"period {Counter(names).most_common(1)[0][0]!r} is repeated"

    def _check_shape(self, offer: ResponseOffer) -> Findings:
        if offer.product is not None:
            product = self.terms.products.get(offer.product)
            if product is None:
                yield "product", f"the market has no product {offer.product!r}"
                return
            for field in ("delay_s", "delivery_time_s"):
                if getattr(offer, field) not in (None, getattr(product, field)):
                    yield field, f"differs from that of product {offer.product!r}; leave it out"
        yield from self._check_ramp("delivery_time_s", self.terms.times_of(offer)[1])

    def _check_ramp(self, field: str, delivery_time_s: float) -> Findings:
        if self.terms.rules.formulation == "intervals" and delivery_time_s == 0:
            yield field, "must be above 0: the intervals formulation takes no steps"

    def _check_plant(self, offer: PlantOffer) -> Findings:
        if not self.with_demand:
            yield "kind", f"a {offer.kind} offer needs a period with demand_mw"
        elif lacking := (self.periods.keys() & (offer.periods or ())) - self.with_demand:
            yield "periods", f"period {min(lacking)!r} has no demand_mw"
        if isinstance(offer, GeneratorOffer):
            yield from self._check_cost("no_load_cost", offer.no_load_cost, offer.max_mw)
            yield from self._check_cost("start_cost", offer.start_cost, offer.max_mw)
        if isinstance(offer, RenewableOffer):
            yield from self._check_availability(offer)
        elif offer.response:
            yield from self._check_price("response.price", offer.response.price)
            yield from self._check_ramp("response.delivery_time_s", offer.response.delivery_time_s)

    def _check_availability(self, offer: RenewableOffer) -> Findings:
        if isinstance(offer.available_mw, dict):
            if unknown := offer.available_mw.keys() - self.periods:
                yield "available_mw", f"the market has no period {min(unknown)!r}"
            elif missing := set(offer.periods or self.with_demand) - offer.available_mw.keys():
                yield "available_mw", f"has no figure for period {min(missing)!r}"

    def _check_loss(self, offer: LossReductionOffer) -> Findings:
        if not any(offer.loss in period.losses_mw for period in self.periods.values()):
            yield "loss", f"the market has no loss {offer.loss!r}"
            return
        for name in offer.periods or ():
            if name in self.periods and offer.loss not in self.periods[name].losses_mw:
                yield "loss", f"period {name!r} has no loss {offer.loss!r}"
                return

    def _check_parent(self, index: int, offer: ServiceOffer) -> Findings:
        parent_index = self._parent_index(index)
        if parent_index is None:
            yield "parent", f"provider {offer.provider!r} has no offer {offer.parent!r}"
            return
        parent = self.offers[parent_index]
        if index in self.in_loops:
            yield "parent", "the offer would be its own ancestor"
        elif not isinstance(parent, ServiceOffer):
            yield "parent", f"parent {parent.id!r} is a {parent.kind} offer, which takes no links"
        elif parent.volume_range[0] <= 0:
            yield "parent", f"parent {parent.id!r} needs a minimum volume above 0"
        elif parent.periods and (
            missing := set(offer.periods or self.periods).difference(parent.periods)
        ):
            yield "parent", f"parent {parent.id!r} is not offered in period {min(missing)!r}"

    def _parent_index(self, index: int) -> int | None:
        offer = self.offers[index]
        if not isinstance(offer, ServiceOffer) or offer.parent is None:
            return None
        return self.first_index.get((offer.provider, offer.parent))

    def _find_loops(self) -> set[int]:
        visited: set[int] = set()
        in_loops: set[int] = set()
        for start in range(len(self.offers)):
            path: list[int] = []
            index: int | None = start
            while index is not None and index not in visited:
                visited.add(index)
                path.append(index)
                index = self._parent_index(index)
            if index is not None and index in path:
                in_loops.update(path[path.index(index) :])
        return in_loops
