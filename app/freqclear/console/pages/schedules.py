"""Schedules: their timetable for anyone, and the operator's forms."""

from collections.abc import Callable
from dataclasses import replace
from datetime import date
from functools import partial
from typing import Any, Literal

import sqlalchemy as sa
from fastapi import APIRouter, Response

from clearing.documents.fields import Name
from clearing.documents.periods import DailyPeriods, Forecast
from freqclear.console import alerts, confirmations, edit_conflicts
from freqclear.console.confirmations import (
    PostedFile,
    UnconfirmedUploadError,
    ask_if_upload_changes,
    upload_preview_page,
)
from freqclear.console.edit_conflicts import Subject
from freqclear.console.inputs import Form, Input
from freqclear.console.pages.terms import show_terms
from freqclear.console.product_form import RAMPS, take_products
from freqclear.console.rendering import redirect, render
from freqclear.console.sessions import Anyone, Operator, Post, Posted
from freqclear.console.terms_inputs import (
    CURRENCY,
    SUGGESTED_GRID,
    forecast_changes,
    forecast_inputs,
    rules_as_shown,
    terms_inputs,
    timing_inputs,
)
from freqclear.db.paging import PageRequest
from freqclear.files.json_documents import validate
from freqclear.market import auctions, schedule_changes, schedules
from freqclear.market.alerts import list_unopened_days
from freqclear.market.auction_documents import ForecastChanges
from freqclear.market.delivery_days import pick_period_fields
from freqclear.market.forecasts import flatten_forecast, unflatten_forecast
from freqclear.market.schedule_changes import ScheduleEdit
from freqclear.market.schedule_documents import DAY, Template, figures_by_period
from freqclear.market.schedules import Schedule
from freqclear.web.calls import Call

routes = APIRouter(prefix="/schedules")

_SUGGESTED = {"time_zone": "UTC", "gate_time": "14:00", "clear_at_gate": "yes"}
_IN_TEMPLATE = "currency", "grid", "periods", "rules"
_OPEN_DAYS = "open_days"
_BY_PERIOD = "It is given by period, below. A figure here replaces those in every period."
_EXCEPTIONS = "Some periods have their own, below, and keep it."


@routes.get("")
def list_schedules(call: Anyone, cursor: str | None = None) -> Response:
    with call.reading() as connection:
        found = schedules.list_schedules(connection, PageRequest(50, cursor))
        flags = alerts.alert_badges(list_unopened_days(connection, call.settings, None))
    values = {"schedules": found.items, "flags": flags, "cursor": found.next_cursor}
    return render(call.request, "schedule_list", **values)


@routes.get("/new")
def new_schedule(call: Operator, template: Name | None = None) -> Response:
    """`template` is the id of an auction whose terms every day takes."""
    suggested = _SUGGESTED | SUGGESTED_GRID
    if template:
        with call.reading() as connection:
            suggested["time_zone"] = (
                auctions.find_auction(connection, template).terms.time_zone or ""
            )
    return _creator(call, _form(has_terms=not template).fill(suggested))


@routes.post("/new")
def create_from_form(call: Operator, post: Posted, template: Name | None = None) -> Response:
    form = _form(has_terms=not template).fill(post.fields)
    with form.catching():
        typed = form.read()
        products = {name: each.model_dump() for name, each in take_products(typed).items()}
        plan = _plan(typed, products)
        return _create(call, plan | ({"template": template} if template else {}))
    return _creator(call, form)


@routes.post("/upload")
def create_from_file(call: Operator, post: Posted) -> Response:
    with (upload := Form([])).catching():
        return _create(call, post.require_upload().json())
    form = _form(has_terms=True).fill(_SUGGESTED | SUGGESTED_GRID)
    return _creator(call, form, upload)


@routes.get("/{schedule_id}")
def show_schedule(call: Anyone, schedule_id: Name, cursor: str | None = None) -> Response:
    with call.reading() as connection:
        schedule = schedules.find_schedule(connection, schedule_id)
        days = auctions.list_auctions(connection, PageRequest(31, cursor), schedule=schedule.id)
        values = alerts.auction_list_context(connection, call, days.items, schedule.id)
    values |= {"auctions": days.items, "cursor": days.next_cursor}
    return render(call.request, "schedule_days", schedule=schedule, **values)


