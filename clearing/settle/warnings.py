"""What is within the rules, and yet may leave the grid less secure than the result says."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from clearing.arrays import summing
from clearing.book import Awards, Book
from clearing.documents.result import Security

# A unit must be larger than the loss by this fraction, which rounding never is.
_LARGER = 1e-6


class LargeUnit(NamedTuple):
    provider: str
    offer: str
    period: str
    output_mw: float
    secured_mw: float


def large_units(book: Book, awards: Awards, security: Sequence[Security]) -> Iterator[LargeUnit]:
    """Generators that are no `credible_loss`, and of which one unit gives more than is secured."""
    fleet, dispatch = book.fleet, awards.dispatch
    output_mw = dispatch.energy_mw / np.maximum(dispatch.units_on, 1)
    largest_mw = np.zeros(len(book.periods))
    np.maximum.at(largest_mw, fleet.period, output_mw * fleet.is_credible)
    reduced_mw = summing(book.lots.loss, len(book.losses)) @ awards.volume
    for loss, cut_mw in zip(book.losses, reduced_mw.tolist(), strict=True):
        largest_mw[loss.period] = max(largest_mw[loss.period], loss.mw - cut_mw)
    secured_mw = (largest_mw - [row.shortfall_mw for row in security]).clip(min=0)[fleet.period]

    is_unsecured = fleet.is_generator & fleet.is_offered & ~fleet.is_credible
    for slot in np.flatnonzero(is_unsecured & (output_mw > secured_mw * (1 + _LARGER))):
        offer, period = fleet.offers[fleet.offer[slot]], book.periods[fleet.period[slot]]
        yield LargeUnit(offer.provider, offer.id, period.id, output_mw[slot], secured_mw[slot])


def warnings(units: Iterable[LargeUnit]) -> list[str]:
    """One for each offer, which tells of its worst period."""
    by_offer = defaultdict(list)
    for unit in units:
        by_offer[unit.provider, unit.offer].append(unit)
    return [_warning(by_offer[key]) for key in sorted(by_offer)]


def _warning(units: list[LargeUnit]) -> str:
    worst = max(units, key=lambda unit: unit.output_mw - unit.secured_mw)
    others = len({unit.period for unit in units}) - 1
    return (
        f"offer {worst.offer!r} of {worst.provider!r} runs a unit at {worst.output_mw:.6g} MW in "
        f"period {worst.period!r}, which is larger than the loss secured, {worst.secured_mw:.6g} MW"
        + (f", and likewise in {others} more of its periods" if others else "")
        + ". It is not a credible_loss, so its trip is not secured."
    )
