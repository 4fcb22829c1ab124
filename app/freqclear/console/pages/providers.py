"""Registering providers, qualifying them and changing their keys."""

from dataclasses import replace
from typing import get_args

from fastapi import APIRouter, Response

from clearing.documents.base_offer import Declaration
from clearing.documents.fields import Name
from clearing.documents.offers import OfferKind
from freqclear.console import edit_conflicts
from freqclear.console.edit_conflicts import Subject
from freqclear.console.inputs import Form, Input, inputs_of
from freqclear.console.rendering import redirect, render
from freqclear.console.sessions import Operator, Posted, SignedIn
from freqclear.console.terms_inputs import LARGEST_UNIT
from freqclear.db.paging import PageRequest
from freqclear.files.json_documents import validate
from freqclear.market import providers
from freqclear.market.providers import NewProvider, Provider, ProviderKey
from freqclear.market.qualification import PERMISSIONS, Qualification
from freqclear.web.calls import Call

routes = APIRouter()

# An empty field is left out, so an empty list needs a mark of its own, and so does `null`.
_NONE, _ALL = "-", "*"


@routes.get("/providers")
def list_providers(call: Operator, cursor: str | None = None) -> Response:
    return _listing(call, _name_form(), cursor=cursor)


@routes.post("/providers")
def register(call: Operator, post: Posted) -> Response:
    form = _name_form().fill(post.fields)
    with form.catching():
        new = validate(NewProvider, form.read())
        with call.writing() as connection:
            key = providers.register_provider(connection, call.caller, new)
        return _listing(call, _name_form(), key)
    return _listing(call, form)


@routes.get("/provider")
def show_provider(call: SignedIn, name: Name) -> Response:
    return _provider(call, name)


@routes.post("/provider")
def qualify(call: Operator, name: Name, post: Posted) -> Response:
    form = _limits_form().fill(post.fields)
    with form.catching():
        limits: dict[str, object] = {
            field: [] if typed == [_NONE] else None if typed == [_ALL] else typed
            for field, typed in form.read().items()
        }
        qualification = validate(Qualification, limits)
        with call.writing() as connection:
            current = providers.find_provider(connection, call.caller, name, lock=True)
            edit_conflicts.require_unchanged(form, _filled(current, may_edit=True))
            providers.qualify_provider(connection, call.caller, name, qualification)
        return redirect("/provider", name=name, done="saved")
    return _provider(call, name, form=form)


@routes.post("/provider/key")
def change_key(call: Operator, name: Name, post: Posted) -> Response:
    """A revocation goes ahead from any page, however old."""
    if post.fields.get("action") == "revoke":
        with call.writing() as connection:
            providers.revoke_provider_keys(connection, call.caller, name)
        return redirect("/provider", name=name, done="revoked")
    form = Form([]).fill(post.fields)
    with form.catching():
        with call.writing() as connection:
            providers.find_provider(connection, call.caller, name, lock=True)
            edit_conflicts.require_no_new_events(connection, call.caller, _key_of(name), form)
            key = providers.rotate_shared_key(connection, call.caller, name)
        return _listing(call, _name_form(), key)
    return _provider(call, name, key_form=form)


def _key_of(name: str) -> Subject:
    return Subject(("key_rotated", "key_revoked"), provider=name)


def _name_form() -> Form:
    return Form([Input("name", required=True)])


def _limits_form() -> Form:
    lists = {
        "kinds": f"Any of {', '.join(get_args(OfferKind))}.",
        "may_declare": f"What its plant may set: {', '.join(get_args(Declaration))}.",
        "losses": "Those that it may reduce.",
        "products": "The named products that it may offer.",
    }
    inputs = {each.name: each for each in inputs_of(Qualification)}
    inputs["max_unit_mw"] = replace(inputs["max_unit_mw"], own_label=LARGEST_UNIT.own_label)
    for name, meaning in lists.items():  # Last, as they are the wide ones.
        marks = f"Enter {_NONE} for none."
        if name in PERMISSIONS:
            marks = f"Empty is none. Enter {_ALL} for all, or {_NONE} to bar your own entries too."
        inputs[name] = replace(inputs.pop(name), help=f"{meaning} {marks}")
    return Form(list(inputs.values()))


def _listing(
    call: Call, form: Form, key: ProviderKey | None = None, cursor: str | None = None
) -> Response:
    with call.reading() as connection:
        found = providers.list_providers(connection, call.caller, PageRequest(100, cursor))
    values = {"providers": found.items, "cursor": found.next_cursor, "form": form, "key": key}
    return render(call.request, "provider_list", form.status or 200, path="/providers", **values)


def _provider(call: Call, name: str, **refused: Form) -> Response:
    may_edit = call.caller.is_operator and not call.caller.only_reads
    with call.reading() as connection:
        found = providers.find_provider(connection, call.caller, name)
        forms = {"form": _filled(found, may_edit=may_edit), "key_form": Form([])} | refused
        limits = Subject(("provider_qualified",), provider=name)
        edit_conflicts.take_snapshot(connection, call.caller, limits, forms["form"])
        edit_conflicts.take_snapshot(connection, call.caller, _key_of(name), forms["key_form"])
    status = max(form.status or 200 for form in forms.values())
    return render(call.request, "provider", status, provider=found, may_edit=may_edit, **forms)


def _filled(provider: Provider, *, may_edit: bool) -> Form:
    limits = provider.qualification.model_dump()
    form = _limits_form() if may_edit else Form(list(inputs_of(Qualification)))
    empty, every = (_NONE, _ALL) if may_edit else ("none", "any")
    for name in PERMISSIONS:
        given = limits.get(name, None if may_edit else [])
        limits[name] = every if name in limits and given is None else given
    return form.show({field: empty if each == [] else each for field, each in limits.items()})
