"""Registering providers, qualifying them and changing their keys."""

from dataclasses import replace

from fastapi import APIRouter, Response

from app.console.inputs import Form, Input, inputs_of
from app.console.rendering import page, see
from app.console.visits import Operator, Posted
from app.files.validation import validate
from app.providers import registry
from app.providers.qualification import Qualification
from app.providers.registry import NewProvider, ProviderKey
from app.store.paging import Slice
from app.web.calls import Call
from app.web.replies import etag, require_unchanged
from clearing.documents.fields import Name

routes = APIRouter()


@routes.get("/providers")
def list_providers(call: Operator, cursor: str | None = None) -> Response:
    return _listing(call, _name_form(), cursor=cursor)


@routes.post("/providers")
def register(call: Operator, post: Posted) -> Response:
    form = _name_form().fill(post.fields)
    with form.catching():
        new = validate(NewProvider, form.read())
        with call.service.database.writing() as connection:
            key = registry.register(connection, call.caller, new)
        return _listing(call, _name_form(), key)
    return _listing(call, form)


@routes.get("/provider")
def show_provider(call: Operator, name: Name) -> Response:
    return _provider(call, name)


@routes.post("/provider")
def qualify(call: Operator, name: Name, post: Posted) -> Response:
    form, version = _limits_form().fill(post.fields), post.fields.get("version", "")
    with form.catching():
        limits = form.read()
        if limits.get("losses") == ["-"]:
            limits["losses"] = []
        qualification = validate(Qualification, limits)
        with call.service.database.writing() as connection:
            require_unchanged(version, [registry.find(connection, call.caller, name, lock=True)])
            registry.qualify(connection, call.caller, name, qualification)
        return see("/provider", name=name, done="saved")
    return _provider(call, name, form, version)


@routes.post("/provider/key")
def change_key(call: Operator, name: Name, post: Posted) -> Response:
    with call.service.database.writing() as connection:
        if post.fields.get("action") == "revoke":
            registry.revoke_key(connection, call.caller, name)
            return see("/provider", name=name, done="revoked")
        key = registry.rotate_key(connection, call.caller, name)
    return _listing(call, _name_form(), key)


def _name_form() -> Form:
    return Form([Input("name", required=True)])


def _limits_form() -> Form:
    *limits, losses = inputs_of(Qualification)
    return Form([*limits, replace(losses, help="Those that it may reduce. Enter - for none.")])


def _listing(
    call: Call, form: Form, key: ProviderKey | None = None, cursor: str | None = None
) -> Response:
    with call.reading() as connection:
        found = registry.listing(connection, call.caller, Slice(100, cursor))
    values = {"providers": found.items, "cursor": found.next_cursor, "form": form, "key": key}
    return page(call.request, "providers", form.status or 200, path="/providers", **values)


def _provider(call: Call, name: str, form: Form | None = None, version: str = "") -> Response:
    with call.reading() as connection:
        found = registry.find(connection, call.caller, name)
    if form is None:
        limits, version = found.qualification.model_dump(), etag([found])
        form = _limits_form().show(limits | ({"losses": "-"} if limits["losses"] == [] else {}))
    values = {"provider": found, "form": form, "version": version}
    return page(call.request, "provider", form.status or 200, **values)
