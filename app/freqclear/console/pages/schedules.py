"""Schedules: the list and each one's days for anyone, and the operator's forms."""

from collections.abc import Callable
from dataclasses import replace
from datetime import date
from functools import partial
from typing import Any, Literal

import sqlalchemy as sa
from fastapi import APIRouter, Response

from clearing.documents.fields import Name
from clearing.documents.periods import DailyPeriods, Forecast
from freqclear.actions.offers import read_auction
from freqclear.console import alerts, confirmations, edit_conflicts
from freqclear.console.confirmations import (
    PostedFile,
    UnconfirmedUploadError,
    ask_if_upload_changes,
    render_upload_preview,
)
from freqclear.console.edit_conflicts import Subject
from freqclear.console.forms import Form
from freqclear.console.inputs import Input
from freqclear.console.pages.terms import render_terms_tab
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
from freqclear.market.scheduler import open_due_days
from freqclear.market.schedules import Schedule
from freqclear.web.calls import Call

routes = APIRouter(prefix="/schedules")

_SCHEDULES_PER_PAGE, _DAYS_PER_PAGE = 50, 31
_SUGGESTED = {"time_zone": "UTC", "gate_time": "14:00", "clear_at_gate": "yes", **SUGGESTED_GRID}
_TEMPLATE_FIELDS = "currency", "grid", "periods", "rules"
_OPEN_DAYS = "open_days"
_BY_PERIOD_HELP = "It is given by period, below. A figure here replaces those in every period."
_SOME_PERIODS_HELP = "Some periods have their own, below, and keep it."

_MakeEdit = Callable[[sa.Connection, Schedule], ScheduleEdit]
"""Works out an edit from the schedule as it stands under its lock."""


@routes.get("")
def list_schedules(call: Anyone, cursor: str | None = None) -> Response:
    with call.reading() as connection:
        found = schedules.list_schedules(connection, PageRequest(_SCHEDULES_PER_PAGE, cursor))
        flags = alerts.alert_badges(list_unopened_days(connection, call.settings, None))
    values = {"schedules": found.items, "flags": flags, "cursor": found.next_cursor}
    return render(call.request, "schedule_list", **values)


@routes.get("/new")
def new_schedule(call: Operator, template: Name | None = None) -> Response:
    """`template` is the id of an auction whose terms every day takes."""
    suggested = dict(_SUGGESTED)
    if template:
        source = read_auction(call, template)
        suggested["time_zone"] = source.terms.time_zone or ""
        suggested["publish_book"] = "yes" if source.publish_book else ""
    return _render_new_form(call, _new_schedule_form(has_terms=not template).bind(suggested))


@routes.post("/new")
def create_schedule(call: Operator, post: Posted, template: Name | None = None) -> Response:
    form = _new_schedule_form(has_terms=not template).bind(post.fields)
    with form.catch_errors():
        data = form.parse()
        products = {name: each.model_dump() for name, each in take_products(data).items()}
        plan = _new_plan(data, products)
        return _create(call, plan | ({"template": template} if template else {}))
    return _render_new_form(call, form)


@routes.post("/upload")
def upload_schedule(call: Operator, post: Posted) -> Response:
    with (upload := Form()).catch_errors():
        return _create(call, post.require_upload().json())
    form = _new_schedule_form(has_terms=True).bind(_SUGGESTED)
    return _render_new_form(call, form, upload)


@routes.get("/{schedule_id}")
def show_schedule(call: Anyone, schedule_id: Name, cursor: str | None = None) -> Response:
    with call.reading() as connection:
        schedule = schedules.find_schedule(connection, schedule_id)
        days = auctions.list_auctions(
            connection, PageRequest(_DAYS_PER_PAGE, cursor), schedule=schedule.id
        )
        values = alerts.auction_list_context(connection, call, days.items, schedule.id)
    values |= {"auctions": days.items, "cursor": days.next_cursor}
    return render(call.request, "schedule_days", schedule=schedule, **values)


@routes.get("/{schedule_id}/settings")
def show_settings(call: Operator, schedule_id: Name) -> Response:
    return _render_settings(call, schedule_id)


@routes.get("/{schedule_id}/file")
def download_schedule(call: Operator, schedule_id: Name) -> Response:
    text = _read_schedule(call, schedule_id).plan.model_dump_json(indent=2)
    headers = {"Content-Disposition": 'attachment; filename="schedule.json"'}
    return Response(text, headers=headers, media_type="application/json")


@routes.post("/{schedule_id}/settings")
def change_settings(call: Operator, schedule_id: Name, post: Posted) -> Response:
    form = _settings_form(_read_schedule(call, schedule_id)).bind(post.fields)

    def make_edit(_: sa.Connection, old: Schedule) -> ScheduleEdit:
        edit_conflicts.require_unchanged(form, _settings_form(old))
        return ScheduleEdit.of_patch(
            old, _settings_patch(old, form), open_days_from=_open_days_from(post)
        )

    return _save_settings(call, schedule_id, post, "form", form, make_edit)


