"""Entering, uploading, editing and withdrawing offers."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Annotated, get_args

import sqlalchemy as sa
from fastapi import APIRouter, Depends, Query, Response

from clearing.documents.fields import Label, Name
from freqclear.actions import offers
from freqclear.actions.offers import (
    Submission,
    describe_overwrite,
    download_offers,
    read_uploaded_offers,
    warn_before_adding,
)
from freqclear.console.confirmations import (
    PostedFile,
    UnconfirmedUploadError,
    ask_if_upload_changes,
    upload_preview_page,
)
from freqclear.console.inputs import Form, Input, inputs_of
from freqclear.console.offer_editor import OfferEditor
from freqclear.console.rendering import redirect, render
from freqclear.console.sessions import Post, Posted, SignedIn
from freqclear.db.paging import PageRequest
from freqclear.errors import RequestError
from freqclear.files.cells import as_text
from freqclear.files.errors import FileError
from freqclear.files.json_documents import validate
from freqclear.files.options import ReadOptions
from freqclear.files.periods import PeriodIndex
from freqclear.files.sheets import read_sheet
from freqclear.market import (
    auctions,
    exclusions,
    order_book,
    receipts,
    standing_offers,
)
from freqclear.market.auctions import Auction
from freqclear.market.offer_checks import BookChange, Precondition
from freqclear.market.offer_input import SubmittedOffer
from freqclear.market.offer_warnings import warn_of_ineffective_offers
from freqclear.market.order_book import BookOwner, OrderBook
from freqclear.market.qualification import OfferKind as Kind
from freqclear.web.bodies import OfferOptions, TrackInFlight
from freqclear.web.calls import Call
from freqclear.web.replies import RequestedFormat

routes = APIRouter(prefix="/auctions/{auction_id}")

_PAGE = 100


@dataclass(frozen=True)
class View:
    """The part of a list of offers that an address asks for."""

    provider: Label = ""
    search: Annotated[str, Query(max_length=1_000)] = ""
    cursor: str | None = None
    saved: Label = ""
    """The id of an offer that was just saved, and has a notice. It is one of `whose` offers."""
    whose: Label = ""

    def of(
        self, connection: sa.Connection, call: Call, owner: BookOwner, notices: Sequence[str]
    ) -> dict[str, object]:
        """What `offers.html` needs to list it."""
        book, terms = OrderBook.of(owner), order_book.terms_of(owner)
        wanted, provider = PageRequest(_PAGE, self.cursor), self.provider or None
        found, count = book.browse(connection, call.caller, terms, wanted, provider, self.search)
        periods = PeriodIndex(terms)
        place = {id: index for index, id in enumerate(periods.ids)}

        def write_periods(ids: list[str]) -> str:
            return periods.written(sorted(ids, key=lambda id: place.get(id, len(place))))

        if self.saved:
            saved = book.list_documents(
                connection, call.caller, None, id=self.saved, provider=self.whose
            )
            notices = warn_of_ineffective_offers(owner, order_book.parse_offers(saved.items))
        return {
            "notices": notices,
            "offers": found.items,
            "cursor": found.next_cursor,
            "count": count,
            "search": self.search.strip(),
            "write_periods": write_periods,
        }


Viewed = Annotated[View, Depends()]


@routes.get("/offers")
def list_offers(call: SignedIn, auction_id: Name, form: RequestedFormat, view: Viewed) -> Response:
    if form != "json":
        return download_offers(
            call, OrderBook.of_auction(auction_id), form, provider=view.provider or None
        )
    return _listing(call, auction_id, upload_form(call), {}, view)


@routes.post("/offers", dependencies=[TrackInFlight])
def upload_offers(call: SignedIn, auction_id: Name, post: PostedFile) -> Response:
    form, options = upload_form(call).fill(post.fields), OfferOptions()
    with form.catching(beside_inputs=False):
        options = validate(OfferOptions, form.read())
        book, notices = OrderBook.of_auction(auction_id), list[str]()
        try:
            reply = store_upload(call, book, post, options, notices)
        except UnconfirmedUploadError as asked:
            auction = offers.read_auction(call, auction_id)
            return upload_preview_page(call, post, form, asked, notices, auction)
        if notices:  # A redirect's link holds no words, so the page itself is the reply.
            return _listing(call, auction_id, upload_form(call), {}, View(), notices)
        return reply
    return _listing(call, auction_id, form, refused_rows(post, options, form), View())


@routes.get("/offers/new")
def new_offer(call: SignedIn, auction_id: Name, kind: Kind = "response") -> Response:
    return OfferEditor(call, offers.read_auction(call, auction_id).require_open()).new_page(kind)


@routes.post("/offers/new", dependencies=[TrackInFlight])
def submit_offer(
    call: SignedIn, auction_id: Name, post: Posted, kind: Kind = "response"
) -> Response:
    add = partial(add_from_form, call, OrderBook.of_auction(auction_id))
    return OfferEditor(call, offers.read_auction(call, auction_id)).add(post, kind, add)


@routes.get("/offer")
def edit_offer(call: SignedIn, auction_id: Name, id: Name, provider: Name) -> Response:
    return OfferEditor(call, offers.read_auction(call, auction_id)).edit_page(provider, id)


@routes.post("/offer", dependencies=[TrackInFlight])
def change_offer(
    call: SignedIn, auction_id: Name, id: Name, provider: Name, post: Posted
) -> Response:
    replace = partial(replace_from_form, call, OrderBook.of_auction(auction_id), provider, id)
    return OfferEditor(call, offers.read_auction(call, auction_id)).change(
        post, provider, id, replace
    )


@routes.get("/receipt")
def download_receipt(call: SignedIn, auction_id: Name, provider: Label = "") -> Response:
    """For the last change to a provider's offers that was made in the console."""
    whose = provider if call.caller.is_operator else call.caller.choose_provider(provider)
    with call.reading() as connection:
        receipt = receipts.find_kept_receipt(connection, auction_id, whose)
    if receipt is None:
        raise RequestError(
            "not-found", "no offer has been changed here yet, so there is no receipt"
        )
    headers = {"Content-Disposition": 'attachment; filename="receipt.txt"'}
    return Response(f"{receipt}\n", headers=headers, media_type="text/plain")


