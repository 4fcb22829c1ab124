"""Reading offers from a request, each with its place there, so that a refusal can point at it."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from pydantic import ValidationError

from clearing.documents.fields import drop_nulls
from clearing.documents.offers import Offer
from clearing.documents.terms import Terms
from freqclear.access.callers import Caller
from freqclear.access.throttling import check_document_size
from freqclear.errors import RequestError
from freqclear.files.errors import MAX_PROBLEMS, FileProblem, Notify, quoted
from freqclear.files.json_documents import Location, field_path, validation_problems
from freqclear.files.offer_ids import (
    PENDING_ID,
    IdGenerator,
    UnnamedOffer,
    find_repeats,
    has_generated_id,
    looks_generated,
    product_of,
    repeat_message,
)
from freqclear.files.offers import (
    InvalidOffersError,
    PlaceholderOffer,
    apparent_id,
    placeholder_parents,
    read_offer_rows,
)
from freqclear.files.options import ReadOptions
from freqclear.market.order_book import OFFER, parse_offers
from freqclear.settings import Settings

_MAX_OFFER_FIELDS = 200


@dataclass(frozen=True, slots=True)
class SubmittedOffer:
    offer: Offer
    row: int | None = None
    location: Location = ()
    by_operator: bool | None = None
    """Whether the operator entered it, if it is passed on from elsewhere. Else its sender did."""

    def is_by_operator(self, sender: Caller) -> bool:
        return sender.is_operator if self.by_operator is None else self.by_operator

    @property
    def is_listed(self) -> bool:
        return bool(self.row or self.location)

    @property
    def is_guess(self) -> bool:
        return isinstance(self.offer, PlaceholderOffer) and self.offer.is_guess

    @property
    def key(self) -> tuple[int, str | None]:
        """The `place` and the `offer` of each of its problems."""
        return self.problem("", "").place, self.offer.id

    def problem(self, field: str, message: str) -> FileProblem:
        if field == "id" and has_generated_id(self.offer):
            message = "the same offer is already stored; to offer it twice, give it an id"
        path = field_path((*self.location, field))
        return FileProblem(self.row, None, message, path, self.offer.id)


def read_json_offers(
    document: object, provider: str | None, settings: Settings, prefix: Location = ()
) -> list[SubmittedOffer]:
    """One offer or a list. `provider` stands in where an offer names none.

    A list's invalid offers get stand-ins, which the order book refuses along with its own findings.
    """
    is_list = isinstance(document, list)
    items = document if isinstance(document, list) else [document]
    if len(items) > settings.max_offers:
        message = f"{len(items):,} offers are over the limit of {settings.max_offers:,}"
        raise RequestError("over-limit", message)
    offers: list[SubmittedOffer] = []
    errors: list[FileProblem] = []
    invalid_ids = set()
    for index, item in enumerate(items):
        items[index] = None  # A large book must not be in memory twice.
        location = (*prefix, index) if is_list else prefix
        check_document_size(item, _MAX_OFFER_FIELDS + 2 * settings.max_periods, location)
        item = drop_nulls(item)
        if provider is not None and isinstance(item, dict):
            item.setdefault("provider", provider)
        try:
            offers.append(SubmittedOffer(OFFER.validate_python(item), location=location))
        except ValidationError as error:
            errors += validation_problems(error, item, location, is_offer=True)
            if len(errors) > MAX_PROBLEMS or not is_list:
                raise RequestError.listing(errors) from None
            invalid_ids.add(apparent_id(item))
            if stand_in := PlaceholderOffer.of(item):
                offers.append(SubmittedOffer(stand_in, location=location))
    return attach_faults(offers, errors, invalid_ids) if errors else offers


def attach_faults(
    submitted: Sequence[SubmittedOffer],
    faults: list[FileProblem],
    ids_in_doubt: Collection[str] = (),
) -> list[SubmittedOffer]:
    """These, and a stand-in that brings the faults to the order book, which cannot store it.

    `ids_in_doubt` are those of faulty offers, whose children must not be told of an unknown parent.
    Raises `Problem` if there is nothing left for the book to check.
    """
    offers = [each.offer for each in submitted]
    if not offers:
        raise RequestError.listing(faults)
    bearer = PlaceholderOffer.guess(offers[0].provider, PENDING_ID, faults)
    return [*submitted, *map(SubmittedOffer, [*placeholder_parents(offers, ids_in_doubt), bearer])]


def collect_faults(submitted: Iterable[SubmittedOffer]) -> list[FileProblem]:
    stand_ins = (each.offer for each in submitted if isinstance(each.offer, PlaceholderOffer))
    return [fault for stand_in in stand_ins for fault in stand_in.faults]


def read_form_offer(
    document: dict[str, object], provider: str | None, settings: Settings
) -> SubmittedOffer:
    """Like a row of a file, it needs no id."""
    (new,) = read_json_offers({"id": PENDING_ID} | document, provider, settings)
    return new if "id" in document else SubmittedOffer(IdGenerator().named(new.offer))


def read_replacement(old: Offer, document: object, settings: Settings) -> SubmittedOffer:
    """A new version of an offer, which may leave out the id and the provider."""
    if not isinstance(document, dict):
        raise RequestError.at("body", "must be one offer, as a JSON object")
    (new,) = read_json_offers({"id": old.id} | drop_nulls(document), old.provider, settings)
    if new.offer.id != old.id:
        raise RequestError.listing([new.problem("id", f"must stay {old.id!r}")])
    return new


def provider_named_in(document: object) -> str | None:
    named = document.get("provider") if isinstance(document, dict) else None
    return named if isinstance(named, str) and named.isprintable() else None


def read_table_offers(
    data: bytes, terms: Terms, options: ReadOptions, provider: str | None, notify: Notify
) -> list[SubmittedOffer]:
    """Faulty rows get stand-ins, which the order book refuses along with its own findings."""
    try:
        rows = read_offer_rows(data, terms, options, provider, notify=notify)
    except InvalidOffersError as error:
        return attach_faults(
            [SubmittedOffer(x, row or None) for row, x in error.rows], error.faults
        )
    return [SubmittedOffer(offer, row) for row, offer in rows]


def find_duplicate_problems(
    terms: Terms, added: Sequence[SubmittedOffer], kept: Callable[[], Mapping[str, str]]
) -> Iterator[FileProblem]:
    """One provider's new offers with no id that would double an earlier one.

    `kept` gives the JSON of the offers that will still stand, by id.
    """
    # What a schedule or a copy passes on was checked when it was first sent.
    sent = [each for each in added if each.by_operator is None and has_generated_id(each.offer)]
    book = kept() if sent else {}
    earlier = [
        UnnamedOffer(0, offer, "stored")
        for offer in pick_unnamed_offers(book, [x.offer for x in sent])
    ]
    new = [UnnamedOffer(i, x.offer, "new") for i, x in enumerate(sent) if x.offer.id not in book]
    for later, first, period in find_repeats([*earlier, *new], [each.id for each in terms.periods]):
        message = repeat_message(period, f"the stored offer {quoted(first.offer.id)}")
        yield replace(sent[later.place].problem("id", ""), message=message)


def pick_unnamed_offers(book: Mapping[str, str], offers: Iterable[Offer]) -> list[Offer]:
    """The stored offers that came with no id, for the products of these."""
    starts = tuple({f"{product_of(offer)}-" for offer in offers})
    return parse_offers(book[id] for id in book if id.startswith(starts) and looks_generated(id))
