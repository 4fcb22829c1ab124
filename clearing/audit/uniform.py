"""Whether uniform prices are the least at which no winner loses.

They are the least if the winners that only just break even account for every price: the slope of
each aim must be a positive mix of those winners' slopes. Those are the Karush-Kuhn-Tucker
conditions, and least squares finds the mix.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse

from clearing.model.arrays import Floats, Indices, Mask, Matrix, components
from clearing.model.book import Book
from clearing.model.need import Levers
from clearing.model.published import NO_SLACK, PRICE_DIGITS, PRICE_DOUBT, PublishedSales
from clearing.model.sales import Awards
from clearing.model.stakes import stakes_of

# What a mix may leave unexplained, as a fraction of each lever's own size.
_UNEXPLAINED = 1e-5
# Least squares needs a dense matrix, so prices that more than this ties together go unchecked.
_MOST_ENTRIES = 20_000_000


def wrong_uniform_prices(
    book: Book,
    awards: list[Awards],
    levers: Sequence[Levers],
    sold: PublishedSales,
    *,
    admits_losses: bool,
) -> Iterator[str]:
    """A result may say that no prices would cover every winner. Its losses must be the least."""
    horizon, stakes = book.horizon, stakes_of(book, awards)
    profit = stakes.sold @ sold.price_before_bids - stakes.cost
    at_stake = abs(stakes.sold) @ abs(sold.price_before_bids) + abs(stakes.cost)
    loses = profit + stakes.for_rounding < -(PRICE_DIGITS * at_stake + sold.no_price * stakes.size)
    if loses.any() and not admits_losses:
        is_loser = np.isin(np.arange(len(book.sales)), stakes.sold[loses].indices)
        yield from sold.about(is_loser, "it loses money at these uniform prices")
        return

    rounding = 2 * (horizon.terms.rules.price_step or 0.0) + sold.no_price
    is_tight = profit <= PRICE_DOUBT * at_stake + rounding * stakes.size
    on_sales = sparse.vstack([each.on_sales for each in levers], format="csr")
    period = np.concatenate([each.period for each in levers])
    is_used = np.concatenate([each.is_used for each in levers])
    slack = np.concatenate([each.slack for each in levers])
    # A multiplier is per hour, so its row's slack counts for as long as its period lasts.
    slack = np.where(slack <= NO_SLACK * horizon.typical_loss_mw, 0, slack * horizon.hours[period])
    to_losers = (loses * stakes.weight / stakes.size) @ stakes.sold
    size = np.maximum(abs(on_sales) @ abs(stakes.chosen), horizon.step_mw)
    on_sales = sparse.csr_array(on_sales / size[:, None])
    held_by, helps_losers = (
        sparse.csr_array(on_sales @ stakes.sold[is_tight].T),
        on_sales @ to_losers,
    )
    matters = is_used & (np.diff(on_sales.indptr) > 0) | (helps_losers > 0)
    for own in _tied_together(held_by, matters):
        scale = (abs(on_sales[own]) @ abs(to_losers)).max() or 1.0
        slopes = -helps_losers[own] / scale, slack[own] / size[own], on_sales[own] @ stakes.chosen
        if not _is_least(held_by[own], is_used[own], slopes):
            name = horizon.periods[period[own[matters[own]][0]]].id
            yield f"period {name!r}: its uniform prices are not the least at which no winner loses"


def _tied_together(held_by: Matrix, matters: Mask) -> Iterator[Indices]:
    """The sets of levers that winners tie together, where any matters."""
    levers, entries = held_by.shape[0], held_by.tocoo()
    group = components(sum(held_by.shape), entries.row, levers + entries.col)[:levers]
    return (np.flatnonzero(group == each) for each in np.unique(group[matters]))


def _is_least(held_by: Matrix, is_used: Mask, slopes: Sequence[Floats]) -> bool:
    """Of each aim in turn, given those before it. A slope that is NaN may be any above 0."""
    winners = held_by[:, np.unique(held_by.indices)]
    if winners.shape[0] * sum(winners.shape) > _MOST_ENTRIES:
        return True
    each = np.eye(len(is_used))
    mix = np.hstack([winners.toarray(), each[:, ~is_used]])
    for slope in slopes:
        mix, known = np.hstack([mix, -each[:, np.isnan(slope)]]), np.nan_to_num(slope)
        if known.any() and not _is_mix(mix, known):
            return False
        mix = np.column_stack([mix, -known])
    return True


def _is_mix(columns: Floats, slope: Floats) -> bool:
    from scipy.optimize import nnls  # It is slow to import, and most markets never need it.

    lengths = np.linalg.norm(columns, axis=0)
    columns = np.unique(columns[:, lengths > 0] / lengths[lengths > 0], axis=1)
    left = (
        nnls(columns, slope, maxiter=30 * columns.shape[1])[1]
        if columns.size
        else np.linalg.norm(slope)
    )
    return bool(left <= _UNEXPLAINED * max(1.0, float(np.linalg.norm(slope))))
