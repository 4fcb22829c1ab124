"""The losses to secure in one direction, and the response that counts against each."""

from typing import NamedTuple

import numpy as np

from clearing.caching import cached_property
from clearing.documents.products import Direction, Good, Product, product_definition
from clearing.model.arrays import (
    NONE,
    Floats,
    Indices,
    Mask,
    first_indices,
    mask_of,
    matching_pairs,
    max_by,
    sum_by,
    take_or,
)
from clearing.model.constraint import SupplyTotals
from clearing.model.expressions import Linear, Variables
from clearing.model.horizon import Horizon
from clearing.model.program import ProgramBuilder
from clearing.model.sales import Sales
from clearing.physics.contingency import given_inertia_mws, inertia_per_loss_s, usable_inertia_share
from clearing.physics.steady_state import steady_share


class NamedLoss(NamedTuple):
    period: int
    name: str
    mw: float


class Contingencies:
    """The contingencies of one direction, sorted by period.

    A period has one contingency for all its named losses, whose size is the largest of them after
    reductions. It then has one for each unit that can trip, and with neither it has one of 0 MW.
    """

    def __init__(self, horizon: Horizon, sales: Sales, direction: Direction) -> None:
        self.horizon, self.sales, self.direction = horizon, sales, direction
        grid, periods = horizon.terms.grid, horizon.periods
        self.limit_hz = grid.limit_hz(direction)
        self.inertia_per_loss_s = inertia_per_loss_s(grid)
        self.usable_inertia_share = usable_inertia_share(grid, direction)
        self.given_for_rocof_mws, self.given_for_nadir_mws = (
            np.array([float(given_inertia_mws(period, confidence)) for period in periods])
            for confidence in (grid.rocof_confidence, grid.nadir_confidence)
        )
        self.damping: Floats = np.array([period.damping_mw_per_hz for period in periods])

        losses = [period.losses_met_by(direction) for period in periods]
        self._largest_named_mw: Floats = np.array(
            [max(each.values(), default=0.0) for each in losses]
        )
        # A loss of 0 MW gets no row, as its dual would be arbitrary.
        self.named = [
            NamedLoss(period, name, mw)
            for period, each in enumerate(losses)
            for name, mw in sorted(each.items())
            if mw > 0
        ]

        self.sale_trip: Indices = sales.trip if direction == "up" else sales.charging_trip
        self.output_sign = 1 if direction == "up" else -1
        """Turns a unit's output into its loss. A store that charges has a negative output."""
        trip_period = sales.period[first_indices(self.sale_trip)]
        has_trip = mask_of(len(horizon), trip_period)
        of_named = np.flatnonzero((self._largest_named_mw > 0) | ~has_trip)
        order = np.argsort(np.append(of_named, trip_period), kind="stable")
        self.period: Indices = np.append(of_named, trip_period)[order]
        self.trip: Indices = np.maximum(order - len(of_named), NONE)
        """The trip of each contingency, or `NONE` for that of the named losses."""
        of_trip = np.argsort(order)[len(of_named) :]
        self.of_sale: Indices = take_or(of_trip, self.sale_trip, NONE)
        """The contingency in which each sale is lost."""

        # The program has a row for each loss: the named ones, and then the trips.
        first_in_period = np.searchsorted(self.period, [loss.period for loss in self.named])
        self.of_loss: Indices = np.append(first_in_period, of_trip)
        """The contingency of each loss."""
        self.stated_mw: Floats = np.pad([loss.mw for loss in self.named], (0, len(of_trip)))
        """The size of each loss before reductions. It is 0 for a trip, which the clearing sizes."""

        self._timed_products = horizon.terms.timed_products
        self._products: dict[Good, Product | None] = {}
        self._steady_shares: dict[tuple[Good, bool], float] = {}

    def __len__(self) -> int:
        return len(self.period)

    def in_period(self, period: int) -> slice:
        return slice(*np.searchsorted(self.period, [period, period + 1]))

    def product(self, good: Good) -> Product | None:
        """Return the product of a good, if that good is response in this direction."""
        if good not in self._products:
            product = product_definition(good, self.horizon.terms.products) if good.shape else None
            self._products[good] = product if product and product.answers(self.direction) else None
        return self._products[good]

    def acting_product(self, good: Good, period: int) -> Product | None:
        """Like `product`, but a simulated period also has those that act on the overshoot."""
        other = self._timed_products.get(good.product)
        acts = other and other.follows_frequency and self.is_simulated[period]
        return self.product(good) or (other if acts else None)

    def steady_share(self, good: Good, period: int) -> float:
        key = good, bool(self.is_simulated[period])
        if key not in self._steady_shares:
            terms = self.horizon.terms
            product = product_definition(good, terms.products)
            share = steady_share(product, terms.grid, self.direction, is_simulated=key[1])
            self._steady_shares[key] = float(share)
        return self._steady_shares[key]

    @cached_property
    def is_simulated(self) -> Mask:
        """The periods with damping, or controllers offered or held, which have no closed form."""
        totals = self.sales.totals
        products = map(self.product, totals.goods)
        follows = np.array([bool(each and not each.is_ramp) for each in products], dtype=bool)
        has_controller = mask_of(len(self.horizon), totals.period[follows])
        return (has_controller | (self.damping > 0)) & (self.largest_loss_mw() > 0)

    def may_swing(self, direction: Direction) -> Mask:
        """Mark the periods in which a droop, a relay or a product that stops is offered or held."""
        totals = self.sales.totals
        products = (self._timed_products.get(good.product) for good in totals.goods)
        swings = np.array([bool(each and each.may_swing(direction)) for each in products], bool)
        return mask_of(len(self.horizon), totals.period[swings])

    def largest_loss_mw(self) -> Floats:
        """Return the most that any loss can be, in each period."""
        credible_mw = self.sales.rating_mw * (self.sale_trip != NONE)
        trip_mw = max_by(self.sales.period, credible_mw, len(self.horizon))
        return np.maximum(self._largest_named_mw, trip_mw)


