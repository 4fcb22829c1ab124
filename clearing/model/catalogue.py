"""Which goods a market tells apart. The swing equation sees only shapes, and requirements more."""

from collections import defaultdict

from clearing.documents.goods import INERTIA, Good
from clearing.documents.terms import Terms


class Catalogue:
    """A name or a zone that no requirement asks for is left off, so that equal offers still tie."""

    def __init__(self, terms: Terms) -> None:
        self._products = terms.products
        self._zones: dict[str, set[str]] = defaultdict(set)  # by product, and "" for inertia
        for requirement in terms.requirements:
            for name in requirement.weights or [""]:
                self._zones[name].update(requirement.zones or ())

    def good(self, physical: Good, product: str | None, zone: str | None) -> Good:
        """What an offer sells, if it names this product and this zone."""
        name = "" if physical == INERTIA else product
        if name is None or name not in self._zones:
            return physical
        return physical._replace(counts_as=name, zone=zone if zone in self._zones[name] else "")

    def inertia(self, zone: str | None = None) -> Good:
        return self.good(INERTIA, None, zone)

    def products(self, zone: str | None = None) -> dict[str, Good]:
        by_name = sorted(self._products.items())
        return {name: self.good(product.good(name), name, zone) for name, product in by_name}
