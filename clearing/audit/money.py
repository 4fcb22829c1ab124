"""The cost and the make-whole amounts, from the documents and by no code of settlement."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from math import fsum, isclose

from clearing.documents.market import Market
from clearing.documents.offers import GeneratorOffer, Offer, RenewableOffer, ServiceOffer
from clearing.documents.result import Award, Result

Key = tuple[str, str]  # provider, offer
_Lot = tuple[Key, str | None]  # an offer in a period, or a block in all of its periods

# Prices have nine digits, so a loss this small, as a fraction of the sums at stake, may go unpaid.
_NOISE = 5e-8


@dataclass
class _Ledger:
    """Payments count as gains, and offered costs as losses."""

    amounts: list[float] = field(default_factory=list)
    forced: list[float] = field(default_factory=list)  # those that `must_run` brings about

    @property
    def owed(self) -> float:
        return max(0.0, min(0.0, fsum(self.forced)) - fsum(self.amounts))


def wrong_money(market: Market, result: Result, fixed_costs: Mapping[Key, float]) -> Iterator[str]:
    """`fixed_costs` are each generator's no-load and start costs."""
    offers = {(offer.provider, offer.id): offer for offer in market.offers}
    hours = {period.id: period.hours for period in market.periods}
    for row in result.awards:
        due = row.volume * row.price * hours[row.period]
        if not isclose(row.payment, due, rel_tol=1e-11, abs_tol=1e-12):
            yield (
                f"offer {row.offer!r} of {row.provider!r} in period {row.period!r}: "
                f"payment is {row.payment:.12g}, but volume x price x hours is {due:.12g}"
            )

    won = [(row, offers[row.provider, row.offer]) for row in result.awards if row.volume]
    costs = [_offered_price(row, offer) * row.volume * hours[row.period] for row, offer in won]
    cost, gross = (fsum(map(sign, [*costs, *fixed_costs.values()])) for sign in (float, abs))
    if not abs(result.cost - cost) <= 1e-9 * gross + 1e-12:
        yield f"cost is {result.cost:.12g}, but the awards cost {cost:.12g}"

    ledgers: dict[_Lot, _Ledger] = defaultdict(_Ledger)
    head_of = _heads(won, offers)
    for (row, offer), row_cost in zip(won, costs, strict=True):
        ledgers[head_of[_lot(offer, row.period)]].amounts += [row.payment, -row_cost]
    for key, fixed_cost in fixed_costs.items():
        ledgers[key, None].amounts.append(-fixed_cost)
        if isinstance(offer := offers[key], GeneratorOffer) and offer.must_run:
            ledgers[key, None].forced.append(-fixed_cost)
    for row, offer in won:
        if isinstance(offer, GeneratorOffer) and offer.must_run:
            ledger = ledgers[_lot(offer, row.period)]
            ledger.forced.append(_forced_profit(row, offer, hours[row.period]))
    yield from _wrong_make_whole(result, ledgers)


def _offered_price(row: Award, offer: Offer) -> float:
    if isinstance(offer, ServiceOffer):
        return offer.price
    if row.kind == "energy":
        return offer.price if row.volume > 0 else 0.0
    response = None if isinstance(offer, RenewableOffer) else offer.response
    return response.price if response and row.kind == "response" else 0.0


def _forced_profit(row: Award, offer: GeneratorOffer, hours: float) -> float:
    if row.kind == "energy":
        return offer.units * offer.min_mw * (row.price - offer.price) * hours
    return row.payment if row.kind == "inertia" else 0.0


def _lot(offer: Offer, period: str) -> _Lot:
    by_period = isinstance(offer, ServiceOffer) and not offer.block
    return (offer.provider, offer.id), period if by_period else None


def _heads(won: Iterable[tuple[Award, Offer]], offers: Mapping[Key, Offer]) -> dict[_Lot, _Lot]:
    """For each winning lot, the lot of its topmost parent that stands for its whole family."""
    neighbours: dict[_Lot, list[_Lot]] = defaultdict(list)
    topmost, others = [], []
    for row, offer in won:
        lot = _lot(offer, row.period)
        if isinstance(offer, ServiceOffer) and offer.parent is not None:
            parent = _lot(offers[offer.provider, offer.parent], row.period)
            neighbours[lot].append(parent)
            neighbours[parent].append(lot)
            others.append(lot)
        else:
            topmost.append(lot)
    head_of: dict[_Lot, _Lot] = {}
    for head in topmost + others:  # A child is left over only if it won without its parent.
        pending = [head]
        while pending:
            if (lot := pending.pop()) not in head_of:
                head_of[lot] = head
                pending += neighbours.get(lot, ())
    return head_of


def _wrong_make_whole(result: Result, ledgers: Mapping[_Lot, _Ledger]) -> Iterator[str]:
    owed: dict[Key, float] = defaultdict(float)
    at_stake: dict[Key, float] = defaultdict(float)
    for (key, _), ledger in ledgers.items():
        owed[key] += ledger.owed
        at_stake[key] += fsum(map(abs, ledger.amounts))
    published = {(row.provider, row.offer): row.amount for row in result.make_whole}
    if len(published) < len(result.make_whole):
        yield "make_whole: an offer has more than one row"
    for key in sorted(owed.keys() | published.keys()):
        if not abs(owed[key] - published.get(key, 0.0)) <= _NOISE * at_stake[key] + 1e-12:
            yield (
                f"offer {key[1]!r} of {key[0]!r}: make_whole is {published.get(key, 0):.9g}, "
                f"but it is owed {owed[key]:.9g}"
            )
