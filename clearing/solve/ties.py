"""Equal offers share pro rata. A solver would give it all to whichever came first."""

from collections.abc import Hashable

import numpy as np

from clearing.arrays import NONE, Floats, Mask, count, numbered, summing
from clearing.book import Book, Product
from clearing.fleet import Dispatch


def shared_pro_rata(
    book: Book, volume: Floats, is_on: Mask, dispatch: Dispatch
) -> tuple[Floats, Dispatch]:
    lots, fleet, on = book.lots, book.fleet, np.round(dispatch.units_on)
    # Moving what a store, a ramp or a credible loss gives would move more than itself.
    is_plain = fleet.is_offered & ~fleet.is_storage & ~fleet.is_credible
    energy_mw = _shared(
        _keys(is_plain & ~fleet.is_ramped, fleet.period, fleet.price),
        dispatch.energy_mw,
        on * fleet.min_mw,
        on * fleet.max_mw - dispatch.response_mw,
    )

    responses = np.full(len(fleet), Product.response), fleet.shape, np.full(len(fleet), NONE)
    of_plant = _keys(
        is_plain & (fleet.shape != NONE), fleet.period, *responses, fleet.response_price
    )
    headroom_mw = np.minimum(on * fleet.response_mw, on * fleet.max_mw - energy_mw)
    shared = _shared(
        _lot_keys(book, is_on) + of_plant,
        np.append(volume, dispatch.response_mw),
        np.pad(lots.least, (0, len(fleet))),
        np.append(lots.most, headroom_mw),
    )
    return shared[: len(lots)], Dispatch(on, energy_mw, shared[len(lots) :])


def _keys(chosen: Mask, *terms: np.ndarray) -> list[Hashable | None]:
    """What makes the chosen entries equal. The others tie with nothing."""
    keys: list[Hashable | None] = [None] * len(chosen)
    rows = np.array([term[chosen] for term in terms]).T.tolist()
    for index, row in zip(np.flatnonzero(chosen).tolist(), rows, strict=True):
        keys[index] = tuple(row)
    return keys


def _lot_keys(book: Book, is_on: Mask) -> list[Hashable | None]:
    lots = book.lots
    chosen = is_on & ~lots.is_sharing & (lots.most > lots.least)
    keys = _keys(chosen, lots.period, lots.product, lots.shape, lots.loss, lots.price)
    # A block is equal only to a block of the same periods.
    in_blocks = np.flatnonzero(chosen & (np.bincount(lots.decision)[lots.decision] > 1))
    for block in np.split(in_blocks, np.flatnonzero(np.diff(lots.decision[in_blocks])) + 1):
        periods = tuple(lots.period[block].tolist())
        for lot in block.tolist():
            keys[lot] = (periods, keys[lot])
    return keys


def _shared(keys: list[Hashable | None], volume: Floats, least: Floats, most: Floats) -> Floats:
    """Give equal entries the same fraction of their maximum, or their minimum if that is more."""
    tie = numbered(keys)
    chosen = np.flatnonzero((tie != NONE) & (most > least))
    tie, least, most = tie[chosen], least[chosen], most[chosen]
    by_tie = summing(tie, count(tie))
    total = by_tie @ volume[chosen]
    # Those held at their minimum leave less for the rest, which may bring more down to theirs.
    at_least = np.zeros(len(chosen), dtype=bool)
    while True:
        rest, room = total - by_tie @ (least * at_least), by_tie @ (most * ~at_least)
        share = most * np.divide(rest.clip(0, room), room, out=0 * rest, where=room > 0)[tie]
        if not (share < least)[~at_least].any():
            break
        at_least |= share < least
    shared = volume.copy()
    shared[chosen] = np.where(at_least, least, share)
    return shared
