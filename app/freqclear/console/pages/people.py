"""Issuing and revoking people's own keys."""

from typing import get_args

from fastapi import APIRouter, Response

from clearing.documents.fields import Label, Name
from freqclear.access.callers import Role
from freqclear.console.inputs import Form, Input
from freqclear.console.rendering import redirect, render
from freqclear.console.sessions import Operator, Posted
from freqclear.db.paging import PageRequest
from freqclear.files.json_documents import validate
from freqclear.market import providers
from freqclear.market.providers import IssuedKey, NewKey
from freqclear.web.calls import Call

routes = APIRouter(prefix="/people")

_PAGE = 100


@routes.get("")
def list_people(call: Operator, provider: Label = "", cursor: str | None = None) -> Response:
    form = _form(call).show({"provider": provider or None})
    return _listing(call, form, provider=provider, cursor=cursor)


@routes.post("")
def issue_key(call: Operator, post: Posted) -> Response:
    form = _form(call).fill(post.fields)
    with form.catching():
        new = validate(NewKey, form.read())
        with call.writing() as connection:
            key = providers.issue_personal_key(connection, call.caller, new)
        return _listing(call, _form(call), key)
    return _listing(call, form)


@routes.post("/revocation")
def revoke_key(call: Operator, id: Name, _: Posted) -> Response:
    with call.writing() as connection:
        providers.revoke_personal_key(connection, call.caller, id)
    return redirect("/people", done="revoked")


def _form(call: Call) -> Form:
    with call.reading() as connection:
        names = tuple(
            each.name for each in providers.list_providers(connection, call.caller, None).items
        )
    return Form(
        [
            Input("name", help="A person, a desk or a program.", required=True),
            Input("role", "choice", default="choose one", required=True, choices=get_args(Role)),
            Input("provider", "choice", "For a trader or a viewer.", "\N{EN DASH}", choices=names),
        ]
    )


def _listing(
    call: Call,
    form: Form,
    key: IssuedKey | None = None,
    provider: str = "",
    cursor: str | None = None,
) -> Response:
    with call.reading() as connection:
        found = providers.list_personal_keys(
            connection, call.caller, PageRequest(_PAGE, cursor), provider or None
        )
    values = {"people": found.items, "cursor": found.next_cursor, "form": form, "key": key}
    return render(call.request, "people", form.status or 200, **values)
