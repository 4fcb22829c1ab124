"""Schedules: their timetable for anyone, and the operator's forms."""

import json
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal

import sqlalchemy as sa
from fastapi import APIRouter, Response

from clearing.documents.fields import Name
from clearing.documents.periods import DailyPeriods
from freqclear.actions import schedules
from freqclear.auctions import gate
from freqclear.console.inputs import Form, inputs_of
from freqclear.console.market_inputs import CURRENCY, USUAL_GRID, terms_inputs
from freqclear.console.product_form import RAMPS, take_products
from freqclear.console.rendering import page, see
from freqclear.console.visits import Anyone, Operator, Posted
from freqclear.results import flags
from freqclear.schedules import stored
from freqclear.schedules.documents import Timing
from freqclear.schedules.stored import Schedule
from freqclear.schedules.templates import Template
from freqclear.store.paging import Slice
from freqclear.web.calls import Call
from freqclear.web.replies import etag, require_unchanged

routes = APIRouter(prefix="/schedules")

_SUGGESTED = {"time_zone": "UTC", "gate_time": "14:00", "clear_at_gate": "yes"}
_CHANGED: dict[str, dict[str, Any]] = {
    "first_date": {"control": "date"},
    "last_date": {"control": "date"},
    "gate_days_before": {"own_label": "gate, days before"},
    "days_ahead": {"own_label": "opens, days before"},
}
_IN_TEMPLATE = "currency", "grid", "periods", "rules"


@routes.get("")
def list_schedules(call: Anyone, cursor: str | None = None) -> Response:
    with call.reading() as connection:
        found = stored.listing(connection, Slice(50, cursor))
    return page(call.request, "schedules", schedules=found.items, cursor=found.next_cursor)


@routes.get("/new")
def new_schedule(call: Operator, template: Name | None = None) -> Response:
    """`template` is the id of an auction whose terms every day takes."""
    suggested = _SUGGESTED | USUAL_GRID
    if template:
        with call.reading() as connection:
            suggested["time_zone"] = gate.find(connection, template).terms.time_zone or ""
    return _editor(call, _form(has_terms=not template, is_new=True).fill(suggested))


@routes.post("/new")
def create_from_form(call: Operator, post: Posted, template: Name | None = None) -> Response:
    form = _form(has_terms=not template, is_new=True).fill(post.fields)
    with form.catching():
        typed = form.read()
        products = {name: each.model_dump() for name, each in take_products(typed).items()}
        plan = _plan(typed, {"products": products})
        return _create(call, plan | ({"template": template} if template else {}))
    return _editor(call, form)


@routes.post("/upload")
def create_from_file(call: Operator, post: Posted) -> Response:
    with (upload := Form([])).catching():
        return _create(call, post.require_upload().json())
    form = _form(has_terms=True, is_new=True).fill(_SUGGESTED | USUAL_GRID)
    return _editor(call, form, upload=upload)


@routes.get("/{schedule_id}")
def show_schedule(call: Anyone, schedule_id: Name, cursor: str | None = None) -> Response:
    with call.reading() as connection:
        schedule = stored.find(connection, schedule_id)
        days = gate.listing(connection, Slice(31, cursor), schedule=schedule.id)
        flagged = flags.of_auctions(connection, (each.id for each in days.items))
    values = {"auctions": days.items, "flags": flagged, "cursor": days.next_cursor}
    return page(call.request, "schedule_days", schedule=schedule, **values)


@routes.get("/{schedule_id}/settings")
def settings_page(call: Operator, schedule_id: Name) -> Response:
    schedule = _find(call, schedule_id)
    return _editor(call, _filled(schedule), schedule)


@routes.get("/{schedule_id}/file")
def download_schedule(call: Operator, schedule_id: Name) -> Response:
    text = _find(call, schedule_id).plan.model_dump_json(indent=2)
    headers = {"Content-Disposition": 'attachment; filename="schedule.json"'}
    return Response(text, headers=headers, media_type="application/json")


