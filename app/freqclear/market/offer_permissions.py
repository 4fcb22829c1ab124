"""Offers that need a permission: they reduce a loss, force output, or say how their plant trips.

A generator's initial state can force output too. The unit is held on by the rest of its `min_up_h`,
or by an `initial_mw` that it cannot stop from. That needs no permission if a published result left
the unit on as this auction starts, and held it at least as much under the offer that was cleared.
So a provider cannot tighten a unit's limits once the unit has started.
"""

from bisect import bisect_left, insort
from collections.abc import Iterable, Iterator
from datetime import timedelta
from math import inf
from typing import NamedTuple

import sqlalchemy as sa

from clearing.caching import cached_property
from clearing.documents.base_offer import FieldProblems
from clearing.documents.energy_offers import GeneratorOffer, InitialUnit
from clearing.documents.offers import Offer
from clearing.documents.periods import to_microseconds
from clearing.documents.result import Award, Commitment
from clearing.documents.service_offers import LossReductionOffer
from clearing.documents.terms import Terms
from clearing.initial_states import FinalState
from freqclear.db.schema import cleared_periods, clearings, result_rows
from freqclear.market import auctions
from freqclear.market.order_book import OfferIndex, parse_offers
from freqclear.market.qualification import Qualification, is_permitted, quote_unlisted

# A clearing does not see what a start costs after its last period, so a start earns at most this.
LONGEST_HOLD_H = 168
# The earlier result's last period must start within this time of the auction.
_LONGEST_PERIOD = timedelta(days=31)
# Hours and MW that differ by less than this are the same, as decimals do not subtract exactly.
_TOLERANCE = 1e-7


class Permissions:
    """Checks one provider's offers against its permissions, in an auction with these terms."""

    def __init__(
        self, connection: sa.Connection, terms: Terms, provider: str, qualification: Qualification
    ) -> None:
        self._connection, self._terms = connection, terms
        self._provider, self._qualification = provider, qualification

    def find_missing(self, offer: Offer, *, by_operator: bool) -> FieldProblems:
        """Each field that needs a permission which the provider does not have."""
        losses, may_declare = self._qualification.losses, self._qualification.may_declare
        loss = offer.loss if isinstance(offer, LossReductionOffer) else None
        if loss is not None and not is_permitted(losses, loss, by_operator):
            message = f"the provider is not qualified to reduce {quote_unlisted(loss, losses)}"
            yield "loss", f"{message}; the operator can add it to its losses"
        for field, declaration in offer.declarations():
            if not is_permitted(may_declare, declaration, by_operator):
                message = "the provider is not qualified to declare this"
                yield field, f"{message}; the operator can add {declaration} to its may_declare"
        may_force_output = is_permitted(may_declare, "must_run", by_operator)
        if isinstance(offer, GeneratorOffer) and not may_force_output:
            for field, cause in self._initial_states.find_unearned_hold(offer):
                yield field, f"{cause}, and the provider is not qualified to declare must_run"

    @cached_property
    def _initial_states(self) -> "_InitialStates":
        return _InitialStates(self._connection, self._terms, self._provider)


class _Hold(NamedTuple):
    """What keeps one unit on. A field is 0 if it does not hold the unit."""

    up_h: float
    """The rest of its minimum up time."""
    falling_from_mw: float
    """An output that it must ramp down from before it can stop."""


