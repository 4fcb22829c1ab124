"""The closed-form check of a book's awards."""

from collections import defaultdict
from fractions import Fraction

import numpy as np

from clearing.arrays import NONE, Floats
from clearing.book import Book, Product
from clearing.documents.fields import exact
from clearing.documents.result import Security
from clearing.physics import ZERO, Fault, Ramp, given_inertia_mws


def faults(book: Book, volume: Floats) -> list[Fault]:
    """Each period's largest loss, with what these volumes set against it."""
    lots, grid = book.lots, book.terms.grid
    ramps = [(exact(delay_s), exact(ramp_s)) for delay_s, ramp_s in book.shapes]
    inertia_mws = [ZERO for _ in book.periods]
    response_mw: list[dict[Ramp, Fraction]] = [defaultdict(Fraction) for _ in book.periods]
    losses_mw = [exact(loss.mw) for loss in book.losses]
    for lot in np.flatnonzero(volume).tolist():
        amount, period = exact(volume[lot]), lots.period[lot]
        if lots.product[lot] == Product.response:
            response_mw[period][ramps[lots.shape[lot]]] += amount
        elif lots.product[lot] == Product.inertia:
            inertia_mws[period] += amount
        elif lots.loss[lot] != NONE:
            losses_mw[lots.loss[lot]] -= amount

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


def assess(book: Book, volume: Floats) -> list[Security]:
    """The security row of each period."""
    step_mw = Fraction(10) ** -book.decimals
    return [
        _describe(period.id, fault, step_mw)
        for period, fault in zip(book.periods, faults(book, volume), strict=True)
    ]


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
    )


def _finite(figure: Fraction | None) -> float | None:
    return None if figure is None or figure > 1e300 else float(figure)
