"""Each alert as a page tells it: what happened to the day, why, and what to do next.

Anyone is told what happened. The cause of a failure may name an offer or quote a template, so only
the operator and auditors get it. A shortfall's cause is in the result, as each caller may see that.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import sqlalchemy as sa

from freqclear.access.callers import Caller
from freqclear.auctions import gate
from freqclear.auctions.gate import Auction
from freqclear.clearings import stored as clearings
from freqclear.clearings.documents import ClearingSummary
from freqclear.console import formats
from freqclear.console.breaches import breaches_by_period
from freqclear.labels import figure
from freqclear.memory import OUT_OF_MEMORY
from freqclear.results import flags
from freqclear.results.views import ResultView
from freqclear.schedules import alerts, standing, stored
from freqclear.schedules.alerts import Alert, Kind
from freqclear.schedules.stored import Schedule
from freqclear.settings import Settings
from freqclear.store.database import now
from freqclear.store.paging import Slice
from freqclear.web.calls import Call

_MOST_SHOWN = 10

_BADGES: dict[Kind, str] = {
    "held": "held",
    "failed": "failed",
    "late": "late",
    "not_opened": "a day has not opened",
}
_FOR_LATER_DAYS = {
    "supply": "For later days, seek more offers or reduce the loss.",
    "shortfall_price": "To buy what was offered on later days, raise the shortfall price.",
    "requirement": "To buy what was offered, raise that requirement's maximum or add a step, "
    "in a correction and for later days.",
    "minimum": "For later days, seek more offers that count for the requirement, "
    "lower its minimum or raise its shortfall price.",
    "unserved": "For later days, seek more energy, and check the forecast of demand.",
    "surplus": "For later days, check the forecast of demand, and which plant must run.",
}
_MOST_SENTENCES = 3


@dataclass(frozen=True)
class Step:
    """A button. One with a `question` acts once that is confirmed, and others lead to a page."""

    label: str
    path: str
    question: str = ""
    time_limit_s: float | None = None
    """To fill in for a clearing, where the last one ran out of time."""


@dataclass(frozen=True)
class Mishap:
    kind: Kind
    name: str
    path: str
    sentence: str
    causes: list[str] = field(default_factory=list)
    advice: str = ""
    steps: list[Step] = field(default_factory=list)
    is_over: bool = False
    """Nothing can be done for this day any more."""


def badges(found: Iterable[Alert]) -> dict[str, str]:
    """By id, what to add to the state of each auction or schedule that has no result to show."""
    return {each.id: _BADGES[each.kind] for each in found if each.kind in _BADGES}


def told(connection: sa.Connection, caller: Caller, found: Iterable[Alert]) -> list[Mishap]:
    """As this caller may know them. Only a key that can take a step is offered it."""
    mishaps = [_mishap(connection, caller, each) for each in found]
    may_act = caller.is_operator and not caller.only_reads
    return mishaps if may_act else [replace(each, steps=[]) for each in mishaps]


def for_list(
    connection: sa.Connection, call: Call, auctions: list[Auction], schedule_id: str | None = None
) -> dict[str, object]:
    """For the front page, or a schedule's: all that went wrong, and the badges of its auctions."""
    found = alerts.current(connection, call.settings, schedule_id)
    found = [each for each in found if each.id != schedule_id]  # Its heading has that one.
    shown = found if call.request.query_params.get("alerts") == "all" else found[:_MOST_SHOWN]
    return {
        "mishaps": told(connection, call.caller, shown),
        "more_mishaps": len(found) - len(shown),
        "refusals": standing.refused_days(connection, call.caller, schedule_id=schedule_id),
        "flags": flags.of_auctions(connection, (each.id for each in auctions)) | badges(found),
    }


def for_heading(
    connection: sa.Connection, caller: Caller, settings: Settings, subject: Auction | Schedule
) -> dict[str, object]:
    """For each of its pages: the `flag` in its badge, and why it has no result or no next day."""
    found, flagged = [], dict[str, str]()
    if isinstance(subject, Schedule):
        found = alerts.not_opened(connection, settings, subject.id)
    elif subject.state == "closed":
        found = alerts.of_auction(connection, settings, subject.id)
    elif subject.state == "cleared":
        flagged.update(flags.of_auctions(connection, [subject.id]))
    flag = (flagged | badges(found)).get(subject.id)
    return {"flag": flag, "own_mishaps": told(connection, caller, found)}