class LimitVariables(NamedTuple):
    """The columns of the limits, apart from response. Parameters are fixed columns."""

    # For each contingency:
    secured: Variables  # P
    inertia: Variables  # H, as the nadir limit counts it
    given_for_rocof: Variables  # parameter: the inertia that is not bought
    given_for_nadir: Variables  # parameter
    damping: Variables  # parameter: D
    # For each loss:
    loss: Variables  # parameter: what must be secured before reductions, with any margin
    # For each loss whose whole event counts:
    stated_loss: Variables  # parameter: a named loss with no margin
    true_loss: Variables  # that loss after reductions, or a trip's output
    trip_constant: Variables  # parameter: it gives a trip's cuts a constant term


class ResponseColumns:
    """The columns of R: each product's total in each period, and then what each trip takes of it.

    A trip counts the period's total less what its own unit gave. So its rows stay short, however
    many other units there are.
    """

    def __init__(
        self, contingencies: Contingencies, builder: ProgramBuilder, supplied: SupplyTotals
    ) -> None:
        sales, totals = contingencies.sales, contingencies.sales.totals
        acting = list(map(contingencies.acting_product, totals.goods, totals.period.tolist()))
        counts = np.array([product is not None for product in acting], dtype=bool)
        offered = np.flatnonzero(counts)
        at_risk = np.flatnonzero(counts[sales.total] & (contingencies.of_sale != NONE))
        at_risk = at_risk[np.argsort(contingencies.of_sale[at_risk], kind="stable")]
        lost = builder.add_totals(supplied.lost[at_risk])
        self._signed = Linear.concatenate([supplied.total[offered], -1 * lost])
        self.column: Indices = np.append(supplied.total.index()[offered], lost.column)
        self.is_lost: Mask = np.arange(len(self.column)) >= len(offered)

        of_columns = np.append(offered, sales.total[at_risk])
        self._contingencies, self._period = contingencies, totals.period[of_columns]
        self.goods = [totals.goods[total] for total in of_columns.tolist()]
        products = filter(None, (acting[total] for total in of_columns.tolist()))
        figures = [(*product.times, product.counted_share) for product in products]
        self.delay_s, self.ramp_s, share = np.array(figures).reshape(-1, 3).T
        self.counted: Floats = np.where(self.is_lost, -share, share)
        """The MW of response for each unit of a column. It is negative for what a trip takes."""
        # Each column belongs to a period, or to a contingency. Contingencies come after periods.
        self._owner = np.append(
            totals.period[offered], len(contingencies.horizon) + contingencies.of_sale[at_risk]
        )

    def settled_mw(self) -> tuple[Linear, Linear]:
        """Return the steady-state response of each period, and each contingency's change to it."""
        contingencies, periods = self._contingencies, len(self._contingencies.horizon)
        shares = list(map(contingencies.steady_share, self.goods, self._period.tolist()))
        by_owner = (np.array(shares) * self._signed).sum_by(
            self._owner, periods + len(contingencies)
        )
        return by_owner[np.arange(periods)], by_owner[periods + np.arange(len(contingencies))]

    def against(self, contingencies: Indices, among: Mask | None = None) -> tuple[Indices, Indices]:
        """Pair each index into `contingencies` with every index into `column` that counts in it."""
        chosen = np.arange(len(self.column)) if among is None else np.flatnonzero(among)
        owners = np.append(
            self._contingencies.period[contingencies],
            len(self._contingencies.horizon) + contingencies,
        )
        row, place = matching_pairs(owners, self._owner[chosen])
        return row % max(1, len(contingencies)), chosen[place]

    def count_products(self, among: Mask | None = None) -> Floats:
        """Count the products in each contingency's period."""
        counted = np.ones(len(self.column)) if among is None else among
        return sum_by(self._owner, counted, len(self._contingencies.horizon))[
            self._contingencies.period
        ]