@routes.post("/{schedule_id}/settings")
def change_from_form(call: Operator, schedule_id: Name, post: Posted) -> Response:
    form = _form(has_terms=True, is_new=False).fill(post.fields)

    def edited(_: sa.Connection, old: Schedule) -> object:
        require_unchanged(post.fields.get("version"), [old.plan_json])
        kept = old.plan.template.model_dump(exclude=set(_IN_TEMPLATE))
        return _plan(form.read(), kept) | {"paused": old.plan.paused}

    with form.catching():
        return _change(call, schedule_id, edited)
    return _editor(call, form, _find(call, schedule_id))


@routes.post("/{schedule_id}/file")
def change_from_file(call: Operator, schedule_id: Name, post: Posted) -> Response:
    with (upload := Form([])).catching():
        return _change(call, schedule_id, lambda *_: post.require_upload().json())
    schedule = _find(call, schedule_id)
    return _editor(call, _filled(schedule), schedule, upload)


@routes.post("/{schedule_id}/template")
def take_template(call: Operator, schedule_id: Name, auction: Name, _: Posted) -> Response:
    def with_its_terms(connection: sa.Connection, old: Schedule) -> object:
        template = Template.of(gate.find(connection, auction).terms)
        template.periods.wall_clock = old.plan.template.periods.wall_clock
        return dict(old.plan) | {"template": template}

    return _change(call, schedule_id, with_its_terms)


@routes.post("/{schedule_id}/state")
def change_state(
    call: Operator, schedule_id: Name, to: Literal["active", "paused", "ended"], _: Posted
) -> Response:
    if to != "ended":
        return _change(
            call, schedule_id, lambda _, old: dict(old.plan) | {"paused": to == "paused"}
        )
    with call.writing() as connection:
        schedules.end(connection, call.caller, schedule_id)
    return see(f"/schedules/{schedule_id}", done="saved")


def _create(call: Call, plan: object) -> Response:
    with call.writing() as connection:
        schedule = schedules.create(connection, call.caller, call.settings, plan)
    return _show_saved(call, schedule)


def _change(
    call: Call, schedule_id: str, edited: Callable[[sa.Connection, Schedule], object]
) -> Response:
    with call.writing() as connection:
        old = stored.find(connection, schedule_id, lock=True)
        new = schedules.change(connection, call.caller, call.settings, old, edited(connection, old))
    return _show_saved(call, new)


def _show_saved(call: Call, schedule: Schedule) -> Response:
    schedules.open_due_days(call.service.database, call.settings, schedule.id)
    return see(f"/schedules/{schedule.id}", done="saved")


def _plan(typed: dict[str, Any], rest_of_template: dict[str, Any]) -> dict[str, Any]:
    """A box that is not ticked sends nothing."""
    template = {name: typed.pop(name) for name in _IN_TEMPLATE if name in typed}
    template["periods"] = {"losses_mw": {}} | template.get("periods", {})
    return {"clear_at_gate": False} | typed | {"template": rest_of_template | template}


def _form(*, has_terms: bool, is_new: bool) -> Form:
    inputs = [replace(each, **_CHANGED.get(each.name, {})) for each in inputs_of(Timing)]
    if has_terms:
        inputs += [CURRENCY, *terms_inputs(DailyPeriods)]
    if is_new:
        return Form([*inputs, RAMPS] if has_terms else inputs)
    # A template that came from an auction or a file may have no loss that all periods share.
    return Form(
        [
            replace(each, required=False) if each.name == "periods.losses_mw" else each
            for each in inputs
            if each.name != "paused"
        ]
    )


def _filled(schedule: Schedule) -> Form:
    plan = json.loads(schedule.plan_json) | {"time_zone": schedule.plan.time_zone}
    return _form(has_terms=True, is_new=False).show(plan | plan["template"])


def _editor(
    call: Call, form: Form, schedule: Schedule | None = None, upload: Form | None = None
) -> Response:
    upload, version = upload or Form([]), schedule and etag([schedule.plan_json])
    values = {"schedule": schedule, "form": form, "upload": upload, "version": version}
    return page(call.request, "schedule_form", form.status or upload.status or 200, **values)


def _find(call: Call, schedule_id: str) -> Schedule:
    with call.reading() as connection:
        return stored.find(connection, schedule_id)
