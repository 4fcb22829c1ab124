"""Edit conflicts: keeps a form from undoing a change made after its page was shown."""

import base64
import gzip
import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import UTC, tzinfo
from typing import Annotated, NoReturn, Self

import sqlalchemy as sa
from pydantic import Field

from clearing.documents.fields import Document
from clearing.documents.periods import Period
from clearing.documents.terms import Terms
from clearing.documents.upgrade import STORED
from freqclear.access.callers import Caller
from freqclear.console.formatting import term_label, term_value
from freqclear.console.forms import Clash, Conflict, Form, RepeatedGroup
from freqclear.console.inputs import Input
from freqclear.errors import STATUSES, RequestError
from freqclear.files.periods import PeriodIndex as PeriodNames
from freqclear.market import auctions, history
from freqclear.market.auction_documents import LastChange
from freqclear.market.auctions import Auction
from freqclear.market.changes import (
    FlatTerms,
    Overwrite,
    find_differences,
    flatten_periods,
    flatten_terms,
)
from freqclear.market.history import (
    OFFER_ACTIONS,
    STANDING_OFFER_ACTIONS,
    Action,
    Event,
    Json,
    apply_auction_event,
    read_head,
)
from freqclear.market.schedule_documents import Plan
from freqclear.market.schedules import Schedule
from freqclear.web.bodies import Upload
from freqclear.web.calls import Call

# MERGED: Keeps a form from undoing what a colleague changed after its page was shown.
# MERGED:
# MERGED: A form that edits remembers what it showed, and how far the history had got. If that is out of date
# MERGED: when it is sent, nothing is stored. The form comes back with who changed what, holding the
# MERGED: colleague's changes as well as its own, so sending it again loses neither.

_OF_TERMS: tuple[Action, ...] = (
    *("auction_created", "auction_changed", "requirements_updated"),
    *("forecasts_updated", "loss_removed"),
)


@dataclass(frozen=True)
class Subject:
    """What a form edits, as the history knows it: some of the actions in one chain of events."""

    actions: tuple[Action, ...]
    auction: str = ""
    provider: str = ""
    offer: str | None = None
    schedule: str | None = None
    zone: tzinfo | None = UTC
    """The time zone of its pages."""

    @classmethod
    def in_auction(cls, auction: Auction, *actions: Action) -> Self:
        return cls(actions, auction.id, zone=auction.terms.local(auction.created_at).tzinfo)

    @classmethod
    def of_terms(cls, auction: Auction) -> Self:
        """Its limits, rules, products and gate."""
        return cls.in_auction(auction, "auction_changed")

    @classmethod
    def of_forecasts(cls, auction: Auction) -> Self:
        return cls.in_auction(auction, "auction_created", "forecasts_updated", "loss_removed")

    @classmethod
    def of_plan(cls, schedule: Schedule) -> Self:
        zone = schedule.plan.local(schedule.created_at).tzinfo
        return cls(("schedule_created", "schedule_changed"), schedule=schedule.id, zone=zone)

    @classmethod
    def of_offer(cls, book: Auction | Schedule, provider: str, id: str) -> Self:
        if isinstance(book, Schedule):
            plan = cls.of_plan(book)
            return replace(plan, actions=STANDING_OFFER_ACTIONS, provider=provider, offer=id)
        return replace(cls.in_auction(book, *OFFER_ACTIONS), provider=provider, offer=id)

    def events(self, connection: sa.Connection, caller: Caller, positions: range) -> list[Event]:
        chain = self.auction or None, self.provider or None
        found = history.list_chain_events(
            connection, caller, *chain, self.actions, positions, self.offer
        )
        return [x for x in found if self.schedule in (None, (x.document or {}).get("schedule"))]


class _Snapshot(Document):
    position: Annotated[int, Field(ge=0, lt=2**62)]
    """Of the last event in the subject's chain."""
    values: dict[str, str]
    days: dict[str, int] = Field(default_factory=dict)
    """For a schedule's plan, the position of each open day's chain, by its auction."""


def take_snapshot(connection: sa.Connection, caller: Caller, subject: Subject, form: Form) -> Form:
    """Call it for each form that edits, before it is shown. `forms.seen` puts it in the page.

    A form that comes back for another cause keeps what it first saw.
    """
    if (form.status or form.snapshot) and not form.conflict:
        return form
    position = read_head(connection, subject.auction, subject.provider).position
    values = form.conflict.stored if form.conflict else _without_defaults(form)
    is_plan = subject.schedule and not subject.offer
    days = _open_day_positions(connection, str(subject.schedule)) if is_plan else {}
    if form.conflict and (seen := _read_snapshot(form)):
        if not form.conflict.is_in_open_days:  # Any edit of an open day has still not been shown.
            days = seen.days
        events = subject.events(connection, caller, range(seen.position + 1, position + 1))
        form.conflict.events = [
            x.model_copy(update={"at": x.at.astimezone(subject.zone)})
            for x in form.conflict.events or events
        ]
    shown = _Snapshot(position=position, values=values, days=days)
    packed = gzip.compress(shown.model_dump_json().encode())
    form.snapshot = base64.urlsafe_b64encode(packed).decode()
    return form


