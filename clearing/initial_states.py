"""Carry generators and stores from one market's result into the next market's initial state."""

import logging
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from math import isclose
from typing import Any

from clearing.documents.energy_offers import (
    MAX_HOURS,
    EnergyOffer,
    GeneratorOffer,
    InitialUnit,
    StorageOffer,
)
from clearing.documents.market import Market
from clearing.documents.periods import Period
from clearing.documents.result import Award, Commitment, Result
from clearing.documents.upgrade import upgrade_result
from clearing.offers.commitment_check import CommitmentHistory, MarketClock, Spell

log = logging.getLogger("clearing")

_OfferKey = tuple[str, str]  # provider, offer

# A level within this fraction of a whole kWh differs from it only by the rounding of awards.
_LEVEL_TOLERANCE = 1e-8


def carry_state(market: Market, result: Result, next_market: Market) -> Market:
    """Return `next_market` with the initial states that the result leaves. See `clearing.carry`."""
    result = upgrade_result(market, result)
    first = min(next_market.periods, key=lambda period: period.start.timestamp())
    state = FinalState(market.periods, result.awards, result.commitment, first.start.timestamp())
    _require_same_periods(market, result)
    earlier = {(offer.provider, offer.id): offer for offer in market.offers}
    document = next_market.model_dump()
    for offer, fields in zip(next_market.offers, document["offers"], strict=True):
        before = earlier.get((offer.provider, offer.id))
        if isinstance(offer, GeneratorOffer) and isinstance(before, GeneratorOffer):
            fields |= _generator_fields(offer, state.units_of(before))
            # A ramp limit applies between the middles of two periods, so it needs both lengths.
            is_ramping = offer.has_ramp_limits and fields["initially_on"]
            needs_length = is_ramping and state.last_h != first.hours
            fields["initial_period_h"] = state.last_h if needs_length else None
        elif isinstance(offer, StorageOffer) and isinstance(before, StorageOffer):
            fields |= _storage_fields(offer, state.level_mwh(before))
    return Market.model_validate(document)


def _require_same_periods(market: Market, result: Result) -> None:
    """Compare times as well as ids, since another day may have the same ids."""
    starts = {row.period: row.start and row.start.timestamp() for row in result.prices}
    if starts != {period.id: period.start.timestamp() for period in market.periods}:
        raise ValueError("the result is not that of this market, as their periods differ")


def _generator_fields(offer: GeneratorOffer, units: list[InitialUnit]) -> dict[str, Any]:
    """Return the fields that state these units as a generator's initial state."""
    if len(units) != offer.units:
        raise ValueError(
            f"offer {offer.id!r} of {offer.provider!r} had {len(units)} units, not {offer.units}"
        )
    units.sort(key=lambda unit: not unit.is_on)
    # Its rating may have changed, and a cluster's equal shares are not exact.
    outputs_mw = [min(max(u.output_mw or 0, offer.min_mw), offer.max_mw) for u in units if u.is_on]
    return {
        "initially_on": len(outputs_mw) if offer.units > 1 else bool(outputs_mw),
        "initial_h": _one_if_equal([unit.for_h for unit in units]),
        "initial_mw": _one_if_equal(outputs_mw) if outputs_mw else None,
    }


def _one_if_equal(figures: list[float]) -> float | list[float]:
    return figures[0] if len(set(figures)) == 1 else figures


def _storage_fields(store: StorageOffer, level_mwh: float) -> dict[str, float]:
    """Fit a level to a store's new limits. A raised minimum gives way, so no energy is invented."""
    holds = f"store {store.id!r} of {store.provider!r} holds {level_mwh:,.12g} MWh"
    if level_mwh > store.energy_mwh:
        log.warning(f"{holds}, which is cut to its new energy_mwh of {store.energy_mwh:,.12g}.")
    elif level_mwh < store.min_mwh:
        log.warning(
            f"{holds}, so its min_mwh of {store.min_mwh:,.12g} is lowered to that for the whole "
            "next market. A final_mwh refills it by the end."
        )
    return {
        "initial_mwh": min(level_mwh, store.energy_mwh),
        "min_mwh": min(level_mwh, store.min_mwh),
    }


class FinalState:
    """The state of each generator and store at `until_s`, the POSIX time at which a period ends.

    `last_h` is that period's length. Later periods were only a look ahead, and are ignored.
    """

    def __init__(
        self,
        periods: Sequence[Period],
        awards: Iterable[Award],
        commitment: Iterable[Commitment],
        until_s: float,
    ) -> None:
        self._until_s, self._clock = until_s, MarketClock(periods)
        last = [spell for spell in self._clock.with_demand if spell.end_s == until_s]
        if not last:
            raise ValueError("the next market must start as one of this one's energy periods ends")
        self.last_h = last[0].hours
        self._periods = {period.id: period for period in periods}
        self._energy_mw: dict[_OfferKey, dict[str, float]] = defaultdict(dict)
        for row in awards:
            if row.kind == "energy":
                self._energy_mw[row.provider, row.offer][row.period] = row.volume
        self._commitment: dict[_OfferKey, list[Commitment]] = defaultdict(list)
        for each in commitment:
            self._commitment[each.provider, each.offer].append(each)

    def level_mwh(self, store: StorageOffer) -> float:
        """Return a store's state of charge."""
        given = ((self._periods[id], mw) for id, mw in self._energy_of(store).items())
        level_mwh = store.level_after(
            mw * period.hours for period, mw in given if period.end.timestamp() <= self._until_s
        )
        in_kwh = round(level_mwh, 3)
        return in_kwh if isclose(level_mwh, in_kwh, rel_tol=_LEVEL_TOLERANCE) else level_mwh

    def units_of(self, offer: GeneratorOffer) -> list[InitialUnit]:
        """Return whether each of a generator's units is on, for how long, and at what output."""
        energy_mw = self._energy_of(offer)
        # By the unit's number, or under None for a cluster whose units are not told apart.
        spells: dict[int | None, list[Spell]] = defaultdict(list)
        for row in self._commitment[offer.provider, offer.id]:
            period = self._periods[row.period]
            for number, unit in enumerate(row.by_unit):
                spells[number].append(Spell.in_period(period, unit.on, unit.energy_mw))
                spells[number] += map(Spell.idle, unit.idling)
            if not row.by_unit:
                output_mw = energy_mw.get(period.id, 0)
                spells[None].append(Spell.in_period(period, row.units_on, output_mw))
                spells[None] += map(Spell.idle, row.idling)
        units: list[InitialUnit] = []
        for which, own in spells.items():
            initial = offer.initial_units if which is None else Counter([offer.initial_unit(which)])
            units += self._final_units(CommitmentHistory(offer, self._clock, initial, sorted(own)))
        return units

    def _energy_of(self, offer: EnergyOffer) -> dict[str, float]:
        if not (energy_mw := self._energy_mw[offer.provider, offer.id]):
            raise ValueError(f"the result has no offer {offer.id!r} of {offer.provider!r}")
        return energy_mw

    def _final_units(self, history: CommitmentHistory) -> Iterable[InitialUnit]:
        last = [each for each in history.spells if each.end_s == self._until_s and each.units_on]
        each_mw = last[0].energy_mw / last[0].units_on if last else 0.0
        for is_on, since_s in history.transitions(self._until_s)[1].items():
            for time_s in since_s.elements():
                for_h = min((self._until_s - time_s) / 3600, MAX_HOURS)
                yield InitialUnit(is_on, for_h, each_mw * is_on)
