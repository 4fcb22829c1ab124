"""From one market's result to the next market's initial state."""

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

Key = tuple[str, str]  # provider, offer

# A level within this fraction of a whole kWh differs from it only by the rounding of awards.
_LAST_DECIMALS = 1e-8


def carry_state(market: Market, result: Result, following: Market) -> Market:
    result = upgrade_result(market, result)
    first = min(following.periods, key=lambda period: period.start.timestamp())
    past = FinalState(market.periods, result.awards, result.commitment, first.start.timestamp())
    _require_same_periods(market, result)
    earlier = {(offer.provider, offer.id): offer for offer in market.offers}
    document = following.model_dump()
    for offer, fields in zip(following.offers, document["offers"], strict=True):
        before = earlier.get((offer.provider, offer.id))
        if isinstance(offer, GeneratorOffer) and isinstance(before, GeneratorOffer):
            fields |= _initial_fields(offer, past.units_of(before))
            is_ramping = offer.has_ramp_limits and fields["initially_on"]
            differs = is_ramping and past.last_h != first.hours
            fields["initial_period_h"] = past.last_h if differs else None
        elif isinstance(offer, StorageOffer) and isinstance(before, StorageOffer):
            fields |= _level_fields(offer, past.level_mwh(before))
    return Market.model_validate(document)


def _level_fields(store: StorageOffer, level_mwh: float) -> dict[str, float]:
    """A store is never credited with energy that it lacks, so a raised minimum gives way."""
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


def _require_same_periods(market: Market, result: Result) -> None:
    """Another day may have the same ids."""
    periods = {period.id: period for period in market.periods}
    if {row.period for row in result.prices} != periods.keys() or any(
        row.start.timestamp() != periods[row.period].start.timestamp() for row in result.prices
    ):
        raise ValueError("the result is not that of this market, as their periods differ")


class FinalState:
    """What a result did until the next market starts. Its later periods were a look ahead."""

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
        self._energy_mw: dict[Key, dict[str, float]] = defaultdict(dict)
        for row in awards:
            if row.kind == "energy":
                self._energy_mw[row.provider, row.offer][row.period] = row.volume
        self._commitment: dict[Key, list[Commitment]] = defaultdict(list)
        for each in commitment:
            self._commitment[each.provider, each.offer].append(each)

    def level_mwh(self, store: StorageOffer) -> float:
        given = ((self._periods[id], mw) for id, mw in self._energy_of(store).items())
        level_mwh = store.level_after(
            mw * period.hours for period, mw in given if period.end.timestamp() <= self._until_s
        )
        in_kwh = round(level_mwh, 3)
        return in_kwh if isclose(level_mwh, in_kwh, rel_tol=_LAST_DECIMALS) else level_mwh

    def units_of(self, offer: GeneratorOffer) -> list[InitialUnit]:
        energy_mw, rows = self._energy_of(offer), self._commitment[offer.provider, offer.id]
        chains: dict[int | None, list[Spell]] = defaultdict(list)
        for row in rows:
            period = self._periods[row.period]
            for number, unit in enumerate(row.by_unit):
                chains[number].append(Spell.in_period(period, unit.on, unit.energy_mw))
                chains[number] += map(Spell.idle, unit.idling)
            if not row.by_unit:
                chains[None].append(
                    Spell.in_period(period, row.units_on, energy_mw.get(period.id, 0))
                )
                chains[None] += map(Spell.idle, row.idling)
        units: list[InitialUnit] = []
        for which, spells in chains.items():
            initial = offer.initial_units if which is None else Counter([offer.initial_unit(which)])
            units += self._at_the_end(
                CommitmentHistory(offer, self._clock, initial, sorted(spells))
            )
        return units

    def _energy_of(self, offer: EnergyOffer) -> dict[str, float]:
        if not (energy_mw := self._energy_mw[offer.provider, offer.id]):
            raise ValueError(f"the result has no offer {offer.id!r} of {offer.provider!r}")
        return energy_mw

    def _at_the_end(self, life: CommitmentHistory) -> Iterable[InitialUnit]:
        last = [each for each in life.spells if each.end_s == self._until_s and each.units_on]
        each_mw = last[0].energy_mw / last[0].units_on if last else 0.0
        for is_on, since_s in life.transitions(self._until_s)[1].items():
            for time_s in since_s.elements():
                for_h = min((self._until_s - time_s) / 3600, MAX_HOURS)
                yield InitialUnit(is_on, for_h, each_mw * is_on)


def _initial_fields(offer: GeneratorOffer, units: list[InitialUnit]) -> dict[str, Any]:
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
