"""Routes for providers, and for people's own keys."""

import sqlalchemy as sa
from fastapi import APIRouter, Response

from clearing.documents.fields import Document, Name
from freqclear.access.callers import Role
from freqclear.market import providers
from freqclear.market.after_delivery.share_suggestions import ShareSuggestion, suggest_share
from freqclear.market.providers import IssuedKey, Key, NewKey, NewProvider, Provider, ProviderKey
from freqclear.market.qualification import Qualification
from freqclear.web.bodies import Body
from freqclear.web.calls import Keyed, Operator
from freqclear.web.openapi import describe_request
from freqclear.web.replies import (
    Listing,
    Paging,
    page_reply,
    reply,
    reply_with_etag,
    require_unchanged,
)

provider_routes = APIRouter(prefix="/v1/providers", tags=["providers"])


@provider_routes.post(
    "", status_code=201, response_model=ProviderKey, openapi_extra=describe_request(NewProvider)
)
def register_provider(call: Operator, body: Body) -> Response:
    """The key is shown only this once. If the reply is lost, rotate the key."""
    new = body.document(NewProvider)
    # Not `call.write`, which would store the key with the reply.
    with call.writing() as connection:
        return reply(providers.register_provider(connection, call.caller, new), 201)


@provider_routes.get("", response_model=Listing[Provider])
def list_providers(call: Operator, wanted: Paging) -> Response:
    """By name."""
    with call.reading() as connection:
        return page_reply(call.request, providers.list_providers(connection, call.caller, wanted))


# It must come before the next route, whose name could take the whole path.
@provider_routes.get("/{name:path}/suggested-share", response_model=ShareSuggestion)
def suggest_counted_share(call: Keyed, name: Name) -> Response:
    """From its closed assessments, with the evidence. A provider sees only its own."""
    with call.reading() as connection:
        return reply(suggest_share(connection, call.caller, name))


@provider_routes.get("/{name:path}", response_model=Provider)
def get_provider(call: Keyed, name: Name) -> Response:
    """A provider sees only itself."""
    with call.reading() as connection:
        return reply_with_etag(providers.find_provider(connection, call.caller, name))


@provider_routes.put(
    "/{name:path}/qualification",
    response_model=Provider,
    openapi_extra=describe_request(Qualification, retry=True, match=True),
)
def qualify_provider(call: Operator, name: Name, body: Body) -> Response:
    """409 if offers in open auctions would be beyond the new limits, alone or together."""
    qualification = body.document(Qualification)

    def store(connection: sa.Connection) -> Response:
        current = providers.find_provider(connection, call.caller, name, lock=True)
        require_unchanged(call.request.headers.get("if-match"), [current])
        changed = providers.qualify_provider(connection, call.caller, name, qualification)
        return reply_with_etag(changed)

    return call.write(store, body.data)


@provider_routes.post("/{name:path}/key", status_code=201, response_model=ProviderKey)
def rotate_key(call: Keyed, name: Name) -> Response:
    """The old key stops working at once. A provider may rotate its own, but a trader may not."""
    with call.writing() as connection:
        return reply(providers.rotate_shared_key(connection, call.caller, name), 201)


@provider_routes.delete("/{name:path}/key", status_code=204)
def revoke_key(call: Operator, name: Name) -> None:
    """Its people's keys are revoked too, and its offers stand. Rotate its key to let it back in."""
    with call.writing() as connection:
        providers.revoke_provider_keys(connection, call.caller, name)


people_routes = APIRouter(prefix="/v1", tags=["people"])


class Me(Document):
    name: str | None
    """`null` for the operator's or a provider's shared key."""
    role: Role
    """A provider's shared key is a trader's."""
    provider: str | None
    qualification: Qualification | None
    """The limits on the provider's offers."""


@people_routes.post(
    "/keys", status_code=201, response_model=IssuedKey, openapi_extra=describe_request(NewKey)
)
def issue_personal_key(call: Operator, body: Body) -> Response:
    """The key is shown only this once. If the reply is lost, revoke it and issue another."""
    new = body.document(NewKey)
    # Not `call.write`, which would store the key with the reply.
    with call.writing() as connection:
        return reply(providers.issue_personal_key(connection, call.caller, new), 201)


@people_routes.get("/keys", response_model=Listing[Key])
def list_personal_keys(call: Operator, wanted: Paging, provider: Name | None = None) -> Response:
    """By name, with those that are revoked."""
    with call.reading() as connection:
        page = providers.list_personal_keys(connection, call.caller, wanted, provider)
    return page_reply(call.request, page)


@people_routes.delete("/keys/{id}", status_code=204)
def revoke_personal_key(call: Operator, id: Name) -> None:
    """It stops working at once, and so do its sessions in the console. Its offers stand."""
    with call.writing() as connection:
        providers.revoke_personal_key(connection, call.caller, id)


@people_routes.get("/me", response_model=Me)
def get_me(call: Keyed) -> Response:
    """Whose key this is, and what its provider is qualified for."""
    caller, qualification = call.caller, None
    if caller.provider is not None:
        with call.reading() as connection:
            provider = providers.find_provider(connection, caller, caller.provider)
        qualification = provider.qualification
    who = {"name": caller.person, "role": caller.key_role, "provider": caller.provider}
    return reply(Me.model_validate(who | {"qualification": qualification}))
