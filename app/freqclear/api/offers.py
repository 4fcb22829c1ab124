"""Routes for an auction's offers, and the parts of them that serve standing offers too."""

from functools import partial
from typing import Annotated, Any, Literal
from urllib.parse import quote

from fastapi import APIRouter, Query, Response

from clearing.documents.fields import Name
from clearing.documents.offers import Offer
from freqclear.actions.offers import (
    Submission,
    describe_overwrite,
    download_offers,
    read_uploaded_offers,
    warn_before_adding,
)
from freqclear.db.paging import Page, PageRequest
from freqclear.files.errors import Notices
from freqclear.files.export import Format, template_table
from freqclear.market import offer_input, receipts
from freqclear.market.auction_documents import Changes
from freqclear.market.book_changes import BookChange
from freqclear.market.offer_checks import Precondition
from freqclear.market.offer_input import SubmittedOffer
from freqclear.market.offer_warnings import warn_of_ineffective_change
from freqclear.market.open_book import readable_offers
from freqclear.market.order_book import OrderBook, dump_offer
from freqclear.web.bodies import (
    OfferOptions,
    ReplacingOfferOptions,
    TimedUpload,
    Upload,
    parse_query,
)
from freqclear.web.calls import Anyone, Call, InTurn, MaybeKeyed
from freqclear.web.openapi import FILE_RESPONSES, describe_request
from freqclear.web.replies import (
    Listing,
    Paging,
    RequestedFormat,
    download,
    etag,
    page_reply,
    reply_with_etag,
    require_unchanged,
    with_fields,
    with_notices,
)

offer_routes = APIRouter(prefix="/v1", tags=["offers"])

_BOOK = "/auctions/{auction}/offers"
_ONE = _BOOK + "/{offer:path}"
Whose = Annotated[
    Name | None, Query(description="For the operator, or in a public book: whose offers are meant.")
]


class Offers(Listing[Offer]):
    """One page of offers."""

    notices: Notices
    changes: Changes


def _with_receipt(status: int) -> dict[int | str, dict[str, Any]]:
    meaning = "Signed proof of the change, as a JWS. Check it against `GET /v1/public-key`."
    header = {"description": meaning, "schema": {"type": "string"}}
    return {status: {"headers": {receipts.HEADER: header}}}


@offer_routes.post(
    _BOOK,
    status_code=201,
    response_model=Offer | Offers,
    responses=_with_receipt(201),
    openapi_extra=describe_request(Offer | list[Offer], table=OfferOptions, retry=True),
)
def submit_offers(sent: TimedUpload, auction: Name) -> Response:
    """One offer, a list, CSV or xlsx. All are stored, or none. The reply has them as stored."""
    call, body = sent
    return add_to_book(call, OrderBook.of_auction(auction), body)


@offer_routes.get(_BOOK, response_model=Offers, responses=FILE_RESPONSES)
def list_offers(
    call: MaybeKeyed,
    auction: Name,
    wanted: Paging,
    form: RequestedFormat,
    provider: Whose = None,
    kind: Name | None = None,
) -> Response:
    """By provider and id. A file can be sent back as it is.

    A provider sees only its own. Anyone sees all, once an auction with `publish_book` has cleared.
    """
    with call.reading() as connection:
        book = readable_offers(connection, call.caller, OrderBook.of_auction(auction))
    return list_book(call, book, wanted, form, provider=provider, kind=kind)


@offer_routes.put(
    _BOOK,
    response_model=Offers,
    responses=_with_receipt(200),
    openapi_extra=describe_request(
        list[Offer], table=ReplacingOfferOptions, retry=True, match=True
    ),
)
def replace_offers(sent: TimedUpload, auction: Name) -> Response:
    """Put these in place of all of one provider's offers. An empty list withdraws them all."""
    call, body = sent
    return replace_book(call, OrderBook.of_auction(auction), body)


@offer_routes.get(_ONE, response_model=Offer)
def get_offer(call: MaybeKeyed, auction: Name, offer: Name, provider: Whose = None) -> Response:
    """Another provider's offer gives 404, as if there were none, unless the book is public."""
    with call.reading() as connection:
        book = readable_offers(connection, call.caller, OrderBook.of_auction(auction))
        book.find_owner(connection)
        return reply_with_etag(
            dump_offer(book.find_offer(connection, call.caller, offer, provider))
        )


