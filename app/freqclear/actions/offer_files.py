"""Offers as a file to edit and send back, for the API and for the console."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from fastapi import Response

from clearing.documents.terms import Terms
from freqclear.auctions import gate
from freqclear.files.export import Format
from freqclear.files.offer_table import offers_table
from freqclear.offers import stored
from freqclear.offers.reading import Submitted, possible_repeats
from freqclear.results.downloads import about_auction
from freqclear.schedules import standing
from freqclear.schedules.stored import find as find_schedule
from freqclear.web.calls import Call
from freqclear.web.replies import download, etag


def download_offers(call: Call, auction_id: str, form: Format, **filters: str | None) -> Response:
    """Its ETag is that of the offers, so it serves as `If-Match` when the file comes back."""
    with call.reading() as connection:
        auction = gate.find(connection, auction_id)
        documents = stored.listing(connection, call.caller, auction_id, None, **filters).items
    return _file(documents, auction.terms, form, about_auction(auction))


def download_standing_offers(
    call: Call, schedule_id: str, form: Format, provider: str | None
) -> Response:
    with call.reading() as connection:
        terms = find_schedule(connection, schedule_id).ordinary_day
        documents = standing.listing(connection, call.caller, schedule_id, None, provider).items
    return _file(documents, terms, form, ("standing", schedule_id))


def repeats_in(call: Call, auction_id: str, added: Sequence[Submitted]) -> list[str]:
    """Notices for an upload that is about to be added to an auction."""

    def ids_of(provider: str) -> Iterable[str]:
        with call.reading() as connection:
            return stored.StoredBook(connection, auction_id, provider).whole()

    return list(possible_repeats(call.caller, added, ids_of))


def standing_repeats_in(call: Call, schedule_id: str, added: Sequence[Submitted]) -> list[str]:
    def ids_of(provider: str) -> Iterable[str]:
        with call.reading() as connection:
            return standing.book_of(connection, schedule_id, provider)

    return list(possible_repeats(call.caller, added, ids_of))


def _file(documents: list[str], terms: Terms, form: Format, about: tuple[str, ...]) -> Response:
    table = offers_table(map(stored.OFFER.validate_json, documents), terms, form)
    file = download(replace(table, about=about), form)
    file.headers["ETag"] = etag(documents)
    return file
