"""Alerts as a page shows them: what happened to an auction, why, and what to do next."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import sqlalchemy as sa

from clearing.report.labels import format_number
from clearing.report.security import breaches_by_period
from freqclear.access.callers import Caller
from freqclear.console import formatting
from freqclear.db.database import now
from freqclear.db.paging import PageRequest
from freqclear.market import alerts, auctions, result_summaries, schedules, standing_offers
from freqclear.market.alerts import Alert, AlertKind
from freqclear.market.auctions import Auction
from freqclear.market.clearings import records
from freqclear.market.clearings.records import ClearingSummary
from freqclear.market.results import ResultView
from freqclear.market.schedules import Schedule
from freqclear.processes import OUT_OF_MEMORY
from freqclear.settings import Settings
from freqclear.web.calls import Call

# MERGED: Each alert as a page tells it: what happened to the day, why, and what to do next.
# MERGED:
# MERGED: Anyone is told what happened. The cause of a failure may name an offer or quote a template, so only
# MERGED: the operator and auditors get it. A shortfall's cause is in the result, as each caller may see that.

_MAX_BANNERS = 10

_BADGES: dict[AlertKind, str] = {
    "held": "held",
    "failed": "failed",
    "late": "late",
    "not_opened": "a day has not opened",
}
_SHORTFALL_ADVICE = {
    "supply": "For later days, seek more offers or reduce the loss.",
    "shortfall_price": "To buy what was offered on later days, raise the shortfall price.",
    "requirement": "To buy what was offered, raise that requirement's maximum or add a step, "
    "in a correction and for later days.",
    "minimum": "For later days, seek more offers that count for the requirement, "
    "lower its minimum or raise its shortfall price.",
    "unserved": "For later days, seek more energy, and check the forecast of demand.",
    "surplus": "For later days, check the forecast of demand, and which plant must run.",
}
_MAX_SENTENCES = 3


@dataclass(frozen=True)
class Button:
    """A button. One with a `question` acts once that is confirmed, and others lead to a page."""

    label: str
    path: str
    question: str = ""
    time_limit_s: float | None = None
    """To fill in for a clearing, where the last one ran out of time."""


@dataclass(frozen=True)
class AlertBanner:
    kind: AlertKind
    name: str
    path: str
    sentence: str
    causes: list[str] = field(default_factory=list)
    advice: str = ""
    steps: list[Button] = field(default_factory=list)
    is_over: bool = False
    """Nothing can be done for this day any more."""


def alert_badges(found: Iterable[Alert]) -> dict[str, str]:
    """By id, what to add to the state of each auction or schedule that has no result to show."""
    return {each.id: _BADGES[each.kind] for each in found if each.kind in _BADGES}


def describe_alerts(
    connection: sa.Connection, caller: Caller, found: Iterable[Alert]
) -> list[AlertBanner]:
    """As this caller may know them. Only a key that can take a step is offered it."""
    mishaps = [_describe(connection, caller, each) for each in found]
    may_act = caller.is_operator and not caller.only_reads
    return mishaps if may_act else [replace(each, steps=[]) for each in mishaps]


def auction_list_context(
    connection: sa.Connection, call: Call, auctions: list[Auction], schedule_id: str | None = None
) -> dict[str, object]:
    """For the front page, or a schedule's: all that went wrong, and the badges of its auctions."""
    found = alerts.list_alerts(connection, call.settings, schedule_id)
    found = [each for each in found if each.id != schedule_id]  # Its heading has that one.
    shown = found if call.request.query_params.get("alerts") == "all" else found[:_MAX_BANNERS]
    return {
        "banners": describe_alerts(connection, call.caller, shown),
        "more_banners": len(found) - len(shown),
        "refusals": standing_offers.find_refused_days(
            connection, call.caller, schedule_id=schedule_id
        ),
        "flags": result_summaries.flag_auctions(connection, (each.id for each in auctions))
        | alert_badges(found),
    }


def heading_context(
    connection: sa.Connection, caller: Caller, settings: Settings, subject: Auction | Schedule
) -> dict[str, object]:
    """For each of its pages: the `flag` in its badge, and why it has no result or no next day."""
    found, flagged = [], dict[str, str]()
    if isinstance(subject, Schedule):
        found = alerts.list_unopened_days(connection, settings, subject.id)
    elif subject.state == "closed":
        found = alerts.list_auction_alerts(connection, settings, subject.id)
    elif subject.state == "cleared":
        flagged.update(result_summaries.flag_auctions(connection, [subject.id]))
    flag = (flagged | alert_badges(found)).get(subject.id)
    return {"flag": flag, "heading_banners": describe_alerts(connection, caller, found)}


def _describe(connection: sa.Connection, caller: Caller, alert: Alert) -> AlertBanner:
    if alert.kind == "not_opened":
        return _describe_not_opened(connection, caller, alert.id)
    auction = auctions.find_auction(connection, alert.id)
    name, root = auction.terms.name or f"Auction {auction.id}", f"/auctions/{auction.id}"
    day = AlertBanner(alert.kind, name, root, "")
    if alert.kind == "shortfall":
        return _describe_shortfall(day, ResultView.published(connection, caller, auction.id))
    if alert.kind == "cleared_late":
        return _describe_cleared_late(connection, caller, day, auction)
    last = records.latest_clearing(connection, auction.id)
    if alert.kind == "held":
        day = _describe_held(day)
    elif alert.kind == "failed" and last:
        day = _describe_failed(day, auction, last.error or "")
    else:
        day = _describe_late(day, auction, last)
    if caller.is_operator:
        return replace(day, path=f"{root}/run")
    waits = "Any offers of yours stand. " if caller.provider else ""
    return replace(day, causes=[], advice=f"{waits}The operator can clear it or cancel it.")


