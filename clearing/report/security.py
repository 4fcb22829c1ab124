"""Whether a cleared period is secure, and a description of each limit that it breaches."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from math import inf
from typing import Literal, NamedTuple

from clearing.documents.products import Direction
from clearing.documents.result import (
    Award,
    AwardList,
    PublicSecurity,
    RequirementOutcome,
    Rise,
    Security,
)
from clearing.documents.terms import Terms
from clearing.report.labels import binding_limits, describe_shortfall_cause, format_number

Contingency = Security | Rise
"""A period's worst loss of supply, which makes frequency fall, or its worst loss of demand."""
Outcome = Literal["secure", "not secure", "no frequency limits"]


def contingencies(security: Security) -> dict[Direction, Contingency]:
    """Return a period's fall and any rise, by the direction of the response that meets each."""
    return {"up": security, "down": security.rise} if security.rise else {"up": security}


def unsecured_contingencies(security: Security) -> dict[str, Contingency]:
    """Return the contingencies that have a shortfall, under the names `fall` and `rise`."""
    events: dict[str, Contingency | None] = {"fall": security, "rise": security.rise}
    return {name: each for name, each in events.items() if each and each.shortfall_mw}


def worst_deviation(contingency: Contingency) -> tuple[float | None, float | None]:
    """Return the furthest deviation in Hz and its time in seconds, or None if it is infinite."""
    if isinstance(contingency, Rise):
        return contingency.peak_deviation_hz, contingency.peak_time_s
    return contingency.nadir_deviation_hz, contingency.nadir_time_s


def worst_period(security: Iterable[Security], direction: Direction) -> Security:
    """Return the period in which frequency falls furthest, or for `down` rises furthest."""

    def deviation_hz(row: Security) -> float:
        if (contingency := contingencies(row).get(direction)) is None:
            return -inf
        hz, _ = worst_deviation(contingency)
        return inf if hz is None else hz

    return max(security, key=deviation_hz)


def security_outcomes(
    security: Iterable[PublicSecurity], awards: Iterable[Award]
) -> dict[str, Outcome]:
    """Return each period's outcome, by id."""
    winners = AwardList.of(awards).winners().rows()
    reduced = (each["period"] for each in winners if each["kind"] == "loss_reduction")
    return classify_periods(security, reduced)


def classify_periods(
    security: Iterable[PublicSecurity], reduced: Iterable[str]
) -> dict[str, Outcome]:
    """Return each period's outcome, by id. With no loss no limit is tested, so none is `secure`.

    `reduced` are the periods that bought a loss reduction, which may have left a loss at 0 MW.
    """
    had_losses, outcomes = set(reduced), dict[str, Outcome]()
    for row in security:
        if not row.secure or row.surplus_mw:  # Release 0.2.0 stored a surplus as secure.
            outcomes[row.period] = "not secure"
        elif row.loss_mw or (row.rise and row.rise.loss_mw) or row.period in had_losses:
            outcomes[row.period] = "secure"
        else:
            outcomes[row.period] = "no frequency limits"
    return outcomes


class Breach(NamedTuple):
    """Something that a period failed to meet, in a few words and in a sentence."""

    badge: str
    sentence: str
    is_shortfall: bool = True
    """False where the rules only report on security, so the clearing did not try to keep it."""


def breaches_by_period(
    terms: Terms, security: Iterable[Security], requirements: Iterable[RequirementOutcome]
) -> dict[str, list[Breach]]:
    """Return the breaches of each period that has any, by id."""
    units = {each.id: each.unit for each in terms.requirements}
    breaches = defaultdict(list)
    for outcome in requirements:
        if outcome.shortfall:
            unit = units.get(outcome.id, "MW")  # A what-if may have a requirement of its own.
            breaches[outcome.period].append(_requirement_breach(outcome, unit))
    for row in security:
        for breach in _security_breaches(row):
            breaches[row.period].append(breach)
    return dict(breaches)


def _requirement_breach(outcome: RequirementOutcome, unit: str) -> Breach:
    short, minimum = map(format_number, (outcome.shortfall, outcome.volume + outcome.shortfall))
    return Breach(
        f"{outcome.id}: {format_number(outcome.shortfall, 4)} {unit} short",
        f"The requirement {outcome.id} is {short} {unit} short of its minimum of {minimum} {unit}.",
    )


def _security_breaches(row: Security) -> Iterator[Breach]:
    for event, contingency in unsecured_contingencies(row).items():
        yield _contingency_breach(contingency, f" in a {event}" if row.rise else "")
    if mw := row.unserved_mw:
        sentence = f"{format_number(mw)} MW of demand is not served."
        yield Breach(f"{format_number(mw, 4)} MW unserved", sentence)
    if mw := row.surplus_mw:
        cause = f"{format_number(mw)} MW of forced output is surplus"
        sentence = f"{cause}, so frequency would keep rising, and the period is not secure."
        yield Breach(f"{format_number(mw, 4)} MW surplus", sentence)


def _contingency_breach(contingency: Contingency, in_event: str) -> Breach:
    short_mw, loss_mw = map(format_number, (contingency.shortfall_mw, contingency.loss_mw))
    loss = "loss of demand" if isinstance(contingency, Rise) else "loss"
    unsecured = f"{short_mw} MW of the {loss_mw} MW {loss} is not secured"
    limits = f" Binding limits: {binding_limits(contingency)}." if contingency.binding else ""
    if (cause := describe_shortfall_cause(contingency)) is None:
        return Breach(f"not secure{in_event}", f"{unsecured}.{limits}", is_shortfall=False)
    badge = f"{format_number(contingency.shortfall_mw, 4)} MW short{in_event}"
    return Breach(badge, f"{unsecured}: {cause}.{limits}")
