"""The losses to secure in one direction, and the response that counts against each."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from clearing.documents.products import Direction, Good, Product, product_definition
from clearing.model.arrays import (
    NONE,
    Floats,
    Indices,
    Mask,
    first_indices,
    matching_pairs,
    max_by,
    sum_by,
    take_or,
)
from clearing.model.constraint import SupplyTotals
from clearing.model.expressions import Linear
from clearing.model.horizon import Horizon
from clearing.model.program import ProgramBuilder
from clearing.model.sales import Sales
from clearing.physics.contingency import given_inertia_mws, inertia_per_loss_s, usable_inertia_share
from clearing.physics.steady_state import steady_share

# MERGED: What must be secured in one direction: each period's largest named loss, and each trip.


class NamedLoss(NamedTuple):
    period: int
    name: str
    mw: float


class Contingencies:
    """By period, with the named losses' fault before the trips."""

    def __init__(self, horizon: Horizon, sales: Sales, direction: Direction) -> None:
        self.horizon, self.sales, self.direction = horizon, sales, direction
        grid, periods = horizon.terms.grid, horizon.periods
        self.limit_hz = grid.limit_hz(direction)
        self.inertia_per_loss_s = inertia_per_loss_s(grid)
        """`f0 / (2 r)`: the inertia that each MW of loss needs."""
        self.energy_per_inertia = usable_inertia_share(grid, direction)
        """`2 df / f0`: the share of its energy that inertia may give up, from the start."""
        self.given_for_rocof_mws, self.given_for_nadir_mws = (
            np.array([float(given_inertia_mws(period, confidence)) for period in periods])
            for confidence in (grid.rocof_confidence, grid.nadir_confidence)
        )
        self.damping: Floats = np.array([period.damping_mw_per_hz for period in periods])

        losses = [period.losses_met_by(direction) for period in periods]
        self.named_loss_mw: Floats = np.array([max(each.values(), default=0.0) for each in losses])
        # A loss of 0 would bind with any dual at all, so it gets no row.
        self.named = [
            NamedLoss(period, name, mw)
            for period, each in enumerate(losses)
            for name, mw in sorted(each.items())
            if mw > 0
        ]

        self.sale_outage: Indices = sales.outage if direction == "up" else sales.charging_outage
        self.output_sign = 1 if direction == "up" else -1
        """What turns a unit's output into its loss. A store that charges has a negative output."""
        of_trips = sales.period[first_indices(self.sale_outage)]
        has_trip = np.isin(np.arange(len(horizon)), of_trips)
        of_named = np.flatnonzero((self.named_loss_mw > 0) | ~has_trip)
        order = np.argsort(np.append(of_named, of_trips), kind="stable")
        self.period: Indices = np.append(of_named, of_trips)[order]
        self.outage: Indices = np.maximum(order - len(of_named), NONE)
        self.of_outage: Indices = np.argsort(order)[len(of_named) :]
        self.of_sale: Indices = take_or(self.of_outage, self.sale_outage, NONE)
        """The fault in which each sale is lost."""

        self._timed_products = horizon.terms.timed_products
        self._products: dict[Good, Product | None] = {}
        self._steady_shares: dict[tuple[Good, bool], float] = {}

    def __len__(self) -> int:
        return len(self.period)

    def in_period(self, period: int) -> slice:
        return slice(*np.searchsorted(self.period, [period, period + 1]))

    def product(self, good: Good) -> Product | None:
        """The definition of a good that is response in this direction."""
        if good not in self._products:
            product = product_definition(good, self.horizon.terms.products) if good.shape else None
            self._products[good] = product if product and product.answers(self.direction) else None
        return self._products[good]

    def acting(self, good: Good, period: int) -> Product | None:
        """The same, or where it is simulated, a droop or a relay that answers the overshoot."""
        other = self._timed_products.get(good.product)
        acts = other and other.follows_frequency and self.is_simulated[period]
        return self.product(good) or (other if acts else None)

    def steady_share(self, good: Good, period: int) -> float:
        key = good, bool(self.is_simulated[period])
        if key not in self._steady_shares:
            terms, product = (
                self.horizon.terms,
                product_definition(good, self.horizon.terms.products),
            )
            share = steady_share(product, terms.grid, self.direction, is_simulated=key[1])
            self._steady_shares[key] = float(share)
        return self._steady_shares[key]

    @cached_property
    def is_simulated(self) -> Mask:
        """The periods with damping or with controllers on offer, which have no closed form."""
        totals = self.sales.totals
        products = map(self.product, totals.goods)
        follows = np.array([bool(each and not each.is_ramp) for each in products], dtype=bool)
        has_controller = np.isin(np.arange(len(self.horizon)), totals.period[follows])
        return (has_controller | (self.damping > 0)) & (self.largest_loss_mw() > 0)

    def may_swing(self, direction: Direction) -> Mask:
        """The periods with a droop, a relay or a product that stops on offer in this direction."""
        totals = self.sales.totals
        products = (self._timed_products.get(good.product) for good in totals.goods)
        swings = np.array([bool(each and each.may_swing(direction)) for each in products], bool)
        return np.isin(np.arange(len(self.horizon)), totals.period[swings])

    def largest_loss_mw(self) -> Floats:
        """The most that any fault can be, in each period."""
        credible_mw = self.sales.rating_mw * (self.sale_outage != NONE)
        trip_mw = max_by(self.sales.period, credible_mw, len(self.horizon))
        return np.maximum(self.named_loss_mw, trip_mw)


