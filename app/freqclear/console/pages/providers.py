"""Providers, their qualifications and shared keys, and the keys of individual people."""

from dataclasses import replace
from typing import get_args

from fastapi import APIRouter, Response

from clearing.documents.base_offer import Declaration
from clearing.documents.fields import Label, Name
from clearing.documents.offers import OfferKind
from freqclear.access.callers import Role
from freqclear.console import edit_conflicts
from freqclear.console.edit_conflicts import Subject
from freqclear.console.forms import Form
from freqclear.console.inputs import Input, inputs_of
from freqclear.console.rendering import redirect, render
from freqclear.console.sessions import Operator, Posted, SignedIn
from freqclear.console.terms_inputs import LARGEST_UNIT
from freqclear.db.paging import PageRequest
from freqclear.files.json_documents import validate
from freqclear.market import providers
from freqclear.market.after_delivery.share_suggestions import suggest_share
from freqclear.market.providers import IssuedKey, NewKey, NewProvider, Provider, ProviderKey
from freqclear.market.qualification import PERMISSIONS, Qualification
from freqclear.web.calls import Call

routes = APIRouter()

_PAGE_SIZE = 100
# An empty input leaves its field out, so an empty list and `null` each need a mark to type.
_NONE, _ALL = "-", "*"


@routes.get("/providers")
def list_providers(call: Operator, cursor: str | None = None) -> Response:
    return _render_list(call, _name_form(), cursor=cursor)


@routes.post("/providers")
def register_provider(call: Operator, post: Posted) -> Response:
    form = _name_form().bind(post.fields)
    with form.catch_errors():
        new = validate(NewProvider, form.parse())
        with call.writing() as connection:
            key = providers.register_provider(connection, call.caller, new)
        return _render_list(call, _name_form(), key)
    return _render_list(call, form)


@routes.get("/provider")
def show_provider(call: SignedIn, name: Name) -> Response:
    return _render_provider(call, name)


@routes.post("/provider")
def qualify_provider(call: Operator, name: Name, post: Posted) -> Response:
    if post.action == "apply_share":
        return _apply_share(call, name, post)
    form = _qualification_form().bind(post.fields)
    with form.catch_errors():
        limits: dict[str, object] = {
            field: [] if value == [_NONE] else None if value == [_ALL] else value
            for field, value in form.parse().items()
        }
        qualification = validate(Qualification, limits)
        with call.writing() as connection:
            current = providers.find_provider(connection, call.caller, name, lock=True)
            edit_conflicts.require_unchanged(
                form, _stored_qualification_form(current, may_edit=True)
            )
            providers.qualify_provider(connection, call.caller, name, qualification)
        return redirect("/provider", name=name, done="saved")
    return _render_provider(call, name, form=form)


def _apply_share(call: Call, name: str, post: Posted) -> Response:
    """Store the share that the page suggested, and keep the rest of the qualification."""
    form = _share_form().bind(post.fields)
    with form.catch_errors():
        with call.writing() as connection:
            current = providers.find_provider(connection, call.caller, name, lock=True)
            edit_conflicts.require_no_new_events(
                connection, call.caller, _limits_subject(name), form
            )
            changed = validate(Qualification, current.qualification.model_dump() | form.parse())
            providers.qualify_provider(connection, call.caller, name, changed)
        return redirect("/provider", name=name, done="saved")
    return _render_provider(call, name, share_form=form)


@routes.post("/provider/key")
def change_shared_key(call: Operator, name: Name, post: Posted) -> Response:
    """Replace or revoke the key. Revoking is urgent, so it goes ahead from an out-of-date page."""
    if post.action == "revoke":
        with call.writing() as connection:
            providers.revoke_provider_keys(connection, call.caller, name)
        return redirect("/provider", name=name, done="revoked")
    form = Form().bind(post.fields)
    with form.catch_errors():
        with call.writing() as connection:
            providers.find_provider(connection, call.caller, name, lock=True)
            edit_conflicts.require_no_new_events(connection, call.caller, _key_subject(name), form)
            key = providers.rotate_shared_key(connection, call.caller, name)
        return _render_list(call, _name_form(), key)
    return _render_provider(call, name, key_form=form)


def _key_subject(name: str) -> Subject:
    return Subject(("key_rotated", "key_revoked"), provider=name)


def _limits_subject(name: str) -> Subject:
    return Subject(("provider_qualified",), provider=name)


def _share_form() -> Form:
    return Form([Input("counted_share", "number", required=True)])


