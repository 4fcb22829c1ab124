"""A cleared period's fall and its rise, under the same names, and whether it is secure."""

from collections.abc import Iterable
from typing import Literal

from clearing.documents.products import Direction
from clearing.documents.result import Award, PublicSecurity, Rise, Security

Outcome = Literal["secure", "not secure", "no frequency limits"]


def outcomes(security: Iterable[PublicSecurity], awards: Iterable[Award]) -> dict[str, Outcome]:
    """By period id. With no loss, no limit is tested, so a period is not called secure."""
    reduced = (each.period for each in awards if each.kind == "loss_reduction" and each.volume)
    return outcomes_given(security, reduced)


def outcomes_given(
    security: Iterable[PublicSecurity], reduced: Iterable[str]
) -> dict[str, Outcome]:
    """`reduced` are the periods that bought a reduction, which may have left a loss at 0 MW."""
    had_losses, found = set(reduced), dict[str, Outcome]()
    for row in security:
        if not row.secure or row.surplus_mw:  # Release 0.2.0 stored a surplus as secure.
            found[row.period] = "not secure"
        elif row.loss_mw or (row.rise and row.rise.loss_mw) or row.period in had_losses:
            found[row.period] = "secure"
        else:
            found[row.period] = "no frequency limits"
    return found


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
    events: dict[str, Security | Rise | None] = {"fall": security, "rise": security.rise}
    return {name: fault for name, fault in events.items() if fault and fault.shortfall_mw}
