"""Entering, uploading, editing and withdrawing offers."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Annotated, Any, get_args

import sqlalchemy as sa
from fastapi import APIRouter, Depends, Query, Response

from clearing.documents.fields import Label, Name
from clearing.documents.terms import Terms
from freqclear.actions import offers, replacements
from freqclear.actions.offers import (
    Submission,
    download_offers,
    repeats_in,
    warn_of_ineffective_offers,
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
    offer_input,
    order_book,
    receipts,
    standing_offers,
)
from freqclear.market.auctions import Auction
from freqclear.market.offer_checks import BookChange, OfferChecker, Precondition
from freqclear.market.offer_input import SubmittedOffer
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
        self, connection: sa.Connection, rows: sa.Select[Any], terms: Terms, notices: Sequence[str]
    ) -> dict[str, object]:
        """What `offers.html` needs to list it."""
        found, count = order_book.browse_offers(
            connection, rows, terms, PageRequest(_PAGE, self.cursor), self.search
        )
        periods = PeriodIndex(terms)
        place = {id: index for index, id in enumerate(periods.ids)}

        def write_periods(ids: list[str]) -> str:
            return periods.written(sorted(ids, key=lambda id: place.get(id, len(place))))

        if self.saved:
            row = rows.selected_columns
            own = rows.where(row.id == self.saved, row.provider == self.whose)
            saved = order_book.parse_offers(connection.scalars(own.with_only_columns(row.document)))
            notices = warn_of_ineffective_offers(terms, saved)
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
        return download_offers(call, auction_id, form, provider=view.provider or None)
    return _listing(call, auction_id, upload_form(call), {}, view)


@routes.post("/offers", dependencies=[TrackInFlight])
def upload_offers(call: SignedIn, auction_id: Name, post: PostedFile) -> Response:
    form, options = upload_form(call).fill(post.fields), OfferOptions()
    with form.catching(beside_inputs=False):
        options, upload = validate(OfferOptions, form.read()), post.require_upload()
        provider = options.provider or call.caller.provider
        notices: list[str] = []
        if upload.is_json:
            new = offer_input.read_json_offers(upload.json(), provider, call.settings)
        else:
            terms = offers.read_auction(call, auction_id).terms
            new = offer_input.read_table_offers(
                upload.data, terms, options, provider, notices.append
            )
        if post.fields.get("action") == "replace":
            try:
                reply = _replace_all(call, auction_id, post, provider, new)
            except UnconfirmedUploadError as asked:
                return upload_preview_page(
                    call, post, form, asked, notices, offers.read_auction(call, auction_id)
                )
        else:
            notices += repeats_in(call, auction_id, new)
            reply = _submit(call, auction_id, lambda book: book.add(new), "uploaded", upload.data)
        notices += warn_of_ineffective_offers(
            offers.read_auction(call, auction_id).terms, (each.offer for each in new)
        )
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
    def add(new: SubmittedOffer) -> Response:
        return _submit(call, auction_id, lambda book: book.add([new]), "saved", saved=[new])

    return OfferEditor(call, offers.read_auction(call, auction_id)).add(post, kind, add)


@routes.get("/offer")
def edit_offer(call: SignedIn, auction_id: Name, id: Name, provider: Name) -> Response:
    return OfferEditor(call, offers.read_auction(call, auction_id)).edit_page(provider, id)


@routes.post("/offer", dependencies=[TrackInFlight])
def change_offer(
    call: SignedIn, auction_id: Name, id: Name, provider: Name, post: Posted
) -> Response:
    def replace(new: list[SubmittedOffer], require: Precondition) -> Response:
        return _submit(
            call,
            auction_id,
            lambda book: book.replace(provider, id, new, require),
            "saved" if new else "withdrawn",
            offer_id=id,
            saved=new,
        )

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


def _submit(
    call: Call,
    auction_id: str,
    check: Callable[[OfferChecker], BookChange],
    done: str,
    file: bytes = b"",
    offer_id: str | None = None,
    saved: Sequence[SubmittedOffer] = (),
) -> Response:
    def respond(change: BookChange) -> Response:
        doubts = warn_of_ineffective_offers(change.auction.terms, (each.offer for each in saved))
        return redirect(f"/auctions/{auction_id}/offers", done=done, **with_notice(saved, doubts))

    return Submission(call, auction_id, file, offer_id, keeps_receipt=True).apply(check, respond)


def with_notice(saved: Sequence[SubmittedOffer], doubts: Sequence[str]) -> dict[str, str]:
    """The query that shows the doubts about a form's offer, as a link may hold no words."""
    return {"saved": saved[0].offer.id, "whose": saved[0].offer.provider} if doubts else {}


def _replace_all(
    call: Call, auction_id: str, post: Post, named: str | None, new: list[SubmittedOffer]
) -> Response:
    """The operator may leave it to the offers to say whose they are."""
    provider = call.caller.choose_provider(named or next((x.offer.provider for x in new), None))

    def respond(change: BookChange) -> Response:
        versions = replacements.of_offers(call, auction_id, provider, new, change.documents)
        ask_if_upload_changes(post, versions, provider)
        return redirect(f"/auctions/{auction_id}/offers", done="uploaded")

    submission = Submission(call, auction_id, post.require_upload().data, keeps_receipt=True)
    return submission.apply(lambda book: book.replace(provider, None, new), respond)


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
        rows = order_book.seen_in(call.caller, auction.id, provider or None)
        listed = view.of(connection, rows, auction.terms, notices)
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
