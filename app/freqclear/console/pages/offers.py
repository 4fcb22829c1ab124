"""Listing, entering, uploading, editing and withdrawing offers.

An auction's offers and a schedule's standing offers share these pages, so each has two routes.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Annotated, Any

from fastapi import APIRouter, Depends, Query, Request, Response

from clearing.documents.fields import Label, Name
from clearing.documents.offers import OFFER_KINDS, Offer, OfferKind
from clearing.documents.terms import Terms
from clearing.report.labels import code_label
from freqclear.actions.offers import (
    Submission,
    describe_overwrite,
    download_offers,
    read_owner,
    read_uploaded_offers,
    warn_before_adding,
)
from freqclear.console import edit_conflicts
from freqclear.console.confirmations import (
    PostedFile,
    UnconfirmedUploadError,
    ask_if_upload_changes,
    render_upload_preview,
)
from freqclear.console.edit_conflicts import Subject
from freqclear.console.forms import Form
from freqclear.console.inputs import Input, inputs_of
from freqclear.console.offer_form import RESPONSES, empty_offer_form, parse_offer, stored_offer_form
from freqclear.console.rendering import redirect, render
from freqclear.console.sessions import Anyone, Post, Posted, SignedIn
from freqclear.db.paging import PageRequest
from freqclear.errors import RequestError
from freqclear.files.cells import as_text
from freqclear.files.errors import FileError
from freqclear.files.json_documents import validate
from freqclear.files.options import ReadOptions
from freqclear.files.periods import PeriodIndex
from freqclear.files.sheets import read_sheet
from freqclear.market import exclusions, offer_input, receipts, standing_offers
from freqclear.market.book_changes import BookChange
from freqclear.market.counted_shares import read_counted_share
from freqclear.market.offer_warnings import warn_of_ineffective_change, warn_of_ineffective_offers
from freqclear.market.open_book import readable_offers
from freqclear.market.order_book import BookOwner, OrderBook, parse_offers, terms_of
from freqclear.market.schedules import Schedule
from freqclear.web.bodies import OfferOptions, TrackInFlight
from freqclear.web.calls import Call, InOwnTurn
from freqclear.web.replies import RequestedFormat

routes = APIRouter()

_AUCTION, _SCHEDULE = "/auctions/{auction_id}", "/schedules/{schedule_id}"
_PAGE_SIZE = 100


async def _book_in_path(
    request: Request, auction_id: Name = "", schedule_id: Name = ""
) -> OrderBook:
    if "schedule_id" in request.path_params:
        return OrderBook.of_schedule(schedule_id)
    return OrderBook.of_auction(auction_id)


async def _take_standing_turn(_call: SignedIn, _turn: InOwnTurn) -> None:
    """Queue a change to standing offers once its caller is known, and before its body is read."""


Book = Annotated[OrderBook, Depends(_book_in_path)]
_StandingTurn = Depends(_take_standing_turn)


@dataclass(frozen=True)
class _ListQuery:
    """The query parameters of the list of offers."""

    provider: Label = ""
    search: Annotated[str, Query(max_length=1_000)] = ""
    cursor: str | None = None
    saved: Label = ""
    """The id of an offer that was just saved, whose notices the page shows."""
    whose: Label = ""
    """The provider of that offer."""


@routes.get(f"{_AUCTION}/offers")
@routes.get(f"{_SCHEDULE}/offers")
def list_offers(
    call: Anyone, book: Book, format: RequestedFormat, query: Annotated[_ListQuery, Depends()]
) -> Response:
    with call.reading() as connection:
        book = readable_offers(connection, call.caller, book)
    if format != "json":
        return download_offers(call, book, format, provider=query.provider or None)
    return _render_list(call, book, query, _upload_form(call))


@routes.post(f"{_AUCTION}/offers", dependencies=[TrackInFlight])
@routes.post(f"{_SCHEDULE}/offers", dependencies=[_StandingTurn])
def upload_offers(call: SignedIn, book: Book, post: PostedFile) -> Response:
    form, options, notices = _upload_form(call).bind(post.fields), OfferOptions(), list[str]()
    with form.catch_errors(is_upload=True):
        options = validate(OfferOptions, form.parse())
        try:
            reply = _store_upload(call, book, post, options, notices)
        except UnconfirmedUploadError as asked:
            return render_upload_preview(call, post, form, asked, notices, read_owner(call, book))
        if notices:
            return _render_list(call, book, _ListQuery(), _upload_form(call), notices)
        return reply
    cells = _read_refused_rows(post, options, form)
    return _render_list(call, book, _ListQuery(), form, cells=cells)


@routes.get(f"{_AUCTION}/offers/new")
@routes.get(f"{_SCHEDULE}/offers/new")
def new_offer(call: SignedIn, book: Book, kind: OfferKind = "response") -> Response:
    owner = read_owner(call, book)
    owner = owner.require_not_ended() if isinstance(owner, Schedule) else owner.require_open()
    return _render_form(call, owner, kind, _bind_form(call, owner, kind, {}, is_new=True))


@routes.post(f"{_AUCTION}/offers/new", dependencies=[TrackInFlight])
@routes.post(f"{_SCHEDULE}/offers/new", dependencies=[_StandingTurn])
def submit_offer(
    call: SignedIn, book: Book, post: Posted, kind: OfferKind = "response"
) -> Response:
    owner = read_owner(call, book)
    form = _bind_form(call, owner, kind, post.fields, is_new=True)
    with form.catch_errors():
        document = parse_offer(form, kind)
        new = offer_input.read_form_offer(document, call.caller.provider, call.settings)
        form.offer_id = new.offer.id
        return Submission(call, book, keeps_receipt=True).add([new], _redirect_to_list)
    return _render_form(call, owner, kind, form)


@routes.get(f"{_AUCTION}/offer")
@routes.get(f"{_SCHEDULE}/offer")
def edit_offer(call: SignedIn, book: Book, id: Name, provider: Name) -> Response:
    owner, old = read_owner(call, book), _find_offer(call, book, provider, id)
    return _render_edit_form(call, owner, old, stored_offer_form(call.caller, terms_of(owner), old))


@routes.post(f"{_AUCTION}/offer", dependencies=[TrackInFlight])
@routes.post(f"{_SCHEDULE}/offer", dependencies=[_StandingTurn])
def change_offer(call: SignedIn, book: Book, id: Name, provider: Name, post: Posted) -> Response:
    """Save or withdraw an offer, unless someone else has changed it since the form was shown."""
    owner, kind = read_owner(call, book), post.fields.get("kind", "")
    try:
        old = _find_offer(call, book, provider, id)
    except RequestError:
        if kind in OFFER_KINDS and call.caller.acts_for(provider):
            return _reply_to_withdrawn(call, owner, post, kind, provider, id)
        raise
    if kind != old.kind and kind in OFFER_KINDS:
        posted = _bind_form(call, owner, kind, post.fields, is_new=False)
        form = stored_offer_form(call.caller, terms_of(owner), old)
        edit_conflicts.mark_kind_changed(posted, form, code_label(kind), code_label(old.kind))
        return _render_edit_form(call, owner, old, form)
    form = _bind_form(call, owner, old.kind, post.fields, is_new=False)
    form.offer_id = id

    def require_unchanged(documents: Collection[str]) -> None:
        (current,) = parse_offers(documents)
        stored = stored_offer_form(call.caller, terms_of(owner), current)
        edit_conflicts.require_unchanged(form, stored, RESPONSES)

    submission = Submission(call, book, provider, keeps_receipt=True)
    with form.catch_errors():
        if post.action == "withdraw":
            return submission.withdraw(id, _redirect_to_list, require_unchanged)
        new = offer_input.read_replacement(old, parse_offer(form, old.kind), call.settings)
        return submission.replace(id, lambda _: [new], _redirect_to_list, require_unchanged)
    return _render_edit_form(call, owner, old, form)


@routes.get(f"{_AUCTION}/receipt")
@routes.get(f"{_SCHEDULE}/receipt")
def download_receipt(call: SignedIn, book: Book, provider: Label = "") -> Response:
    """Give the receipt for the last change that was made to a provider's offers in the console.

    For standing offers, that is the last change in any schedule.
    """
    whose = provider if call.caller.is_operator else call.caller.choose_provider(provider)
    with call.reading() as connection:
        if book.is_standing:
            book.find_owner(connection)  # The schedule must exist, though the query omits it.
        receipt = receipts.find_kept_receipt(connection, book.chain_auction, whose)
    if receipt is None:
        message = "no offer has been changed here yet, so there is no receipt"
        raise RequestError("not-found", message)
    headers = {"Content-Disposition": 'attachment; filename="receipt.txt"'}
    return Response(f"{receipt}\n", headers=headers, media_type="text/plain")


# The list, and uploads


def _render_list(
    call: Call,
    book: OrderBook,
    query: _ListQuery,
    upload: Form,
    notices: Sequence[str] = (),
    cells: dict[int, list[str]] | None = None,
) -> Response:
    caller, provider = call.caller, query.provider or None
    page = PageRequest(_PAGE_SIZE, query.cursor)
    values: dict[str, object]
    with call.reading() as connection:
        owner = book.find_owner(connection)
        terms = terms_of(owner)
        found, count = book.browse(connection, caller, terms, page, provider, query.search)
        if query.saved:
            saved = book.list_documents(
                connection, caller, None, id=query.saved, provider=query.whose
            )
            offers = parse_offers(saved.items)
            shares = {x.provider: read_counted_share(connection, book, x.provider) for x in offers}
            notices = warn_of_ineffective_offers(owner, offers, shares)
        whose = caller.provider or query.provider
        receipt = receipts.find_kept_receipt(connection, book.chain_auction, whose)
        counted_share = read_counted_share(connection, book, whose) if whose else 1
        if book.is_standing:
            refusals = standing_offers.find_refused_days(connection, caller, schedule_id=owner.id)
            unchanged = standing_offers.find_unchanged_days(connection, caller, owner.id, provider)
            values = {"unchanged_days": list(unchanged), "exclusions": []}
        else:
            refusals = standing_offers.find_refused_days(connection, caller, auction_id=owner.id)
            excluded = exclusions.list_exclusions(connection, caller, owner.id, None)
            values = {"exclusions": excluded.items}
    return render(
        call.request,
        "standing_offer_list" if book.is_standing else "offer_list",
        offers=found.items,
        cursor=found.next_cursor,
        count=count,
        counted_share=counted_share,
        search=query.search.strip(),
        write_periods=_period_writer(terms),
        kinds=_offer_kinds(terms),
        upload=upload,
        cells=cells or {},
        notices=notices,
        refusals=refusals,
        has_receipt=receipt is not None and caller.acts_for(whose),
        **values,
        **_layout_values(owner),
    )


def _period_writer(terms: Terms) -> Callable[[list[str]], str]:
    """Make a function that writes an offer's periods as ranges, in the auction's order."""
    periods = PeriodIndex(terms)
    order = {id: index for index, id in enumerate(periods.ids)}
    return lambda ids: periods.written(sorted(ids, key=lambda id: order.get(id, len(order))))


def _offer_kinds(terms: Terms) -> list[str]:
    """Plant can offer only in an auction that clears energy."""
    clears_energy = any(period.demand_mw is not None for period in terms.periods)
    return [kind for kind, model in OFFER_KINDS.items() if clears_energy or not model.needs_demand]


def _upload_form(call: Call) -> Form:
    whose = Input("provider", help="For rows that name none, and whose offers are replaced.")
    return Form([*([whose] if call.caller.is_operator else []), *inputs_of(ReadOptions)])


def _store_upload(
    call: Call, book: OrderBook, post: Post, options: OfferOptions, notices: list[str]
) -> Response:
    """Add a file's offers, or put them in place of a provider's. It appends to `notices`."""
    upload = post.require_upload()
    new = read_uploaded_offers(call, book, upload, options, notices.append)
    submission = Submission(call, book, options.provider, upload.data, keeps_receipt=True)
    warnings: list[str] = []

    def respond(change: BookChange) -> Response:
        warnings[:] = warn_of_ineffective_change(change)  # A change may be checked again.
        return redirect(f"{_root_path(book)}/offers", done="uploaded")

    def ask_first(change: BookChange) -> Response:
        ask_if_upload_changes(post, describe_overwrite(call, change), change.parts[0].provider)
        return respond(change)

    if post.action == "replace":
        reply = submission.replace_all(new, ask_first)
    else:
        notices += warn_before_adding(call, book, new)
        reply = submission.add(new, respond)
    notices += warnings
    return reply


def _read_refused_rows(post: Post, options: ReadOptions, form: Form) -> dict[int, list[str]]:
    """Read the cells of each row that has an error, to show beside it."""
    numbers = {each.row for each in form.problems if each.row}
    if numbers and post.upload:
        with suppress(FileError):
            rows = read_sheet(post.upload.data, options, lambda _: False).rows
            return {x.number: list(map(as_text, x.cells)) for x in rows if x.number in numbers}
    return {}


# The form of one offer


def _find_offer(call: Call, book: OrderBook, provider: str, id: str) -> Offer:
    with call.reading() as connection:
        return book.find_offer(connection, call.caller, id, provider)


def _bind_form(
    call: Call, owner: BookOwner, kind: str, posted: Mapping[str, str], *, is_new: bool
) -> Form:
    fields, responses = RESPONSES.compact(posted)
    form = empty_offer_form(call.caller, terms_of(owner), kind, responses, is_new=is_new)
    return form.bind(fields)


def _reply_to_withdrawn(
    call: Call, owner: BookOwner, post: Post, kind: str, provider: str, id: str
) -> Response:
    """Someone else has withdrawn the offer. What was typed comes back as a new offer's form."""
    if post.action == "withdraw":
        return redirect(f"{_root_path(OrderBook.of(owner))}/offers", done="withdrawn")
    form = _bind_form(
        call, owner, kind, post.fields | {"id": id, "provider": provider}, is_new=True
    )
    edit_conflicts.mark_removed(form, "offer")
    _take_snapshot(call, Subject.of_offer(owner, provider, id), form)
    return _render_form(call, owner, kind, form)


