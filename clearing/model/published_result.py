"""A published result as suppliers and constraints check it, with the tolerances of the checks."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from clearing.caching import cached_property
from clearing.documents.products import Direction, Good
from clearing.documents.result import Commitment, PeriodPrices, RequirementOutcome, Security
from clearing.model.arrays import Floats, Indices, Mask, Objects
from clearing.model.horizon import Horizon

# Prices come from a perturbed program, and a solver's duals have a tolerance. So a price may be off
# by the first of these fractions, and a volume by the second fraction of a typical loss.
PRICE_TOLERANCE, VOLUME_TOLERANCE = 1e-4, 1e-5
# Twice the perturbation of demand, as a store may lose half of the energy that it moves.
_DEMAND_PERTURBATION = 2e-6
# Published prices have nine digits, so sums of a few of them agree to this fraction.
PRICE_ROUNDING = 1e-7
# Uniform prices take a row as binding if its slack is under this fraction of a typical loss.
BINDING_SLACK = 5e-5
# In solver units: a price that is only noise, and twice the token price of a free offer.
_PRICE_NOISE, _MIN_MARGIN = 1e-9, 2e-6


@dataclass(frozen=True)
class _Published:
    horizon: Horizon

    @property
    def prices_support_awards(self) -> bool:
        """Whether nobody should want other volumes at these prices. Relaxed prices need not."""
        return self.horizon.terms.rules.prices_support_awards

    @property
    def price_noise(self) -> float:
        return _PRICE_NOISE * self.horizon.unit_price

    @property
    def volume_tolerance(self) -> float:
        return VOLUME_TOLERANCE * self.horizon.typical_loss_mw


@dataclass(frozen=True)
class PublishedSales(_Published):
    """The published awards of some sales. Arrays have an entry for each sale."""

    awards: Mapping[str, Objects]  # each field of all of the result's awards
    row: Indices  # for each sale, into `awards`
    commitment: Mapping[tuple[str, str, str], Commitment]  # by provider, offer and period
    energy_prices: Mapping[str, float]  # by period

    def column(self, field: str) -> Objects:
        """Return one field of each sale's award."""
        return self.awards[field][self.row]

    @cached_property
    def volume(self) -> Floats:
        return self.column("volume").astype(float)

    @cached_property
    def price(self) -> Floats:
        return self.column("price").astype(float)

    @cached_property
    def perturbation_scale(self) -> Floats:
        """How many MW of each sale the perturbation moves, for each counted MW that it takes."""
        share = self.column("counted_share").astype(float)
        return 1 / np.where(share > 0, share, 1.0)

    @cached_property
    def price_before_bids(self) -> Floats:
        """`price`, but with all energy at its period's price, whatever it bore of its own trip."""
        price, trips = self.price.copy(), np.flatnonzero(self.trip_price)
        price[trips] = [self.energy_prices[period] for _, _, period in self.keys(trips)]
        return price

    @cached_property
    def trip_price(self) -> Floats:
        """For a sale of energy, the cost of securing one more MW of its unit's output."""
        price, energy = np.zeros(len(self.row)), np.flatnonzero(self.column("kind") == "energy")
        for sale, key, own in zip(
            energy, self.keys(energy), self.column("trip_price")[energy], strict=True
        ):
            price[sale] = (self.commitment[key].trip_price if key in self.commitment else own) or 0
        return price

    def keys(self, sales: Indices) -> list[tuple[str, str, str]]:
        """Return the provider, the offer and the period of these sales."""
        fields = (self.awards[name][self.row[sales]] for name in ("provider", "offer", "period"))
        return list(zip(*fields, strict=True))

    @cached_property
    def binding_tolerance_mw(self) -> float:
        """How near to a limit plant must be for the limit to count as binding.

        Prices are those of a perturbed demand, and stores and ramps can gather the perturbations of
        all periods into one.
        """
        hours = self.horizon.hours
        gathered_mw = _DEMAND_PERTURBATION * (self.horizon.demand_mw @ hours) / hours.min()
        return 10 * self.volume_tolerance + float(gathered_mw)

    def margin(self, period: Indices, price: Floats, offered: Floats) -> tuple[Floats, Floats]:
        """Return each price less its offered price, and the tolerance of that difference."""
        hours = self.horizon.hours
        floor = _MIN_MARGIN * self.horizon.unit_price * hours.max() / hours[period]
        floor += self.horizon.terms.rules.price_step or 0.0
        return price - offered, PRICE_TOLERANCE * np.maximum(abs(price), abs(offered)) + floor

    def problems_where(self, is_wrong: Mask, message: str) -> Iterator[str]:
        """Report the message for each marked sale. A short mask covers the first sales."""
        return (award_problem(*key, message) for key in self.keys(np.flatnonzero(is_wrong)))


@dataclass(frozen=True)
class PublishedPeriods(_Published):
    """The published prices and security of one subproblem, by period."""

    prices: Sequence[PeriodPrices]  # before any price step
    security: Sequence[Security]
    trip_prices: Mapping[Direction, Floats]  # the sum in each period
    requirements: Mapping[tuple[str, str], RequirementOutcome]  # by id and period
    unrecorded: frozenset[str]  # the fields of `security` that are not checked where they are null
    value_to_others: Callable[[int, Good], float]
    """What a good is worth in a period to the constraints that were checked before."""

    @property
    def refused_shortfall(self) -> Mask:
        """Whether each period's prices may exceed the shortfall price."""
        return np.array([row.refused_shortfall for row in self.prices])

    def problems_where(self, is_wrong: Mask, message: str) -> Iterator[str]:
        return (
            f"period {self.prices[at].period!r}: {message}"
            for at in np.flatnonzero(is_wrong).tolist()
        )


def award_problem(provider: str, offer: str, period: str, message: str) -> str:
    return f"offer {offer!r} of {provider!r} in period {period!r}: {message}"
