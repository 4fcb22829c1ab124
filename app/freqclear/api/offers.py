"""Routes for offers."""

from functools import partial
from typing import Annotated, Any
from urllib.parse import quote

from fastapi import APIRouter, Query, Response

from clearing.documents.fields import Name
from clearing.documents.offers import Offer
from freqclear.actions import replacements
from freqclear.actions.offers import (
    Submission,
    download_offers,
    repeats_in,
    warn_of_ineffective_offers,
)
from freqclear.actions.replacements import Overwrite
from freqclear.db.paging import Page
from freqclear.files.errors import Notices, Notify
from freqclear.files.export import Format, template_table
from freqclear.market import auctions, offer_input, order_book, receipts
from freqclear.market.auction_documents import Changes
from freqclear.market.offer_checks import BookChange, OfferChecker, Precondition
from freqclear.market.offer_input import SubmittedOffer
from freqclear.web.bodies import (
    Body,
    OfferOptions,
    ReplacingOfferOptions,
    TrackInFlight,
    Upload,
    parse_query,
)
from freqclear.web.calls import Anyone, Call, InTurn, Keyed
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

routes = APIRouter(prefix="/v1", tags=["offers"])

_BOOK = "/auctions/{auction}/offers"
_ONE = _BOOK + "/{offer:path}"
Whose = Annotated[Name | None, Query(description="For the operator: whose offers are meant.")]


class Offers(Listing[Offer]):
    """One page of offers."""

    notices: Notices
    changes: Changes


def _with_receipt(status: int) -> dict[int | str, dict[str, Any]]:
    meaning = "Signed proof of the change, as a JWS. Check it against `GET /v1/public-key`."
    header = {"description": meaning, "schema": {"type": "string"}}
    return {status: {"headers": {receipts.HEADER: header}}}


@routes.post(
    _BOOK,
    status_code=201,
    response_model=Offer | Offers,
    dependencies=[TrackInFlight],
    responses=_with_receipt(201),
    openapi_extra=describe_request(Offer | list[Offer], table=OfferOptions, retry=True),
)
def submit_offers(call: Keyed, auction: Name, body: Body) -> Response:
    """One offer, a list, CSV or xlsx. All are stored, or none. The reply has them as stored."""
    notices: list[str] = []
    submitted = _read(call, auction, body, parse_query(OfferOptions, call.request), notices.append)
    notices += repeats_in(call, auction, submitted)

    def respond(change: BookChange) -> Response:
        told = notices + warn_of_ineffective_offers(
            change.auction.terms, (each.offer for each in submitted)
        )
        if len(submitted) != 1 or submitted[0].is_listed:
            return with_notices(page_reply(call.request, Page(change.documents), 201), told)
        offer = submitted[0].offer
        whose = f"?provider={quote(offer.provider, safe='')}" if call.caller.is_operator else ""
        location = f"/v1/auctions/{auction}/offers/{quote(offer.id, safe='')}{whose}"
        return with_notices(reply_with_etag(change.documents[0], 201, location), told)

    return Submission(call, auction, body.data).apply(lambda book: book.add(submitted), respond)


@routes.get(_BOOK, response_model=Offers, responses=FILE_RESPONSES)
def list_offers(
    call: Keyed,
    auction: Name,
    wanted: Paging,
    form: RequestedFormat,
    provider: Whose = None,
    kind: Name | None = None,
) -> Response:
    """By provider and id. A provider sees only its own. A file can be sent back as it is."""
    if form != "json":
        return download_offers(call, auction, form, provider=provider, kind=kind)
    with call.reading() as connection:
        auctions.find_auction(connection, auction)
        page = order_book.list_offers(
            connection, call.caller, auction, wanted, provider=provider, kind=kind
        )
    return _tagged_page(call, page)


