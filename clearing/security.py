"""The closed-form check of a book's awards."""

from collections import defaultdict
from collections.abc import Iterator
from fractions import Fraction
from functools import partial
from itertools import chain
from math import inf
from typing import NamedTuple, get_args

import numpy as np

from clearing.arrays import NONE
from clearing.book import Awards, Book, Product
from clearing.documents.fields import exact
from clearing.documents.result import Limit, ResponseVolume, Security
from clearing.physics import ZERO, Fault, Ramp, given_inertia_mws


class _Trip(NamedTuple):
    """What one unit gives, and so takes away when it trips."""

    output_mw: Fraction
    inertia_mws: Fraction
    response_mw: Fraction
    ramp: Ramp | None


def faults(book: Book, awards: Awards) -> list[Iterator[Fault]]:
    """Each period's faults, with what these awards set against them. Equal trips count once."""
    trips: list[dict[_Trip | None, None]] = [{} for _ in book.periods]
    for period, slot in zip(book.faults.period.tolist(), book.faults.slot.tolist(), strict=True):
        trips[period][None if slot == NONE else _trip(book, awards, slot)] = None
    pairs = zip(_named_faults(book, awards), trips, strict=True)
    return [map(partial(_after, named), each) for named, each in pairs]


def _named_faults(book: Book, awards: Awards) -> list[Fault]:
    """Each period's largest named loss, against which everything counts."""
    lots, fleet, grid = book.lots, book.fleet, book.terms.grid
    ramps = [_ramp(shape) for shape in book.shapes]
    inertia_mws = [ZERO for _ in book.periods]
    response_mw: list[dict[Ramp, Fraction]] = [defaultdict(Fraction) for _ in book.periods]
    losses_mw = [exact(loss.mw) for loss in book.losses]
    for lot in np.flatnonzero(awards.volume).tolist():
        amount, period = exact(awards.volume[lot]), lots.period[lot]
        if lots.product[lot] == Product.response:
            response_mw[period][ramps[lots.shape[lot]]] += amount
        elif lots.product[lot] == Product.inertia:
            inertia_mws[period] += amount
        elif lots.loss[lot] != NONE:
            losses_mw[lots.loss[lot]] -= amount
    for slot in np.flatnonzero(awards.dispatch.units_on * fleet.is_offered).tolist():
        period, mw = fleet.period[slot], awards.dispatch.response_mw[slot]
        inertia_mws[period] += exact(awards.dispatch.units_on[slot] * fleet.inertia_mws[slot])
        if mw:
            response_mw[period][ramps[fleet.shape[slot]]] += exact(mw)

    largest_mw = [ZERO for _ in book.periods]
    for loss, mw in zip(book.losses, losses_mw, strict=True):
        largest_mw[loss.period] = max(largest_mw[loss.period], mw)
    return [
        Fault(
            grid=grid,
            loss_mw=largest_mw[index],
            rocof_inertia_mws=inertia_mws[index] + given_inertia_mws(period, grid.rocof_confidence),
            nadir_inertia_mws=inertia_mws[index] + given_inertia_mws(period, grid.nadir_confidence),
            response_mw=response_mw[index],
        )
        for index, period in enumerate(book.periods)
    ]


def _trip(book: Book, awards: Awards, slot: int) -> _Trip:
    fleet, dispatch = book.fleet, awards.dispatch
    units, response_mw = exact(max(dispatch.units_on[slot], 1)), dispatch.response_mw[slot]
    return _Trip(
        output_mw=exact(dispatch.energy_mw[slot]) / units,
        inertia_mws=exact(dispatch.units_on[slot] * fleet.inertia_mws[slot]) / units,
        response_mw=exact(response_mw) / units,
        ramp=_ramp(book.shapes[fleet.shape[slot]]) if response_mw else None,
    )


def _after(whole: Fault, trip: _Trip | None) -> Fault:
    """The loss of one unit, and with it of its share of its cluster's inertia and response."""
    if trip is None:
        return whole
    response_mw = dict(whole.response_mw)
    if trip.ramp:
        response_mw[trip.ramp] -= trip.response_mw
    return Fault(
        grid=whole.grid,
        loss_mw=trip.output_mw,
        rocof_inertia_mws=whole.rocof_inertia_mws - trip.inertia_mws,
        nadir_inertia_mws=whole.nadir_inertia_mws - trip.inertia_mws,
        response_mw={ramp: mw for ramp, mw in response_mw.items() if mw},
    )


def assess(book: Book, awards: Awards) -> list[Security]:
    """The security row of each period."""
    step_mw = Fraction(10) ** -book.decimals
    rows = zip(book.periods, faults(book, awards), awards.imbalance_mw.tolist(), strict=True)
    return [
        _worst((_describe(period.id, fault, step_mw) for fault in each), imbalance_mw)
        for period, each, imbalance_mw in rows
    ]


def _worst(rows: Iterator[Security], imbalance_mw: float) -> Security:
    def size(figure: float | None) -> float:
        return inf if figure is None else figure

    worst = fastest = first = next(rows)
    binding: set[Limit] = set()
    for row in chain([first], rows):  # One at a time, as there may be thousands.
        worst = max(
            worst, row, key=lambda r: (r.shortfall_mw, size(r.nadir_deviation_hz), r.loss_mw)
        )
        fastest = max(fastest, row, key=lambda r: size(r.rocof_hz_per_s))
        if row.loss_mw:  # A unit that is off has no trip to bind anything.
            binding.update(row.binding)
    return worst.model_copy(
        update={
            "rocof_hz_per_s": fastest.rocof_hz_per_s,
            "rocof_inertia_mws": fastest.rocof_inertia_mws,
            "binding": [x for x in get_args(Limit) if x in binding or x in worst.binding],
            "unserved_mw": max(0.0, imbalance_mw),
            "surplus_mw": max(0.0, -imbalance_mw),
        }
    )


def _describe(period_id: str, fault: Fault, step_mw: Fraction) -> Security:
    secured = fault.secured_part(step_mw)
    nadir_time_s, nadir_deviation_hz = fault.nadir()
    return Security(
        period=period_id,
        secure=secured.loss_mw == fault.loss_mw,
        loss_mw=float(fault.loss_mw),
        shortfall_mw=float(fault.loss_mw - secured.loss_mw),
        inertia_mws=float(fault.nadir_inertia_mws),
        rocof_inertia_mws=float(fault.rocof_inertia_mws),
        response_mw=float(fault.total_response_mw),
        rocof_hz_per_s=_finite(fault.rocof_hz_per_s()),
        nadir_deviation_hz=_finite(nadir_deviation_hz),
        nadir_time_s=_finite(nadir_time_s),
        binding=secured.binding(fault.loss_mw),
        response=[
            ResponseVolume(delay_s=float(delay_s), delivery_time_s=float(ramp_s), mw=float(mw))
            for (delay_s, ramp_s), mw in sorted(fault.response_mw.items())
        ],
    )


def _ramp(shape: tuple[float, float]) -> Ramp:
    return exact(shape[0]), exact(shape[1])


def _finite(figure: Fraction | None) -> float | None:
    return None if figure is None or figure > 1e300 else float(figure)
