"""Creating, changing and ending schedules, and opening their days."""

import datetime as dt
import json
from collections.abc import Iterator, Set
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Self

import sqlalchemy as sa

from clearing.documents.terms import Terms
from freqclear.access.callers import SERVICE, Caller
from freqclear.access.sizes import require_small
from freqclear.actions import auctions, open_days
from freqclear.auctions import gate
from freqclear.auctions.documents import AuctionChange
from freqclear.auctions.gate import Auction
from freqclear.auctions.losses import warnings_of_new
from freqclear.auctions.moves import Move, delivery_date
from freqclear.files.errors import FileError
from freqclear.files.notices import Notify, ignore_notice, listed
from freqclear.files.validation import validate, validating
from freqclear.history.chains import OvertakenError
from freqclear.history.events import Action, record
from freqclear.logs import log
from freqclear.problems import Problem
from freqclear.schedules import alerts, edits, standing, stored
from freqclear.schedules.documents import DAY, Plan
from freqclear.schedules.entry import Admission, standing_books
from freqclear.schedules.stored import Schedule
from freqclear.schedules.templates import Template
from freqclear.settings import Settings
from freqclear.store.database import Database, new_id, now
from freqclear.store.outages import OUTAGES
from freqclear.store.paging import Slice
from freqclear.store.schema import schedules

_DAYS_IN_A_YEAR = 366


@dataclass(frozen=True)
class Edit:
    plan: object
    """The whole of the new plan."""
    figures_named: Set[str] = frozenset()
    replaces_template: bool = False
    """Its template is another one, so nothing in it is read as a change to the old."""
    open_days_from: dt.date | None = None
    """Auctions that are open, for this day or a later one, get the change to their terms too."""

    @classmethod
    def of_patch(cls, schedule: Schedule, patch: object, open_days_from: dt.date | None) -> Self:
        plan = edits.patched(schedule, patch)
        return cls(plan, edits.figures_named(schedule, patch), open_days_from=open_days_from)


def create(
    connection: sa.Connection, caller: Caller, settings: Settings, document: object
) -> Schedule:
    plan = _read(connection, document)
    with _as_faults_of_the_template():
        auctions.refuse_mistakes(plan.template)
    assert plan.first_date
    schedule = Schedule(new_id(), now(), False, plan.first_date, plan.model_dump_json())
    if named := _auction_named(document):
        schedule = replace(schedule, original=gate.find(connection, named).original or named)
    _require_gate_ahead(schedule)
    _check_days(schedule, settings)
    connection.execute(schedules.insert().values(schedule.row()))
    _record(connection, caller, "schedule_created", schedule)
    return schedule


def change(
    connection: sa.Connection,
    caller: Caller,
    settings: Settings,
    old: Schedule,
    edit: Edit,
    notify: Notify = ignore_notice,
) -> Schedule:
    """Under the schedule's lock."""
    plan = _read(connection, edit.plan)
    with _as_faults_of_the_template():
        auctions.refuse_mistakes(plan.template, old.plan.template)
    _require_same_meaning(connection, old.require_not_ended(), plan)
    if not (edit.replaces_template or _auction_named(edit.plan)):
        template = edits.revised(old.plan.template, plan.template, edit.figures_named, notify)
        plan = plan.model_copy(update={"template": template})
    assert plan.first_date
    next_date = old.next_date if plan.first_date == old.plan.first_date else plan.first_date
    if old.state != "active":  # Days that it did not run for are not made up.
        next_date = max(next_date, plan.first_date_after(now()))
    new = replace(old, next_date=next_date, plan_json=plan.model_dump_json())
    if new.state == "active" and not (old.has_missed_a_gate and next_date == old.next_date):
        _require_gate_ahead(new)
    if new.state == "active" or plan.template != old.plan.template:
        _check_days(new, settings)  # A schedule whose days cannot open can still be paused.
    for warning in warnings_of_new(old.ordinary_day.periods, new.ordinary_day.periods):
        notify(warning)
    can_follow = (plan.template, plan.clear_at_gate) != (old.plan.template, old.plan.clear_at_gate)
    if days := gate.open_days(connection, old.id):
        dates = listed([str(each.delivery_date) for each in days])
        if can_follow and not edit.open_days_from:
            notify(f"these days are open already, and keep their terms without open_days: {dates}")
        if kept := open_days.never_followed(old.plan, plan):
            notify(f"these days are open already, and keep their {', '.join(kept)}: {dates}")
    if can_follow and edit.open_days_from:
        for day in days:
            if day.delivery_date and day.delivery_date >= edit.open_days_from:
                _change_open_day(connection, caller, settings, day, old, new)
    _record(connection, caller, "schedule_changed", new)
    return stored.update(connection, new)