@routes.get("/{schedule_id}/settings")
def settings_page(call: Operator, schedule_id: Name) -> Response:
    return _settings(call, schedule_id)


@routes.get("/{schedule_id}/file")
def download_schedule(call: Operator, schedule_id: Name) -> Response:
    text = _find(call, schedule_id).plan.model_dump_json(indent=2)
    headers = {"Content-Disposition": 'attachment; filename="schedule.json"'}
    return Response(text, headers=headers, media_type="application/json")


@routes.post("/{schedule_id}/settings")
def change_from_form(call: Operator, schedule_id: Name, post: Posted) -> Response:
    form = _filled(_find(call, schedule_id)).fill(post.fields)
    if confirmations.is_declined(post.fields):
        return _settings(call, schedule_id, post, form=form)

    def edited(_: sa.Connection, old: Schedule) -> ScheduleEdit:
        edit_conflicts.require_unchanged(form, _filled(old))
        return ScheduleEdit.of_patch(old, _patch(old, form), open_days_from=_open_days_from(post))

    with form.catching():
        return _change_as_typed(call, schedule_id, edited, post, form)
    return _settings(call, schedule_id, post, form=form)


@routes.post("/{schedule_id}/forecasts")
def change_forecasts(call: Operator, schedule_id: Name, post: Posted) -> Response:
    """Figures for some periods, or else the removal of a loss from all of them."""
    form = _forecast_form(_find(call, schedule_id)).fill(post.fields)
    if confirmations.is_declined(post.fields):
        return _settings(call, schedule_id, post, forecasts=form)

    def edited(_: sa.Connection, old: Schedule) -> ScheduleEdit:
        if removed := post.fields.get("remove"):
            field, _dot, loss = removed.partition(".")
            patch = {"template": {"periods": {field: {loss: None}}}}
            return ScheduleEdit.of_patch(old, patch, open_days_from=_open_days_from(post))
        changes = validate(ForecastChanges, {"periods": forecast_changes(form.read())})
        plan = dict(old.plan) | {"template": old.plan.template.with_forecasts(changes.periods)}
        return ScheduleEdit(plan, replaces_template=True, open_days_from=_open_days_from(post))

    with form.catching():
        return _change_as_typed(call, schedule_id, edited, post, form)
    return _settings(call, schedule_id, post, forecasts=form)


@routes.post("/{schedule_id}/file")
def change_from_file(call: Operator, schedule_id: Name, post: PostedFile) -> Response:
    def ask(old: Schedule, new: Schedule) -> None:
        ask_if_upload_changes(post, edit_conflicts.versions_of_plan(call, old, new))

    with (upload := Form([Input(_OPEN_DAYS, "flag")]).fill(post.fields)).catching():
        edit = ScheduleEdit(post.require_upload().json(), open_days_from=_open_days_from(post))
        try:
            return _change(call, schedule_id, lambda *_: edit, "/settings", upload, ask)
        except UnconfirmedUploadError as asked:
            own = _find(call, schedule_id)
            return upload_preview_page(call, post, upload, asked, [], own.trial, schedule=own)
    return _settings(call, schedule_id, post, upload=upload)


@routes.post("/{schedule_id}/template")
def take_template(call: Operator, schedule_id: Name, auction: Name, post: Posted) -> Response:
    def with_its_terms(connection: sa.Connection, old: Schedule) -> ScheduleEdit:
        source = auctions.find_auction(connection, auction)
        template = Template.of(source.terms)
        template.periods.wall_clock = old.plan.template.periods.wall_clock
        plan = dict(old.plan) | {"template": template}
        later = _open_days_from(post) and (source.delivery_date or date.min) + DAY
        return ScheduleEdit(plan, replaces_template=True, open_days_from=later)

    with (form := Form([Input(_OPEN_DAYS, "flag")]).fill(post.fields)).catching():
        return _change(call, schedule_id, with_its_terms, form=form)
    return show_terms(call, auction, template=form)


