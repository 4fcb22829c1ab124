"""Reading offers from a request, each with its place there, so that a refusal can point at it.

An invalid offer in a list or a file is replaced by a placeholder that carries its faults. The order
book then checks the other offers too, and one refusal reports everything that is wrong.
"""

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
    """An offer, with where it was in its request."""

    offer: Offer
    row: int | None = None
    """Its row, if it came from a spreadsheet."""
    location: Location = ()
    """Its path, if it came from within a JSON document."""
    by_operator: bool | None = None
    """For a standing or copied offer, whether the operator entered it. Otherwise None."""

    def is_by_operator(self, sender: Caller) -> bool:
        return sender.is_operator if self.by_operator is None else self.by_operator

    @property
    def is_listed(self) -> bool:
        """Whether it came in a list or a file, rather than on its own."""
        return bool(self.row or self.location)

    @property
    def is_guess(self) -> bool:
        return isinstance(self.offer, PlaceholderOffer) and self.offer.is_guess

    @property
    def key(self) -> tuple[int, str | None]:
        """The `place` and the `offer` of each problem that is found in it."""
        return self.problem("", "").place, self.offer.id

    def problem(self, field: str, message: str) -> FileProblem:
        if field == "id" and has_generated_id(self.offer):
            message = "the same offer is already stored; to offer it twice, give it an id"
        path = field_path((*self.location, field))
        return FileProblem(self.row, None, message, path, self.offer.id)


def read_json_offers(
    document: object, provider: str | None, settings: Settings, prefix: Location = ()
) -> list[SubmittedOffer]:
    """Read one offer or a list. `provider` is the default for offers that name none."""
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
            if placeholder := PlaceholderOffer.of(item):
                offers.append(SubmittedOffer(placeholder, location=location))
    return attach_faults(offers, errors, invalid_ids) if errors else offers


def read_table_offers(
    data: bytes, terms: Terms, options: ReadOptions, provider: str | None, notify: Notify
) -> list[SubmittedOffer]:
    """Read offers from CSV or xlsx. `provider` is the default for rows that name none."""
    try:
        rows = read_offer_rows(data, terms, options, provider, notify=notify)
    except InvalidOffersError as error:
        submitted = [SubmittedOffer(offer, row or None) for row, offer in error.rows]
        return attach_faults(submitted, error.faults)
    return [SubmittedOffer(offer, row) for row, offer in rows]


def read_form_offer(
    document: dict[str, object], provider: str | None, settings: Settings
) -> SubmittedOffer:
    """Read an offer from the console's form. Like a row of a file, it needs no id."""
    (new,) = read_json_offers({"id": PENDING_ID} | document, provider, settings)
    return new if "id" in document else SubmittedOffer(IdGenerator().named(new.offer))


def read_replacement(old: Offer, document: object, settings: Settings) -> SubmittedOffer:
    """Read a new version of an offer, which may leave out the id and the provider."""
    if not isinstance(document, dict):
        raise RequestError.at("body", "must be one offer, as a JSON object")
    (new,) = read_json_offers({"id": old.id} | drop_nulls(document), old.provider, settings)
    if new.offer.id != old.id:
        raise RequestError.listing([new.problem("id", f"must stay {old.id!r}")])
    return new


def provider_named_in(document: object) -> str | None:
    named = document.get("provider") if isinstance(document, dict) else None
    return named if isinstance(named, str) and named.isprintable() else None


def attach_faults(
    submitted: Sequence[SubmittedOffer],
    faults: list[FileProblem],
    ids_in_doubt: Collection[str] = (),
) -> list[SubmittedOffer]:
    """Add placeholders that carry these faults to the order book, which will refuse them.

    `ids_in_doubt` are the ids of faulty offers, whose children must not be told of an unknown
    parent. Raises `RequestError` at once if there is no offer left to check.
    """
    offers = [each.offer for each in submitted]
    if not offers:
        raise RequestError.listing(faults)
    carrier = PlaceholderOffer.guess(offers[0].provider, PENDING_ID, faults)
    return [*submitted, *map(SubmittedOffer, [*placeholder_parents(offers, ids_in_doubt), carrier])]


def collect_faults(submitted: Iterable[SubmittedOffer]) -> list[FileProblem]:
    placeholders = (each.offer for each in submitted if isinstance(each.offer, PlaceholderOffer))
    return [fault for placeholder in placeholders for fault in placeholder.faults]


def find_duplicate_problems(
    terms: Terms, added: Sequence[SubmittedOffer], kept: Callable[[], Mapping[str, str]]
) -> Iterator[FileProblem]:
    """A problem for each of one provider's new offers that has no id and repeats an earlier one.

    `kept` gives the JSON of the offers that will still stand, by id.
    """
    # Standing and copied offers were checked when they were first sent.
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
    """The stored offers that were sent with no id, for the same products as `offers`."""
    starts = tuple({f"{product_of(offer)}-" for offer in offers})
    return parse_offers(book[id] for id in book if id.startswith(starts) and looks_generated(id))
