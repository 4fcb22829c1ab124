"""What is bought and has a price."""

from typing import Literal, NamedTuple

Kind = Literal["response", "inertia", "loss_reduction", "energy"]
Times = tuple[float, float]
"""A response's delay and delivery time, in seconds."""


class Good(NamedTuple):
    """Offers supply goods, and needs consume them. A good has a price in each period."""

    kind: Kind
    shape: Times | None = None  # of response, unless its product has no times
    loss: str | None = None  # that a reduction is of
    product: str = ""  # the name of a response that is more than a shape
    counts_as: str = ""  # the name of a product that a requirement counts
    zone: str = ""  # where a requirement tells that zone from others

    @property
    def physical(self) -> "Good":
        """As the swing equation sees it, with one bus and no requirements."""
        return Good(self.kind, self.shape, self.loss, self.product)

    @property
    def unit(self) -> str:
        return "MW.s" if self.kind == "inertia" else "MW"


ENERGY, INERTIA = Good("energy"), Good("inertia")
