"""Routes for offers."""

from typing import Annotated
from urllib.parse import quote

import sqlalchemy as sa
from fastapi import APIRouter, Query, Response

from app.auctions import gate
from app.files.export import Format, template_table
from app.offers import reading, stored
from app.offers.book import Book
from app.offers.reading import Submitted
from app.store.paging import Page
from app.web.bodies import Body, OfferOptions, Upload, from_query
from app.web.calls import Anyone, Call, InTurn, Keyed
from app.web.openapi import AS_FILE, takes
from app.web.replies import Listing, Paging, download, etag, page_reply, require_unchanged, tagged
from clearing.documents.fields import Name
from clearing.documents.offers import Offer

routes = APIRouter(prefix="/v1", tags=["offers"])

_BOOK = "/auctions/{auction}/offers"
_ONE = _BOOK + "/{offer:path}"
Whose = Annotated[Name | None, Query(description="For the operator: whose offers are meant.")]


class Offers(Listing[Offer]):
    """One page of offers."""


@routes.post(
    _BOOK,
    status_code=201,
    response_model=Offer | Offers,
    openapi_extra=takes(Offer | list[Offer], table=OfferOptions, retry=True),
)
def submit_offers(call: Keyed, auction: Name, body: Body) -> Response:
    """One offer, a list, CSV or xlsx. All are stored, or none. The reply has them as stored."""
    submitted = _read(call, auction, body, from_query(OfferOptions, call.request))

    def store(connection: sa.Connection) -> Response:
        documents = Book.open(connection, call.caller, call.settings, auction).add(submitted)
        if len(submitted) != 1 or submitted[0].is_listed:
            return page_reply(call.request, Page(documents), 201)
        offer = submitted[0].offer
        whose = f"?provider={quote(offer.provider, safe='')}" if call.caller.is_operator else ""
        location = f"/v1/auctions/{auction}/offers/{quote(offer.id, safe='')}{whose}"
        return tagged(documents[0], 201, location)

    return call.write(store, body.data)


@routes.get(_BOOK, response_model=Offers)
def list_offers(
    call: Keyed, auction: Name, wanted: Paging, provider: Whose = None, kind: Name | None = None
) -> Response:
    """By provider and id. A provider sees only its own."""
    with call.reading() as connection:
        gate.find(connection, auction)
        page = stored.listing(
            connection, call.caller, auction, wanted, provider=provider, kind=kind
        )
    return _tagged_page(call, page)


@routes.put(
    _BOOK,
    response_model=Offers,
    openapi_extra=takes(list[Offer], table=OfferOptions, retry=True, match=True),
)
def replace_offers(call: Keyed, auction: Name, body: Body) -> Response:
    """Put these in place of all of one provider's offers. An empty list withdraws them all."""
    options = from_query(OfferOptions, call.request)
    provider = call.caller.choose_provider(options.provider)
    submitted = _read(call, auction, body, options)

    def store(connection: sa.Connection) -> Response:
        book = Book.open(connection, call.caller, call.settings, auction)
        if (wanted := call.request.headers.get("if-match")) is not None:
            current = stored.listing(connection, call.caller, auction, None, provider=provider)
            require_unchanged(wanted, current.items)
        return _tagged_page(call, Page(book.replace(provider, None, submitted)))

    return call.write(store, body.data)


@routes.get(_ONE, response_model=Offer)
def get_offer(call: Keyed, auction: Name, offer: Name, provider: Whose = None) -> Response:
    """Another provider's offer gives 404, as if there were none."""
    with call.reading() as connection:
        gate.find(connection, auction)
        found = stored.find(connection, call.caller, auction, offer, provider)
    return tagged(stored.as_stored(found))


@routes.put(_ONE, response_model=Offer, openapi_extra=takes(Offer, retry=True, match=True))
def replace_offer(
    call: Keyed, auction: Name, offer: Name, body: Body, provider: Whose = None
) -> Response:
    """The whole offer, under the same id. It is refused if it would orphan a child."""
    document = body.json()
    if call.caller.is_operator:
        provider = provider or reading.provider_named_in(document)

    def store(connection: sa.Connection) -> Response:
        book = Book.open(connection, call.caller, call.settings, auction)
        old = _to_change(call, book, offer, provider)
        new = reading.replacing(old, document, call.settings)
        return tagged(book.replace(old.provider, [old.id], [new])[0])

    return call.write(store, body.data)


@routes.delete(_ONE, status_code=204, openapi_extra=takes(retry=True, match=True))
def withdraw_offer(call: Keyed, auction: Name, offer: Name, provider: Whose = None) -> Response:
    """It is refused while the offer has a child."""

    def store(connection: sa.Connection) -> Response:
        book = Book.open(connection, call.caller, call.settings, auction)
        old = _to_change(call, book, offer, provider)
        book.replace(old.provider, [old.id], [])
        return Response(status_code=204)

    return call.write(store)


@routes.get("/offer-template", response_class=Response, responses=AS_FILE)
def get_offer_template(
    call: Anyone, _: InTurn, form: Annotated[Format, Query(alias="format")] = "csv"
) -> Response:
    """A spreadsheet of offers to fill in."""
    return download(template_table(), form)


def _read(call: Call, auction_id: str, body: Upload, options: OfferOptions) -> list[Submitted]:
    """Before the auction is locked, as a large file takes seconds."""
    provider = options.provider or call.caller.provider
    if body.is_json:
        return reading.from_json(body.json(), provider, call.settings)
    with call.reading() as connection:
        terms = gate.find(connection, auction_id).terms
    return reading.from_table(body.data, terms, options, provider)


def _to_change(call: Call, book: Book, offer_id: str, provider: str | None) -> Offer:
    offer = stored.find(book.connection, call.caller, book.auction.id, offer_id, provider)
    require_unchanged(call.request.headers.get("if-match"), [stored.as_stored(offer)])
    return offer


def _tagged_page(call: Call, page: Page[str]) -> Response:
    response = page_reply(call.request, page)
    response.headers["ETag"] = etag(page.items)
    return response
