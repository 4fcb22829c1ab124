"""A cleared period's fall and its rise, under the same names."""

from clearing.documents.products import Direction
from clearing.documents.result import Rise, Security


def faults(security: Security) -> dict[Direction, Security | Rise]:
    """By the direction of the response that meets each."""
    return {"up": security, "down": security.rise} if security.rise else {"up": security}


def extreme(fault: Security | Rise) -> tuple[float | None, float | None]:
    """The furthest deviation in Hz and its time in seconds. None is not finite."""
    if isinstance(fault, Rise):
        return fault.peak_deviation_hz, fault.peak_time_s
    return fault.nadir_deviation_hz, fault.nadir_time_s


def shortfalls(security: Security) -> dict[str, Security | Rise]:
    """Those of `fall` and `rise` that are not secured."""
    if security.secure:
        return {}
    if not (security.rise and security.rise.shortfall_mw):
        return {"fall": security}
    rise: dict[str, Security | Rise] = {"rise": security.rise}
    return {"fall": security, **rise} if security.shortfall_mw else rise