def store_upload(
    call: Call, book: OrderBook, post: Post, options: OfferOptions, notices: list[str]
) -> Response:
    """Add a file's offers, or put them in place of a provider's. It appends to `notices`."""
    upload = post.require_upload()
    new = read_uploaded_offers(call, book, upload, options, notices.append)
    submission = Submission(call, book, options.provider, upload.data, keeps_receipt=True)
    done = redirect(_list_path(book), done="uploaded")

    def ask_first(change: BookChange) -> Response:
        ask_if_upload_changes(post, describe_overwrite(call, change), change.parts[0].provider)
        return done

    if post.fields.get("action") == "replace":
        reply = submission.replace_all(new, ask_first)
    else:
        notices += warn_before_adding(call, book, new)
        reply = submission.add(new, lambda _: done)
    owner = offers.read_owner(call, book)
    notices += warn_of_ineffective_offers(owner, [each.offer for each in new])
    return reply


def add_from_form(call: Call, book: OrderBook, new: SubmittedOffer) -> Response:
    return Submission(call, book, keeps_receipt=True).add([new], _redirect_to_list)


def replace_from_form(
    call: Call,
    book: OrderBook,
    provider: str,
    offer_id: str,
    new: list[SubmittedOffer],
    precondition: Precondition,
) -> Response:
    submission = Submission(call, book, provider, keeps_receipt=True)
    return submission.replace(offer_id, lambda _: new, _redirect_to_list, precondition)


def _redirect_to_list(change: BookChange) -> Response:
    """A link may hold no words, so it names the saved offer if there is a notice about it."""
    query = {"done": "saved" if change.offers else "withdrawn"}
    if warn_of_ineffective_offers(change.owner, change.offers):
        query |= {"saved": change.offers[0].id, "whose": change.offers[0].provider}
    return redirect(_list_path(OrderBook.of(change.owner)), **query)


def _list_path(book: OrderBook) -> str:
    return f"/{'schedules' if book.is_standing else 'auctions'}/{book.owner_id}/offers"


def _listing(
    call: Call,
    auction_id: str,
    upload: Form,
    cells: dict[int, list[str]],
    view: View,
    notices: Sequence[str] = (),
) -> Response:
    with call.reading() as connection:
        auction, provider = auctions.find_auction(connection, auction_id), view.provider
        listed = view.of(connection, call, auction, notices)
        excluded = exclusions.list_exclusions(connection, call.caller, auction.id, None).items
        refusals = standing_offers.find_refused_days(connection, call.caller, auction_id=auction.id)
        receipt = receipts.find_kept_receipt(
            connection, auction.id, call.caller.provider or provider
        )
    return render(
        call.request,
        "offer_list",
        upload.status or 200,
        auction=auction,
        kinds=kinds_in(auction),
        upload=upload,
        cells=cells,
        exclusions=excluded,
        refusals=refusals,
        has_receipt=receipt is not None,
        **listed,
    )


def kinds_in(auction: Auction) -> list[str]:
    clears_energy = any(period.demand_mw is not None for period in auction.terms.periods)
    return list(get_args(Kind)[: None if clears_energy else 3])


def upload_form(call: Call) -> Form:
    whose = Input("provider", help="For rows that name none, and whose offers are replaced.")
    return Form([*([whose] if call.caller.is_operator else []), *inputs_of(ReadOptions)])


def refused_rows(post: Post, options: ReadOptions, form: Form) -> dict[int, list[str]]:
    """What the rows at fault hold, to show beside their errors."""
    numbers = {each.row for each in form.problems if each.row}
    with suppress(FileError):
        if numbers and post.upload:
            rows = read_sheet(post.upload.data, options, lambda _: False).rows
            return {
                row.number: list(map(as_text, row.cells)) for row in rows if row.number in numbers
            }
    return {}