def end(connection: sa.Connection, caller: Caller, schedule_id: str) -> Schedule:
    """For good. Its open auctions still clear."""
    schedule = stored.find(connection, schedule_id, lock=True)
    if not schedule.is_ended:
        record(connection, caller, "schedule_ended", {"schedule": schedule.id})
    return stored.update(connection, replace(schedule, is_ended=True))


def open_next_day(database: Database, settings: Settings, schedule_id: str) -> bool:
    """True if the schedule has moved on, here or in another process, so another day may be due.

    Whatever keeps the day from opening is raised, and is first put in the history for the operator.
    """
    with database.writing() as connection:
        # Once a day is due under the lock, no standing offer changes until that day is open.
        schedule = stored.find(connection, schedule_id, lock=True)
        if not schedule.is_due:
            return False
    try:
        return _open_day(database, settings, schedule)
    except OUTAGES:
        raise
    except Exception as error:
        _record_failure(database, schedule, error)
        raise


def _record_failure(database: Database, schedule: Schedule, error: Exception) -> None:
    """Once for each cause, though every process tries again every few seconds."""
    cause = f"the service met an unexpected {type(error).__name__}; its log has the details"
    if isinstance(error, FileError | Problem):
        cause = f"the schedule's template is refused: {error}"
    with database.writing() as connection:
        is_unchanged = stored.find(connection, schedule.id, lock=True) == schedule
        if is_unchanged and alerts.failure_to_open(connection, schedule) != cause:
            failure = {"schedule": schedule.id, "date": str(schedule.next_date), "error": cause}
            record(connection, SERVICE, "day_not_opened", failure)


def _open_day(database: Database, settings: Settings, schedule: Schedule) -> bool:
    """The auction, its standing offers and the step to the next date are one transaction.

    It goes ahead only if the schedule is still as it was read, so many processes may try at once.
    """
    move = schedule.move_to(schedule.next_date)
    auction = _drafted(schedule, schedule.next_date, move, settings)
    with database.reading() as connection:
        books = standing_books(connection, schedule.id, move.originals)
        entries = list(map(Admission(connection, settings, auction).entry, books))
    with suppress(OvertakenError), database.writing() as connection:
        if stored.find(connection, schedule.id, lock=True) != schedule:
            return True
        if copy := gate.day_of(connection, schedule.id, schedule.next_date):
            auction = copy  # The operator has opened this day early.
        else:
            auctions.store(connection, SERVICE, auction)
            for entry in entries:
                entry.store(connection)
        opened = {"schedule": schedule.id, "date": str(schedule.next_date), "auction": auction.id}
        record(connection, SERVICE, "day_opened", opened)
        stored.update(connection, replace(schedule, next_date=schedule.next_date + DAY))
        return True
    return False  # A qualification changed meanwhile. The timekeeper tries again after a pause.


def open_due_days(database: Database, settings: Settings, schedule_id: str) -> None:
    """After a change, so that its sender finds the auctions there. The timekeeper tries too."""
    try:
        while open_next_day(database, settings, schedule_id):
            pass
    except Exception:  # The change itself is stored, so its sender must not be told otherwise.
        log.exception("left a schedule's days to open later", schedule=schedule_id)


def _drafted(schedule: Schedule, date: dt.date, move: Move, settings: Settings) -> Auction:
    plan = schedule.plan
    own = {
        "name": f"{plan.name} {date}",
        "gate_closure": plan.gate_on(date),
        "clear_at_gate": plan.clear_at_gate,
    }
    new, _ = auctions.read_new(move.terms() | own, settings, plan.template)
    day = replace(auctions.drafted(new), schedule=schedule.id, delivery_date=date)
    return replace(day, original=schedule.original)


