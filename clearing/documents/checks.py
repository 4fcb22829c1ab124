"""Checks of offers against a market's terms and against each other."""

from collections.abc import Sequence
from dataclasses import dataclass

from clearing.documents.base import Context, Findings
from clearing.documents.offers import Offer, ServiceOffer
from clearing.documents.terms import Terms


@dataclass(frozen=True)
class OfferProblem:
    index: int
    offer: str
    field: str
    message: str


def offer_problems(terms: Terms, offers: Sequence[Offer]) -> list[OfferProblem]:
    """Everything wrong with a set of offers. It must hold the parents that they name."""
    context = Context(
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
    links = _Links(context, offers)
    return [
        OfferProblem(index, offer.id, field, message)
        for index, offer in enumerate(offers)
        for field, message in (*links.problems(index, offer), *offer.problems(context))
    ]


class _Links:
    """How offers name each other."""

    def __init__(self, context: Context, offers: Sequence[Offer]) -> None:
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

    def problems(self, index: int, offer: Offer) -> Findings:
        if self.first_index[offer.provider, offer.id] != index:
            yield "id", f"provider {offer.provider!r} already has an offer with this id"
        if index in self.parent_index and isinstance(offer, ServiceOffer):
            yield from self._check_parent(index, offer)

    def _check_parent(self, index: int, offer: ServiceOffer) -> Findings:
        parent_index = self.parent_index[index]
        if parent_index is None:
            yield "parent", f"provider {offer.provider!r} has no offer {offer.parent!r}"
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
