"""Prices: the duals of the convex problem."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from clearing.arrays import NONE, Floats
from clearing.book import Awards, Book
from clearing.documents.result import PeriodPrices, ResponsePrice, ResponseValue, round_price
from clearing.model.market import NOISE, Model
from clearing.model.program import Program
from clearing.model.units import TYPICAL_LOSS
from clearing.payments import Prices, TripPrice
from clearing.solve.linear import LinearSolver

# Where several prices support the awards, the lowest are those of a slightly smaller need.
_HAIR = 1e-6


def price(
    model: Model,
    linear: LinearSolver,
    fixed: Program,
    awards: Awards,
    shapes: Sequence[tuple[float, float]],
) -> Prices:
    """Each input is a fixed variable, whose reduced cost is what one more unit would cost."""
    book, program = model.book, fixed
    if book.terms.rules.pricing == "relaxed":
        # The relaxation of the offers as they were made, not of the search's tighter model.
        model = Model(book, tight=False)
        program, linear = model.program, LinearSolver(model.program, model.nadir)
    reduced_cost = _reduced_costs(model, linear, model.raising_losses(program, -_HAIR), awards)
    reduced_cost[abs(reduced_cost) < 1e-11] = 0.0
    limits, faults, weights = model.limits, book.faults, model.units.cost_weights(book)

    of_losses = np.maximum(reduced_cost[program.columns(limits.loss)], 0.0)
    of_losses /= weights[faults.period[limits.loss_fault]]
    rho, for_nadir = (
        np.maximum(-reduced_cost[program.columns(inertia)], 0.0) / weights[faults.period]
        for inertia in (limits.rocof_inertia, limits.nadir_inertia)
    )
    loss = np.bincount(limits.loss_fault, of_losses, len(faults))
    instant = loss - rho * limits.inertia_per_loss_s
    instant[instant <= 1e-12 * loss] = 0.0
    by_fault = [
        TripPrice(each[0], each[1], ResponseValue(instant=each[2], lost_per_s=each[3]))
        for each in zip(
            loss, rho + for_nadir, instant, for_nadir / limits.energy_per_inertia, strict=True
        )
    ]

    edges = np.searchsorted(faults.period, np.arange(len(book.periods) + 1)).tolist()
    rows = [
        _period_prices(book, index, by_fault[first:last])
        for index, (first, last) in enumerate(pairwise(edges))
    ]
    for index, cost in zip(limits.named, of_losses, strict=False):
        named = book.losses[index]
        rows[named.period].loss_reduction[named.name] = round_price(cost)
    if model.balance:
        for index, column in zip(
            book.energy_periods, program.columns(model.balance.demand), strict=True
        ):
            rows[index].energy = round_price(reduced_cost[column] / weights[index])
    for row in rows:
        _price_shapes(book, row, shapes)
    trips = zip(faults.slot.tolist(), by_fault, strict=True)
    return Prices(rows, {slot: each for slot, each in trips if slot != NONE})


def _reduced_costs(model: Model, linear: LinearSolver, program: Program, awards: Awards) -> Floats:
    if model.balance is None:
        return linear.solve(program).reduced_cost
    fleet, periods = model.book.fleet, model.book.energy_periods
    demand, surplus = map(program.columns, (model.balance.demand, model.balance.surplus))
    hair = _HAIR * np.maximum(program.lower[demand], TYPICAL_LOSS)
    program = program.fixing(demand, program.lower[demand] - hair)
    program = program.bounding(surplus, 0, program.upper[surplus] + 2 * hair)
    solution = linear.solve(program)

    # Where no output can fall, no price is the lowest. Take the nearest to the dearest that runs.
    is_stuck = (solution.x[surplus] > NOISE) & (awards.imbalance_mw[periods] >= 0)
    if not is_stuck.any():
        return solution.reduced_cost
    dearest = np.full(len(model.book.periods), -np.inf)
    running = fleet.is_offered & (awards.dispatch.energy_mw > 0)
    np.maximum.at(dearest, fleet.period[running], fleet.price[running])
    value = (np.nan_to_num(dearest, neginf=0.0) * model.units.cost_weights(model.book))[periods]
    stuck = surplus[is_stuck]
    program = program.pricing(stuck, -value[is_stuck]).bounding(stuck, 0, 2 * hair[is_stuck])
    return linear.solve(program).reduced_cost


def _period_prices(book: Book, index: int, by_fault: Sequence[TripPrice]) -> PeriodPrices:
    period = book.periods[index]
    # Faults that cost nothing are left out, or their number would tell of the offers.
    values = [each.response for each in by_fault if each.response.instant] or [by_fault[0].response]
    return PeriodPrices(
        period=period.id,
        inertia=round_price(sum(each.inertia for each in by_fault)),
        loss=round_price(sum(each.loss for each in by_fault)),
        loss_reduction=dict.fromkeys(sorted(period.losses_mw), 0.0),
        response=[],
        response_values=values,
    )


def _price_shapes(book: Book, row: PeriodPrices, shapes: Sequence[tuple[float, float]]) -> None:
    row.response = [
        ResponsePrice(delay_s=d, delivery_time_s=t, price=row.response_price(d, t))
        for d, t in shapes
    ]
    row.products = {
        name: row.response_price(shape.delay_s, shape.delivery_time_s)
        for name, shape in sorted(book.terms.products.items())
    }