@routes.post("/{schedule_id}/forecasts")
def change_forecasts(call: Operator, schedule_id: Name, post: Posted) -> Response:
    """Change the forecasts of some periods, or remove a loss from all of them."""
    form = _forecast_form(_read_schedule(call, schedule_id)).bind(post.fields)

    def make_edit(_: sa.Connection, old: Schedule) -> ScheduleEdit:
        if removed := post.fields.get("remove"):
            field, _dot, loss = removed.partition(".")
            patch = {"template": {"periods": {field: {loss: None}}}}
            return ScheduleEdit.of_patch(old, patch, open_days_from=_open_days_from(post))
        changes = validate(ForecastChanges, {"periods": forecast_changes(form.parse())})
        plan = dict(old.plan) | {"template": old.plan.template.with_forecasts(changes.periods)}
        return ScheduleEdit(plan, replaces_template=True, open_days_from=_open_days_from(post))

    return _save_settings(call, schedule_id, post, "forecasts", form, make_edit)


@routes.post("/{schedule_id}/file")
def upload_settings(call: Operator, schedule_id: Name, post: PostedFile) -> Response:
    def ask(old: Schedule, new: Schedule) -> None:
        ask_if_upload_changes(post, edit_conflicts.compare_plans(call, old, new))

    with (upload := Form([Input(_OPEN_DAYS, "flag")]).bind(post.fields)).catch_errors():
        edit = ScheduleEdit(post.require_upload().json(), open_days_from=_open_days_from(post))
        try:
            return _change(call, schedule_id, lambda *_: edit, "/settings", upload, ask)
        except UnconfirmedUploadError as asked:
            schedule = _read_schedule(call, schedule_id)
            return render_upload_preview(call, post, upload, asked, [], schedule)
    return _render_settings(call, schedule_id, post, upload=upload)


@routes.post("/{schedule_id}/template")
def use_auction_as_template(
    call: Operator, schedule_id: Name, auction: Name, post: Posted
) -> Response:
    """Give later days the terms of one auction. The form is on that auction's Terms tab."""

    def make_edit(connection: sa.Connection, old: Schedule) -> ScheduleEdit:
        source = auctions.find_auction(connection, auction)
        template = Template.of(source.terms)
        template.periods.wall_clock = old.plan.template.periods.wall_clock
        plan = dict(old.plan) | {"template": template}
        later = _open_days_from(post) and (source.delivery_date or date.min) + DAY
        return ScheduleEdit(plan, replaces_template=True, open_days_from=later)

    with (form := Form([Input(_OPEN_DAYS, "flag")]).bind(post.fields)).catch_errors():
        return _change(call, schedule_id, make_edit, form=form)
    return render_terms_tab(call, auction, template=form)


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
    return _open_days_and_redirect(call, schedule)


def _change(
    call: Call,
    schedule_id: str,
    make_edit: _MakeEdit,
    tab: str = "",
    form: Form | None = None,
    review: Callable[[Schedule, Schedule], None] | None = None,
) -> Response:
    """Change a schedule under its lock, and redirect to `tab`.

    The change is refused if it would undo an edit made after `form` was shown. `review` gets the
    old and the new schedule, and may raise to roll the change back.
    """
    form = form or Form()
    with call.writing() as connection:
        old = schedules.find_schedule(connection, schedule_id, lock=True)
        edit = make_edit(connection, old)
        with edit_conflicts.guarding_open_days(connection, call.caller, form, old):
            new = schedule_changes.change_schedule(
                connection, call.caller, call.settings, old, edit
            )
            edit_conflicts.require_plan_unchanged(connection, call.caller, form, old, new)
        if review:
            review(old, new)
    return _open_days_and_redirect(call, new, tab)


def _save_settings(
    call: Call, schedule_id: str, post: Post, name: str, form: Form, make_edit: _MakeEdit
) -> Response:
    """Apply the form that the Settings tab calls `name`, but ask first if it adds a loss."""
    ask = partial(confirmations.ask_if_schedule_adds_losses, post)
    try:
        with form.catch_errors():
            if not confirmations.is_declined(post):
                return _change(call, schedule_id, make_edit, "/settings", form, ask)
    except confirmations.UnconfirmedError as asked:
        schedule = _read_schedule(call, schedule_id)
        return render(call.request, "confirm", schedule=schedule, asked=asked)
    return _render_settings(call, schedule_id, post, **{name: form})


def _open_days_and_redirect(call: Call, schedule: Schedule, tab: str = "") -> Response:
    open_due_days(call.service.database, call.settings, schedule.id)
    return redirect(f"/schedules/{schedule.id}{tab}", done="saved")


def _open_days_from(post: Post) -> date | None:
    """The date from which open days also get a change, or None if its checkbox is not ticked."""
    return date.min if _OPEN_DAYS in post.fields else None