def require_unchanged(form: Form, current: Form, groups: RepeatedGroup | None = None) -> None:
    """For a form that shows what it edits. Call it under the lock, while the form is in `catch_errors`.

    `current` is the same form, filled in with what is stored now. `groups` are its inputs that
    repeat, which are compared with their own earlier versions, wherever those now stand.
    """
    if form.conflict:  # A change to offers is checked again if its book has moved on.
        _refuse(form, form.conflict)
    stored = _without_defaults(current)
    if (seen := _read_snapshot(form)) is None or stored in (seen.values, _without_defaults(form)):
        return
    then = seen.values
    if groups:
        then, current.values, form.values = groups.align(then, current.values, form.values)
        current.inputs = form.inputs = groups.extend(form.inputs, current.values, form.values)
    now, yours, clashes = _without_defaults(current), _without_defaults(form), []
    edited = {x.group for x in form.inputs if yours.get(x.name) != then.get(x.name)}
    # A group that they removed stays whole if this form changed it.
    kept = {x for x in edited if groups and x and form.is_filled(x) and not current.is_filled(x)}
    for each in form.inputs:
        was, new, own = (values.get(each.name, "") for values in (then, now, yours))
        if new == was:
            continue
        texts = [_display_value(each, text) for text in (was, new, own)]
        label = _label(each, groups)
        takes_theirs = own == was and each.group not in kept
        clashes.append(Clash(label, texts[0], texts[1], None if takes_theirs else texts[2]))
        if takes_theirs:
            form.values.pop(each.name, None)
            form.values |= {each.name: current.values[each.name]} if new else {}
        elif own != new:
            form.errors[each.name] = f"it is now {texts[1]}, which yours would replace"
    advice = "The form now holds these changes as well as yours. Check it, then send it again."
    _refuse(form, Conflict(clashes, stored, advice))


def require_no_new_events(
    connection: sa.Connection, caller: Caller, subject: Subject, form: Form
) -> None:
    """For a step that must not be taken in ignorance of another, such as replacing a key."""
    if seen := _read_snapshot(form):
        position = read_head(connection, subject.auction, subject.provider).position
        if subject.events(connection, caller, range(seen.position + 1, position + 1)):
            _refuse(form, Conflict())


def mark_removed(form: Form, what: str) -> None:
    """For a form whose offer or requirement has been removed. It becomes one for a new one."""
    form.status = STATUSES["changed"]
    form.conflict = Conflict(advice=f"The {what} is gone. To enter it anew, send this form again.")


def mark_kind_changed(form: Form, current: Form, was: str, now: str) -> None:
    """For a form whose offer has become another kind. `current` is shown in its place."""
    then, yours = (seen.values if (seen := _read_snapshot(form)) else {}), _without_defaults(form)
    clashes = [Clash("Kind", was, now, None)]
    for each in form.inputs:
        old, own = then.get(each.name, ""), yours.get(each.name, "")
        if own != old:
            clashes.append(
                Clash(
                    _label(each), _display_value(each, old), "see below", _display_value(each, own)
                )
            )
    advice = "The form now holds their offer alone. Type in it any change that you still want."
    current.status, current.snapshot = STATUSES["changed"], form.snapshot
    current.conflict = Conflict(clashes, _without_defaults(current), advice)


def require_forecasts_unchanged(
    connection: sa.Connection, caller: Caller, form: Form, old: Auction, new: Terms
) -> None:
    """Refuse to change a figure of `old` that has been changed since the form was shown."""
    if (seen := _read_snapshot(form)) is None:
        return
    events = Subject.of_forecasts(old).events(connection, caller, range(seen.position + 1))
    periods = {x["id"]: x for event in events for x in (event.document or {})["periods"]}
    then = [Period.model_validate(each, context=STORED) for each in periods.values()]
    figures = map(flatten_periods, (then, old.terms.periods, new.periods))
    if clashes := _find_clashes(old.terms, *figures):
        _refuse(form, Conflict(clashes))


def require_plan_unchanged(
    connection: sa.Connection, caller: Caller, form: Form, old: Schedule, new: Schedule
) -> None:
    """Refuse to change a setting of `old` that has been changed since the form was shown."""
    seen = _read_snapshot(form)
    if seen and (
        events := Subject.of_plan(old).events(connection, caller, range(seen.position + 1))
    ):
        then = _schedule_after(old, events[-1])
        if clashes := _find_clashes(old.ordinary_day, *map(_settings, (then, old, new))):
            _refuse(form, Conflict(clashes, seen.values))