def _mishap(connection: sa.Connection, caller: Caller, alert: Alert) -> Mishap:
    if alert.kind == "not_opened":
        return _not_opened(connection, caller, alert.id)
    auction = gate.find(connection, alert.id)
    name, root = auction.terms.name or f"Auction {auction.id}", f"/auctions/{auction.id}"
    day = Mishap(alert.kind, name, root, "")
    if alert.kind == "shortfall":
        return _short(day, ResultView.published(connection, caller, auction.id))
    if alert.kind == "cleared_late":
        return _cleared_late(connection, caller, day, auction)
    last = clearings.latest(connection, auction.id)
    if alert.kind == "held":
        day = _held(day)
    elif alert.kind == "failed" and last:
        day = _failed(day, auction, last.error or "")
    else:
        day = _late(day, auction, last)
    if caller.is_operator:
        return replace(day, path=f"{root}/run")
    waits = "Any offers of yours stand. " if caller.provider else ""
    return replace(day, causes=[], advice=f"{waits}The operator can clear it or cancel it.")


def _clear(day: Mishap, label: str, time_limit_s: float | None = None) -> Step:
    return Step(label, f"{day.path}/run/clear", f"Publish a result for {day.name}?", time_limit_s)


def _cancel(day: Mishap) -> Step:
    return Step("Cancel it", f"{day.path}/run/cancel", f"Cancel {day.name} for good?")


def _held(day: Mishap) -> Mishap:
    return replace(
        day,
        sentence="It is held back for the operator, as the database was restored or moved.",
        advice="It may have been published since the back-up was taken. "
        "Clear it only if it was not, and otherwise cancel it.",
        steps=[_clear(day, "Clear it"), _cancel(day)],
    )


def _failed(day: Mishap, auction: Auction, error: str) -> Mishap:
    """The advice goes by how the error starts, as its end may quote a provider's own names."""
    again, exclude = (
        _clear(day, "Clear again"),
        Step("Exclude offers", f"{day.path}/run#exclusions"),
    )
    if re.match(r"auction \w+ buys the same", error):
        advice, steps = "Another auction has bought this day, so cancel this one.", []
    elif re.match(
        r"no secure awards were found|gave up after \d+ attempts: the solver overran", error
    ):
        advice = "Clear it again with a longer time limit, or first exclude an offer that slows it."
        steps = [_clear(day, "Clear again", auction.terms.rules.time_limit_s), exclude]
    elif error.startswith(("the operator changed the exclusions", "the database was restored")):
        advice, steps = "", [again]  # These errors say what to do.
    elif error.startswith((OUT_OF_MEMORY, "the result could not be stored")):
        advice, steps = "Make room on the machine, and then clear again.", [again]
    else:
        advice = "If an offer is at fault, exclude it. Then clear again, or cancel the auction."
        steps = [again, exclude]
    return replace(
        day,
        sentence="Its clearing failed, so it has no result.",
        causes=[error],
        advice=f"No offer is lost, but it is not tried again by itself. {advice}",
        steps=[*steps, _cancel(day)],
    )


def _late(day: Mishap, auction: Auction, last: ClearingSummary | None) -> Mishap:
    steps = [_clear(day, "Clear it now"), _cancel(day)]
    if last is None and auction.clear_at_gate:
        cause = "The service has not started its clearing."
        advice = "It catches up after an outage. If this stays, read its log, or clear it yourself."
    elif last is None:
        cause = "It does not clear by itself, and its delivery has started."
        advice = "Clear it, or cancel it if it is not wanted."
    else:
        since = formats.moment(auction.terms.local(last.created_at).replace(second=0))
        steps = [Step("See its progress", f"/clearings/{last.id}"), _cancel(day)]
        if last.state == "queued":
            cause = f"Its clearing has waited for a solver since {since}."
            advice = "Check that the broker and a worker are running, and not busy with others."
        else:
            limit = f"{figure(auction.terms.rules.time_limit_s)} s"
            cause = f"Its clearing was started on {since}, and is still running."
            advice = f"Wait for it. Its search stops at its time limit of {limit}."
    return replace(day, sentence="Its result is late.", causes=[cause], advice=advice, steps=steps)