def _redirect_to_list(change: BookChange) -> Response:
    """Go to the list. A link carries no text, so it names any offer that has a notice to show."""
    query = {"done": "saved" if change.offers else "withdrawn"}
    if warn_of_ineffective_change(change):
        query |= {"saved": change.offers[0].id, "whose": change.offers[0].provider}
    return redirect(f"{_root_path(OrderBook.of(change.owner))}/offers", **query)


def _render_edit_form(call: Call, owner: BookOwner, old: Offer, form: Form) -> Response:
    _take_snapshot(call, Subject.of_offer(owner, old.provider, old.id), form)
    return _render_form(call, owner, old.kind, form, old)


def _take_snapshot(call: Call, subject: Subject, form: Form) -> None:
    with call.reading() as connection:
        edit_conflicts.take_snapshot(connection, call.caller, subject, form)


def _render_form(
    call: Call, owner: BookOwner, kind: str, form: Form, old: Offer | None = None
) -> Response:
    values = {"root": _root_path(OrderBook.of(owner)), "kind": kind, "form": form, "old": old}
    return render(call.request, "offer_form", **values, **_layout_values(owner))


def _layout_values(owner: BookOwner) -> dict[str, Any]:
    """The templates show a schedule's standing offers against an auction of its ordinary day."""
    if isinstance(owner, Schedule):
        return {"schedule": owner, "auction": owner.trial}
    return {"auction": owner}


def _root_path(book: OrderBook) -> str:
    return f"/{'schedules' if book.is_standing else 'auctions'}/{book.owner_id}"
