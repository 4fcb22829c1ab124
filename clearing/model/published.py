"""A published result, as a supplier or a need sees it when it checks its own part."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from clearing.documents.products import Direction, Good
from clearing.documents.result import Award, Commitment, PeriodPrices, RequirementOutcome, Security
from clearing.model.arrays import Floats, Indices, Mask
from clearing.model.horizon import Horizon

# Prices are those of a need one part in a million smaller, and a solver's duals have a tolerance.
# So a price is in doubt by this fraction, and a volume by this fraction of a typical loss.
PRICE_TOLERANCE, VOLUME_TOLERANCE = 1e-4, 1e-5
# Twice that part in a million, as a store may lose half of what it moves.
_DEMAND_PERTURBATION = 2e-6
# Published prices have nine digits, so sums of a few of them agree to this fraction.
PRICE_ROUNDING = 1e-7
# Uniform prices take a row as binding if its slack is under this fraction of a typical loss.
BINDING_SLACK = 5e-5
# In the solvers' units: a price that is only noise, and twice the token price of a free offer.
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
    rows: Sequence[Award]  # for each sale
    commitment: Mapping[tuple[str, str, str], Commitment]  # by provider, offer and period
    energy_prices: Mapping[str, float]  # by period

    @cached_property
    def volume(self) -> Floats:
        return np.array([row.volume for row in self.rows])

    @cached_property
    def price(self) -> Floats:
        return np.array([row.price for row in self.rows])

    @cached_property
    def price_before_bids(self) -> Floats:
        """The same, but with all energy at its period's price, whatever it bid for its own trip."""
        public = np.array([self.energy_prices[row.period] for row in self.rows])
        return np.where(self.trip_price != 0, public, self.price)

    @cached_property
    def trip_price(self) -> Floats:
        """For energy, what securing one more MW of a unit's output would cost."""

        def of(row: Award) -> float:
            units = self.commitment.get((row.provider, row.offer, row.period))
            return (units or row).trip_price or 0.0

        return np.array([of(row) if row.kind == "energy" else 0.0 for row in self.rows])

    @cached_property
    def binding_tolerance_mw(self) -> float:
        """Plant that is this near to a limit may have been at it, for the demand that was priced.

        Stores and ramps can gather into one period what was taken off the demand of them all.
        """
        hours = self.horizon.hours
        gathered_mw = _DEMAND_PERTURBATION * (self.horizon.demand_mw @ hours) / hours.min()
        return 10 * self.volume_tolerance + float(gathered_mw)

    def margin(self, period: Indices, price: Floats, offered: Floats) -> tuple[Floats, Floats]:
        """The price less the offer, and the doubt in that."""
        hours = self.horizon.hours
        least = _MIN_MARGIN * self.horizon.unit_price * hours.max() / hours[period]
        least += self.horizon.terms.rules.price_step or 0.0
        return price - offered, PRICE_TOLERANCE * np.maximum(abs(price), abs(offered)) + least

    def problems_where(self, is_wrong: Mask, message: str) -> Iterator[str]:
        """A mask that is shorter than the sales is about the first of them."""
        return (
            award_problem(self.rows[sale], message) for sale in np.flatnonzero(is_wrong).tolist()
        )


@dataclass(frozen=True)
class PublishedPeriods(_Published):
    prices: Sequence[PeriodPrices]  # before any price step
    security: Sequence[Security]
    trip_prices: Mapping[Direction, Floats]  # the sum in each period
    requirements: Mapping[tuple[str, str], RequirementOutcome]  # by id and period
    unrecorded: frozenset[str]  # the fields of `security` that are not checked where they are null
    value_to_others: Callable[[int, Good], float]
    """What a good is worth in a period to the needs that were checked before."""

    @property
    def refused_shortfall(self) -> Mask:
        """The periods whose prices may pass the penalty for going without."""
        return np.array([row.refused_shortfall for row in self.prices])

    def problems_where(self, is_wrong: Mask, message: str) -> Iterator[str]:
        return (
            f"period {self.prices[at].period!r}: {message}"
            for at in np.flatnonzero(is_wrong).tolist()
        )


def award_problem(row: Award, message: str) -> str:
    return f"offer {row.offer!r} of {row.provider!r} in period {row.period!r}: {message}"
