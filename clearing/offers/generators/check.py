"""Whether generators' published rows keep to what was offered, and suit the prices."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, groupby

import numpy as np

from clearing.documents.result import Commitment
from clearing.model.arrays import NONE, Floats, group_sum
from clearing.model.published import PublishedSales
from clearing.model.supplier import Charge, SupplierCheck
from clearing.offers.generators.fleet import Fleet
from clearing.offers.generators.lives import Clock, Life, Spell
from clearing.offers.generators.runs import RampLimit, ramp_limits
from clearing.offers.generators.support import unsupported
from clearing.offers.plant import Dispatch

# A split cluster's row is the sum of its units' to this fraction, as floating point allows.
_SAME_SUM = 1e-12


def check(fleet: Fleet, published: PublishedSales) -> SupplierCheck:
    slots = fleet.slots
    # Energy comes first among the sales, with one for each offered slot.
    rows = {
        slot: published.commitment[award.provider, award.offer, award.period]
        for slot, award in zip(fleet.selling[0].tolist(), published.rows, strict=False)
    }
    units_on, unit_rows = np.zeros((2, len(slots)))
    for slot, row in rows.items():
        units_on[slot], unit_rows[slot] = row.units_on, len(row.by_unit)
    is_wrong = unit_rows != fleet.each(lambda offer: offer.units) * (slots.unit != NONE)
    if found := list(
        fleet.about(published, is_wrong, "by_unit is for each unit of a ramped cluster")
    ):
        return SupplierCheck(None, found)

    on, (energy_mw, response_mw) = units_on.copy(), fleet.apart(published.volume)
    for slot in np.flatnonzero(slots.is_offered & (slots.unit != NONE)).tolist():
        unit = rows[slot].by_unit[slots.unit[slot]]
        on[slot], energy_mw[slot] = unit.on, unit.energy_mw
        own = response_mw[slice(*np.searchsorted(fleet.reserves.slot, [slot, slot + 1]))]
        stated_mw = [*(unit.responses_mw or [unit.response_mw]), *0 * own]
        own[:] = stated_mw[: len(own)]
    dispatch = fleet.dispatch(on, energy_mw, response_mw)
    lives = list(_lives(fleet, dispatch, rows))
    ramps = [
        [each for each in ramp_limits(life) if each.room_mw <= published.near_mw]
        if is_ramped
        else []
        for life, is_ramped in zip(lives, fleet.is_ramped[slots.is_first], strict=True)
    ]

    of_row = fleet.sales.row
    is_sum = np.isclose(
        group_sum(of_row, dispatch.volume), published.volume, rtol=_SAME_SUM, atol=0
    )
    is_sum &= group_sum(of_row, dispatch.on) == units_on[fleet.slot]
    problems = chain(
        published.about(~is_sum, "the volume is not that of the units that are on"),
        fleet.about(
            published, (on < fleet.least_on) | (on > fleet.most_on), "units_on is not as offered"
        ),
        fleet.broken_ratings(dispatch, published),
        _broken_lives(lives, ramps, fleet.horizon.step_mw),
        unsupported(fleet, dispatch, published, ramps),
    )
    charges = list(_charges(fleet, lives))
    with_gaps = fleet.dispatch(_with_idling(fleet, on, lives), energy_mw, response_mw)
    return SupplierCheck(with_gaps if (response_mw >= 0).all() else None, problems, charges)


def _with_idling(fleet: Fleet, on: Floats, lives: Sequence[Life]) -> Floats:
    """The units that are on between periods too, which uniform prices must pay for."""
    slots, on = fleet.slots, on.copy()
    middle_s = fleet.horizon.timeline.origin_s + (slots.start_s + slots.end_s) / 2
    for slot in np.flatnonzero(~slots.is_offered).tolist():
        spells = lives[slots.chain[slot]].spells
        begun = bisect_right(spells, middle_s[slot], key=lambda spell: spell.start_s)
        on[slot] = sum(s.units_on for s in spells[begun - 1 : begun] if middle_s[slot] < s.end_s)
    return on


def _broken_lives(
    lives: Sequence[Life], ramps: Sequence[Sequence[RampLimit]], step_mw: float
) -> Iterator[str]:
    for life, limits in zip(lives, ramps, strict=True):
        # Rounding may move each award by a step.
        slack_mw = (2 + len(life.offer.responses)) * step_mw
        of_ramps = dict.fromkeys(each.if_broken for each in limits if each.room_mw < -slack_mw)
        for problem in chain(life.problems(), of_ramps):
            yield f"offer {life.offer.id!r} of {life.offer.provider!r}: {problem}"


def _charges(fleet: Fleet, lives: Sequence[Life]) -> Iterator[Charge]:
    slots, forced = fleet.slots, defaultdict(list)
    forced_mw = fleet.ratings.forced_mw * slots.is_offered
    for slot in np.flatnonzero(fleet.least_on).tolist():
        times_s, on = (slots.start_s[slot], slots.end_s[slot]), int(fleet.least_on[slot])
        forced[slots.chain[slot]].append(Spell(*times_s, on, energy_mw=forced_mw[slot]))
    for index, life in enumerate(lives):
        forced_cost = life.forced_cost(forced[index])
        yield Charge(life.offer, forced_cost, is_forced=True)
        yield Charge(life.offer, life.cost() - forced_cost, is_forced=False)


def _lives(fleet: Fleet, dispatch: Dispatch, rows: Mapping[int, Commitment]) -> Iterator[Life]:
    """One for each chain."""
    slots, horizon, reserves = fleet.slots, fleet.horizon, fleet.reserves
    energy_mw, response_mw = fleet.apart(dispatch.volume)
    spinning_mw = reserves.by_slot(response_mw * reserves.is_spinning)
    won = np.column_stack([dispatch.units_on, energy_mw, spinning_mw]).tolist()
    # Where nothing joins its periods, all other periods are beside the point.
    clock = Clock(horizon.terms.periods if fleet.is_linked.any() else horizon.periods)
    for index, (first, *rest) in groupby(rows, key=slots.chain.__getitem__):
        unit, spells = slots.unit[first], []
        for slot in (first, *rest):
            spells.append(Spell.in_period(horizon.periods[slots.period[slot]], *won[slot]))
            spells += map(
                Spell.idle, (rows[slot] if unit == NONE else rows[slot].by_unit[unit]).idling
            )
        spells.sort(key=lambda spell: spell.start_s)
        yield Life(fleet.offers[slots.offer[first]], clock, fleet.initial[index], spells)
