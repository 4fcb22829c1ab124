"""Check that a result has exactly the rows that its market calls for."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from operator import attrgetter

import numpy as np

from clearing.documents.market import Market
from clearing.documents.result import Award, Result
from clearing.model.arrays import first_indices
from clearing.model.published import PublishedSales
from clearing.model.subproblem import Subproblem

RowKey = tuple[str, ...]

# A volume this close to a whole number of steps is one, as floats hold few decimals exactly.
_STEP_TOLERANCE = 1e-6


class AwardKeys:
    """A row's provider, offer, period and kind. An offer's several responses add which each is."""

    def __init__(self, market: Market) -> None:
        self._with_several = {
            (offer.provider, offer.id)
            for offer in market.offers
            if offer.needs_demand and len(offer.response_goods(market.products)) > 1
        }

    def of_rows(self, rows: Sequence[Award]) -> list[RowKey]:
        keys: list[RowKey] = list(map(attrgetter("provider", "offer", "period", "kind"), rows))
        for at in self._one_of_several(keys):
            keys[at] += (rows[at].product or str((rows[at].delay_s, rows[at].delivery_time_s)),)
        return keys

    def of_sales(self, subproblem: Subproblem) -> list[RowKey]:
        sales, periods = subproblem.sales, [period.id for period in subproblem.horizon.periods]
        offers = list(map(attrgetter("provider", "id"), sales.offers))
        columns = (each.tolist() for each in (sales.offer, sales.period, sales.good))
        keys: list[RowKey] = [
            offers[offer] + (periods[at], sales.goods[good].kind)
            for offer, at, good in zip(*columns, strict=True)
        ]
        for at in self._one_of_several(keys):
            keys[at] += (sales.product[at] or str(sales.goods[sales.good[at]].shape),)
        return keys

    def _one_of_several(self, keys: Sequence[RowKey]) -> list[int]:
        if not (offers := self._with_several):
            return []
        return [at for at, key in enumerate(keys) if key[-1] == "response" and key[:2] in offers]


def check_rows(
    market: Market,
    result: Result,
    found: Sequence[RowKey],
    subproblems: Sequence[Subproblem],
    keys: Sequence[Sequence[RowKey]],
) -> Iterator[str]:
    """`found` are the keys of the result's awards, and `keys` those of each book's sales."""
    awards: list[RowKey] = []
    commitment: list[RowKey] = []
    for subproblem, own in zip(subproblems, keys, strict=True):
        rows = first_indices(subproblem.sales.row)
        awards += (own[sale] for sale in rows.tolist())
        commitment += (
            own[sale][:-1] for sale in rows[subproblem.sales.has_commitment[rows]].tolist()
        )
    periods = [(period.id,) for period in market.periods]
    yield from _compare_keys("awards", found, awards)
    yield from _compare_keys(
        "commitment", ((r.provider, r.offer, r.period) for r in result.commitment), commitment
    )
    yield from _compare_keys("prices", ((row.period,) for row in result.prices), periods)
    yield from _compare_keys("security", ((row.period,) for row in result.security), periods)
    required = [
        (each.id, id) for each in market.requirements for (id,) in periods if each.holds_in(id)
    ]
    yield from _compare_keys(
        "requirements", ((r.id, r.period) for r in result.requirements), required
    )
    yield from _check_times(market, result)
    losses = {
        period.id: (period.losses_mw | period.demand_losses_mw).keys() for period in market.periods
    }
    for row in result.prices:
        if row.period in losses and row.loss_reduction.keys() != losses[row.period]:
            yield f"period {row.period!r}: the loss_reduction prices do not name its losses"
        if any(each.zones.keys() != set(market.zones) for each in (row, row.unrounded or row)):
            yield f"period {row.period!r}: its prices do not name the market's zones"
        if row.unrounded and row.unrounded.loss_reduction.keys() != row.loss_reduction.keys():
            yield f"period {row.period!r}: its unrounded prices do not name its losses"


def check_awards(subproblem: Subproblem, sold: PublishedSales) -> Iterator[str]:
    """What holds for an award of any kind."""
    rows = sold.rows
    shapes = [good.shape or (None, None) for good in subproblem.sales.goods]
    pairs = zip(rows, subproblem.sales.good.tolist(), strict=True)
    has_other_times = [(row.delay_s, row.delivery_time_s) != shapes[good] for row, good in pairs]
    yield from sold.problems_where(
        np.array(has_other_times), "its delay or delivery time is not the offer's"
    )
    named = zip(rows, subproblem.sales.product, strict=True)
    has_other_name = [row.product != name for row, name in named]
    yield from sold.problems_where(np.array(has_other_name), "its product is not the offer's")
    zones = [offer.zone for offer in subproblem.sales.offers]
    has_other_zone = [
        row.zone != zones[at] for row, at in zip(rows, subproblem.sales.offer.tolist(), strict=True)
    ]
    yield from sold.problems_where(np.array(has_other_zone), "its zone is not the offer's")
    steps = subproblem.horizon.volume_steps(subproblem.sales.goods)[subproblem.sales.good]
    in_steps = sold.volume / np.where(steps > 0, steps, np.inf)
    is_broken = abs(in_steps - np.round(in_steps)) > _STEP_TOLERANCE
    yield from sold.problems_where(is_broken, "its volume is no multiple of volume_step_mw")


def _check_times(market: Market, result: Result) -> Iterator[str]:
    true = {(period.id, period.start, period.end) for period in market.periods}
    parts = result.awards, result.prices, result.security, result.commitment, result.requirements
    stated = {(row.period, row.start, row.end) for part in parts for row in part}
    wrong = {name for name, *_ in stated - true} & {period.id for period in market.periods}
    yield from (f"period {name!r}: a row has another start or end" for name in sorted(wrong))


def _compare_keys(part: str, found: Iterable[RowKey], expected: Iterable[RowKey]) -> Iterator[str]:
    have, want = Counter(found), Counter(expected)
    if have.items() == want.items():
        return
    yield from (f"{part}: there is no row for {_format_key(key)}" for key in want - have)
    yield from (
        f"{part}: the row for {_format_key(key)} should not be there" for key in have - want
    )


def _format_key(key: RowKey) -> str:
    return " / ".join(map(repr, key))
