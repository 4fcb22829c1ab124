"""Check that the published prices are those that the market's pricing rule gives."""

from collections.abc import Iterator, Sequence
from math import copysign, isnan, nan

import numpy as np
from scipy import sparse

from clearing.documents.base_offer import BaseOffer
from clearing.documents.products import ENERGY, Good
from clearing.documents.result import PeriodPrices, ZonePrices
from clearing.documents.terms import Rules
from clearing.model.arrays import (
    NONE,
    Floats,
    Indices,
    Mask,
    Matrix,
    group_ids,
    group_sum,
    label_components,
)
from clearing.model.constraint import Multipliers, Valuation
from clearing.model.make_whole_groups import build_make_whole_groups
from clearing.model.published import (
    BINDING_SLACK,
    PRICE_ROUNDING,
    PRICE_TOLERANCE,
    PublishedPeriods,
    PublishedSales,
    award_problem,
)
from clearing.model.sales import Awards
from clearing.model.subproblem import Subproblem

# MERGED: Whether each price is the sum of what the needs say, and the rows quote the prices.


def check_prices(
    subproblem: Subproblem,
    valuations: Sequence[Valuation],
    periods: PublishedPeriods,
    paid: Sequence[PeriodPrices],
    sold: PublishedSales,
) -> Iterator[str]:
    listed: dict[tuple[int, Good], float] = {}
    step, rounded = (
        subproblem.horizon.terms.rules.price_step,
        subproblem.horizon.terms.rules.up_to_price_step,
    )
    for at, (row, as_paid) in enumerate(zip(periods.prices, paid, strict=True)):
        published = {
            (name, good): price for name, good, price in _published_prices(subproblem, as_paid)
        }
        for name, good, price in _published_prices(subproblem, row):
            listed.setdefault((at, good), published.get((name, good), nan))
            if step and (isnan(price) or rounded(price) != published.get((name, good))):
                yield f"period {row.period!r}: {name} is not its unrounded price, up to the step"
            worth = sum(each.price(at, good) for each in valuations)
            doubt = sum(each.tolerance(at, good) for each in valuations) + periods.price_noise
            if not abs(price - worth) <= doubt + PRICE_ROUNDING * abs(price):
                yield f"period {row.period!r}: {name} and the rest are not the duals of one problem"

    sales, totals = subproblem.sales, subproblem.sales.totals
    keys = zip(totals.period.tolist(), totals.goods, strict=True)
    # An offer may reduce a loss that only other periods have, which is worth nothing here.
    public = np.array([listed.get(key, 0.0 if key[1].loss else nan) for key in keys])[sales.total]
    is_same = np.isclose(sold.price, public, rtol=PRICE_ROUNDING, atol=periods.price_noise)
    # A unit that can trip earns less, by what it cannot give against its own trip.
    least = np.zeros(len(sales))
    if subproblem.horizon.terms.requirements:  # A maximum can take that price under 0.
        of_losses = np.array([row.loss + (row.demand_loss or 0.0) for row in paid])[sales.period]
        least = np.minimum(public - of_losses * (1 + PRICE_ROUNDING) - 2 * (step or 0.0), 0)
    is_less = (sold.price >= least) & (sold.price < public)
    # In a simulated swing, more of a good may do harm, and its own trip may then add to its price.
    is_simulated = np.array([bool(row.step_prices) for row in periods.prices])[sales.period]
    is_own = sales.can_trip & (is_less | is_simulated | sales.is_kind("energy"))
    yield from sold.problems_where(~is_same & ~is_own, "its price is not the period's")