@routes.put(
    _BOOK,
    response_model=Offers,
    dependencies=[TrackInFlight],
    responses=_with_receipt(200),
    openapi_extra=describe_request(
        list[Offer], table=ReplacingOfferOptions, retry=True, match=True
    ),
)
def replace_offers(call: Keyed, auction: Name, body: Body) -> Response:
    """Put these in place of all of one provider's offers. An empty list withdraws them all."""
    options = parse_query(ReplacingOfferOptions, call.request)
    provider = call.caller.choose_provider(options.provider)
    notices: list[str] = []
    submitted = _read(call, auction, body, options, notices.append)

    def respond(change: BookChange) -> Response:
        versions = replacements.of_offers(call, auction, provider, submitted, change.documents)
        doubts = warn_of_ineffective_offers(
            change.auction.terms, (each.offer for each in submitted)
        )
        return with_notices(replaced_reply(call, versions, options), notices + doubts)

    return Submission(call, auction, body.data, dry_run=options.dry_run).apply(
        lambda book: book.replace(provider, None, submitted, _if_match(call)), respond
    )


@routes.get(_ONE, response_model=Offer)
def get_offer(call: Keyed, auction: Name, offer: Name, provider: Whose = None) -> Response:
    """Another provider's offer gives 404, as if there were none."""
    with call.reading() as connection:
        auctions.find_auction(connection, auction)
        found = order_book.find_offer(connection, call.caller, auction, offer, provider)
    return reply_with_etag(order_book.dump_offer(found))


@routes.put(
    _ONE,
    response_model=Offer,
    dependencies=[TrackInFlight],
    responses=_with_receipt(200),
    openapi_extra=describe_request(Offer, retry=True, match=True),
)
def replace_offer(
    call: Keyed, auction: Name, offer: Name, body: Body, provider: Whose = None
) -> Response:
    """The whole offer, under the same id. It is refused if it would orphan a child."""
    document = body.json()
    if isinstance(document, dict):  # A reply can be sent back as it is.
        document.pop("notices", None)
    if call.caller.is_operator:
        provider = provider or offer_input.provider_named_in(document)

    def check(book: OfferChecker) -> BookChange:
        old = order_book.find_offer(book.connection, call.caller, auction, offer, provider)
        new = offer_input.read_replacement(old, document, call.settings)
        return book.replace(old.provider, old.id, [new], _if_match(call))

    def respond(change: BookChange) -> Response:
        doubts = warn_of_ineffective_offers(
            change.auction.terms, order_book.parse_offers(change.documents)
        )
        return with_notices(reply_with_etag(change.documents[0]), doubts)

    return Submission(call, auction, body.data, offer).apply(check, respond)


@routes.delete(
    _ONE,
    status_code=204,
    dependencies=[TrackInFlight],
    responses=_with_receipt(204),
    openapi_extra=describe_request(retry=True, match=True),
)
def withdraw_offer(
    call: Keyed, auction: Name, offer: Name, _: Body, provider: Whose = None
) -> Response:
    """It is refused while the offer has a child."""

    def check(book: OfferChecker) -> BookChange:
        old = order_book.find_offer(book.connection, call.caller, auction, offer, provider)
        return book.replace(old.provider, old.id, [], _if_match(call))

    submission = Submission(call, auction, offer_id=offer)
    return submission.apply(check, lambda _: Response(status_code=204))


@routes.get("/offer-template", response_class=Response, responses=FILE_RESPONSES)
def get_offer_template(
    call: Anyone, _: InTurn, form: Annotated[Format, Query(alias="format")] = "csv"
) -> Response:
    """A spreadsheet of offers to fill in."""
    return download(template_table(), form)


def replaced_reply(call: Call, versions: Overwrite, options: ReplacingOfferOptions) -> Response:
    """Its ETag is that of the offers that are stored once the request has ended."""
    response = page_reply(call.request, Page(list(versions.new.values())))
    response.headers["ETag"] = etag((versions.old if options.dry_run else versions.new).values())
    return with_fields(response, changes=versions.replacement())


def _read(
    call: Call, auction_id: str, body: Upload, options: OfferOptions, notify: Notify
) -> list[SubmittedOffer]:
    provider = options.provider or call.caller.provider
    if body.is_json:
        return offer_input.read_json_offers(body.json(), provider, call.settings)
    with call.reading() as connection:
        terms = auctions.find_auction(connection, auction_id).terms
    return offer_input.read_table_offers(
        body.data, terms, body.with_charset(options), provider, notify
    )


def _if_match(call: Call) -> Precondition:
    return partial(require_unchanged, call.request.headers.get("if-match"))


def _tagged_page(call: Call, page: Page[str]) -> Response:
    response = page_reply(call.request, page)
    response.headers["ETag"] = etag(page.items)
    return response
