"""What went wrong in a cleared period, in a few words and in a sentence."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from clearing.documents.result import RequirementOutcome, Rise, Security
from clearing.documents.terms import Terms
from freqclear.faults import shortfalls
from freqclear.labels import binding, figure, words


class Alert(NamedTuple):
    badge: str
    sentence: str
    is_shortfall: bool = True
    """False where the rules only report on security, so the clearing did not try to keep it."""


def alerts_by_period(
    terms: Terms, security: Iterable[Security], requirements: Iterable[RequirementOutcome]
) -> dict[str, list[Alert]]:
    """Only for the periods that have any."""
    units = {each.id: each.unit for each in terms.requirements}
    alerts = defaultdict(list)
    for outcome in requirements:
        if outcome.shortfall:
            # A what-if may have a requirement that the auction does not.
            alerts[outcome.period].append(_unmet(outcome, units.get(outcome.id, "MW")))
    for row in security:
        for alert in _of_security(row):
            alerts[row.period].append(alert)
    return dict(alerts)


def _unmet(outcome: RequirementOutcome, unit: str) -> Alert:
    return Alert(
        f"{outcome.id}: {figure(outcome.shortfall, 4)} {unit} short",
        f"The requirement {outcome.id} is {figure(outcome.shortfall)} {unit} short of its minimum "
        f"of {figure(outcome.volume + outcome.shortfall)} {unit}.",
    )


def _of_security(row: Security) -> Iterator[Alert]:
    for event, fault in shortfalls(row).items():
        yield _unsecured(fault, f" in a {event}" if row.rise else "")
    if mw := row.unserved_mw:
        yield Alert(f"{figure(mw, 4)} MW unserved", f"{figure(mw)} MW of demand is not served.")
    if mw := row.surplus_mw:
        sentence = f"{figure(mw)} MW of must-run output is surplus."
        yield Alert(f"{figure(mw, 4)} MW surplus", sentence)


def _unsecured(fault: Security | Rise, in_event: str) -> Alert:
    loss = f"{figure(fault.loss_mw)} MW loss{' of demand' if isinstance(fault, Rise) else ''}"
    unsecured = f"{figure(fault.shortfall_mw)} MW of the {loss} is not secured"
    limits = f" Binding limits: {binding(fault)}." if fault.binding else ""
    if fault.shortfall_cause is None:  # Only a limit that was enforced has a cause.
        return Alert(f"not secure{in_event}", f"{unsecured}.{limits}", is_shortfall=False)
    badge = f"{figure(fault.shortfall_mw, 4)} MW short{in_event}"
    return Alert(badge, f"{unsecured}: {words(fault.shortfall_cause)}.{limits}")
