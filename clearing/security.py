"""The closed-form check of a book's awards."""

from collections import defaultdict
from fractions import Fraction
from math import inf
from typing import get_args

import numpy as np

from clearing.arrays import NONE
from clearing.book import Awards, Book, Product
from clearing.documents.fields import exact
from clearing.documents.result import Limit, ResponseVolume, Security
from clearing.physics import ZERO, Fault, Ramp, given_inertia_mws


def faults(book: Book, awards: Awards) -> list[list[Fault]]:
    """Each period's faults, with what these awards set against them."""
    named = _named_faults(book, awards)
    by_period: list[list[Fault]] = [[] for _ in book.periods]
    for period, slot in zip(book.faults.period, book.faults.slot, strict=True):
        fault = named[period]
        by_period[period].append(fault if slot == NONE else _trip(book, awards, slot, fault))
    return by_period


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
    for slot in np.flatnonzero(awards.dispatch.units_on).tolist():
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


def _trip(book: Book, awards: Awards, slot: int, whole: Fault) -> Fault:
    """The loss of one unit, and with it of its share of its cluster's inertia and response."""
    fleet, dispatch = book.fleet, awards.dispatch
    units = exact(max(dispatch.units_on[slot], 1))
    inertia_mws = exact(dispatch.units_on[slot] * fleet.inertia_mws[slot]) / units
    response_mw = dict(whole.response_mw)
    if mw := dispatch.response_mw[slot]:
        response_mw[_ramp(book.shapes[fleet.shape[slot]])] -= exact(mw) / units
    return Fault(
        grid=whole.grid,
        loss_mw=exact(dispatch.energy_mw[slot]) / units,
        rocof_inertia_mws=whole.rocof_inertia_mws - inertia_mws,
        nadir_inertia_mws=whole.nadir_inertia_mws - inertia_mws,
        response_mw={ramp: mw for ramp, mw in response_mw.items() if mw},
    )


def assess(book: Book, awards: Awards) -> list[Security]:
    """The security row of each period."""
    step_mw = Fraction(10) ** -book.decimals
    rows = zip(book.periods, faults(book, awards), awards.imbalance_mw.tolist(), strict=True)
    return [
        _worst([_describe(period.id, fault, step_mw) for fault in each], imbalance_mw)
        for period, each, imbalance_mw in rows
    ]


def _worst(rows: list[Security], imbalance_mw: float) -> Security:
    def size(figure: float | None) -> float:
        return inf if figure is None else figure

    worst = max(rows, key=lambda r: (r.shortfall_mw, size(r.nadir_deviation_hz), r.loss_mw))
    fastest = max(rows, key=lambda row: size(row.rocof_hz_per_s))
    # A unit that is off has no trip to bind anything.
    real = [row for row in rows if row.loss_mw] or [worst]
    return worst.model_copy(
        update={
            "rocof_hz_per_s": fastest.rocof_hz_per_s,
            "rocof_inertia_mws": fastest.rocof_inertia_mws,
            "binding": [x for x in get_args(Limit) if any(x in row.binding for row in real)],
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
