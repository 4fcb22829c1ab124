"""Creating, changing and ending a schedule, and carrying a change into its open days.

A new figure for the whole day is never hidden by old figures for single periods. When the day is
divided differently, whatever names a period keeps its time of day, or the edit is refused.

An open day gets only what the change altered, at the same times of day. So it keeps any other
forecasts that the operator has updated there.
"""

import datetime as dt
import json
from collections.abc import Iterator, Set
from contextlib import contextmanager
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any, Self

import sqlalchemy as sa

from clearing.documents.periods import DailyPeriods, Forecast, Period
from clearing.documents.requirements import Requirement
from clearing.documents.terms import Terms
from freqclear.access.callers import Caller
from freqclear.access.throttling import check_document_size
from freqclear.db.database import new_id, now
from freqclear.db.paging import PageRequest
from freqclear.db.schema import schedules
from freqclear.errors import RequestError
from freqclear.files.errors import FileError, Notify, abbreviate_list, ignore_notice
from freqclear.files.json_documents import validate, validating
from freqclear.market import auctions
from freqclear.market.auction_documents import AuctionChange, GridChange
from freqclear.market.auctions import Auction
from freqclear.market.delivery_days import (
    DayShift,
    Json,
    Overlaps,
    delivery_date,
    find_overlaps,
    map_to_periods,
    pick_period_fields,
)
from freqclear.market.forecasts import (
    Figures,
    flatten_forecast,
    unflatten_forecast,
    warn_of_new_losses,
)
from freqclear.market.history import Action, record_event
from freqclear.market.open_book import require_may_change
from freqclear.market.order_book import OrderBook
from freqclear.market.schedule_documents import (
    ANY_DATE,
    DAY,
    Plan,
    Template,
    figures_by_period,
    figures_to_forecasts,
)
from freqclear.market.schedules import Schedule, find_schedule, update_schedule
from freqclear.market.terms import (
    change_auction,
    draft_auction,
    merge_requirements,
    read_new_auction,
    refuse_mistakes,
    remove_loss,
    set_periods,
    store_requirements,
    with_requirements,
)
from freqclear.settings import Settings

_DAYS_IN_A_YEAR = 366


@dataclass(frozen=True)
class ScheduleEdit:
    """A change that the operator asks for."""

    plan: object
    """The whole of the new plan, as JSON."""
    figures_named: Set[str] = frozenset()
    """The whole day's figures that the edit sets or removes, even if they do not change."""
    replaces_template: bool = False
    """True if the template is a fresh one, so that nothing in it is read as a change to the old."""
    open_days_from: dt.date | None = None
    """Auctions that are open, for this day or a later one, get the change to their terms too."""

    @classmethod
    def of_patch(cls, schedule: Schedule, patch: object, open_days_from: dt.date | None) -> Self:
        plan = _patch_plan(schedule, patch)
        return cls(plan, _figures_named_in_patch(schedule, patch), open_days_from=open_days_from)


def create_schedule(
    connection: sa.Connection, caller: Caller, settings: Settings, document: object
) -> Schedule:
    plan = _read_plan(connection, document)
    with _blame_template():
        refuse_mistakes(plan.template)
    assert plan.first_date
    schedule = Schedule(new_id(), now(), False, plan.first_date, plan.model_dump_json())
    if named := _auction_named(document):
        source = auctions.find_auction(connection, named)
        schedule = replace(schedule, original=source.original or source.id)
    _require_gate_ahead(schedule)
    _check_days(schedule, settings)
    connection.execute(schedules.insert().values(schedule.row()))
    _record_schedule(connection, caller, "schedule_created", schedule)
    return schedule


