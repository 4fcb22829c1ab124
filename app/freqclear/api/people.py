"""Routes for people's own keys."""

from fastapi import APIRouter, Response

from clearing.documents.fields import Document, Name
from freqclear.access.callers import Role
from freqclear.market import providers
from freqclear.market.providers import IssuedKey, Key, NewKey
from freqclear.market.qualification import Qualification
from freqclear.web.bodies import Body
from freqclear.web.calls import Keyed, Operator
from freqclear.web.openapi import describe_request
from freqclear.web.replies import Listing, Paging, page_reply, reply

routes = APIRouter(prefix="/v1", tags=["people"])


class Me(Document):
    name: str | None
    """`null` for the operator's or a provider's shared key."""
    role: Role
    """A provider's shared key is a trader's."""
    provider: str | None
    qualification: Qualification | None
    """The limits on the provider's offers."""


@routes.post(
    "/keys", status_code=201, response_model=IssuedKey, openapi_extra=describe_request(NewKey)
)
def issue_personal_key(call: Operator, body: Body) -> Response:
    """The key is shown only this once. If the reply is lost, revoke it and issue another."""
    new = body.document(NewKey)
    # Not `call.write`, which would store the key with the reply.
    with call.writing() as connection:
        return reply(providers.issue_personal_key(connection, call.caller, new), 201)


@routes.get("/keys", response_model=Listing[Key])
def list_personal_keys(call: Operator, wanted: Paging, provider: Name | None = None) -> Response:
    """By name, with those that are revoked."""
    with call.reading() as connection:
        return page_reply(
            call.request, providers.list_personal_keys(connection, call.caller, wanted, provider)
        )


@routes.delete("/keys/{id}", status_code=204)
def revoke_personal_key(call: Operator, id: Name) -> None:
    """It stops working at once, and so do its sessions in the console. Its offers stand."""
    with call.writing() as connection:
        providers.revoke_personal_key(connection, call.caller, id)


@routes.get("/me", response_model=Me)
def get_me(call: Keyed) -> Response:
    """Whose key this is, and what its provider is qualified for."""
    caller, qualification = call.caller, None
    if caller.provider is not None:
        with call.reading() as connection:
            qualification = providers.find_provider(
                connection, caller, caller.provider
            ).qualification
    who = {"name": caller.person, "role": caller.key_role, "provider": caller.provider}
    return reply(Me.model_validate(who | {"qualification": qualification}))
