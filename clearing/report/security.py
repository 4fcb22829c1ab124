"""Whether a cleared period is secure, and a description of each limit that it breaches."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Literal, NamedTuple

from clearing.documents.products import Direction
from clearing.documents.result import Award, PublicSecurity, RequirementOutcome, Rise, Security
from clearing.documents.terms import Terms
from clearing.report.labels import binding_limits, describe_shortfall_cause, format_number

# MERGED: A cleared period's fall and its rise, under the same names, and whether it is secure.


Outcome = Literal["secure", "not secure", "no frequency limits"]


def security_outcomes(
    security: Iterable[PublicSecurity], awards: Iterable[Award]
) -> dict[str, Outcome]:
    """By period id. With no loss, no limit is tested, so a period is not called secure."""
    reduced = (each.period for each in awards if each.kind == "loss_reduction" and each.volume)
    return classify_periods(security, reduced)


def classify_periods(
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


def contingencies(security: Security) -> dict[Direction, Security | Rise]:
    """By the direction of the response that meets each."""
    return {"up": security, "down": security.rise} if security.rise else {"up": security}


def worst_deviation(fault: Security | Rise) -> tuple[float | None, float | None]:
    """The furthest deviation in Hz and its time in seconds. None is not finite."""
    if isinstance(fault, Rise):
        return fault.peak_deviation_hz, fault.peak_time_s
    return fault.nadir_deviation_hz, fault.nadir_time_s


def unsecured_contingencies(security: Security) -> dict[str, Security | Rise]:
    """Those of `fall` and `rise` that are not secured."""
    events: dict[str, Security | Rise | None] = {"fall": security, "rise": security.rise}
    return {name: fault for name, fault in events.items() if fault and fault.shortfall_mw}


# MERGED: What went wrong in a cleared period, in a few words and in a sentence.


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
            breaches[outcome.period].append(
                _requirement_breach(outcome, units.get(outcome.id, "MW"))
            )
    for row in security:
        for breach in _security_breaches(row):
            breaches[row.period].append(breach)
    return dict(breaches)


def _requirement_breach(outcome: RequirementOutcome, unit: str) -> Breach:
    return Breach(
        f"{outcome.id}: {format_number(outcome.shortfall, 4)} {unit} short",
        f"The requirement {outcome.id} is {format_number(outcome.shortfall)} {unit} short of its minimum "
        f"of {format_number(outcome.volume + outcome.shortfall)} {unit}.",
    )


def _security_breaches(row: Security) -> Iterator[Breach]:
    for event, fault in unsecured_contingencies(row).items():
        yield _contingency_breach(fault, f" in a {event}" if row.rise else "")
    if mw := row.unserved_mw:
        yield Breach(
            f"{format_number(mw, 4)} MW unserved",
            f"{format_number(mw)} MW of demand is not served.",
        )
    if mw := row.surplus_mw:
        cause = f"{format_number(mw)} MW of forced output is surplus"
        sentence = f"{cause}, so frequency would keep rising, and the period is not secure."
        yield Breach(f"{format_number(mw, 4)} MW surplus", sentence)


def _contingency_breach(fault: Security | Rise, in_event: str) -> Breach:
    loss = (
        f"{format_number(fault.loss_mw)} MW loss{' of demand' if isinstance(fault, Rise) else ''}"
    )
    unsecured = f"{format_number(fault.shortfall_mw)} MW of the {loss} is not secured"
    limits = f" Binding limits: {binding_limits(fault)}." if fault.binding else ""
    if fault.shortfall_cause is None:  # Only a limit that was enforced has a cause.
        return Breach(f"not secure{in_event}", f"{unsecured}.{limits}", is_shortfall=False)
    badge = f"{format_number(fault.shortfall_mw, 4)} MW short{in_event}"
    return Breach(badge, f"{unsecured}: {describe_shortfall_cause(fault)}.{limits}")