def check_energy_prices(
    subproblem: Subproblem, awards: Awards, periods: PublishedPeriods, sold: PublishedSales
) -> Iterator[str]:
    """A unit that bids to run bears the price of its own trip, up to that bid.

    One that joins periods may also bear what that price is above its bid and the price of energy.
    """
    sales, rules = subproblem.sales, subproblem.horizon.terms.rules
    is_energy = sales.is_kind("energy")
    if not is_energy.any():
        return
    can_have = np.where(sold.trip_price > 0, sales.outage, sales.charging_outage) != NONE
    yield from sold.problems_where(
        (sold.trip_price != 0) & ~can_have, "its trip has a price, but is no loss"
    )

    # Each unit of a cluster that is listed unit by unit has the whole row of its offer here.
    is_one_sale = group_sum(sales.row, np.ones(len(sales))) == 1
    offered_to_pay = -sales.price.clip(max=0) * awards.volume * ~is_energy
    for_response = group_sum(group_ids(sales.offer, sales.period), offered_to_pay)
    for sale in np.flatnonzero(is_energy & sales.can_trip).tolist():
        row, offer = sold.rows[sale], sales.offers[sales.offer[sale]]
        public = periods.prices[sales.period[sale]].energy or 0.0
        trip_price = sold.trip_price[sale] / max(awards.on[sale], 1)
        least = most = 0.0
        if trip_price * row.volume > 0:
            bid = _bid(offer, row.volume, rules) + for_response[sale] / abs(row.volume)
            # Only the sum of a cluster's trip prices is published, so its units may bear less.
            least = min(abs(trip_price), bid) * is_one_sale[sale]
            most = abs(trip_price) if offer.joins_periods else min(abs(trip_price), bid)
            if is_one_sale[sale] and offer.joins_periods:
                most = max(least, most - abs(public))
        lowest, highest = sorted(public - copysign(borne, row.volume) for borne in (least, most))
        doubt = PRICE_ROUNDING * (abs(public) + abs(trip_price)) + periods.price_noise
        if not lowest - doubt <= row.price <= highest + (rules.price_step or 0.0) + doubt:
            yield award_problem(row, "its price is not the period's, less its bid for its own trip")


def _bid(offer: BaseOffer, volume: float, rules: Rules) -> float:
    """What it offers to pay for each MWh that it gives, or that it takes."""
    return offer.consumption_bid(rules.refill_price) if volume < 0 else max(0.0, -offer.price)


def check_relaxed_prices(
    subproblem: Subproblem,
    awards: Awards,
    periods: PublishedPeriods,
    valuations: Sequence[Valuation],
) -> Iterator[str]:
    """The relaxation takes whole every unlinked offer that is under its price.

    At those prices its volumes are the cheapest that meet the needs. The awards meet them too, so
    those offers alone cannot be worth more than the awards. That proof needs convex needs that
    value nothing beyond themselves, and no sale that can be worth less than nothing.
    """
    sales, totals, hours = subproblem.sales, subproblem.sales.totals, subproblem.horizon.hours
    keys = zip(totals.period.tolist(), totals.goods, strict=True)
    price = np.array([sum(each.price(*key) for each in valuations) for key in keys])[sales.total]
    has_steps = any(each.steps for each in subproblem.horizon.terms.requirements)
    is_simulated = any(row.step_prices or row.demand_loss is not None for row in periods.prices)
    can_charge = any(offer.can_consume for offer in sales.offers)
    if has_steps or is_simulated or can_charge or sales.can_trip.any() or (price < 0).any():
        return
    free = np.concatenate([[], *(supplier.unlinked_volume() for supplier in subproblem.suppliers)])
    in_the_money = price - sales.price > PRICE_TOLERANCE * price + periods.price_noise
    worth = price * hours[sales.period]
    doubt = (
        worth @ np.full(len(worth), subproblem.horizon.step_mw)
        + PRICE_TOLERANCE * worth @ awards.volume
    )
    if worth @ (free * in_the_money - awards.volume) > doubt:
        yield f"{subproblem.horizon.name}: more is offered under these relaxed prices than is needed"


def _published_prices(
    subproblem: Subproblem, row: PeriodPrices
) -> Iterator[tuple[str, Good, float]]:
    yield "the price of energy", ENERGY, row.energy or 0.0
    for name, price in row.loss_reduction.items():
        yield f"the price of reducing {name!r}", Good("loss_reduction", loss=name), price
    for each in row.response:
        name = f"the price of response {each.delay_s:g}+{each.delivery_time_s:g} s"
        yield name, Good("response", (each.delay_s, each.delivery_time_s)), each.price
    catalogue = subproblem.horizon.catalogue
    with_no_zone = ZonePrices(products=row.products, inertia=row.inertia)
    for zone, prices in [(None, with_no_zone), *row.zones.items()]:
        where = f" in zone {zone!r}" if zone else ""
        yield f"the price of inertia{where}", catalogue.inertia(zone), prices.inertia
        for name, good in catalogue.products(zone).items():
            yield f"the price of product {name!r}{where}", good, prices.products.get(name, nan)


# MERGED: Whether uniform prices are the least at which no winner loses.
# MERGED:
# MERGED: They are the least if the winners that only just break even account for every price: the slope of
# MERGED: each aim must be a positive mix of those winners' slopes. Those are the Karush-Kuhn-Tucker
# MERGED: conditions, and least squares finds the mix.