def change_schedule(
    connection: sa.Connection,
    caller: Caller,
    settings: Settings,
    old: Schedule,
    edit: ScheduleEdit,
    notify: Notify = ignore_notice,
) -> Schedule:
    """Apply an edit. Hold the schedule's lock."""
    plan = _read_plan(connection, edit.plan)
    with _blame_template():
        refuse_mistakes(plan.template, old.plan.template)
    _require_compatible_plan(connection, old.require_not_ended(), plan)
    if not (edit.replaces_template or _auction_named(edit.plan)):
        template = _revise_template(old.plan.template, plan.template, edit.figures_named, notify)
        plan = plan.model_copy(update={"template": template})
    assert plan.first_date
    next_date = old.next_date if plan.first_date == old.plan.first_date else plan.first_date
    if old.state != "active":  # A resumed schedule skips the days that it missed.
        next_date = max(next_date, plan.first_date_after(now()))
    new = replace(old, next_date=next_date, plan_json=plan.model_dump_json())
    if new.state == "active" and not (old.has_missed_a_gate and next_date == old.next_date):
        _require_gate_ahead(new)
    if new.state == "active" or plan.template != old.plan.template:
        _check_days(new, settings)  # A schedule whose days cannot open can still be paused.
    for warning in warn_of_new_losses(old.ordinary_day.periods, new.ordinary_day.periods):
        notify(warning)
    _update_open_days(connection, caller, settings, old, new, edit.open_days_from, notify)
    _record_schedule(connection, caller, "schedule_changed", new)
    return update_schedule(connection, new)


def end_schedule(connection: sa.Connection, caller: Caller, schedule_id: str) -> Schedule:
    """End a schedule for good. Its open auctions still clear."""
    schedule = find_schedule(connection, schedule_id, lock=True)
    if not schedule.is_ended:
        record_event(connection, caller, "schedule_ended", {"schedule": schedule.id})
    return update_schedule(connection, replace(schedule, is_ended=True))


def draft_day(schedule: Schedule, date: dt.date, shift: DayShift, settings: Settings) -> Auction:
    """The schedule's auction for one day, not stored yet."""
    plan = schedule.plan
    fields = {
        "name": f"{plan.name} {date}",
        "gate_closure": plan.gate_on(date),
        "clear_at_gate": plan.clear_at_gate,
        "publish_book": plan.publish_book,
    }
    new, _ = read_new_auction(shift.terms() | fields, settings, plan.template)
    day = replace(draft_auction(new), schedule=schedule.id, delivery_date=date)
    return replace(day, original=schedule.original)


def _read_plan(connection: sa.Connection, document: object) -> Plan:
    """Validate a plan, whose template may be an auction's id, and settle its first date."""
    check_document_size(document)
    earliest = dt.date.min
    if isinstance(document, dict) and (named := _auction_named(document)) is not None:
        if not named.isalnum():
            raise RequestError.at("template", "must be a JSON object, or the id of an auction")
        source = auctions.find_auction(connection, named).require_not_top_up()
        zone = {"time_zone": source.terms.time_zone} if source.terms.time_zone else {}
        inherited = zone | {"publish_book": source.publish_book}
        document = inherited | document | {"template": Template.of(source.terms)}
        if source.state != "cancelled":  # The source's day must not be bought twice.
            earliest = delivery_date(source.terms) + DAY
    plan = validate(Plan, document)
    first_date = plan.first_date or max(earliest, plan.first_date_after(now()))
    return validate(Plan, dict(plan) | {"first_date": first_date})


def _auction_named(plan: object) -> str | None:
    template = plan.get("template") if isinstance(plan, dict) else None
    return template if isinstance(template, str) else None


def _record_schedule(
    connection: sa.Connection, caller: Caller, action: Action, schedule: Schedule
) -> None:
    """Record the whole schedule in the service's own chain, which no provider sees."""
    state = {"schedule": schedule.id, "next_date": str(schedule.next_date)}
    state |= {"original": schedule.original} if schedule.original else {}
    record_event(connection, caller, action, state | json.loads(schedule.plan_json))


# Checks on a plan