@offer_routes.put(
    _ONE,
    response_model=Offer,
    responses=_with_receipt(200),
    openapi_extra=describe_request(Offer, retry=True, match=True),
)
def replace_offer(
    sent: TimedUpload, auction: Name, offer: Name, provider: Whose = None
) -> Response:
    """The whole offer, under the same id. It is refused if it would orphan a child."""
    call, body = sent
    document = body.json()
    if isinstance(document, dict):  # A reply can be sent back as it is.
        document.pop("notices", None)
    if call.caller.is_operator:
        provider = provider or offer_input.provider_named_in(document)

    def revise(old: Offer) -> list[SubmittedOffer]:
        return [offer_input.read_replacement(old, document, call.settings)]

    def respond(change: BookChange) -> Response:
        return with_notices(reply_with_etag(change.documents[0]), _warn_about(change))

    submission = Submission(call, OrderBook.of_auction(auction), provider, body.data)
    return submission.replace(offer, revise, respond, _if_match(call))


@offer_routes.delete(
    _ONE,
    status_code=204,
    responses=_with_receipt(204),
    openapi_extra=describe_request(retry=True, match=True),
)
def withdraw_offer(
    sent: TimedUpload, auction: Name, offer: Name, provider: Whose = None
) -> Response:
    """It is refused while the offer has a child."""
    call, _ = sent
    submission = Submission(call, OrderBook.of_auction(auction), provider)
    return submission.withdraw(offer, lambda _: Response(status_code=204), _if_match(call))


@offer_routes.get("/offer-template", response_class=Response, responses=FILE_RESPONSES)
def get_offer_template(
    call: Anyone, _: InTurn, form: Annotated[Format, Query(alias="format")] = "csv"
) -> Response:
    """A spreadsheet of offers to fill in."""
    return download(template_table(), form)


def list_book(
    call: Call,
    book: OrderBook,
    wanted: PageRequest,
    form: Format | Literal["json"],
    **filters: str | None,
) -> Response:
    if form != "json":
        return download_offers(call, book, form, **filters)
    with call.reading() as connection:
        book.find_owner(connection)
        page = book.list_documents(connection, call.caller, wanted, **filters)
    response = page_reply(call.request, page)
    response.headers["ETag"] = etag(page.items)
    return response


def add_to_book(call: Call, book: OrderBook, body: Upload) -> Response:
    options, notices = parse_query(OfferOptions, call.request), list[str]()
    offers = read_uploaded_offers(call, book, body, options, notices.append)
    notices += warn_before_adding(call, book, offers)

    def respond(change: BookChange) -> Response:
        if book.is_standing or len(offers) != 1 or offers[0].is_listed:
            response = page_reply(call.request, Page(change.documents), 201)
        else:
            offer = offers[0].offer
            location = f"/v1/auctions/{book.owner_id}/offers/{quote(offer.id, safe='')}"
            if call.caller.is_operator:
                location += f"?provider={quote(offer.provider, safe='')}"
            response = reply_with_etag(change.documents[0], 201, location)
        return with_notices(response, notices + _warn_about(change))

    return Submission(call, book, options.provider, body.data).add(offers, respond)


def replace_book(call: Call, book: OrderBook, body: Upload) -> Response:
    """The reply's ETag is that of the offers that are stored once the request has ended."""
    options, notices = parse_query(ReplacingOfferOptions, call.request), list[str]()
    # The operator may leave it to standing offers to say whose they are.
    provider = (
        options.provider if book.is_standing else call.caller.choose_provider(options.provider)
    )
    offers = read_uploaded_offers(call, book, body, options, notices.append)

    def respond(change: BookChange) -> Response:
        overwrite = describe_overwrite(call, change)
        response = page_reply(call.request, Page(change.documents))
        stored = overwrite.old if options.dry_run else overwrite.new
        response.headers["ETag"] = etag(stored.values())
        response = with_fields(response, changes=overwrite.replacement())
        return with_notices(response, notices + _warn_about(change))

    submission = Submission(call, book, provider, body.data, dry_run=options.dry_run)
    return submission.replace_all(offers, respond, _if_match(call))


def _warn_about(change: BookChange) -> list[str]:
    return [*warn_of_ineffective_change(change), *change.missed_days]


def _if_match(call: Call) -> Precondition:
    return partial(require_unchanged, call.request.headers.get("if-match"))