@routes.post("/{schedule_id}/state")
def change_state(
    call: Operator, schedule_id: Name, to: Literal["active", "paused", "ended"], _: Posted
) -> Response:
    if to != "ended":
        paused = {"paused": to == "paused"}
        return _change(call, schedule_id, lambda _, old: ScheduleEdit(dict(old.plan) | paused))
    with call.writing() as connection:
        schedule_changes.end_schedule(connection, call.caller, schedule_id)
    return redirect(f"/schedules/{schedule_id}", done="saved")


def _create(call: Call, plan: object) -> Response:
    with call.writing() as connection:
        schedule = schedule_changes.create_schedule(connection, call.caller, call.settings, plan)
    return _show_saved(call, schedule)


def _change(
    call: Call,
    schedule_id: str,
    edited: Callable[[sa.Connection, Schedule], ScheduleEdit],
    tab: str = "",
    form: Form | None = None,
    review: Callable[[Schedule, Schedule], None] | None = None,
) -> Response:
    """The `form` must not undo what was changed after it was shown. `review` may raise to undo."""
    form = form or Form([])
    with call.writing() as connection:
        old = schedules.find_schedule(connection, schedule_id, lock=True)
        edit = edited(connection, old)
        with edit_conflicts.guarding_open_days(connection, call.caller, form, old):
            new = schedule_changes.change_schedule(
                connection, call.caller, call.settings, old, edit
            )
            edit_conflicts.require_plan_unchanged(connection, call.caller, form, old, new)
        if review:
            review(old, new)
    return _show_saved(call, new, tab)


def _change_as_typed(
    call: Call,
    schedule_id: str,
    edited: Callable[[sa.Connection, Schedule], ScheduleEdit],
    post: Post,
    form: Form,
) -> Response:
    """From a form in Settings. It asks before it adds a loss."""
    ask = partial(confirmations.ask_if_schedule_adds_losses, posted=post.fields)
    try:
        return _change(call, schedule_id, edited, "/settings", form, ask)
    except confirmations.UnconfirmedError as asked:
        return render(call.request, "confirm", schedule=_find(call, schedule_id), asked=asked)


def _show_saved(call: Call, schedule: Schedule, tab: str = "") -> Response:
    schedule_changes.open_due_days(call.service.database, call.settings, schedule.id)
    return redirect(f"/schedules/{schedule.id}{tab}", done="saved")


def _open_days_from(post: Post) -> date | None:
    return date.min if _OPEN_DAYS in post.fields else None


def _plan(typed: dict[str, Any], products: dict[str, Any]) -> dict[str, Any]:
    """A box that is not ticked sends nothing."""
    template = {name: typed.pop(name) for name in _IN_TEMPLATE if name in typed}
    template["periods"] = {"losses_mw": {}} | template.get("periods", {})
    return {"clear_at_gate": False} | typed | {"template": {"products": products} | template}


def _form(*, has_terms: bool) -> Form:
    inputs = timing_inputs()
    return Form([*inputs, CURRENCY, *terms_inputs(DailyPeriods), RAMPS] if has_terms else inputs)


def _filled(schedule: Schedule) -> Form:
    """The settings. A figure that no period uses is left empty, so that typing one is an edit."""
    plan, template = schedule.plan.model_dump(mode="json"), schedule.plan.template
    own = figures_by_period(template.forecasts, template.periods).values()
    whole_day = flatten_forecast(template.periods)
    in_use = {name: x for name, x in whole_day.items() if any(name not in each for each in own)}
    cut = template.periods.model_dump(mode="json", exclude=set(Forecast.model_fields))
    shown = {"periods": cut | unflatten_forecast(in_use), "rules": rules_as_shown(template.rules)}
    names = {name for each in own for name in each}
    notes = {f"periods.{name.partition('.')[0]}": _BY_PERIOD for name in names}
    notes |= {f"periods.{name.partition('.')[0]}": _EXCEPTIONS for name in names & in_use.keys()}
    inputs = []
    for each in _form(has_terms=True).inputs:
        note = notes.get(each.name)
        noted = replace(each, default="by period", help=note) if note else each
        is_required = each.required and each.name != "periods.losses_mw"
        if each.name not in ("paused", RAMPS.name):
            inputs.append(replace(noted, required=is_required))
    return Form(inputs).show(plan | plan["template"] | shown)