def _check_days(schedule: Schedule, settings: Settings) -> None:
    """Draft the next day and a year's clock changes, so that none fails with nobody on duty."""
    plan, first = schedule.plan, schedule.next_date
    year = [first + number * DAY for number in range(_DAYS_IN_A_YEAR)]
    clock_changes = [
        date for date in year if plan.start_on(date + DAY) - plan.start_on(date) != DAY
    ]
    with _blame_template(), validating({}):
        for date in (first, *clock_changes):
            draft_day(schedule, date, schedule.move_to(date), settings)


@contextmanager
def _blame_template() -> Iterator[None]:
    """Report any problem under the field `template`."""
    try:
        yield
    except (FileError, RequestError) as error:
        found = error.errors if isinstance(error, RequestError) else error.problems
        paths = (".".join(filter(None, ("template", each.field))) for each in found)
        errors = [replace(each, field=path) for each, path in zip(found, paths, strict=True)]
        code = error.code if isinstance(error, RequestError) else "invalid"
        raise RequestError.listing(errors, code) from None


def _require_gate_ahead(schedule: Schedule) -> None:
    plan, date = schedule.plan, schedule.next_date
    if plan.gate_on(date) <= now():
        message = (
            f"the gate for {date} would have closed already, so nobody could offer; "
            f"with this timing the first possible day is {plan.first_date_after(now())}"
        )
        raise RequestError.at("first_date" if date == plan.first_date else "gate_time", message)


def _require_compatible_plan(connection: sa.Connection, schedule: Schedule, new: Plan) -> None:
    """The days must still follow each other exactly, and standing offers keep their meaning."""
    if new.publish_book != schedule.plan.publish_book:
        require_may_change(connection, schedule, new.publish_book)
    before, after = _defining_fields(schedule.plan), _defining_fields(new)
    changed = [field for field in before if before[field] != after[field]]
    has_days = bool(auctions.list_auctions(connection, PageRequest(1), schedule=schedule.id).items)
    for field in changed:
        if has_days and field in ("first_date", "time_zone", "template.periods.starts_at"):
            message = "cannot change once a day has opened; end the schedule, and create another"
            raise RequestError.at(field, message, "conflict")
        if field != "first_date" and OrderBook.of(schedule).list_providers(connection):
            message = "would change what the standing offers mean; have them withdrawn first"
            raise RequestError.at(field, message, "conflict")


def _defining_fields(plan: Plan) -> dict[str, object]:
    return {
        "first_date": plan.first_date,
        "time_zone": plan.time_zone,
        "template.periods.starts_at": plan.template.periods.starts_at,
        "template.periods.length_minutes": plan.template.periods.length_minutes,
        "template.currency": plan.template.currency,
    }


# Reading a merge patch


# A merge patch's `null` restores a field's default. Here it is a value, which turns the guard off.
_TAKES_NULL = {("template", "rules", "price_guard")}
_OPTIONAL_IN_A_DAY = {"demand_losses_mw", "damping_mw_per_hz", "held_mw", "starts_at", "wall_clock"}


def _patch_plan(schedule: Schedule, patch: object) -> object:
    """The schedule's plan after a JSON merge patch (RFC 7386)."""
    if not isinstance(patch, dict):
        raise RequestError.at("body", "must be a JSON object")
    check_document_size(patch)
    if unknown := patch.keys() - Plan.model_fields:
        raise RequestError.at(min(unknown)[:100], "unknown field")
    plan = schedule.plan.model_dump(mode="json")
    # A timed product's defaults would keep it timed after the patch had removed its times.
    plan["template"]["products"] = {
        name: product.model_dump(mode="json", exclude_defaults=True)
        for name, product in schedule.plan.template.products.items()
    }
    # Defaults would count towards the limit on a document's size, which the schedule has met.
    plan["template"]["requirements"] = [
        each.model_dump(mode="json", exclude_defaults=True)
        for each in schedule.plan.template.requirements
    ]
    return _merge_patch(plan, patch)


def _merge_patch(old: object, patch: object, path: tuple[str, ...] = ()) -> Any:
    if not (isinstance(old, dict) and isinstance(patch, dict)):
        return patch
    kept = {name: value for name, value in old.items() if name not in patch}
    return kept | {
        name: _merge_patch(old.get(name), value, (*path, name))
        for name, value in patch.items()
        if value is not None or (*path, name) in _TAKES_NULL
    }