# What a mix may leave unexplained, as a fraction of each lever's own size.
_KKT_TOLERANCE = 1e-5
# Least squares needs a dense matrix, so prices that more than this ties together go unchecked.
_MAX_DENSE_ENTRIES = 20_000_000


def check_uniform_prices(
    subproblem: Subproblem,
    awards: list[Awards],
    levers: Sequence[Multipliers],
    sold: PublishedSales,
    *,
    admits_losses: bool,
) -> Iterator[str]:
    """A result may say that no prices would cover every winner. Its losses must be the least."""
    horizon, stakes = subproblem.horizon, build_make_whole_groups(subproblem, awards)
    profit = stakes.volume_hours @ sold.price_before_bids - stakes.cost
    at_stake = abs(stakes.volume_hours) @ abs(sold.price_before_bids) + abs(stakes.cost)
    loses = profit + stakes.rounding_allowance < -(
        PRICE_ROUNDING * at_stake + sold.price_noise * stakes.size
    )
    if loses.any() and not admits_losses:
        is_loser = np.isin(np.arange(len(subproblem.sales)), stakes.volume_hours[loses].indices)
        yield from sold.problems_where(is_loser, "it loses money at these uniform prices")
        return

    rounding = 2 * (horizon.terms.rules.price_step or 0.0) + sold.price_noise
    is_tight = profit <= PRICE_TOLERANCE * at_stake + rounding * stakes.size
    on_sales = sparse.vstack([each.coefficients for each in levers], format="csr")
    period = np.concatenate([each.period for each in levers])
    is_used = np.concatenate([each.is_positive for each in levers])
    slack = np.concatenate([each.slack for each in levers])
    # A multiplier is per hour, so its row's slack counts for as long as its period lasts.
    slack = np.where(
        slack <= BINDING_SLACK * horizon.typical_loss_mw, 0, slack * horizon.hours[period]
    )
    to_losers = (loses * stakes.weight / stakes.size) @ stakes.volume_hours
    size = np.maximum(abs(on_sales) @ abs(stakes.unforced_volume_hours), horizon.step_mw)
    on_sales = sparse.csr_array(on_sales / size[:, None])
    held_by, helps_losers = (
        sparse.csr_array(on_sales @ stakes.volume_hours[is_tight].T),
        on_sales @ to_losers,
    )
    matters = is_used & (np.diff(on_sales.indptr) > 0) | (helps_losers > 0)
    for own in _coupled_multipliers(held_by, matters):
        scale = (abs(on_sales[own]) @ abs(to_losers)).max() or 1.0
        slopes = (
            -helps_losers[own] / scale,
            slack[own] / size[own],
            on_sales[own] @ stakes.unforced_volume_hours,
        )
        if not _satisfies_kkt(held_by[own], is_used[own], slopes):
            name = horizon.periods[period[own[matters[own]][0]]].id
            yield f"period {name!r}: its uniform prices are not the least at which no winner loses"


def _coupled_multipliers(held_by: Matrix, matters: Mask) -> Iterator[Indices]:
    """The sets of levers that winners tie together, where any matters."""
    levers, entries = held_by.shape[0], held_by.tocoo()
    group = label_components(sum(held_by.shape), entries.row, levers + entries.col)[:levers]
    return (np.flatnonzero(group == each) for each in np.unique(group[matters]))


def _satisfies_kkt(held_by: Matrix, is_used: Mask, slopes: Sequence[Floats]) -> bool:
    """Of each aim in turn, given those before it. A slope that is NaN may be any above 0."""
    winners = held_by[:, np.unique(held_by.indices)]
    if winners.shape[0] * sum(winners.shape) > _MAX_DENSE_ENTRIES:
        return True
    each = np.eye(len(is_used))
    mix = np.hstack([winners.toarray(), each[:, ~is_used]])
    for slope in slopes:
        mix, known = np.hstack([mix, -each[:, np.isnan(slope)]]), np.nan_to_num(slope)
        if known.any() and not _is_in_cone(mix, known):
            return False
        mix = np.column_stack([mix, -known])
    return True


def _is_in_cone(columns: Floats, slope: Floats) -> bool:
    from scipy.optimize import nnls  # It is slow to import, and most markets never need it.

    lengths = np.linalg.norm(columns, axis=0)
    columns = np.unique(columns[:, lengths > 0] / lengths[lengths > 0], axis=1)
    left = (
        nnls(columns, slope, maxiter=30 * columns.shape[1])[1]
        if columns.size
        else np.linalg.norm(slope)
    )
    return bool(left <= _KKT_TOLERANCE * max(1.0, float(np.linalg.norm(slope))))
