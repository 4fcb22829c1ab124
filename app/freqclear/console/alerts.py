"""Alert banners: what happened to an auction or a schedule, why, and what to do next.

`market.alerts` finds the alerts. Anyone is told what happened. The cause of a failure may name an
offer or quote a schedule's template, so only the operator and auditors get it. A shortfall's cause
comes from the result, as far as each caller may see that. A loss of cover would tell a provider of
its rivals' outages, so only the operator and auditors hear of it at all.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import sqlalchemy as sa

from clearing.delivery.cover import PeriodCover
from clearing.documents.terms import Terms
from clearing.report.labels import format_number
from clearing.report.security import breaches_by_period
from freqclear.access.callers import Caller
from freqclear.console import formatting
from freqclear.console.charts import local_periods
from freqclear.db.database import now
from freqclear.db.paging import PageRequest
from freqclear.market import alerts, auctions, result_summaries, schedules, standing_offers
from freqclear.market.after_delivery.closing import list_open_assessments
from freqclear.market.alerts import Alert, AlertKind
from freqclear.market.auctions import Auction
from freqclear.market.before_delivery.cover import ToppedUpAuction
from freqclear.market.clearings import records
from freqclear.market.clearings.records import ClearingSummary, Failure
from freqclear.market.results import ResultView
from freqclear.market.schedules import Schedule
from freqclear.web.calls import Call, Service

_MAX_BANNERS = 10

_BADGES: dict[AlertKind, str] = {
    "uncovered": "uncovered",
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
    "unknown": "To learn the cause, clear a what-if with a longer time limit.",
    "minimum": "For later days, seek more offers that count for the requirement, "
    "lower its minimum or raise its shortfall price.",
    "unserved": "For later days, seek more energy, and check the forecast of demand.",
    "surplus": "For later days, check the forecast of demand, and which plant must run.",
}
_MAX_SENTENCES = 3


@dataclass(frozen=True)
class Button:
    """A button with a `question` posts to its path once that is confirmed. Others are links."""

    label: str
    path: str
    question: str = ""
    time_limit_s: float | None = None
    """Adds an input with this time limit, for a clearing that ran out of time."""


@dataclass
class AlertBanner:
    """One alert, in the words that one caller gets. The `_describe_...` functions fill it in."""

    kind: AlertKind
    name: str
    """The name of the auction or the schedule, which links to `path`."""
    path: str
    sentence: str = ""
    causes: list[str] = field(default_factory=list)
    advice: str = ""
    buttons: list[Button] = field(default_factory=list)
    is_over: bool = False
    """Whether it is too late to do anything about it."""


def alert_badges(found: Iterable[Alert]) -> dict[str, str]:
    """The words to add to the badge of an auction or a schedule, by its id."""
    return {each.id: _BADGES[each.kind] for each in found if each.kind in _BADGES}


def describe_alerts(
    connection: sa.Connection, caller: Caller, found: Iterable[Alert]
) -> list[AlertBanner]:
    """Make banners, with those that are over last. Only a caller who may act gets buttons."""
    banners = [_describe(connection, caller, each) for each in found]
    banners.sort(key=lambda banner: banner.is_over)
    may_act = caller.is_operator and not caller.only_reads
    return banners if may_act else [replace(each, buttons=[]) for each in banners]


def auction_list_context(
    connection: sa.Connection, call: Call, listed: list[Auction], schedule_id: str | None = None
) -> dict[str, object]:
    """The banners above a list of auctions, and the flags in its badges."""
    found = alerts.list_alerts(
        connection, call.settings, schedule_id, with_cover=call.caller.is_operator
    )
    found = [each for each in found if each.id != schedule_id]  # The schedule's heading shows that.
    shown = found if call.request.query_params.get("alerts") == "all" else found[:_MAX_BANNERS]
    flags = result_summaries.flag_auctions(connection, (each.id for each in listed))
    refusals = standing_offers.find_refused_days(connection, call.caller, schedule_id=schedule_id)
    return {
        "banners": describe_alerts(connection, call.caller, shown),
        "more_banners": len(found) - len(shown),
        "refusals": refusals,
        "open_assessments": list_open_assessments(connection, call.caller, schedule_id),
        "flags": flags | alert_badges(found),
    }


def heading_context(
    service: Service, caller: Caller, subject: Auction | Schedule
) -> dict[str, object]:
    """The flag and the banners in the heading of every page of an auction or a schedule.

    It reads the database only in a state that can have any.
    """
    flag: str | None = None
    banners: list[AlertBanner] = []
    if subject.state == "cleared":
        with service.database.reading() as connection:
            flag = result_summaries.flag_auctions(connection, [subject.id]).get(subject.id)
            if caller.is_operator and isinstance(subject, Auction):
                found = alerts.list_lost_cover(connection, subject)
                banners = describe_alerts(connection, caller, found)
                flag = _BADGES["uncovered"] if found else flag
    elif subject.is_due if isinstance(subject, Schedule) else subject.state == "closed":
        is_schedule = isinstance(subject, Schedule)
        list_alerts = alerts.list_unopened_days if is_schedule else alerts.list_auction_alerts
        with service.database.reading() as connection:
            found = list_alerts(connection, service.settings, subject.id)
            banners = describe_alerts(connection, caller, found)
        flag = alert_badges(found).get(subject.id)
    return {"flag": flag, "heading_banners": banners}


def _describe(connection: sa.Connection, caller: Caller, alert: Alert) -> AlertBanner:
    if alert.kind == "not_opened":
        return _describe_not_opened(connection, caller, alert.id)
    auction = auctions.find_auction(connection, alert.id)
    name, root = auction.terms.name or f"Auction {auction.id}", f"/auctions/{auction.id}"
    banner = AlertBanner(alert.kind, name, root)
    if alert.kind == "uncovered":
        _describe_uncovered(banner, ToppedUpAuction.of(connection, auction))
    elif alert.kind == "shortfall":
        _describe_shortfall(banner, ResultView.published(connection, caller, auction.id))
    elif alert.kind == "cleared_late":
        banner.sentence, banner.is_over = "Its result was published late.", True
        if caller.is_operator:
            _explain_late_result(connection, banner, auction)
    else:
        last = records.latest_clearing(connection, auction.id)
        if alert.kind == "held":
            _describe_held(banner)
        elif alert.kind == "failed" and last:
            _describe_failed(banner, auction, last.error or "")
        else:
            _describe_late(banner, auction, last)
        banner.buttons.append(Button("Cancel it", f"{root}/run/cancel", f"Cancel {name} for good?"))
        if caller.is_operator:
            banner.path = f"{root}/run"
        else:
            offers_note = "Any offers of yours stand. " if caller.provider else ""
            banner.advice = f"{offers_note}The operator can clear it or cancel it."
            banner.causes = []
    return banner


def _add_clear_button(banner: AlertBanner, label: str, time_limit_s: float | None = None) -> None:
    question = f"Publish a result for {banner.name}?"
    banner.buttons.append(Button(label, f"{banner.path}/run/clear", question, time_limit_s))


def _describe_held(banner: AlertBanner) -> None:
    banner.sentence = "It is held back for the operator, as the database was restored or moved."
    banner.advice = (
        "It may have been published since the back-up was taken. "
        "Clear it only if it was not, and otherwise cancel it."
    )
    _add_clear_button(banner, "Clear it")


def _describe_failed(banner: AlertBanner, auction: Auction, error: str) -> None:
    exclude = Button("Exclude offers", f"{banner.path}/run#exclusions")
    match Failure.of(error):
        case Failure.ALREADY_BOUGHT:
            advice = "Another auction has bought this day, so cancel this one."
        case Failure.NO_RESULT_IN_TIME | Failure.OVERRAN:
            advice = (
                "Clear it again with a longer time limit, or first exclude an offer that slows it."
            )
            _add_clear_button(banner, "Clear again", auction.terms.rules.time_limit_s)
            banner.buttons.append(exclude)
        case Failure.EXCLUSIONS_CHANGED | Failure.RESTORED:
            advice = ""  # These errors say what to do.
            _add_clear_button(banner, "Clear again")
        case Failure.OUT_OF_MEMORY | Failure.NOT_STORED:
            advice = "Make room on the machine, and then clear again."
            _add_clear_button(banner, "Clear again")
        case None:
            advice = "If an offer is at fault, exclude it. Then clear again, or cancel the auction."
            _add_clear_button(banner, "Clear again")
            banner.buttons.append(exclude)
    banner.sentence, banner.causes = "Its clearing failed, so it has no result.", [error]
    banner.advice = f"No offer is lost, but it is not tried again by itself. {advice}"


def _describe_late(banner: AlertBanner, auction: Auction, last: ClearingSummary | None) -> None:
    if last is None and auction.clear_at_gate:
        _add_clear_button(banner, "Clear it now")
        cause = "The service has not started its clearing."
        advice = "It catches up after downtime. If this stays, read its log, or clear it yourself."
    elif last is None:
        _add_clear_button(banner, "Clear it now")
        cause = "It does not clear by itself, and its delivery has started."
        advice = "Clear it, or cancel it if it is not wanted."
    else:
        banner.buttons.append(Button("See its progress", f"/clearings/{last.id}"))
        since = formatting.format_time(auction.terms.local(last.created_at).replace(second=0))
        if last.state == "queued":
            cause = f"Its clearing has waited for a solver since {since}."
            advice = "Check that the broker and a worker are running, and not busy with others."
        else:
            limit = f"{format_number(auction.terms.rules.time_limit_s)} s"
            cause = f"Its clearing was started on {since}, and is still running."
            advice = f"Wait for it. Its search stops at its time limit of {limit}."
    banner.sentence, banner.causes, banner.advice = "Its result is late.", [cause], advice


def _explain_late_result(connection: sa.Connection, banner: AlertBanner, auction: Auction) -> None:
    page = PageRequest(1_000)
    first = records.list_clearings(connection, auction.id, page, indicative=False).items[-1]
    assert auction.gate_closure
    assert first.finished_at
    if first.state == "failed":
        cause, advice = f"Its first clearing failed: {first.error}", ""
    elif first.created_at - auction.gate_closure > first.finished_at - first.created_at:
        cause = "Its clearing was not started at the gate, as after downtime or a restore."
        advice = "Keep an API process running at every gate."
    else:
        cause = "Its clearing waited for a solver, or took long."
        advice = "For later days, check the workers and the time limit."
    banner.causes, banner.advice = [cause], f"The result stands. {advice}"


def describe_missing(row: PeriodCover, terms: Terms) -> str:
    """Say in a sentence what a period lacks. It is empty if that is nothing."""
    units = {each.id: each.unit for each in terms.requirements}
    sides = {"supply": row.fall_shortfall_mw, "demand": row.rise_shortfall_mw}
    parts = [
        f"{format_number(mw)} MW of the loss of {side} is not secured"
        for side, mw in sides.items()
        if mw
    ]
    parts += [
        f"requirement {id!r} is short by {format_number(volume)} {units[id]}"
        for id, volume in row.requirement_shortfalls.items()
    ]
    return formatting.as_sentence("; ".join(parts)) if parts else ""


def _describe_uncovered(banner: AlertBanner, topped_up: ToppedUpAuction) -> None:
    """Describe the first few periods that lack cover. Those that are over count only if all are."""
    terms, uncovered = topped_up.source.terms, [row for row in topped_up.cover() if row.uncovered]
    rows = [row for row in uncovered if row.end > now()] or uncovered
    periods = {period.id: period for period in local_periods(terms)}
    for row in rows[:_MAX_SENTENCES]:
        (hours,) = formatting.period_hours([periods[row.period]], list(periods.values()))
        banner.causes.append(f"In {row.period}, {hours}: {describe_missing(row, terms)}")
    banner.is_over = all(row.end <= now() for row in rows)
    count = f"{len(rows):,} of {len(periods):,} period{'s' * (len(periods) > 1)}"
    banner.sentence = f"It {'was' if banner.is_over else 'is'} uncovered in {count}."
    banner.path += "/cover"
    pending = [each for each in topped_up.top_ups if each.state != "cleared"]
    awaited = {period.id for each in pending for period in each.terms.periods}
    left = [row for row in rows if row.period not in awaited]
    if banner.is_over:
        banner.advice = "It has been delivered."
    elif not left:
        banner.advice = "A top-up is open for that, and has yet to clear."
        banner.buttons.append(Button("See the top-up", f"/auctions/{pending[-1].id}/run"))
    elif any(row.start > now() for row in left):
        banner.advice = "A top-up buys only what is missing."
        question = f"Open a top-up of {banner.name}, for the uncovered periods still to come?"
        banner.buttons.append(Button("Open a top-up", banner.path, question))
    else:
        banner.advice = "That period has begun, so a top-up must name it."
    banner.buttons.append(Button("See the cover", banner.path))


def _describe_shortfall(banner: AlertBanner, result: ResultView) -> None:
    """Describe the first period that fell short for each different cause."""
    auction, periods = result.auction, list(result.periods.values())
    causes = result_summaries.find_shortfall_causes(result)
    first_period_by_cause = {cause: id for id in reversed(causes) for cause in causes[id]}
    for period in (each for each in periods if each.id in first_period_by_cause.values()):
        rows = result.security(period.id), result.requirements(period.id)
        breaches = breaches_by_period(auction.terms, *rows).get(period.id, [])
        sentences = [each.sentence for each in breaches if each.is_shortfall][:_MAX_SENTENCES]
        (hours,) = formatting.period_hours([period], periods)
        banner.causes.append(f"In {period.id}, {hours}: {' '.join(sentences)}")
    count = f"{len(causes):,} of {len(periods):,} period{'s' * (len(periods) > 1)}"
    banner.sentence = f"It cleared with a shortfall in {count}."
    banner.is_over = all(result.periods[id].end <= now() for id in causes)
    if not result.caller.is_operator:
        banner.advice = "The awards stand, unless the result is corrected."
        return
    advice = [
        "It has been delivered." if banner.is_over else "Cover the gap with a top-up.",
        "If a forecast or a requirement was wrong, correct the result.",
        *(text for cause, text in _SHORTFALL_ADVICE.items() if cause in first_period_by_cause),
    ]
    banner.advice = " ".join(advice)
    if not banner.is_over:
        banner.buttons.append(Button("See the cover", f"{banner.path}/cover"))
    banner.buttons.append(Button("Correct the result", f"{banner.path}/corrections"))
    schedule = auction.schedule and schedules.find_schedule(result.connection, auction.schedule)
    if schedule and not schedule.is_ended:
        banner.buttons.append(Button("Change later days", f"/schedules/{schedule.id}/settings"))


def _describe_not_opened(
    connection: sa.Connection, caller: Caller, schedule_id: str
) -> AlertBanner:
    schedule, root = schedules.find_schedule(connection, schedule_id), f"/schedules/{schedule_id}"
    error = alerts.find_opening_failure(connection, schedule)
    state = "could not be opened" if error else "is late in opening"
    gate_closure = formatting.format_time(
        schedule.plan.local(schedule.plan.gate_on(schedule.next_date))
    )
    sentence = f"Its auction for {schedule.next_date} {state}. The gate is on {gate_closure}."
    banner = AlertBanner("not_opened", schedule.plan.name, root, sentence)
    if not caller.is_operator:
        offers_note = "When it opens, it gets the standing offers. They cannot change until then."
        return replace(banner, advice=offers_note if caller.provider else "")
    remedy, buttons = "Look for the cause in the service's log.", []
    if error and "template" in error:
        remedy = "Change the schedule's settings, or raise the service's limit."
        buttons = [Button("Change the settings", f"{root}/settings")]
    pause = f"Pause {banner.name}? A day whose gate passes meanwhile is never opened."
    return replace(
        banner,
        causes=[error] if error else [],
        advice=f"{remedy} The day is tried again every few seconds, and then opens with the "
        "standing offers. Until then they cannot change, unless you pause the schedule.",
        buttons=[*buttons, Button("Pause it", f"{root}/state?to=paused", pause)],
    )