def _figures_named_in_patch(schedule: Schedule, patch: Any) -> set[str]:
    """The whole day's figures that a patch sets or removes, even to the values that they have.

    A patch that sends all of `periods` back names none: only what differs in it is an edit. It may
    leave out the optional fields that the schedule does not use.
    """
    template = patch.get("template")
    day = template.get("periods") if isinstance(template, dict) else None
    unused = _OPTIONAL_IN_A_DAY.difference(
        schedule.plan.template.periods.model_dump(exclude_defaults=True)
    )
    if not isinstance(day, dict) or day.keys() >= DailyPeriods.model_fields.keys() - unused:
        return set()
    named: set[str] = set()
    for field in day.keys() & Forecast.model_fields:
        named |= {f"{field}.{x}" for x in day[field]} if isinstance(day[field], dict) else {field}
    return named


# What an edit means for the figures and requirements that name periods


def _revise_template(old: Template, new: Template, named: Set[str], notify: Notify) -> Template:
    """The template that an edit from `old` to `new` means, given its `figures_named`."""
    has_new_layout = _period_layout(old.periods) != _period_layout(new.periods)
    names_old_periods = has_new_layout and _forecasts_name_old_periods(old, new)
    written = figures_by_period(new.forecasts, old.periods if names_old_periods else new.periods)
    by_period = _apply_whole_day_edits(written, old, new, named, notify)
    if has_new_layout:
        around = [x for n in (-1, 0, 1) for x in old.periods.periods_on(ANY_DATE + n * DAY, "UTC")]
        overlaps = find_overlaps(new.periods.periods_on(ANY_DATE, "UTC"), around)
        field = _changed_layout_field(old, new)
        if names_old_periods:
            by_period = _map_figures(by_period, flatten_forecast(new.periods), overlaps, field)
        requirements = [_map_requirement(old, x, overlaps, field) for x in new.requirements]
        if names_old_periods or requirements != new.requirements:
            notify("figures by period keep their time of day, and so have new period ids")
        new = new.model_copy(update={"requirements": requirements})
    if by_period == written:
        return new
    return new.model_copy(update={"forecasts": figures_to_forecasts(by_period)})


def _apply_whole_day_edits(
    by_period: dict[str, Figures], old: Template, new: Template, named: Set[str], notify: Notify
) -> dict[str, Figures]:
    """The figures by period, less those that give way to a new figure for the whole day.

    They all give way if no period was using the day's figure, or if it is removed. Otherwise they
    are exceptions that the operator made, and stay.
    """
    before, after = flatten_forecast(old.periods), flatten_forecast(new.periods)
    earlier = figures_by_period(old.forecasts, old.periods)
    by_period = {id: dict(figures) for id, figures in by_period.items()}
    for name in sorted(named | {name for name, _ in before.items() ^ after.items()}):
        values = _values_of(name, by_period)
        if values and values == _values_of(name, earlier):  # Else this edit set them too.
            was_in_use = name in before and len(values) < len(by_period)
            for id, value in values.items():
                if not was_in_use or name not in after or value == before[name]:
                    del by_period[id][name]
            if not _values_of(name, by_period):
                outcome = f"{after[name]:,.10g} in" if name in after else "removed from"
                notify(f"{name} is now {outcome} every period, in place of its figures by period")
        if name in after and (others := list(_values_of(name, by_period))):
            notify(f"these periods have their own {name} in forecasts: {abbreviate_list(others)}")
    return by_period


def _values_of(name: str, by_period: dict[str, Figures]) -> dict[str, float]:
    return {id: figures[name] for id, figures in by_period.items() if name in figures}


