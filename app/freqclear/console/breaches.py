"""What went wrong in a cleared period, in a few words and in a sentence."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from clearing.documents.result import RequirementOutcome, Rise, Security
from clearing.documents.terms import Terms
from freqclear.faults import shortfalls
from freqclear.labels import binding, figure, shortfall_cause
from freqclear.results.flags import Flag
from freqclear.results.views import ResultView


class Breach(NamedTuple):
    badge: str
    sentence: str
    is_shortfall: bool = True
    """False where the rules only report on security, so the clearing did not try to keep it."""


def breaches_by_period(
    terms: Terms, security: Iterable[Security], requirements: Iterable[RequirementOutcome]
) -> dict[str, list[Breach]]:
    """Only for the periods that have any."""
    units = {each.id: each.unit for each in terms.requirements}
    breaches = defaultdict(list)
    for outcome in requirements:
        if outcome.shortfall:
            # A what-if may have a requirement that the auction does not.
            breaches[outcome.period].append(_unmet(outcome, units.get(outcome.id, "MW")))
    for row in security:
        for breach in _of_security(row):
            breaches[row.period].append(breach)
    return dict(breaches)


def flags_by_period(result: ResultView) -> dict[str, Flag]:
    found = breaches_by_period(result.auction.terms, result.security(), result.requirements())
    return {
        period: "shortfall" if any(each.is_shortfall for each in breaches) else "not secure"
        for period, breaches in found.items()
    }


def _unmet(outcome: RequirementOutcome, unit: str) -> Breach:
    return Breach(
        f"{outcome.id}: {figure(outcome.shortfall, 4)} {unit} short",
        f"The requirement {outcome.id} is {figure(outcome.shortfall)} {unit} short of its minimum "
        f"of {figure(outcome.volume + outcome.shortfall)} {unit}.",
    )


def _of_security(row: Security) -> Iterator[Breach]:
    for event, fault in shortfalls(row).items():
        yield _unsecured(fault, f" in a {event}" if row.rise else "")
    if mw := row.unserved_mw:
        yield Breach(f"{figure(mw, 4)} MW unserved", f"{figure(mw)} MW of demand is not served.")
    if mw := row.surplus_mw:
        cause = f"{figure(mw)} MW of forced output is surplus"
        sentence = f"{cause}, so frequency would keep rising, and the period is not secure."
        yield Breach(f"{figure(mw, 4)} MW surplus", sentence)


def _unsecured(fault: Security | Rise, in_event: str) -> Breach:
    loss = f"{figure(fault.loss_mw)} MW loss{' of demand' if isinstance(fault, Rise) else ''}"
    unsecured = f"{figure(fault.shortfall_mw)} MW of the {loss} is not secured"
    limits = f" Binding limits: {binding(fault)}." if fault.binding else ""
    if fault.shortfall_cause is None:  # Only a limit that was enforced has a cause.
        return Breach(f"not secure{in_event}", f"{unsecured}.{limits}", is_shortfall=False)
    badge = f"{figure(fault.shortfall_mw, 4)} MW short{in_event}"
    return Breach(badge, f"{unsecured}: {shortfall_cause(fault)}.{limits}")
