"""Edit conflicts: keeps a form from undoing a change that was made after its page was shown.

A form that edits carries a snapshot of its values and of how far the history had got. The route
calls `take_snapshot` before it renders the form, and a `require_...` function under the lock when
the form is posted. If the snapshot is out of date, nothing is stored. The form comes back with who
changed what, and holds their changes as well as its own, so posting it again loses neither.
"""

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
from freqclear.console.forms import (
    Clash,
    Conflict,
    Form,
    RepeatedGroup,
    Values,
    decode_hidden,
    encode_hidden,
)
from freqclear.console.inputs import Input
from freqclear.errors import STATUSES, RequestError
from freqclear.files.periods import PeriodIndex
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

_TERMS_ACTIONS: tuple[Action, ...] = (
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
    """The time zone in which its events are shown."""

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

    def read_position(self, connection: sa.Connection) -> int:
        return read_head(connection, self.auction, self.provider).position

    def read_events(
        self, connection: sa.Connection, caller: Caller, after: int = -1, until: int | None = None
    ) -> list[Event]:
        """Its events with a position in (`after`, `until`], by default to the end of the chain."""
        until = self.read_position(connection) if until is None else until
        chain = self.auction or None, self.provider or None
        positions = range(after + 1, until + 1)
        found = history.list_chain_events(
            connection, caller, *chain, self.actions, positions, self.offer
        )
        return [x for x in found if self.schedule in (None, (x.document or {}).get("schedule"))]


class _Snapshot(Document):
    position: Annotated[int, Field(ge=0, lt=2**62)]
    """The position of the last event in the subject's chain."""
    values: Values
    days: dict[str, int] = Field(default_factory=dict)
    """For a schedule's settings, the position of each open day's chain, by its auction's id."""


def take_snapshot(connection: sa.Connection, caller: Caller, subject: Subject, form: Form) -> None:
    """Record what a form shows, for the macro `forms.snapshot` to put in the page.

    A form that comes back with a conflict gets a new snapshot, and the events that it had missed.
    One that comes back for any other reason keeps its old snapshot.
    """
    conflict = form.conflict
    if (form.status or form.snapshot) and not conflict:
        return
    position = subject.read_position(connection)
    values = conflict.stored if conflict else _without_defaults(form)
    schedule = None if subject.offer else subject.schedule
    days = _open_day_positions(connection, schedule) if schedule else {}
    if conflict and (old := _read_snapshot(form)):
        if not conflict.is_in_open_days:  # Any edit of an open day has still not been shown.
            days = old.days
        missed = conflict.events or subject.read_events(connection, caller, old.position, position)
        conflict.events = [
            x.model_copy(update={"at": x.at.astimezone(subject.zone)}) for x in missed
        ]
    snapshot = _Snapshot(position=position, values=values, days=days)
    form.snapshot = encode_hidden(snapshot.model_dump_json().encode())


def _read_snapshot(form: Form) -> _Snapshot | None:
    try:
        return Upload(decode_hidden(form.snapshot)).document(_Snapshot) if form.snapshot else None
    except ValueError:
        form.snapshot = ""
        raise RequestError("invalid", "the form was damaged; load its page again") from None


def _refuse(form: Form, conflict: Conflict) -> NoReturn:
    form.conflict = conflict
    raise RequestError("changed", "it was changed after this page was shown")


def require_no_new_events(
    connection: sa.Connection, caller: Caller, subject: Subject, form: Form
) -> None:
    """Guard a step that must not be taken in ignorance of another, such as replacing a key."""
    snapshot = _read_snapshot(form)
    if snapshot and subject.read_events(connection, caller, after=snapshot.position):
        _refuse(form, Conflict())


# A form that shows what it edits is compared input by input.


def require_unchanged(form: Form, current: Form, groups: RepeatedGroup | None = None) -> None:
    """Refuse `form` if what it showed has changed, and merge those changes into it.

    `current` is the same form, filled in with what is stored now. Each of the repeated `groups` is
    compared with its own earlier version, even if it has moved.
    """
    if form.conflict:  # A change to offers is checked again if its book has moved on.
        _refuse(form, form.conflict)
    snapshot, stored = _read_snapshot(form), _without_defaults(current)
    if snapshot is None or stored in (snapshot.values, _without_defaults(form)):
        return
    shown = snapshot.values
    if groups:
        shown, current.values, form.values = groups.align(shown, current.values, form.values)
        current.inputs = form.inputs = groups.extend(form.inputs, current.values, form.values)
    now, yours, clashes = _without_defaults(current), _without_defaults(form), []
    edited = {x.group for x in form.inputs if yours.get(x.name) != shown.get(x.name)}
    # A group that someone else removed stays whole if this form edited it.
    kept = {x for x in edited if groups and x and form.is_filled(x) and not current.is_filled(x)}
    for each in form.inputs:
        was, new, own = (values.get(each.name, "") for values in (shown, now, yours))
        if new == was:
            continue
        was_text, new_text, own_text = (_display(each, text) for text in (was, new, own))
        label = each.label_with_unit(groups.title(each.group) if groups and each.group else "")
        takes_theirs = own == was and each.group not in kept
        clashes.append(Clash(label, was_text, new_text, None if takes_theirs else own_text))
        if takes_theirs:
            form.values.pop(each.name, None)
            form.values |= {each.name: current.values[each.name]} if new else {}
        elif own != new:
            form.errors[each.name] = f"it is now {new_text}, which yours would replace"
    advice = "The form now holds these changes as well as yours. Check it, then send it again."
    _refuse(form, Conflict(clashes, stored, advice))


def mark_removed(form: Form, what: str) -> None:
    """Say that what a form edited has been removed. The route shows it as a form for a new one."""
    form.status = STATUSES["changed"]
    form.conflict = Conflict(advice=f"The {what} is gone. To enter it anew, send this form again.")


def mark_kind_changed(form: Form, current: Form, old_kind: str, new_kind: str) -> None:
    """Say that a form's offer is now of another kind. The route shows `current` in its place."""
    snapshot, yours = _read_snapshot(form), _without_defaults(form)
    clashes = [Clash("Kind", old_kind, new_kind, None)]
    for each in form.inputs:
        was, own = snapshot.values.get(each.name, "") if snapshot else "", yours.get(each.name, "")
        if own != was:
            label = each.label_with_unit()
            clashes.append(Clash(label, _display(each, was), "see below", _display(each, own)))
    advice = "The form now holds their offer alone. Type in it any change that you still want."
    current.status, current.snapshot = STATUSES["changed"], form.snapshot
    current.conflict = Conflict(clashes, _without_defaults(current), advice)


def _without_defaults(form: Form) -> Values:
    """Leave out defaults and unticked checkboxes, as a browser may post nothing for those."""
    texts = ((x, " ".join(form.values.get(x.name, "").split())) for x in form.inputs)
    return {
        each.name: text
        for each, text in texts
        if text not in ("", "no" if each.control == "flag" else each.default)
    }


def _display(each: Input, text: str) -> str:
    if each.control == "datetime-local":
        text = text.replace("T", " ")
    return text or ("no" if each.control == "flag" else each.default or "none")


# Any other form is checked after its change has been made, against a replay of the history. It is
# refused only for a value that someone else has changed, and that it would change again.


def require_forecasts_unchanged(
    connection: sa.Connection, caller: Caller, form: Form, old: Auction, new: Terms
) -> None:
    if (snapshot := _read_snapshot(form)) is None:
        return
    events = Subject.of_forecasts(old).read_events(connection, caller, until=snapshot.position)
    periods = _auction_at(events, snapshot.position).get("periods", [])
    shown = [Period.model_validate(each, context=STORED) for each in periods]
    versions = map(flatten_periods, (shown, old.terms.periods, new.periods))
    if clashes := _find_clashes(old.terms, *versions):
        _refuse(form, Conflict(clashes))


def require_plan_unchanged(
    connection: sa.Connection, caller: Caller, form: Form, old: Schedule, new: Schedule
) -> None:
    if (snapshot := _read_snapshot(form)) is None:
        return
    if events := Subject.of_plan(old).read_events(connection, caller, until=snapshot.position):
        versions = map(_flatten_plan, (_schedule_after(old, events[-1]), old, new))
        if clashes := _find_clashes(old.ordinary_day, *versions):
            _refuse(form, Conflict(clashes, snapshot.values))


@contextmanager
def guarding_open_days(
    connection: sa.Connection, caller: Caller, form: Form, schedule: Schedule
) -> Iterator[None]:
    """Wrap a change to a schedule, which must not undo an unseen edit to one of its open days."""
    snapshot, open_days = _read_snapshot(form), auctions.list_open_days(connection, schedule.id)
    days = [auctions.lock_auction(connection, each.id) for each in open_days]
    before = _open_day_positions(connection, schedule.id)
    yield
    if snapshot is None:
        return
    conflict = Conflict(stored=snapshot.values, is_in_open_days=True)
    after = _open_day_positions(connection, schedule.id)
    for day in (each for each in days if each.id in before and each.id in after):
        # A day that has opened since the snapshot is compared with its first event.
        shown, stored, changed = snapshot.days.get(day.id, 1), before[day.id], after[day.id]
        if not shown < stored < changed:
            continue
        subject = Subject.in_auction(day, *_TERMS_ACTIONS)
        events = subject.read_events(connection, caller, until=changed)
        versions = (_flatten_day(_auction_at(events, each)) for each in (shown, stored, changed))
        if clashes := _find_clashes(day.terms, *versions):
            conflict.clashes += [
                replace(x, label=f"{day.delivery_date}: {x.label}") for x in clashes
            ]
            conflict.events += [x for x in events if shown < x.position <= stored]
    if conflict.clashes:
        conflict.advice = "Send the form again to overwrite this, or untick the days that are open."
        _refuse(form, conflict)


def compare_plans(call: Call, old: Schedule, new: Schedule) -> Overwrite:
    """List the settings that an uploaded schedule would change, by label, for its preview."""
    stored, index = _flatten_plan(old), PeriodIndex(old.ordinary_day)
    keys: dict[str, list[tuple[str, str | None]]] = {}
    before, after = {}, {}
    for field, values, periods in find_differences(stored, _flatten_plan(new)):
        label = _label(field, periods, index)
        keys[label] = [(field, period) for period in periods] or [(field, None)]
        before[label], after[label] = (json.dumps({"value": term_value(x)}) for x in values)

    def last_changes() -> dict[str, LastChange]:
        """Walk back through the history to the event that gave each setting its stored value."""
        with call.reading() as connection:
            events = Subject.of_plan(old).read_events(connection, call.caller)
        found: dict[str, LastChange] = {}
        while events and len(found) < len(keys):
            event = events.pop()
            earlier = _flatten_plan(_schedule_after(old, events[-1])) if events else None
            for label in keys.keys() - found.keys():
                if earlier is None or any(earlier.get(x) != stored.get(x) for x in keys[label]):
                    found[label] = LastChange(at=event.at, actor=event.actor, person=event.person)
        return found

    return Overwrite(before, after, last_changes)


def _find_clashes(terms: Terms, was: FlatTerms, now: FlatTerms, yours: FlatTerms) -> list[Clash]:
    index, clashes = PeriodIndex(terms), []
    for field, values, periods in find_differences(was, now, yours):
        label = _label(field, [each for each in periods if each in index.ids], index)
        clashes.append(Clash(label, *map(term_value, values)))
    return clashes


def _label(field: str, periods: list[str], index: PeriodIndex) -> str:
    return term_label(field) + (f" in {index.written(periods)}" if periods else "")


def _open_day_positions(connection: sa.Connection, schedule_id: str) -> dict[str, int]:
    days = auctions.list_open_days(connection, schedule_id)
    return {each.id: read_head(connection, each.id, "").position for each in days}


def _auction_at(events: list[Event], position: int) -> Json:
    """Replay an auction's events up to this position, and at least the one that created it."""
    auction: Json = {}
    for event in (each for each in events if each.position <= max(position, 1)):
        auction = apply_auction_event(auction, event.action, event.document or {})
    return auction


def _schedule_after(schedule: Schedule, event: Event) -> Schedule:
    plan = {x: y for x, y in (event.document or {}).items() if x in Plan.model_fields}
    return replace(schedule, plan_json=json.dumps(plan))


def _flatten_day(day: Json) -> FlatTerms:
    """Flatten what a schedule can change in one of its auctions."""
    stated = {name: value for name, value in day.items() if name in Terms.model_fields}
    terms = Terms.model_validate(stated, context=STORED)
    return flatten_terms(terms, {"clear_at_gate": day.get("clear_at_gate", False)})


def _flatten_plan(schedule: Schedule) -> FlatTerms:
    timing = schedule.plan.model_dump(mode="json", exclude={"template"})
    return flatten_terms(schedule.ordinary_day, timing)
