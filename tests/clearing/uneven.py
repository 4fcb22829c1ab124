"""Periods of unequal length, where a wrong weight no longer cancels out."""

from datetime import timedelta

from tests.clearing.markets import MIDNIGHT, period


def spanning(number, start_h, end_h, loss_mw=0, **more):
    start, end = ((MIDNIGHT + timedelta(hours=h)).isoformat() for h in (start_h, end_h))
    return period(number, loss_mw, **more) | {"start": start, "end": end}


def demands_in(mw_by_span):
    """From `{(start_h, end_h): demand_mw}`."""
    return [
        spanning(number, *span, demand_mw=mw)
        for number, (span, mw) in enumerate(mw_by_span.items(), 1)
    ]