def _read(connection: sa.Connection, document: object) -> Plan:
    require_small(document)
    earliest = dt.date.min
    if isinstance(document, dict) and (named := _auction_named(document)) is not None:
        if not named.isalnum():
            raise Problem.at("template", "must be a JSON object, or the id of an auction")
        source = gate.find(connection, named)
        zone = {"time_zone": source.terms.time_zone} if source.terms.time_zone else {}
        document = zone | document | {"template": Template.of(source.terms)}
        if source.state != "cancelled":  # Its own day must not be bought twice.
            earliest = delivery_date(source.terms) + DAY
    plan = validate(Plan, document)
    first_date = plan.first_date or max(earliest, plan.first_date_after(now()))
    return validate(Plan, dict(plan) | {"first_date": first_date})


def _auction_named(plan: object) -> str | None:
    template = plan.get("template") if isinstance(plan, dict) else None
    return template if isinstance(template, str) else None


def _change_open_day(
    connection: sa.Connection,
    caller: Caller,
    settings: Settings,
    day: Auction,
    old: Schedule,
    new: Schedule,
) -> None:
    day = gate.lock(connection, day.id)
    assert day.delivery_date
    before, after = (validate(Terms, x.move_to(day.delivery_date).terms()) for x in (old, new))
    try:
        day.require_open()
        if new.plan.clear_at_gate not in (old.plan.clear_at_gate, day.clear_at_gate):
            wanted = AuctionChange(clear_at_gate=new.plan.clear_at_gate)
            day = auctions.change(connection, caller, day, wanted)
        open_days.follow(connection, caller, settings, day, before, after)
    except (FileError, Problem) as error:
        detail = f"the open auction for {day.delivery_date} cannot take this change: {error}"
        raise Problem("conflict", detail) from None


def _check_days(schedule: Schedule, settings: Settings) -> None:
    """The next day and each clock change of a year, so that none fails with nobody on duty."""
    plan, first = schedule.plan, schedule.next_date
    year = [first + number * DAY for number in range(_DAYS_IN_A_YEAR)]
    odd = [date for date in year if plan.start_on(date + DAY) - plan.start_on(date) != DAY]
    with _as_faults_of_the_template(), validating({}):
        for date in (first, *odd):
            _drafted(schedule, date, schedule.move_to(date), settings)


@contextmanager
def _as_faults_of_the_template() -> Iterator[None]:
    try:
        yield
    except (FileError, Problem) as error:
        found = error.errors if isinstance(error, Problem) else error.problems
        paths = (".".join(filter(None, ("template", each.field))) for each in found)
        errors = [replace(each, field=path) for each, path in zip(found, paths, strict=True)]
        raise Problem.listing(
            errors, error.code if isinstance(error, Problem) else "invalid"
        ) from None


def _require_gate_ahead(schedule: Schedule) -> None:
    plan, date = schedule.plan, schedule.next_date
    if plan.gate_on(date) <= now():
        message = (
            f"the gate for {date} would have closed already, so nobody could offer; "
            f"with this timing the first possible day is {plan.first_date_after(now())}"
        )
        raise Problem.at("first_date" if date == plan.first_date else "gate_time", message)


def _require_same_meaning(connection: sa.Connection, schedule: Schedule, new: Plan) -> None:
    """Its days must follow each other exactly, and no standing offer may come to mean another."""
    before, after = _fixed_points(schedule.plan), _fixed_points(new)
    changed = [field for field in before if before[field] != after[field]]
    has_days = bool(gate.listing(connection, Slice(1), schedule=schedule.id).items)
    for field in changed:
        if has_days and field in ("first_date", "time_zone", "template.periods.starts_at"):
            message = "cannot change once a day has opened; end the schedule, and create another"
            raise Problem.at(field, message, "conflict")
        if field != "first_date" and standing.providers_in(connection, schedule.id):
            message = "would change what the standing offers mean; have them withdrawn first"
            raise Problem.at(field, message, "conflict")


def _fixed_points(plan: Plan) -> dict[str, object]:
    return {
        "first_date": plan.first_date,
        "time_zone": plan.time_zone,
        "template.periods.starts_at": plan.template.periods.starts_at,
        "template.periods.length_minutes": plan.template.periods.length_minutes,
        "template.currency": plan.template.currency,
    }


def _record(connection: sa.Connection, caller: Caller, action: Action, schedule: Schedule) -> None:
    """In the service's own chain, which no provider sees."""
    state = {"schedule": schedule.id, "next_date": str(schedule.next_date)}
    state |= {"original": schedule.original} if schedule.original else {}
    record(connection, caller, action, state | json.loads(schedule.plan_json))