def _cleared_late(
    connection: sa.Connection, caller: Caller, day: Mishap, auction: Auction
) -> Mishap:
    day = replace(day, sentence="Its result was published late.", is_over=True)
    if not caller.is_operator:
        return day
    first = clearings.listing(connection, auction.id, Slice(1_000), indicative=False).items[-1]
    assert auction.gate_closure
    assert first.finished_at
    if first.state == "failed":
        cause, advice = f"Its first clearing failed: {first.error}", ""
    elif first.created_at - auction.gate_closure > first.finished_at - first.created_at:
        cause = "Its clearing was not started at the gate, as after an outage or a restore."
        advice = "Keep an API process running at every gate."
    else:
        cause = "Its clearing waited for a solver, or took long."
        advice = "For later days, check the workers and the time limit."
    return replace(day, causes=[cause], advice=f"The result stands. {advice}")


def _short(day: Mishap, result: ResultView) -> Mishap:
    auction, periods = result.auction, list(result.periods.values())
    causes = flags.shortfall_causes(result)
    first_with = {cause: id for id in reversed(causes) for cause in causes[id]}
    examples = [each for each in periods if each.id in first_with.values()]
    sentences = []
    for period in examples:
        rows = result.security(period.id), result.requirements(period.id)
        found = breaches_by_period(auction.terms, *rows).get(period.id, [])
        said = [each.sentence for each in found if each.is_shortfall][:_MOST_SENTENCES]
        sentences.append(f"In {period.id}, {formats.hours([period], periods)[0]}: {' '.join(said)}")
    count = f"{len(causes):,} of {len(periods):,} period{'s' * (len(periods) > 1)}"
    day = replace(
        day,
        sentence=f"It cleared with a shortfall in {count}.",
        causes=sentences,
        is_over=all(result.periods[id].end <= now() for id in causes),
    )
    if not result.caller.is_operator:
        return replace(day, advice="The awards stand, unless the result is corrected.")
    advice = [
        "It has been delivered." if day.is_over else "Cover the gap outside this auction.",
        "If a forecast or a requirement was wrong, correct the result.",
        *(text for cause, text in _FOR_LATER_DAYS.items() if cause in first_with),
    ]
    steps = [Step("Correct the result", f"{day.path}/corrections")]
    if auction.schedule and not stored.find(result.connection, auction.schedule).is_ended:
        steps.append(Step("Change later days", f"/schedules/{auction.schedule}/settings"))
    return replace(day, advice=" ".join(advice), steps=steps)


def _not_opened(connection: sa.Connection, caller: Caller, schedule_id: str) -> Mishap:
    schedule, root = stored.find(connection, schedule_id), f"/schedules/{schedule_id}"
    error = alerts.failure_to_open(connection, schedule)
    state = "could not be opened" if error else "is late in opening"
    gate_closure = formats.moment(schedule.plan.local(schedule.plan.gate_on(schedule.next_date)))
    sentence = f"Its auction for {schedule.next_date} {state}. The gate is on {gate_closure}."
    day = Mishap("not_opened", schedule.plan.name, root, sentence)
    if not caller.is_operator:
        waits = "When it opens, it gets the standing offers. They cannot change until then."
        return replace(day, advice=waits if caller.provider else "")
    mend, steps = "Look for the cause in the service's log.", []
    if error and "template" in error:
        mend = "Change the schedule's settings, or raise the service's limit."
        steps = [Step("Change the settings", f"{root}/settings")]
    pause = f"Pause {day.name}? A day whose gate passes meanwhile is never opened."
    return replace(
        day,
        causes=[error] if error else [],
        advice=f"{mend} The day is tried again every few seconds, and then opens with the "
        "standing offers. Until then they cannot change, unless you pause the schedule.",
        steps=[*steps, Step("Pause it", f"{root}/state?to=paused", pause)],
    )
