"""Check that the published prices are those that the market's pricing rule gives."""

from collections.abc import Iterator, Sequence
from math import copysign, isnan, nan

import numpy as np
from scipy import sparse

from clearing.documents.products import ENERGY, Good
from clearing.documents.result import PeriodPrices, ZonePrices
from clearing.model.arrays import (
    NONE,
    Floats,
    Indices,
    Mask,
    Matrix,
    group_ids,
    group_sum,
    label_components,
    mask_of,
    max_by,
    membership_matrix,
    sum_by,
)
from clearing.model.constraint import Multipliers, Valuation
from clearing.model.make_whole_groups import build_make_whole_groups
from clearing.model.published_result import (
    BINDING_SLACK,
    PRICE_ROUNDING,
    PRICE_TOLERANCE,
    PublishedPeriods,
    PublishedSales,
)
from clearing.model.sales import Awards
from clearing.model.subproblem import Subproblem
from clearing.scipy_highs import solve_on_one_thread

# The residual that the KKT conditions may leave, as a fraction of each multiplier's own size.
_KKT_TOLERANCE = 1e-5
# Least squares needs a dense matrix. So with more multipliers than this, a sparse LP goes first,
# and its answer stands for a block of more entries than this.
_FEW_MULTIPLIERS, _MAX_DENSE_ENTRIES = 100, 20_000_000


def check_period_prices(
    subproblem: Subproblem,
    valuations: Sequence[Valuation],
    periods: PublishedPeriods,
    published: Sequence[PeriodPrices],
) -> Iterator[str]:
    """Check that each price is the sum of its values to the constraints, up to the price step.

    `periods` has the prices before they were rounded up to a step, and `published` after.
    """
    rules = subproblem.horizon.terms.rules
    for at, (row, published_row) in enumerate(zip(periods.prices, published, strict=True)):
        stepped = {(name, good): x for name, good, x in _list_prices(subproblem, published_row)}
        for name, good, price in _list_prices(subproblem, row):
            if rules.price_step and (
                isnan(price) or rules.up_to_price_step(price) != stepped.get((name, good))
            ):
                yield f"period {row.period!r}: {name} is not its unrounded price, up to the step"
            value = sum(each.price(at, good) for each in valuations)
            tolerance = sum(each.tolerance(at, good) for each in valuations) + periods.price_noise
            if not abs(price - value) <= tolerance + PRICE_ROUNDING * abs(price):
                yield f"period {row.period!r}: {name} and the rest are not the duals of one problem"


def check_award_prices(
    subproblem: Subproblem,
    periods: PublishedPeriods,
    published: Sequence[PeriodPrices],
    sold: PublishedSales,
) -> Iterator[str]:
    """Check that each award has its share of its period's price, or less if its unit can trip."""
    sales, totals, terms = subproblem.sales, subproblem.sales.totals, subproblem.horizon.terms
    listed: dict[tuple[int, Good], float] = {}
    for at, row in enumerate(published):
        for _, good, price in _list_prices(subproblem, row):
            listed.setdefault((at, good), price)
    keys = zip(totals.period.tolist(), totals.goods, strict=True)
    # An offer may reduce a loss that only other periods have, which is worth nothing here.
    public = np.array([listed.get(key, 0.0 if key[1].loss else nan) for key in keys])[sales.total]
    public *= sales.counted_share
    is_public = np.isclose(sold.price, public, rtol=PRICE_ROUNDING, atol=periods.price_noise)

    # A unit that can trip earns less, as its services are no use against its own trip.
    floor = np.zeros(len(sales))
    if terms.requirements:  # A requirement's maximum can take that price under 0.
        loss = np.array([row.loss + (row.demand_loss or 0.0) for row in published])[sales.period]
        two_steps = 2 * (terms.rules.price_step or 0.0)
        floor = np.minimum(
            public - sales.counted_share * (loss * (1 + PRICE_ROUNDING) + two_steps), 0
        )
    is_lower = (sold.price >= floor) & (sold.price < public)
    # In a simulated swing more of a good may do harm, so its own trip may even add to its price.
    is_simulated = np.array([bool(row.step_prices) for row in periods.prices])[sales.period]
    may_differ = sales.can_trip & (is_lower | is_simulated | sales.is_kind("energy"))
    yield from sold.problems_where(~is_public & ~may_differ, "its price is not the period's")


def _list_prices(subproblem: Subproblem, row: PeriodPrices) -> Iterator[tuple[str, Good, float]]:
    """Yield each price of a period with its description and its good. A missing one is NaN."""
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


