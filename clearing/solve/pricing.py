"""Prices: the duals of the convex problem."""

from collections.abc import Sequence

import numpy as np

from clearing.documents.result import PeriodPrices, ResponsePrice, ResponseValue, round_price
from clearing.model.market import Model
from clearing.model.program import Program
from clearing.solve.linear import LinearSolver

# Where several prices support the awards, the lowest are those of a slightly smaller loss.
_SMALLER = 1 - 1e-6


def price(
    model: Model, linear: LinearSolver, fixed: Program, shapes: Sequence[tuple[float, float]]
) -> list[PeriodPrices]:
    book, program = model.book, fixed
    if book.terms.rules.pricing == "relaxed":
        # The relaxation of the offers as they were made, not of the search's tighter model.
        model = Model(book, tight=False)
        program, linear = model.program, LinearSolver(model.program, model.nadir)
    limits = model.limits
    reduced_cost = linear.solve(model.scaling_losses(program, _SMALLER)).reduced_cost
    reduced_cost[abs(reduced_cost) < 1e-11] = 0.0
    weights = model.units.cost_weights(book)

    # Each input is a fixed variable, whose reduced cost is what one more unit of it would cost.
    rho, nadir_inertia = (
        np.maximum(-reduced_cost[program.columns(inertia)], 0.0) / weights
        for inertia in (limits.rocof_inertia, limits.nadir_inertia)
    )
    loss_costs = np.zeros(len(book.losses))
    loss_costs[limits.losses] = np.maximum(reduced_cost[program.columns(limits.loss)], 0.0)
    reductions: list[dict[str, float]] = [{} for _ in book.periods]
    for loss, cost in zip(book.losses, loss_costs, strict=True):
        reductions[loss.period][loss.name] = cost / weights[loss.period]

    prices = []
    for index, period in enumerate(book.periods):
        loss_price = sum(reductions[index].values())
        instant = loss_price - rho[index] * limits.inertia_per_loss_s
        value = ResponseValue(
            instant=instant if instant > 1e-12 * loss_price else 0.0,
            lost_per_s=nadir_inertia[index] / limits.energy_per_inertia,
        )
        row = PeriodPrices(
            period=period.id,
            inertia=round_price(rho[index] + nadir_inertia[index]),
            loss=round_price(loss_price),
            loss_reduction={name: round_price(p) for name, p in reductions[index].items()},
            response=[],
            response_values=[value],
        )
        row.response = [
            ResponsePrice(delay_s=d, delivery_time_s=t, price=row.response_price(d, t))
            for d, t in shapes
        ]
        row.products = {
            name: row.response_price(shape.delay_s, shape.delivery_time_s)
            for name, shape in sorted(book.terms.products.items())
        }
        prices.append(row)
    return prices