class _InitialStates:
    """Compares the initial states of one provider's generators with published results."""

    def __init__(self, connection: sa.Connection, terms: Terms, provider: str) -> None:
        self._connection, self._provider = connection, provider
        self._first_period = min(terms.periods, key=lambda period: period.start.timestamp())

    def find_unearned_hold(self, offer: GeneratorOffer) -> FieldProblems:
        """The field that holds the offer's units on, and why no result accounts for that."""
        holds = self._list_holds(offer, offer.initial_units.elements())
        if not holds:
            return
        field, effect = "initial_mw", "it is too high to stop from, so it holds the unit on"
        if up_h := max(each.up_h for each in holds):
            field, effect = "initial_h", f"the rest of min_up_h holds the unit on for {up_h:g} h"
        excesses = [
            self._explain_excess(offer, holds, earlier, units)
            for earlier, units in self._read_final_states(offer.id)
        ]
        if not excesses:
            yield field, f"{effect}; no published result leaves it on as this auction starts"
        elif all(excesses):
            yield field, f"{effect}; {excesses[0]}"
        elif max(_hours_to_stop(offer, each) for each in holds) > LONGEST_HOLD_H:
            yield field, f"{effect}; no result earns a hold of over {LONGEST_HOLD_H} h"

    def _list_holds(self, offer: GeneratorOffer, units: Iterable[InitialUnit]) -> list[_Hold]:
        holds, stop_mw = [], self._max_stop_mw(offer)
        for unit in units:
            up_h, mw = offer.min_up_h - unit.for_h, unit.output_mw or 0.0
            hold = _Hold(
                up_h if up_h > _TOLERANCE else 0.0, mw if mw > stop_mw + _TOLERANCE else 0.0
            )
            if unit.is_on and any(hold):
                holds.append(hold)
        return holds

    def _prior_period_h(self, offer: GeneratorOffer) -> float:
        """The length of the period before the auction's first."""
        return offer.initial_period_h or self._first_period.hours

    def _max_stop_mw(self, offer: GeneratorOffer) -> float:
        """The highest initial output from which a unit can be off in the first period."""
        ramp_mw = offer.fall_mw_per_h * (self._prior_period_h(offer) + self._first_period.hours) / 2
        if offer.shut_down_mw is None:
            return max(offer.min_mw, ramp_mw)
        return min(offer.shut_down_mw, offer.min_mw + ramp_mw)

    def _explain_excess(
        self,
        offer: GeneratorOffer,
        holds: list[_Hold],
        earlier: GeneratorOffer,
        units: list[InitialUnit],
    ) -> str | None:
        """How the offer holds its units more than the earlier offer did, or None."""
        if offer.min_mw > earlier.min_mw:
            return f"its min_mw is above the {earlier.min_mw:g} that it was cleared with"
        if any(each.falling_from_mw for each in holds) and (
            offer.fall_mw_per_h < earlier.fall_mw_per_h
            or self._prior_period_h(offer) < self._prior_period_h(earlier) - _TOLERANCE
            or self._max_stop_mw(offer) < self._max_stop_mw(earlier)
        ):
            return "its ramp down, shut_down_mw or initial_period_h is tighter than the result's"
        if not _are_covered(holds, self._list_holds(earlier, units)):
            return "that is more than the result before this auction leaves it with"
        return None

    def _read_final_states(
        self, offer_id: str
    ) -> Iterator[tuple[GeneratorOffer, list[InitialUnit]]]:
        """The offer as each preceding result cleared it, with the state that it was left in."""
        rows = result_rows.c
        for auction, clearing_id in self._preceding_results:
            book = OfferIndex(self._connection, auction.id, self._provider)
            own = sa.select(rows.document).filter_by(
                clearing=clearing_id, provider=self._provider, offer=offer_id
            )
            energy = self._connection.scalars(own.filter_by(part="awards", kind="energy")).all()
            commitment = self._connection.scalars(own.filter_by(part="commitment")).all()
            for earlier in parse_offers(book.find("id", [offer_id]).values()):
                if isinstance(earlier, GeneratorOffer) and energy:  # An excluded offer has no rows.
                    final = FinalState(
                        auction.terms.periods,
                        map(Award.model_validate_json, energy),
                        map(Commitment.model_validate_json, commitment),
                        self._first_period.start.timestamp(),
                    )
                    # An offer may state the true length of that period, or leave it out.
                    length = {"initial_period_h": min(final.last_h, self._first_period.hours)}
                    yield earlier.model_copy(update=length), final.units_of(earlier)

    @cached_property
    def _preceding_results(self) -> list[tuple[auctions.Auction, str]]:
        """Auctions with an energy period that ends as this one starts, with their results' ids."""
        start, rows = self._first_period.start, result_rows.c
        since_us, until_us = map(to_microseconds, (start - _LONGEST_PERIOD, start))
        recent = sa.select(cleared_periods.c.auction).where(
            cleared_periods.c.start_us.between(since_us, until_us)
        )
        has_own_plant = sa.exists().where(
            rows.clearing == clearings.c.id,
            rows.part == "commitment",
            rows.provider == self._provider,
        )
        published = sa.select(clearings.c.auction, clearings.c.id).filter_by(**auctions.PUBLISHED)
        query = published.where(clearings.c.auction.in_(recent), has_own_plant)
        found = self._connection.execute(query.order_by(clearings.c.number.desc())).all()
        results = [(auctions.find_auction(self._connection, row.auction), row.id) for row in found]
        return [
            (auction, clearing_id)
            for auction, clearing_id in results
            if any(
                period.demand_mw is not None and period.end.timestamp() == start.timestamp()
                for period in auction.terms.periods
            )
        ]


def _hours_to_stop(offer: GeneratorOffer, hold: _Hold) -> float:
    above_mw = max(hold.falling_from_mw - offer.min_mw, 0.0)
    rate = offer.fall_mw_per_h
    return max(hold.up_h, above_mw and (above_mw / rate if rate else inf))


def _are_covered(claimed: list[_Hold], given: list[_Hold]) -> bool:
    """Whether each claimed hold can be paired with a given one that is as long and as high."""
    given, long_enough_mw = sorted(given), list[float]()
    for hold in sorted(claimed, reverse=True):
        while given and given[-1].up_h >= hold.up_h - _TOLERANCE:
            insort(long_enough_mw, given.pop().falling_from_mw)
        lowest = bisect_left(long_enough_mw, hold.falling_from_mw - _TOLERANCE)
        if lowest == len(long_enough_mw):
            return False
        del long_enough_mw[lowest]
    return True
