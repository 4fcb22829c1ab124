"""The limits that ramps set on one unit's published output, in each run from a start to a stop."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from math import inf
from typing import NamedTuple

from clearing.offers.generators.lives import SAME_TIME_S, Life, Spell

_TOO_FAST = "the output changes faster than its ramp allows"
_AFTER_START = "the output after a start is more than its ramp or start_up_mw allows"
_BEFORE_STOP = "the output before a stop is more than its ramp or shut_down_mw allows"


class RampLimit(NamedTuple):
    """One period's output, less another's, plus the spinning reserve of one, could be this much
    more. It is broken if that is negative."""

    room_mw: float
    if_broken: str
    output_in: str | None
    less_output_in: str | None = None
    spinning_in: str | None = None


class _Edge(NamedTuple):
    """The limits of a unit as it starts, or as it stops."""

    min_mw: float
    mw_per_h: float
    stated_mw: float | None

    def limits_mw(self, spell: Spell, turn_s: float, beyond: Spell | None) -> tuple[float, float]:
        """In the period next to the turn: of its output, and of that with its spinning reserve."""
        if turn_s not in (spell.start_s, spell.end_s):
            return self.min_mw + self.mw_per_h * abs(spell.middle_s - turn_s) / 3600, inf
        ramp_mw = self.mw_per_h * (spell.hours + (beyond or spell).hours) / 2
        most_mw = max(self.min_mw, ramp_mw) if self.stated_mw is None else self.stated_mw
        return self.min_mw + ramp_mw, most_mw


def ramp_limits(life: Life) -> Iterator[RampLimit]:
    offer, clock, (unit,), spells = life.offer, life.clock, life.initial, life.spells
    if unit.is_on and unit.output_mw is not None:
        spells = [clock.before(offer, unit.output_mw), *spells]
    ending_at = {spell.end_s: spell for spell in spells if spell.period is not None}
    starting_at = {spell.start_s: spell for spell in ending_at.values()}
    rising = _Edge(offer.min_mw, offer.rise_mw_per_h, offer.start_up_mw)
    falling = _Edge(offer.min_mw, offer.fall_mw_per_h, offer.shut_down_mw)

    for run in _runs(spells):
        if not (periods := [spell for spell in run if spell.period is not None]):
            continue
        for a, b in pairwise(periods):
            hours, change_mw = (b.middle_s - a.middle_s) / 3600, b.energy_mw - a.energy_mw
            to_rise_mw = rising.mw_per_h * hours - change_mw - b.spinning_mw
            yield RampLimit(to_rise_mw, _TOO_FAST, b.period, a.period, spinning_in=b.period)
            yield RampLimit(falling.mw_per_h * hours + change_mw, _TOO_FAST, a.period, b.period)
        first, start_s, last, stop_s = periods[0], run[0].start_s, periods[-1], run[-1].end_s
        if not unit.is_on or start_s > clock.start_s + SAME_TIME_S:
            most_mw = min(rising.limits_mw(first, start_s, ending_at.get(start_s)))
            room_mw = most_mw - first.energy_mw - first.spinning_mw
            yield RampLimit(room_mw, _AFTER_START, first.period, spinning_in=first.period)
        if stop_s < clock.end_s:
            most_mw, with_reserve_mw = falling.limits_mw(last, stop_s, starting_at.get(stop_s))
            yield RampLimit(most_mw - last.energy_mw, _BEFORE_STOP, last.period)
            room_mw = with_reserve_mw - last.energy_mw - last.spinning_mw
            yield RampLimit(room_mw, _BEFORE_STOP, last.period, spinning_in=last.period)


def _runs(spells: Sequence[Spell]) -> list[list[Spell]]:
    """The spells from each start to its stop."""
    runs: list[list[Spell]] = []
    for spell in (each for each in spells if each.units_on):
        if not runs or spell.start_s > runs[-1][-1].end_s + SAME_TIME_S:
            runs.append([])
        runs[-1].append(spell)
    return runs