def _clear_button(day: AlertBanner, label: str, time_limit_s: float | None = None) -> Button:
    return Button(label, f"{day.path}/run/clear", f"Publish a result for {day.name}?", time_limit_s)


def _cancel_button(day: AlertBanner) -> Button:
    return Button("Cancel it", f"{day.path}/run/cancel", f"Cancel {day.name} for good?")


def _describe_held(day: AlertBanner) -> AlertBanner:
    return replace(
        day,
        sentence="It is held back for the operator, as the database was restored or moved.",
        advice="It may have been published since the back-up was taken. "
        "Clear it only if it was not, and otherwise cancel it.",
        steps=[_clear_button(day, "Clear it"), _cancel_button(day)],
    )


def _describe_failed(day: AlertBanner, auction: Auction, error: str) -> AlertBanner:
    """The advice goes by how the error starts, as its end may quote a provider's own names."""
    again, exclude = (
        _clear_button(day, "Clear again"),
        Button("Exclude offers", f"{day.path}/run#exclusions"),
    )
    if re.match(r"auction \w+ buys the same", error):
        advice, steps = "Another auction has bought this day, so cancel this one.", []
    elif re.match(
        r"no secure awards were found|gave up after \d+ attempts: the solver overran", error
    ):
        advice = "Clear it again with a longer time limit, or first exclude an offer that slows it."
        steps = [_clear_button(day, "Clear again", auction.terms.rules.time_limit_s), exclude]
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
        steps=[*steps, _cancel_button(day)],
    )


def _describe_late(day: AlertBanner, auction: Auction, last: ClearingSummary | None) -> AlertBanner:
    steps = [_clear_button(day, "Clear it now"), _cancel_button(day)]
    if last is None and auction.clear_at_gate:
        cause = "The service has not started its clearing."
        advice = "It catches up after an outage. If this stays, read its log, or clear it yourself."
    elif last is None:
        cause = "It does not clear by itself, and its delivery has started."
        advice = "Clear it, or cancel it if it is not wanted."
    else:
        since = formatting.moment(auction.terms.local(last.created_at).replace(second=0))
        steps = [Button("See its progress", f"/clearings/{last.id}"), _cancel_button(day)]
        if last.state == "queued":
            cause = f"Its clearing has waited for a solver since {since}."
            advice = "Check that the broker and a worker are running, and not busy with others."
        else:
            limit = f"{format_number(auction.terms.rules.time_limit_s)} s"
            cause = f"Its clearing was started on {since}, and is still running."
            advice = f"Wait for it. Its search stops at its time limit of {limit}."
    return replace(day, sentence="Its result is late.", causes=[cause], advice=advice, steps=steps)


def _describe_cleared_late(
    connection: sa.Connection, caller: Caller, day: AlertBanner, auction: Auction
) -> AlertBanner:
    day = replace(day, sentence="Its result was published late.", is_over=True)
    if not caller.is_operator:
        return day
    first = records.list_clearings(
        connection, auction.id, PageRequest(1_000), indicative=False
    ).items[-1]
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


def _describe_shortfall(day: AlertBanner, result: ResultView) -> AlertBanner:
    auction, periods = result.auction, list(result.periods.values())
    causes = result_summaries.find_shortfall_causes(result)
    first_with = {cause: id for id in reversed(causes) for cause in causes[id]}
    examples = [each for each in periods if each.id in first_with.values()]
    sentences = []
    for period in examples:
        rows = result.security(period.id), result.requirements(period.id)
        found = breaches_by_period(auction.terms, *rows).get(period.id, [])
        said = [each.sentence for each in found if each.is_shortfall][:_MAX_SENTENCES]
        sentences.append(
            f"In {period.id}, {formatting.hours([period], periods)[0]}: {' '.join(said)}"
        )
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
        *(text for cause, text in _SHORTFALL_ADVICE.items() if cause in first_with),
    ]
    steps = [Button("Correct the result", f"{day.path}/corrections")]
    if (
        auction.schedule
        and not schedules.find_schedule(result.connection, auction.schedule).is_ended
    ):
        steps.append(Button("Change later days", f"/schedules/{auction.schedule}/settings"))
    return replace(day, advice=" ".join(advice), steps=steps)


def _describe_not_opened(
    connection: sa.Connection, caller: Caller, schedule_id: str
) -> AlertBanner:
    schedule, root = schedules.find_schedule(connection, schedule_id), f"/schedules/{schedule_id}"
    error = alerts.find_opening_failure(connection, schedule)
    state = "could not be opened" if error else "is late in opening"
    gate_closure = formatting.moment(schedule.plan.local(schedule.plan.gate_on(schedule.next_date)))
    sentence = f"Its auction for {schedule.next_date} {state}. The gate is on {gate_closure}."
    day = AlertBanner("not_opened", schedule.plan.name, root, sentence)
    if not caller.is_operator:
        waits = "When it opens, it gets the standing offers. They cannot change until then."
        return replace(day, advice=waits if caller.provider else "")
    mend, steps = "Look for the cause in the service's log.", []
    if error and "template" in error:
        mend = "Change the schedule's settings, or raise the service's limit."
        steps = [Button("Change the settings", f"{root}/settings")]
    pause = f"Pause {day.name}? A day whose gate passes meanwhile is never opened."
    return replace(
        day,
        causes=[error] if error else [],
        advice=f"{mend} The day is tried again every few seconds, and then opens with the "
        "standing offers. Until then they cannot change, unless you pause the schedule.",
        steps=[*steps, Button("Pause it", f"{root}/state?to=paused", pause)],
    )