def _new_plan(data: dict[str, Any], products: dict[str, Any]) -> dict[str, Any]:
    template = {name: data.pop(name) for name in _TEMPLATE_FIELDS if name in data}
    template["periods"] = {"losses_mw": {}} | template.get("periods", {})
    unticked = {"clear_at_gate": False, "publish_book": False}  # Such a checkbox posts nothing.
    return unticked | data | {"template": {"products": products} | template}


def _new_schedule_form(*, has_terms: bool) -> Form:
    inputs = timing_inputs()
    return Form([*inputs, CURRENCY, *terms_inputs(DailyPeriods), RAMPS] if has_terms else inputs)


def _settings_form(schedule: Schedule) -> Form:
    plan, template = schedule.plan.model_dump(mode="json"), schedule.plan.template
    by_period = figures_by_period(template.forecasts, template.periods).values()
    # A whole-day forecast that every period overrides is left empty, so that typing one is an edit.
    whole_day = {
        name: value
        for name, value in flatten_forecast(template.periods).items()
        if any(name not in each for each in by_period)
    }
    overridden = {name for each in by_period for name in each}
    notes = {name.partition(".")[0]: _BY_PERIOD_HELP for name in overridden}
    notes |= {name.partition(".")[0]: _SOME_PERIODS_HELP for name in overridden & whole_day.keys()}
    inputs = []
    for each in _new_schedule_form(has_terms=True).inputs:
        if each.group == "periods" and each.field in notes:
            each = replace(each, default="by period", help=notes[each.field])
        if each.name not in ("paused", RAMPS.name):
            inputs.append(
                replace(each, required=each.required and each.name != "periods.losses_mw")
            )
    layout = template.periods.model_dump(mode="json", exclude=set(Forecast.model_fields))
    shown = {
        "periods": layout | unflatten_forecast(whole_day),
        "rules": rules_as_shown(template.rules),
    }
    return Form(inputs).prefill(plan | plan["template"] | shown)


def _settings_patch(schedule: Schedule, posted: Form) -> dict[str, Any]:
    """Turn the inputs that were edited into a JSON merge patch, so that the rest is kept."""
    shown = _settings_form(schedule)
    before, after = Form(shown.inputs), Form(shown.inputs)
    for each in _new_schedule_form(has_terms=True).inputs:
        old, new = shown.values.get(each.name) or None, posted.values.get(each.name)
        if old and not new:  # An empty input means the default, or for a checkbox "no".
            new = "no" if each.control == "flag" else each.default or None
        if old != new:
            before.values |= {each.name: old} if old else {}
            after.values |= {each.name: new} if new else {}
    data = after.parse()
    patch = _merge_patch(before.parse(), data)
    if data.get("periods", {}).get("losses_mw") == {}:  # "none" includes losses by period.
        names = (name for each in schedule.ordinary_day.periods for name in each.losses_mw)
        patch.setdefault("periods", {})["losses_mw"] = dict.fromkeys(names)
    template = {name: patch.pop(name) for name in _TEMPLATE_FIELDS if name in patch}
    return patch | {"template": template}


def _merge_patch(old: dict[str, Any], new: dict[str, Any]) -> dict[str, Any]:
    patch: dict[str, Any] = {}
    for name in old | new:
        before = old.get(name)
        after = new.get(name, {} if isinstance(before, dict) else None)
        if isinstance(before, dict) and isinstance(after, dict):
            patch[name] = _merge_patch(before, after)
        elif before != after:
            patch[name] = after
    return patch


def _forecast_form(schedule: Schedule) -> Form:
    return Form(forecast_inputs(schedule.ordinary_day), prefix="period-")


def _values_by_period(schedule: Schedule) -> dict[str, dict[str, float]]:
    """The forecasts and requirement bounds that vary by period, by field and then by period."""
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


def _render_new_form(call: Call, form: Form, upload: Form | None = None) -> Response:
    return render(call.request, "schedule_form", schedule=None, form=form, upload=upload or Form())


def _render_settings(
    call: Call, schedule_id: str, post: Post | None = None, **refused: Form
) -> Response:
    with call.reading() as connection:
        schedule = schedules.find_schedule(connection, schedule_id)
        open_days = auctions.list_open_days(connection, schedule.id)
        fresh = {"form": _settings_form(schedule), "forecasts": _forecast_form(schedule)}
        forms = fresh | {"upload": Form()} | refused
        for each in forms.values():
            edit_conflicts.take_snapshot(connection, call.caller, Subject.of_plan(schedule), each)
    return render(
        call.request,
        "schedule_form",
        schedule=schedule,
        stored=fresh["form"],
        columns=_values_by_period(schedule),
        open_days=[str(each.delivery_date) for each in open_days],
        changes_open_days=post is None or _OPEN_DAYS in post.fields,
        **forms,
    )


def _read_schedule(call: Call, schedule_id: str) -> Schedule:
    with call.reading() as connection:
        return schedules.find_schedule(connection, schedule_id)