@contextmanager
def guarding_open_days(
    connection: sa.Connection, caller: Caller, form: Form, schedule: Schedule
) -> Iterator[None]:
    """Around a change to a plan. It must not undo an edit to an open day that it has not seen."""
    seen = _read_snapshot(form)
    days = [
        auctions.lock_auction(connection, each.id)
        for each in auctions.list_open_days(connection, schedule.id)
    ]
    before = _open_day_positions(connection, schedule.id)
    yield
    if seen is None:
        return
    conflict = Conflict(stored=seen.values, is_in_open_days=True)
    after = _open_day_positions(connection, schedule.id)
    for day in (each for each in days if each.id in before and each.id in after):
        # A day that has opened since is compared with its first event, which made it.
        positions = seen.days.get(day.id, 1), before[day.id], after[day.id]
        if positions[0] < positions[1] < positions[2]:
            whole = range(positions[2] + 1)
            events = Subject.in_auction(day, *_OF_TERMS).events(connection, caller, whole)
            clashes = _find_clashes(day.terms, *(_day_at(events, each) for each in positions))
            conflict.clashes += [
                replace(x, label=f"{day.delivery_date}: {x.label}") for x in clashes
            ]
            if clashes:
                conflict.events += [x for x in events if positions[0] < x.position <= positions[1]]
    if conflict.clashes:
        conflict.advice = "Send the form again to overwrite this, or untick the days that are open."
        _refuse(form, conflict)


def _open_day_positions(connection: sa.Connection, schedule_id: str) -> dict[str, int]:
    days = auctions.list_open_days(connection, schedule_id)
    return {each.id: read_head(connection, each.id, "").position for each in days}


def _day_at(events: list[Event], position: int) -> FlatTerms:
    """What a schedule can change in one of its days, as that was after this event."""
    day: Json = {}
    for event in (each for each in events if each.position <= max(position, 1)):
        day = apply_auction_event(day, event.action, event.document or {})
    terms = Terms.model_validate(
        {x: day[x] for x in day if x in Terms.model_fields}, context=STORED
    )
    return flatten_terms(terms, {"clear_at_gate": day.get("clear_at_gate", False)})


def versions_of_plan(call: Call, old: Schedule, new: Schedule) -> Overwrite:
    """The settings that differ, by their labels. Periods in which one changes alike share one."""
    now, yours, names = _settings(old), _settings(new), PeriodNames(old.ordinary_day)
    keys_of: dict[str, list[tuple[str, str | None]]] = {}
    before, after = {}, {}
    for name, values, periods in find_differences(now, yours):
        label = term_label(name) + (f" in {names.written(periods)}" if periods else "")
        keys_of[label] = [(name, period) for period in periods] or [(name, None)]
        before[label], after[label] = (json.dumps({"value": term_value(x)}) for x in values)

    def last_changes() -> dict[str, LastChange]:
        with call.reading() as connection:
            whole = range(read_head(connection, "", "").position + 1)
            events = Subject.of_plan(old).events(connection, call.caller, whole)
        found: dict[str, LastChange] = {}
        while events and len(found) < len(keys_of):
            event = events.pop()
            earlier = _settings(_schedule_after(old, events[-1])) if events else None
            for label in keys_of.keys() - found.keys():
                if earlier is None or any(earlier.get(x) != now.get(x) for x in keys_of[label]):
                    found[label] = LastChange(at=event.at, actor=event.actor, person=event.person)
        return found

    return Overwrite(before, after, last_changes)


def _schedule_after(schedule: Schedule, event: Event) -> Schedule:
    plan = {x: y for x, y in (event.document or {}).items() if x in Plan.model_fields}
    return replace(schedule, plan_json=json.dumps(plan))


def _find_clashes(terms: Terms, was: FlatTerms, now: FlatTerms, yours: FlatTerms) -> list[Clash]:
    """The figures that a colleague changed, and that would be changed again."""
    names, clashes = PeriodNames(terms), []
    for name, values, periods in find_differences(was, now, yours):
        ids = [period for period in periods if period in names.ids]
        label = term_label(name) + (f" in {names.written(ids)}" if ids else "")
        clashes.append(Clash(label, *map(term_value, values)))
    return clashes


def _settings(schedule: Schedule) -> FlatTerms:
    timing = schedule.plan.model_dump(mode="json", exclude={"template"})
    return flatten_terms(schedule.ordinary_day, timing)


def _refuse(form: Form, conflict: Conflict) -> NoReturn:
    form.conflict = conflict
    raise RequestError("changed", "it was changed after this page was shown")


def _read_snapshot(form: Form) -> _Snapshot | None:
    try:
        return (
            Upload(base64.urlsafe_b64decode(form.snapshot)).document(_Snapshot)
            if form.snapshot
            else None
        )
    except ValueError:
        form.snapshot = ""
        raise RequestError("invalid", "the form was damaged; load its page again") from None


def _without_defaults(form: Form) -> dict[str, str]:
    """What it holds, but for defaults. A browser sends nothing for those, or for an empty box."""
    texts = ((x, " ".join(form.values.get(x.name, "").split())) for x in form.inputs)
    return {
        each.name: text
        for each, text in texts
        if text not in ("", "no" if each.control == "flag" else each.default)
    }


def _display_value(each: Input, text: str) -> str:
    if each.control == "datetime-local":
        text = text.replace("T", " ")
    return text or ("no" if each.control == "flag" else each.default or "none")


def _label(each: Input, groups: RepeatedGroup | None = None) -> str:
    """With the number of its group, if it is of a response."""
    group = f", {groups.title(each.group)}" if groups and each.group else ""
    return each.label + group + (f" ({each.unit})" if each.unit else "")
