"""What went wrong in a cleared period, in a few words and in a sentence."""

from typing import NamedTuple

from clearing.documents.result import Rise, Security
from freqclear.faults import shortfalls
from freqclear.labels import binding, figure, words


class Alert(NamedTuple):
    badge: str
    sentence: str


def alerts_of(security: Security) -> list[Alert]:
    alerts = [_unsecured(fault, security) for fault in shortfalls(security).values()]
    if mw := security.unserved_mw:
        sentence = f"{figure(mw)} MW of demand is not served."
        alerts.append(Alert(f"{figure(mw, 4)} MW unserved", sentence))
    if mw := security.surplus_mw:
        sentence = f"{figure(mw)} MW of must-run output is surplus."
        alerts.append(Alert(f"{figure(mw, 4)} MW surplus", sentence))
    return alerts


def _unsecured(fault: Security | Rise, security: Security) -> Alert:
    event, loss = ("rise", "loss of demand") if isinstance(fault, Rise) else ("fall", "loss")
    cause = f": {words(fault.shortfall_cause)}" if fault.shortfall_cause else ""
    limits = f" Binding limits: {binding(fault)}." if fault.binding else ""
    return Alert(
        f"{figure(fault.shortfall_mw, 4)} MW short" + (f" in a {event}" if security.rise else ""),
        f"{figure(fault.shortfall_mw)} MW of the {figure(fault.loss_mw)} MW {loss} "
        f"is not secured{cause}.{limits}",
    )