def _name_form() -> Form:
    return Form([Input("name", required=True)])


def _qualification_form() -> Form:
    lists = {
        "kinds": f"Any of {', '.join(get_args(OfferKind))}.",
        "may_declare": f"What its plant may set: {', '.join(get_args(Declaration))}.",
        "losses": "Those that it may reduce.",
        "products": "The named products that it may offer.",
    }
    inputs = {each.name: each for each in inputs_of(Qualification)}
    inputs["max_unit_mw"] = replace(inputs["max_unit_mw"], custom_label=LARGEST_UNIT.custom_label)
    for name, meaning in lists.items():  # These inputs are wide, so they move to the end.
        marks = f"Enter {_NONE} for none."
        if name in PERMISSIONS:
            marks = f"Empty is none. Enter {_ALL} for all, or {_NONE} to bar your own entries too."
        inputs[name] = replace(inputs.pop(name), help=f"{meaning} {marks}")
    return Form(list(inputs.values()))


def _render_list(
    call: Call, form: Form, key: ProviderKey | None = None, cursor: str | None = None
) -> Response:
    with call.reading() as connection:
        found = providers.list_providers(connection, call.caller, PageRequest(_PAGE_SIZE, cursor))
    values = {"providers": found.items, "cursor": found.next_cursor, "form": form, "key": key}
    return render(call.request, "provider_list", path="/providers", **values)


def _render_provider(call: Call, name: str, **refused: Form) -> Response:
    may_edit = call.caller.is_operator and not call.caller.only_reads
    with call.reading() as connection:
        found = providers.find_provider(connection, call.caller, name)
        forms = {
            "form": _stored_qualification_form(found, may_edit=may_edit),
            "key_form": Form(),
            "share_form": _share_form(),
        } | refused
        for each in (forms["form"], forms["share_form"]):
            edit_conflicts.take_snapshot(connection, call.caller, _limits_subject(name), each)
        edit_conflicts.take_snapshot(connection, call.caller, _key_subject(name), forms["key_form"])
        suggestion = suggest_share(connection, call.caller, name)
    values = {"provider": found, "may_edit": may_edit, "suggestion": suggestion}
    return render(call.request, "provider", **values, **forms)


def _stored_qualification_form(provider: Provider, *, may_edit: bool) -> Form:
    limits = provider.qualification.model_dump()
    form = _qualification_form() if may_edit else Form(list(inputs_of(Qualification)))
    empty, every = (_NONE, _ALL) if may_edit else ("none", "any")
    for name in PERMISSIONS:
        given = limits.get(name, None if may_edit else [])
        limits[name] = every if name in limits and given is None else given
    return form.prefill({field: empty if each == [] else each for field, each in limits.items()})


@routes.get("/people")
def list_people(call: Operator, provider: Label = "", cursor: str | None = None) -> Response:
    form = _personal_key_form(call).prefill({"provider": provider or None})
    return _render_people(call, form, provider=provider, cursor=cursor)


@routes.post("/people")
def issue_personal_key(call: Operator, post: Posted) -> Response:
    form = _personal_key_form(call).bind(post.fields)
    with form.catch_errors():
        new = validate(NewKey, form.parse())
        with call.writing() as connection:
            key = providers.issue_personal_key(connection, call.caller, new)
        return _render_people(call, _personal_key_form(call), key)
    return _render_people(call, form)


@routes.post("/people/revocation")
def revoke_personal_key(call: Operator, id: Name, _: Posted) -> Response:
    with call.writing() as connection:
        providers.revoke_personal_key(connection, call.caller, id)
    return redirect("/people", done="revoked")


def _personal_key_form(call: Call) -> Form:
    with call.reading() as connection:
        registered = providers.list_providers(connection, call.caller, None).items
    names = tuple(each.name for each in registered)
    return Form(
        [
            Input("name", help="A person, a desk or a program.", required=True),
            Input("role", "choice", default="choose one", required=True, choices=get_args(Role)),
            Input("provider", "choice", "For a trader or a viewer.", "\N{EN DASH}", choices=names),
        ]
    )


def _render_people(
    call: Call,
    form: Form,
    key: IssuedKey | None = None,
    provider: str = "",
    cursor: str | None = None,
) -> Response:
    with call.reading() as connection:
        found = providers.list_personal_keys(
            connection, call.caller, PageRequest(_PAGE_SIZE, cursor), provider or None
        )
    values = {"people": found.items, "cursor": found.next_cursor, "form": form, "key": key}
    return render(call.request, "people", **values)