def check_energy_prices(
    subproblem: Subproblem, awards: Awards, periods: PublishedPeriods, sold: PublishedSales
) -> Iterator[str]:
    """Check what the energy of each unit that can trip is charged for securing its own trip.

    With trip price t, bid to run b and energy price p, the charge per MWh is min(t, b). An offer
    that links its periods may be charged more, up to t - p.
    """
    sales, rules = subproblem.sales, subproblem.horizon.terms.rules
    is_energy = sales.is_kind("energy")
    if not is_energy.any():
        return
    is_loss = np.where(sold.trip_price > 0, sales.trip, sales.charging_trip) != NONE
    is_false_trip = (sold.trip_price != 0) & ~is_loss
    yield from sold.problems_where(is_false_trip, "its trip has a price, but is no loss")

    # Where a cluster is modelled unit by unit, each of its sales sees the whole offer's row.
    is_one_sale = group_sum(sales.row, np.ones(len(sales))) == 1
    # A negative price for its response is a bid to run too.
    negative_bid = -sales.price.clip(max=0) * awards.volume * ~is_energy
    response_bid = group_sum(group_ids(sales.offer, sales.period), negative_bid)
    is_wrong = np.zeros(len(sales), dtype=bool)
    for sale in np.flatnonzero(is_energy & sales.can_trip).tolist():
        volume, offer = sold.volume[sale], sales.offers.template_of(sales.offer[sale])
        public = periods.prices[sales.period[sale]].energy or 0.0
        trip_price = sold.trip_price[sale] / max(awards.on[sale], 1)
        least = most = 0.0
        if trip_price * volume > 0:
            is_consuming = volume < 0
            bid = (
                offer.consumption_bid(rules.refill_price) if is_consuming else max(0, -offer.price)
            )
            bid += response_bid[sale] / abs(volume)
            # Only the sum of a cluster's trip prices is published, so its units may bear less.
            least = min(abs(trip_price), bid) * is_one_sale[sale]
            most = abs(trip_price) if offer.joins_periods else min(abs(trip_price), bid)
            if is_one_sale[sale] and offer.joins_periods:
                most = max(least, most - abs(public))
        lowest, highest = sorted(public - copysign(charge, volume) for charge in (least, most))
        tolerance = PRICE_ROUNDING * (abs(public) + abs(trip_price)) + periods.price_noise
        highest += rules.price_step or 0.0
        is_wrong[sale] = not lowest - tolerance <= sold.price[sale] <= highest + tolerance
    message = "its price is not the period's, less its bid for its own trip"
    yield from sold.problems_where(is_wrong, message)


def check_relaxed_prices(
    subproblem: Subproblem,
    awards: Awards,
    periods: PublishedPeriods,
    valuations: Sequence[Valuation],
) -> Iterator[str]:
    """Check that `relaxed` prices are not too high, without solving the relaxation.

    The relaxation takes in full every unlinked offer that is in the money. At its prices p, its
    volumes are the cheapest that meet the constraints, which the awards meet too. So

        p . (unlinked volumes that are in the money) <= p . awards

    That holds only for convex constraints that value nothing beyond what they need, and only if
    no sale can have a negative value. Other markets are not checked.
    """
    sales, totals, horizon = subproblem.sales, subproblem.sales.totals, subproblem.horizon
    keys = zip(totals.period.tolist(), totals.goods, strict=True)
    price = np.array([sum(each.price(*key) for each in valuations) for key in keys])[sales.total]
    price *= sales.counted_share
    has_steps = any(each.steps for each in horizon.terms.requirements)
    is_simulated = any(row.step_prices or row.demand_loss is not None for row in periods.prices)
    can_consume = sales.offers.by_template(lambda offer: offer.can_consume, bool).any()
    if has_steps or is_simulated or can_consume or sales.can_trip.any() or (price < 0).any():
        return
    unlinked = np.concatenate([[], *(each.unlinked_volume() for each in subproblem.suppliers)])
    in_the_money = price - sales.price > PRICE_TOLERANCE * price + periods.price_noise
    value = price * horizon.hours[sales.period]
    tolerance = value @ (horizon.step_mw + PRICE_TOLERANCE * awards.volume)
    if value @ (unlinked * in_the_money - awards.volume) > tolerance:
        yield f"{horizon.name}: more is offered under these relaxed prices than is needed"