def _forecasts_name_old_periods(old: Template, new: Template) -> bool:
    """Whether the forecasts' ids still mean the old periods. Changed ids mean the new ones."""
    before, after = ({each.id for each in x.forecasts} - {None} for x in (old, new))
    if not after or before != after:
        return False
    old_figures, new_figures = (figures_by_period(x.forecasts, old.periods) for x in (old, new))
    if old_figures != new_figures:
        raise _ambiguous_ids("forecasts", _changed_layout_field(old, new))
    return True


def _map_figures(
    by_period: dict[str, Figures], whole_day: Figures, overlaps: Overlaps, field: str
) -> dict[str, Figures]:
    """Restate figures by period for a new layout. Periods that are joined must agree."""
    for ids in overlaps.values():
        first, *others = (whole_day | by_period[id] for id in ids)
        if differing := {name for other in others for name, _ in first.items() ^ other.items()}:
            message = (
                f"would join parts of {abbreviate_list(ids)}, which differ in {min(differing)}"
            )
            raise RequestError.at(field, f"{message}; give them the same figure first")
    return {new: by_period[ids[0]] for new, ids in overlaps.items()}


def _map_requirement(
    old: Template, requirement: Requirement, overlaps: Overlaps, field: str
) -> Requirement:
    """Restate a requirement for a new layout, unless it is new or names other ids than before."""
    document = requirement.model_dump()
    earlier = next((x.model_dump() for x in old.requirements if x.id == requirement.id), {})
    before, after = pick_period_fields(earlier), pick_period_fields(document)
    if not after or _ids_in(before) != _ids_in(after):
        return requirement
    if before != after:
        raise _ambiguous_ids(f"requirement {requirement.id!r}", field)
    if (moved := map_to_periods(document, overlaps)) is None:
        message = f"would join periods in which requirement {requirement.id!r} differs"
        raise RequestError.at(field, f"{message}; make it the same in those first")
    return validate(Requirement, moved)


def _ids_in(fields: Json) -> set[str]:
    return {id for named in fields.values() for id in named}


def _ambiguous_ids(what: str, field: str) -> RequestError:
    return RequestError.at(
        field,
        f"the ids in {what} could mean the old periods or the new ones; "
        "change the periods first, and then their figures",
    )


def _period_layout(day: DailyPeriods) -> tuple[object, ...]:
    return day.length_minutes, day.starts_at


def _changed_layout_field(old: Template, new: Template) -> str:
    is_as_long = old.periods.length_minutes == new.periods.length_minutes
    return f"template.periods.{'starts_at' if is_as_long else 'length_minutes'}"


# Carrying a change into the days that are open


_PERIODS_TOO_LONG = "its periods are too long for the new figures by period"
_FIXED_IN_OPEN_DAYS = (
    *("name", "gate_time", "gate_days_before", "publish_book"),
    *("template.currency", "template.products", "template.zones"),
    *("template.periods.length_minutes", "template.periods.wall_clock"),
    "template.grid.nominal_frequency_hz",
)


def _update_open_days(
    connection: sa.Connection,
    caller: Caller,
    settings: Settings,
    old: Schedule,
    new: Schedule,
    from_date: dt.date | None,
    notify: Notify,
) -> None:
    """Carry the change into the open days from this date on, and say what the days keep."""
    if not (days := auctions.list_open_days(connection, old.id)):
        return
    before, after = old.plan, new.plan
    can_carry = (after.template, after.clear_at_gate) != (before.template, before.clear_at_gate)
    dates = abbreviate_list([str(each.delivery_date) for each in days])
    if can_carry and not from_date:
        notify(f"these days are open already, and keep their terms without open_days: {dates}")
    fixed = (x for x in _FIXED_IN_OPEN_DAYS if attrgetter(x)(before) != attrgetter(x)(after))
    if kept := ", ".join(path.rpartition(".")[2] for path in fixed):
        notify(f"these days are open already, and keep their {kept}: {dates}")
    if can_carry and from_date:
        for day in days:
            if day.delivery_date and day.delivery_date >= from_date:
                _change_open_day(connection, caller, settings, day, old, new)