def _patch(schedule: Schedule, posted: Form) -> dict[str, Any]:
    """What the operator changed in the form, as a merge patch. So all else stays as it is."""
    shown = _filled(schedule)
    before, after = Form(shown.inputs), Form(shown.inputs)
    for each in _form(has_terms=True).inputs:
        old, new = shown.typed.get(each.name) or None, posted.typed.get(each.name)
        if old and not new:  # An empty input is the default, and a box that is not ticked is no.
            new = "no" if each.control == "flag" else each.default or None
        if old != new:
            before.typed |= {each.name: old} if old else {}
            after.typed |= {each.name: new} if new else {}
    typed = after.read()
    patch = _difference(before.read(), typed)
    if typed.get("periods", {}).get("losses_mw") == {}:  # "none" includes losses by period.
        names = (name for each in schedule.ordinary_day.periods for name in each.losses_mw)
        patch.setdefault("periods", {})["losses_mw"] = dict.fromkeys(names)
    template = {name: patch.pop(name) for name in _IN_TEMPLATE if name in patch}
    return patch | {"template": template}


def _difference(old: dict[str, Any], new: dict[str, Any]) -> dict[str, Any]:
    patch: dict[str, Any] = {}
    for name in old | new:
        before = old.get(name)
        after = new.get(name, {} if isinstance(before, dict) else None)
        if isinstance(before, dict) and isinstance(after, dict):
            patch[name] = _difference(before, after)
        elif before != after:
            patch[name] = after
    return patch


def _forecast_form(schedule: Schedule) -> Form:
    return Form(forecast_inputs(schedule.ordinary_day), prefix="period-")


def _by_period(schedule: Schedule) -> dict[str, dict[str, float]]:
    """Each figure that the template has by period, with its value in each period that has one."""
    template, periods = schedule.plan.template, schedule.ordinary_day.periods
    figures = {each.id: flatten_forecast(each) for each in periods}
    names = {name for each in template.forecasts for name in flatten_forecast(each)}
    columns = {
        name: {id: each[name] for id, each in figures.items() if name in each}
        for name in sorted(names, key=lambda name: ("." not in name, name))
    }
    return columns | {
        f"requirements.{each.id}.{field}": values
        for each in template.requirements
        for field, values in pick_period_fields(each.model_dump(exclude={"periods"})).items()
    }


def _creator(call: Call, form: Form, upload: Form | None = None) -> Response:
    upload = upload or Form([])
    status = form.status or upload.status or 200
    return render(call.request, "schedule_form", status, schedule=None, form=form, upload=upload)


def _settings(call: Call, schedule_id: str, post: Post | None = None, **refused: Form) -> Response:
    with call.reading() as connection:
        schedule = schedules.find_schedule(connection, schedule_id)
        open_days = auctions.list_open_days(connection, schedule.id)
        fresh = {"form": _filled(schedule), "forecasts": _forecast_form(schedule)}
        forms = fresh | {"upload": Form([])} | refused
        for each in forms.values():
            edit_conflicts.take_snapshot(connection, call.caller, Subject.of_plan(schedule), each)
    return render(
        call.request,
        "schedule_form",
        max((form.status or 200 for form in refused.values()), default=200),
        schedule=schedule,
        stored=fresh["form"],
        columns=_by_period(schedule),
        open_days=[str(each.delivery_date) for each in open_days],
        changes_open_days=post is None or _OPEN_DAYS in post.fields,
        **forms,
    )


def _find(call: Call, schedule_id: str) -> Schedule:
    with call.reading() as connection:
        return schedules.find_schedule(connection, schedule_id)