def check_uniform_prices(
    subproblem: Subproblem,
    awards: list[Awards],
    multipliers: Sequence[Multipliers],
    sold: PublishedSales,
    *,
    admits_losses: bool,
) -> Iterator[str]:
    """Check that uniform prices are the least at which no winner loses.

    The prices are linear in the constraints' multipliers y >= 0. These minimise, in turn, the
    winners' losses, the sum of slack x multiplier, and the total payment, subject to each winner
    breaking even. Losses are allowed only if the result `admits_losses`.
    """
    horizon, winners = subproblem.horizon, build_make_whole_groups(subproblem, awards)
    profit = winners.volume_hours @ sold.price_before_bids - winners.cost
    turnover = abs(winners.volume_hours) @ abs(sold.price_before_bids) + abs(winners.cost)
    noise = PRICE_ROUNDING * turnover + sold.price_noise * winners.size
    loses = profit + winners.rounding_allowance < -noise
    if loses.any() and not admits_losses:
        is_loser = mask_of(len(subproblem.sales), winners.volume_hours[loses].indices)
        yield from sold.problems_where(is_loser, "it loses money at these uniform prices")
        return
    rounding = 2 * (horizon.terms.rules.price_step or 0.0) + sold.price_noise
    is_marginal = profit <= PRICE_TOLERANCE * turnover + rounding * winners.size

    period = np.concatenate([each.period for each in multipliers])
    is_positive = np.concatenate([each.is_positive for each in multipliers])
    slack = np.concatenate([each.slack for each in multipliers])
    # A multiplier is per hour, so its row's slack counts for as long as its period lasts.
    is_binding = slack <= BINDING_SLACK * horizon.typical_loss_mw
    slack = np.where(is_binding, 0, slack * horizon.hours[period])
    # How each multiplier moves each sale's price, scaled by the volume that it pays for.
    on_prices = sparse.vstack([each.coefficients for each in multipliers], format="csr")
    size = np.maximum(abs(on_prices) @ abs(winners.unforced_volume_hours), horizon.step_mw)
    on_prices = sparse.csr_array(on_prices / size[:, None])
    on_marginal = sparse.csr_array(on_prices @ winners.volume_hours[is_marginal].T)
    losing_volume = (loses * winners.weight / winners.size) @ winners.volume_hours
    on_losers = on_prices @ losing_volume

    matters = is_positive & (np.diff(on_prices.indptr) > 0) | (on_losers > 0)
    block = _coupled_multipliers(on_marginal)
    scale = max_by(block, abs(on_prices) @ abs(losing_volume))[block]
    gradients = (
        -on_losers / np.where(scale > 0, scale, 1.0),
        slack / size,
        on_prices @ winners.unforced_volume_hours,
    )
    rows = np.flatnonzero(group_sum(block, matters) > 0)
    own_gradients = [each[rows] for each in gradients]
    for each in _blocks_that_break_kkt(
        on_marginal[rows], is_positive[rows], own_gradients, block[rows]
    ):
        name = horizon.periods[period[np.argmax(matters & (block == each))]].id
        yield f"period {name!r}: its uniform prices are not the least at which no winner loses"


def _coupled_multipliers(on_marginal: Matrix) -> Indices:
    """Group the multipliers into the blocks that marginal winners connect."""
    count, entries = on_marginal.shape[0], on_marginal.tocoo()
    return label_components(sum(on_marginal.shape), entries.row, count + entries.col)[:count]


def _blocks_that_break_kkt(
    on_marginal: Matrix, is_positive: Mask, gradients: Sequence[Floats], block: Indices
) -> Iterator[int]:
    """Check the Karush-Kuhn-Tucker conditions of each objective in turn, in each block.

    Let the columns of A be the gradients of the marginal winners' profits, and those of E the unit
    vectors of the multipliers that are 0. The objective with gradient g_k is at its minimum if

        g_k = A u + E v - sum over j < k of w_j g_j,   for some u, v, w >= 0

    An entry of a gradient that is NaN is unknown, and may be any value of 0 or more.
    """
    if not len(block):
        return
    identity, blocks = sparse.eye_array(len(block), format="csc"), membership_matrix(block).T
    cone = [on_marginal, identity[:, ~is_positive]]
    for gradient in gradients:
        cone.append(-identity[:, np.isnan(gradient)])
        if (known := np.nan_to_num(gradient)).any():
            yield from _blocks_outside_cone(sparse.hstack(cone, format="csc"), known, block)
            cone.append(blocks * -known[:, None])


def _blocks_outside_cone(columns: Matrix, vector: Floats, block: Indices) -> Iterator[int]:
    """Yield the blocks in which a vector is no non-negative combination of the columns."""
    from scipy.optimize import nnls  # It is slow to import, and most markets never need it.

    lengths = np.sqrt(columns.power(2).sum(axis=0))
    columns = sparse.csr_array(columns[:, lengths > 0] / lengths[lengths > 0])
    residual = vector = vector / np.sqrt(group_sum(block, vector**2)).clip(min=1)
    is_few = len(vector) <= _FEW_MULTIPLIERS
    if not is_few:
        residual = vector - columns @ _propose_combination(columns, vector)
    for each in np.flatnonzero(sum_by(block, residual**2) > _KKT_TOLERANCE**2).tolist():
        own, target = columns[block == each], vector[block == each]
        own = own[:, np.unique(own.indices)]
        if own.nnz and (is_few or own.shape[0] * own.shape[1] <= _MAX_DENSE_ENTRIES):
            distinct = np.unique(own.toarray(), axis=1)
            if nnls(distinct, target, maxiter=30 * distinct.shape[1])[1] <= _KKT_TOLERANCE:
                continue
        yield each


def _propose_combination(columns: Matrix, vector: Floats) -> Floats:
    """Return the non-negative weights of the columns that leave the least sum of errors."""
    from scipy.optimize import linprog

    identity = sparse.eye_array(len(vector))
    with_errors = sparse.hstack([columns, identity, -identity])
    is_error = np.arange(with_errors.shape[1]) >= columns.shape[1]
    found = solve_on_one_thread(linprog, is_error, A_eq=with_errors, b_eq=vector)
    return np.asarray(
        found.x[~is_error].clip(min=0) if found.success else np.zeros(columns.shape[1])
    )
