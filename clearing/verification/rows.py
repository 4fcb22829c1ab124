"""Check that a result has exactly the rows that its market calls for."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from operator import attrgetter, ne

import numpy as np

from clearing.documents.market import Market
from clearing.documents.result import Award, Result
from clearing.model.arrays import first_indices
from clearing.model.published_result import PublishedSales
from clearing.model.subproblem import Subproblem

RowKey = tuple[str, ...]

# A volume this close to a whole number of steps is one, as decimals are inexact in binary.
_STEP_TOLERANCE = 1e-6


class AwardKeys:
    """The keys that match a result's awards to each subproblem's sales.

    A key is (provider, offer, period, kind), so a cluster's units share one. Where an offer has
    several responses, their keys end with the product or the times as well.
    """

    def __init__(self, market: Market, result: Result, subproblems: Sequence[Subproblem]) -> None:
        self._multi_response_offers = {
            (offer.provider, offer.id)
            for offer in market.offers
            if offer.needs_demand and len(offer.response_goods(market.products)) > 1
        }
        self.of_awards = self._award_keys(result.awards)
        self.of_sales = list(map(self._sale_keys, subproblems))

    def _award_keys(self, rows: Sequence[Award]) -> list[RowKey]:
        keys: list[RowKey] = list(map(attrgetter("provider", "offer", "period", "kind"), rows))
        for at in self._find_ambiguous(keys):
            keys[at] += (rows[at].product or str((rows[at].delay_s, rows[at].delivery_time_s)),)
        return keys

    def _sale_keys(self, subproblem: Subproblem) -> list[RowKey]:
        sales, periods = subproblem.sales, [period.id for period in subproblem.horizon.periods]
        offers = list(map(attrgetter("provider", "id"), sales.offers))
        columns = (each.tolist() for each in (sales.offer, sales.period, sales.good))
        keys: list[RowKey] = [
            offers[offer] + (periods[at], sales.goods[good].kind)
            for offer, at, good in zip(*columns, strict=True)
        ]
        for at in self._find_ambiguous(keys):
            keys[at] += (sales.product[at] or str(sales.goods[sales.good[at]].shape),)
        return keys

    def _find_ambiguous(self, keys: Sequence[RowKey]) -> list[int]:
        if not (offers := self._multi_response_offers):
            return []
        return [at for at, key in enumerate(keys) if key[-1] == "response" and key[:2] in offers]


def check_rows(
    market: Market, result: Result, subproblems: Sequence[Subproblem], keys: AwardKeys
) -> Iterator[str]:
    """Check that no row or named price is missing or extra, and that each row has its times."""
    awards: list[RowKey] = []
    commitment: list[RowKey] = []
    for subproblem, sale_keys in zip(subproblems, keys.of_sales, strict=True):
        first = first_indices(subproblem.sales.row)
        committed = first[subproblem.sales.has_commitment[first]]
        awards += (sale_keys[sale] for sale in first.tolist())
        commitment += (sale_keys[sale][:-1] for sale in committed.tolist())
    periods = [(period.id,) for period in market.periods]
    ids = [period.id for period in market.periods]
    requirements = [
        (each.id, id) for each in market.requirements for id in {*(each.periods or ids)}
    ]
    yield from _compare_keys("awards", keys.of_awards, awards)
    found = ((row.provider, row.offer, row.period) for row in result.commitment)
    yield from _compare_keys("commitment", found, commitment)
    yield from _compare_keys("prices", ((row.period,) for row in result.prices), periods)
    yield from _compare_keys("security", ((row.period,) for row in result.security), periods)
    outcomes = ((row.id, row.period) for row in result.requirements)
    yield from _compare_keys("requirements", outcomes, requirements)
    yield from _check_times(market, result)
    yield from _check_price_names(market, result)


def _compare_keys(part: str, found: Iterable[RowKey], expected: Iterable[RowKey]) -> Iterator[str]:
    have, want = Counter(found), Counter(expected)
    if have.items() == want.items():  # This is far quicker than the subtractions.
        return
    for key in want - have:
        yield f"{part}: there is no row for {' / '.join(map(repr, key))}"
    for key in have - want:
        yield f"{part}: the row for {' / '.join(map(repr, key))} should not be there"


def _check_times(market: Market, result: Result) -> Iterator[str]:
    true = {(period.id, period.start, period.end) for period in market.periods}
    parts = result.awards, result.prices, result.security, result.commitment, result.requirements
    stated = {(row.period, row.start, row.end) for part in parts for row in part}
    wrong = {name for name, *_ in stated - true} & {period.id for period in market.periods}
    yield from (f"period {name!r}: a row has another start or end" for name in sorted(wrong))


def _check_price_names(market: Market, result: Result) -> Iterator[str]:
    losses = {period.id: set(period.loss_names) for period in market.periods}
    for row in result.prices:
        if row.period in losses and row.loss_reduction.keys() != losses[row.period]:
            yield f"period {row.period!r}: the loss_reduction prices do not name its losses"
        if any(each.zones.keys() != set(market.zones) for each in (row, row.unrounded or row)):
            yield f"period {row.period!r}: its prices do not name the market's zones"
        if row.unrounded and row.unrounded.loss_reduction.keys() != row.loss_reduction.keys():
            yield f"period {row.period!r}: its unrounded prices do not name its losses"


def check_awards(subproblem: Subproblem, sold: PublishedSales) -> Iterator[str]:
    """Check that each award has its offer's times, product and zone, and is in whole steps."""
    sales, rows = subproblem.sales, sold.rows
    shapes = [good.shape or (None, None) for good in sales.goods]
    zones = [offer.zone for offer in sales.offers]
    for fields, expected, message in (
        (
            ("delay_s", "delivery_time_s"),
            map(shapes.__getitem__, sales.good.tolist()),
            "its delay or delivery time is not the offer's",
        ),
        (("product",), sales.product, "its product is not the offer's"),
        (("zone",), map(zones.__getitem__, sales.offer.tolist()), "its zone is not the offer's"),
    ):
        differs = list(map(ne, map(attrgetter(*fields), rows), expected))
        yield from sold.problems_where(np.array(differs), message)
    step = subproblem.horizon.volume_steps(sales.goods)[sales.good]
    in_steps = sold.volume / np.where(step > 0, step, np.inf)
    is_fractional = abs(in_steps - np.round(in_steps)) > _STEP_TOLERANCE
    yield from sold.problems_where(is_fractional, "its volume is no multiple of volume_step_mw")