# MERGED: The columns of `R`: each product's total in each period, and then what each trip takes of it.


class ResponseColumns:
    def __init__(
        self, faults: Contingencies, builder: ProgramBuilder, supplied: SupplyTotals
    ) -> None:
        sales, totals = faults.sales, faults.sales.totals
        acting = list(map(faults.acting, totals.goods, totals.period.tolist()))
        counts = np.array([product is not None for product in acting], dtype=bool)
        offered = np.flatnonzero(counts)
        at_risk = np.flatnonzero(counts[sales.total] & (faults.of_sale != NONE))
        at_risk = at_risk[np.argsort(faults.of_sale[at_risk], kind="stable")]
        lost = builder.add_totals(supplied.lost[at_risk])
        self._signed = Linear.concatenate([supplied.total[offered], -1 * lost])
        self.column: Indices = np.append(supplied.total.index()[offered], lost.column)
        self.is_lost: Mask = np.arange(len(self.column)) >= len(offered)

        of_columns = np.append(offered, sales.total[at_risk])
        self._faults, self._period = faults, totals.period[of_columns]
        self.goods = [totals.goods[total] for total in of_columns.tolist()]
        products = filter(None, (acting[total] for total in of_columns.tolist()))
        figures = [(*product.times, product.counted_share) for product in products]
        self.delay_s, self.ramp_s, share = np.array(figures).reshape(-1, 3).T
        self.counted: Floats = np.where(self.is_lost, -share, share)
        """What each column adds to the response against its faults."""
        # Whose each column is, in order: a period's, or after all periods, a fault's.
        self._owner = np.append(
            totals.period[offered], len(faults.horizon) + faults.of_sale[at_risk]
        )

    def steady(self) -> tuple[Linear, Linear]:
        """The power when frequency has settled: by period, and what each fault takes off that."""
        faults, periods = self._faults, len(self._faults.horizon)
        shares = list(map(faults.steady_share, self.goods, self._period.tolist()))
        by_owner = (np.array(shares) * self._signed).sum_by(self._owner, periods + len(faults))
        return by_owner[np.arange(periods)], by_owner[periods + np.arange(len(faults))]

    def against(self, faults: Indices, among: Mask | None = None) -> tuple[Indices, Indices]:
        """Pairs of a place in `faults` and one in `column`, for all that counts against each."""
        chosen = np.arange(len(self.column)) if among is None else np.flatnonzero(among)
        owners = np.append(self._faults.period[faults], len(self._faults.horizon) + faults)
        row, place = matching_pairs(owners, self._owner[chosen])
        return row % max(1, len(faults)), chosen[place]

    def shapes_against(self, among: Mask | None = None) -> Floats:
        """How many products each fault's period has."""
        counted = np.ones(len(self.column)) if among is None else among
        return sum_by(self._owner, counted, len(self._faults.horizon))[self._faults.period]
