"""Whether generators' published rows keep to what was offered."""

from collections.abc import Iterator, Mapping
from itertools import chain, groupby

import numpy as np

from clearing.documents.result import Commitment
from clearing.model.arrays import NONE, group_sum
from clearing.model.published import PublishedSales
from clearing.model.supplier import Charge, SupplierCheck
from clearing.offers.generators.fleet import Fleet
from clearing.offers.generators.lives import Clock, Life, Spell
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
    units_on, trip_price, unit_rows = np.zeros((3, len(slots)))
    for slot, row in rows.items():
        units_on[slot], trip_price[slot] = row.units_on, row.trip_price or 0.0
        unit_rows[slot] = len(row.by_unit)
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
        (
            f"offer {life.offer.id!r} of {life.offer.provider!r}: {problem}"
            for life in lives
            for problem in life.problems(slack_mw=2 * fleet.horizon.step_mw)
        ),
        # A ramp ties periods together, and only a solver could find the best plan.
        fleet.unsupported(dispatch, published, trip_price, ~fleet.is_ramped),
    )
    charges = [Charge(life.offer, life.fixed_cost(), life.offer.must_run) for life in lives]
    return SupplierCheck(dispatch if (response_mw >= 0).all() else None, problems, charges)


def _lives(fleet: Fleet, dispatch: Dispatch, rows: Mapping[int, Commitment]) -> Iterator[Life]:
    slots, horizon, (energy_mw, _) = fleet.slots, fleet.horizon, fleet.apart(dispatch.volume)
    # Where nothing joins its periods, all other periods are beside the point.
    clock = Clock(horizon.terms.periods if fleet.is_linked.any() else horizon.periods)
    for _, (first, *rest) in groupby(rows, key=slots.chain.__getitem__):
        spells = []
        for slot in (first, *rest):
            period, unit = horizon.periods[slots.period[slot]], slots.unit[slot]
            spells.append(Spell.in_period(period, int(dispatch.units_on[slot]), energy_mw[slot]))
            spells += map(
                Spell.idle, (rows[slot] if unit == NONE else rows[slot].by_unit[unit]).idling
            )
        yield Life(
            fleet.offers[slots.offer[first]],
            clock,
            int(fleet.units[first]),
            int(fleet.units_on_before[first]),
            sorted(spells, key=lambda spell: spell.start_s),
        )