def _change_open_day(
    connection: sa.Connection,
    caller: Caller,
    settings: Settings,
    day: Auction,
    old: Schedule,
    new: Schedule,
) -> None:
    day = auctions.lock_auction(connection, day.id)
    assert day.delivery_date
    before, after = (validate(Terms, x.move_to(day.delivery_date).terms()) for x in (old, new))
    try:
        day.require_open()
        if new.plan.clear_at_gate not in (old.plan.clear_at_gate, day.clear_at_gate):
            wanted = AuctionChange(clear_at_gate=new.plan.clear_at_gate)
            day = change_auction(connection, caller, day, wanted)
        _apply_template_change(connection, caller, settings, day, before, after)
    except (FileError, RequestError) as error:
        detail = f"the open auction for {day.delivery_date} cannot take this change: {error}"
        raise RequestError("conflict", detail) from None


def _apply_template_change(
    connection: sa.Connection,
    caller: Caller,
    settings: Settings,
    auction: Auction,
    before: Terms,
    after: Terms,
) -> None:
    """Change an open day. `before` and `after` are the terms that the schedule gives for it."""
    grid = {
        name: value
        for name, value in after.grid
        if name in GridChange.model_fields and value != getattr(before.grid, name)
    }
    rules = {name: value for name, value in after.rules if value != getattr(before.rules, name)}
    if terms := {part: new for part, new in (("grid", grid), ("rules", rules)) if new}:
        auction = change_auction(connection, caller, auction, validate(AuctionChange, terms))
    periods = _periods_after_change(auction.terms.periods, before, after)
    for old, new in zip(auction.terms.periods, periods, strict=True):
        for name in [*old.losses_mw, *old.demand_losses_mw]:
            if not new.has_loss(name):
                auction = remove_loss(connection, caller, auction, name, old.id)
    if periods != auction.terms.periods:
        auction = set_periods(connection, caller, settings, auction, periods)
    requirements = _requirements_after_change(auction.terms, before, after)
    if requirements != auction.terms.requirements:
        changed = with_requirements(connection, settings, auction, requirements)
        store_requirements(connection, caller, changed)


def _periods_after_change(periods: list[Period], before: Terms, after: Terms) -> list[Period]:
    changed = []
    pairs = zip(_values_during(periods, before), _values_during(periods, after), strict=True)
    for period, (old, new) in zip(periods, pairs, strict=True):
        figures = flatten_forecast(period)
        for name in old | new:
            if name not in new:
                figures.pop(name, None)
            elif new[name] != old.get(name):
                value, *others = new[name]
                if others or value is None:
                    raise RequestError("conflict", _PERIODS_TOO_LONG)
                figures[name] = value
        times = {"id": period.id, "start": period.start, "end": period.end}
        changed.append(validate(Period, times | unflatten_forecast(figures)))
    return changed


def _values_during(periods: list[Period], terms: Terms) -> list[dict[str, set[float | None]]]:
    """For each of these periods, the values that each figure of the terms takes in that time."""
    figures = {each.id: flatten_forecast(each) for each in terms.periods}
    return [
        {name: {figures[id].get(name) for id in ids} for each in ids for name in figures[each]}
        for ids in find_overlaps(periods, terms.periods).values()
    ]


def _requirements_after_change(day: Terms, before: Terms, after: Terms) -> list[Requirement]:
    def in_days_periods(terms: Terms) -> dict[str, Any]:
        overlaps = find_overlaps(day.periods, terms.periods)
        return {each.id: map_to_periods(each.model_dump(), overlaps) for each in terms.requirements}

    old, new = in_days_periods(before), in_days_periods(after)
    edited = [each.id for each in after.requirements if each not in before.requirements]
    changed = [new[id] for id in edited if new[id] is None or new[id] != old.get(id)]
    if None in changed:
        raise RequestError("conflict", _PERIODS_TOO_LONG)
    kept = [each for each in day.requirements if each.id in new or each.id not in old]
    return merge_requirements(kept, [validate(Requirement, each) for each in changed])
