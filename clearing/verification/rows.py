"""Check that a result has exactly the rows that its market calls for."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain

import numpy as np

from clearing.documents.market import Market
from clearing.documents.result import Result
from clearing.model.arrays import Indices, Objects, as_objects, first_indices
from clearing.model.published_result import PublishedSales
from clearing.model.subproblem import Subproblem

RowKey = tuple[str, ...]

_KEY_FIELDS = "provider", "offer", "period", "kind"
# A volume this close to a whole number of steps is one, as decimals are inexact in binary.
_STEP_TOLERANCE = 1e-6


class AwardMatch:
    """Matches a result's awards to each subproblem's sales.

    The key is (provider, offer, period, kind), so a cluster's units share one. Where an offer has
    several responses, their keys end with the product or the times as well.
    """

    def __init__(self, awards: Mapping[str, Objects], subproblems: Sequence[Subproblem]) -> None:
        self.awards, self._subproblems = awards, subproblems
        self._with_several_responses = {
            (offer.provider, offer.id)
            for subproblem in subproblems
            for offer in subproblem.sales.offers.distinct_templates[0]
            if offer.needs_demand and offer.has_several_responses
        }
        self.found = self._keys(awards)
        self.expected = [self._keys(self._expected_fields(each)) for each in subproblems]
        """For each subproblem, the key of each of `Sales.row`."""
        self._index_of = dict(zip(self.found, range(len(self.found)), strict=True))

    def problems(self) -> Iterator[str]:
        expected = list(chain.from_iterable(self.expected))
        is_as_long = len(expected) == len(self.found) == len(self._index_of)
        if not (is_as_long and self._index_of.keys() == set(expected)):
            yield from _compare_keys("awards", self.found, expected)

    def rows_of_sales(self) -> Iterator[Indices]:
        """Yield for each subproblem the index of each sale's award. There must be no problems."""
        for subproblem, keys in zip(self._subproblems, self.expected, strict=True):
            index = np.fromiter(map(self._index_of.__getitem__, keys), np.intp, len(keys))
            yield index[subproblem.sales.row]

    def expected_commitment(self) -> Iterator[RowKey]:
        for subproblem, keys in zip(self._subproblems, self.expected, strict=True):
            sales = subproblem.sales
            yield from (keys[row][:-1] for row in np.unique(sales.row[sales.has_commitment]))

    def _keys(self, fields: Mapping[str, Objects]) -> list[RowKey]:
        keys: list[RowKey] = list(zip(*(fields[x].tolist() for x in _KEY_FIELDS), strict=True))
        for at, key in enumerate(keys if self._with_several_responses else ()):
            if key[-1] == "response" and key[:2] in self._with_several_responses:
                times = fields["delay_s"][at], fields["delivery_time_s"][at]
                keys[at] += (fields["product"][at] or str(times),)
        return keys

    def _expected_fields(self, subproblem: Subproblem) -> dict[str, Objects]:
        first = first_indices(subproblem.sales.row)
        return {name: each[first] for name, each in _stated_by_offers(subproblem).items()}


def _stated_by_offers(subproblem: Subproblem) -> dict[str, Objects]:
    """Return the fields of each sale's award that follow from its offer alone."""
    sales, offers = subproblem.sales, subproblem.sales.offers
    times = [good.shape or (None, None) for good in sales.goods]
    return {
        "provider": offers.provider[sales.offer],
        "offer": offers.id[sales.offer],
        "period": as_objects([period.id for period in subproblem.horizon.periods])[sales.period],
        "kind": as_objects([good.kind for good in sales.goods])[sales.good],
        "delay_s": as_objects([delay_s for delay_s, _ in times])[sales.good],
        "delivery_time_s": as_objects([ramp_s for _, ramp_s in times])[sales.good],
        "product": sales.product,
        "zone": offers.zone[sales.offer],
        "counted_share": sales.counted_share.astype(object),
    }


def check_rows(market: Market, result: Result, match: AwardMatch) -> Iterator[str]:
    """Check that no row or named price is missing or extra, and that each row has its times."""
    periods = [(period.id,) for period in market.periods]
    ids = [period.id for period in market.periods]
    requirements = [
        (each.id, id) for each in market.requirements for id in {*(each.periods or ids)}
    ]
    yield from match.problems()
    found = ((row.provider, row.offer, row.period) for row in result.commitment)
    yield from _compare_keys("commitment", found, match.expected_commitment())
    yield from _compare_keys("prices", ((row.period,) for row in result.prices), periods)
    yield from _compare_keys("security", ((row.period,) for row in result.security), periods)
    outcomes = ((row.id, row.period) for row in result.requirements)
    yield from _compare_keys("requirements", outcomes, requirements)
    yield from _check_times(market, result, match.awards)
    yield from _check_price_names(market, result)


def _compare_keys(part: str, found: Iterable[RowKey], expected: Iterable[RowKey]) -> Iterator[str]:
    have, want = Counter(found), Counter(expected)
    if have.items() == want.items():  # This is far quicker than the subtractions.
        return
    for key in want - have:
        yield f"{part}: there is no row for {' / '.join(map(repr, key))}"
    for key in have - want:
        yield f"{part}: the row for {' / '.join(map(repr, key))} should not be there"


def _check_times(market: Market, result: Result, awards: Mapping[str, Objects]) -> Iterator[str]:
    true = {(period.id, period.start, period.end) for period in market.periods}
    parts = result.prices, result.security, result.commitment, result.requirements
    stated = {(row.period, row.start, row.end) for part in parts for row in part}
    stated.update(zip(*(awards[name].tolist() for name in ("period", "start", "end")), strict=True))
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
    """Check that each award has its offer's times, product, zone and share, in whole steps."""
    sales, stated = subproblem.sales, _stated_by_offers(subproblem)
    for fields, message in (
        (("delay_s", "delivery_time_s"), "its delay or delivery time is not the offer's"),
        (("product",), "its product is not the offer's"),
        (("zone",), "its zone is not the offer's"),
        (("counted_share",), "its counted_share is not the offer's"),
    ):
        differs = np.any([sold.column(name) != stated[name] for name in fields], axis=0)
        yield from sold.problems_where(differs, message)
    step = subproblem.horizon.volume_steps(sales.goods)[sales.good]
    in_steps = sold.volume / np.where(step > 0, step, np.inf)
    is_fractional = abs(in_steps - np.round(in_steps)) > _STEP_TOLERANCE
    yield from sold.problems_where(is_fractional, "its volume is no multiple of volume_step_mw")
