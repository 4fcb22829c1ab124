"""Whether the units that are on would rather give another output or response."""

from collections.abc import Iterator, Sequence

import numpy as np

from clearing.model.arrays import NONE, sum_by
from clearing.model.published import PublishedSales
from clearing.offers.generators.fleet import Fleet
from clearing.offers.generators.runs import RampLimit
from clearing.offers.moves import Moves
from clearing.offers.plant import Dispatch


def unsupported(
    fleet: Fleet,
    dispatch: Dispatch,
    published: PublishedSales,
    ramps: Sequence[Sequence[RampLimit]],
) -> Iterator[str]:
    """`ramps` has the limits that bind each chain."""
    if not published.should_support:
        return
    slots, ladders, on = fleet.slots, fleet.ladders, dispatch.units_on
    energy_mw, _ = fleet.apart(dispatch.volume)
    past_rung_mw = energy_mw[ladders.slot] - on[ladders.slot] * ladders.above_mw
    of_rungs = sum_by(ladders.slot, ladders.rise * (past_rung_mw > published.near_mw), len(slots))
    price = fleet.price + of_rungs
    # Of a split cluster's trip prices, only the sum is published.
    is_hidden = (slots.unit != NONE) & (fleet.apart(published.trip_price)[0] != 0)
    moves = Moves(fleet, dispatch, published, price, is_hidden=is_hidden)
    is_at_rung = (abs(past_rung_mw) <= published.near_mw) & (on[ladders.slot] > 0)
    moves.kinks(ladders.slot[is_at_rung], ladders.rise[is_at_rung])
    if fleet.is_ramped.any():
        _limit_ramps(fleet, dispatch, moves, ramps)
    yield from moves.problems()


def _limit_ramps(
    fleet: Fleet, dispatch: Dispatch, moves: Moves, ramps: Sequence[Sequence[RampLimit]]
) -> None:
    slots, reserves, ids = fleet.slots, fleet.reserves, [each.id for each in fleet.horizon.periods]
    offered = np.flatnonzero(slots.is_offered)
    places = zip(slots.chain[offered].tolist(), slots.period[offered].tolist(), strict=True)
    slot_of: dict[tuple[int, str | None], int] = {
        (chain, ids[at]): slot for (chain, at), slot in zip(places, offered.tolist(), strict=True)
    }
    terms = [
        slot_of.get((chain, period), NONE)
        for chain, limits in enumerate(ramps)
        for each in limits
        for period in (each.output_in, each.less_output_in, each.spinning_in)
    ]
    plus, less, with_reserve = np.array(terms, dtype=np.intp).reshape(-1, 3).T
    spinning = moves.response(reserves.is_spinning)
    moves.limit(moves.output[plus] - moves.output[less] + spinning[with_reserve], 0.0)

    # Output is not published in a gap, or perhaps before the market. Whatever it was, the unit
    # fell from it by at most one step, and its reserve is within a rise of it.
    spinning_mw = reserves.by_slot(fleet.apart(dispatch.volume)[1] * reserves.is_spinning)
    follows_unknown = fleet.is_ramped & (slots.is_first | ~slots.is_offered[slots.previous])
    most_mw = np.where(follows_unknown, fleet.rise.step_mw + fleet.fall.step_mw, np.inf)
    moves.limit(spinning, most_mw - spinning_mw)
