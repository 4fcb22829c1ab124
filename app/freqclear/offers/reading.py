"""Offers from a request, each with its place there, so that a refusal can point at it."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from pydantic import ValidationError

from clearing.documents.nulls import without_nulls
from clearing.documents.offers import Offer
from clearing.documents.terms import Terms
from freqclear.access.callers import Caller
from freqclear.access.sizes import require_small
from freqclear.files.errors import FileProblem, quoted
from freqclear.files.limits import MAX_PROBLEMS
from freqclear.files.notices import Notify, listed
from freqclear.files.offer_ids import (
    PENDING_ID,
    IdMaker,
    Unnamed,
    has_made_up_id,
    looks_made_up,
    product_of,
    repeat_message,
    repeats,
)
from freqclear.files.offers import FaultyOffersError, StandIn, guessed_parents, id_in, read_offers
from freqclear.files.options import ReadOptions
from freqclear.files.validation import Location, path_of, problems_of
from freqclear.offers.stored import OFFER, parsed
from freqclear.problems import Problem
from freqclear.settings import Settings

_MOST_OFFER_FIELDS = 200


@dataclass(frozen=True, slots=True)
class Submitted:
    offer: Offer
    row: int | None = None
    location: Location = ()
    by_operator: bool | None = None
    """Whether the operator entered it, if it is passed on from elsewhere. Else its sender did."""

    def is_operators(self, sender: Caller) -> bool:
        return sender.is_operator if self.by_operator is None else self.by_operator

    @property
    def is_listed(self) -> bool:
        return bool(self.row or self.location)

    @property
    def is_guess(self) -> bool:
        return isinstance(self.offer, StandIn) and self.offer.is_guess

    @property
    def key(self) -> tuple[int, str | None]:
        """The `place` and the `offer` of each of its problems."""
        return self.problem("", "").place, self.offer.id

    def problem(self, field: str, message: str) -> FileProblem:
        if field == "id" and has_made_up_id(self.offer):
            message = "the same offer is already stored; to offer it twice, give it an id"
        path = path_of((*self.location, field))
        return FileProblem(self.row, None, message, path, self.offer.id)


def from_json(
    document: object, provider: str | None, settings: Settings, prefix: Location = ()
) -> list[Submitted]:
    """One offer or a list. `provider` stands in where an offer names none.

    A list's invalid offers get stand-ins, which the order book refuses along with its own findings.
    """
    is_list = isinstance(document, list)
    items = document if isinstance(document, list) else [document]
    if len(items) > settings.max_offers:
        message = f"{len(items):,} offers are over the limit of {settings.max_offers:,}"
        raise Problem("over-limit", message)
    offers: list[Submitted] = []
    errors: list[FileProblem] = []
    invalid_ids = set()
    for index, item in enumerate(items):
        items[index] = None  # A large book must not be in memory twice.
        location = (*prefix, index) if is_list else prefix
        require_small(item, _MOST_OFFER_FIELDS + 2 * settings.max_periods, location)
        item = without_nulls(item)
        if provider is not None and isinstance(item, dict):
            item.setdefault("provider", provider)
        try:
            offers.append(Submitted(OFFER.validate_python(item), location=location))
        except ValidationError as error:
            errors += problems_of(error, item, location, is_offer=True)
            if len(errors) > MAX_PROBLEMS or not is_list:
                raise Problem.listing(errors) from None
            invalid_ids.add(id_in(item))
            if stand_in := StandIn.of(item):
                offers.append(Submitted(stand_in, location=location))
    return with_faults(offers, errors, invalid_ids) if errors else offers


def with_faults(
    submitted: Sequence[Submitted], faults: list[FileProblem], ids_in_doubt: Collection[str] = ()
) -> list[Submitted]:
    """These, and a stand-in that brings the faults to the order book, which cannot store it.

    `ids_in_doubt` are those of faulty offers, whose children must not be told of an unknown parent.
    Raises `Problem` if there is nothing left for the book to check.
    """
    offers = [each.offer for each in submitted]
    if not offers:
        raise Problem.listing(faults)
    bearer = StandIn.guess(offers[0].provider, PENDING_ID, faults)
    return [*submitted, *map(Submitted, [*guessed_parents(offers, ids_in_doubt), bearer])]


def faults_in(submitted: Iterable[Submitted]) -> list[FileProblem]:
    stand_ins = (each.offer for each in submitted if isinstance(each.offer, StandIn))
    return [fault for stand_in in stand_ins for fault in stand_in.faults]


def from_form(document: dict[str, object], provider: str | None, settings: Settings) -> Submitted:
    """Like a row of a file, it needs no id."""
    (new,) = from_json({"id": PENDING_ID} | document, provider, settings)
    return new if "id" in document else Submitted(IdMaker().named(new.offer))


def replacing(old: Offer, document: object, settings: Settings) -> Submitted:
    """A new version of an offer, which may leave out the id and the provider."""
    if not isinstance(document, dict):
        raise Problem.at("body", "must be one offer, as a JSON object")
    (new,) = from_json({"id": old.id} | without_nulls(document), old.provider, settings)
    if new.offer.id != old.id:
        raise Problem.listing([new.problem("id", f"must stay {old.id!r}")])
    return new


def provider_named_in(document: object) -> str | None:
    named = document.get("provider") if isinstance(document, dict) else None
    return named if isinstance(named, str) and named.isprintable() else None


def from_table(
    data: bytes, terms: Terms, options: ReadOptions, provider: str | None, notify: Notify
) -> list[Submitted]:
    """Faulty rows get stand-ins, which the order book refuses along with its own findings."""
    try:
        rows = read_offers(data, terms, options, provider, notify=notify)
    except FaultyOffersError as error:
        return with_faults([Submitted(x, row or None) for row, x in error.rows], error.faults)
    return [Submitted(offer, row) for row, offer in rows]


def repeat_problems(
    terms: Terms, added: Sequence[Submitted], kept: Callable[[], Mapping[str, str]]
) -> Iterator[FileProblem]:
    """One provider's new offers with no id that would double an earlier one.

    `kept` gives the JSON of the offers that will still stand, by id.
    """
    # What a schedule or a copy passes on was checked when it was first sent.
    sent = [each for each in added if each.by_operator is None and has_made_up_id(each.offer)]
    book = kept() if sent else {}
    earlier = [Unnamed(0, offer, "stored") for offer in _like(book, [x.offer for x in sent])]
    new = [Unnamed(i, x.offer, "new") for i, x in enumerate(sent) if x.offer.id not in book]
    for later, first, period in repeats([*earlier, *new], [each.id for each in terms.periods]):
        message = repeat_message(period, f"the stored offer {quoted(first.offer.id)}")
        yield replace(sent[later.place].problem("id", ""), message=message)


def possible_repeats(
    caller: Caller, added: Sequence[Submitted], book_of: Callable[[str], Mapping[str, str]]
) -> Iterator[str]:
    """A row with no id and a new price is a new offer, though its sender may mean a change.

    `book_of` gives the JSON of the offers that a provider has stored already, by id.
    """
    rows: dict[str, list[Offer]] = defaultdict(list)
    for offer in (each.offer for each in added if each.row and has_made_up_id(each.offer)):
        rows[offer.provider].append(offer)
    for provider in filter(caller.acts_for, rows):
        # By product, the periods of the new rows. None stands for all of them.
        new: dict[str, set[str | None]] = defaultdict(set)
        for offer in rows[provider]:
            new[product_of(offer)].update(offer.periods or [None])
        if alike := sorted(
            offer.id
            for offer in _like(book_of(provider), rows[provider])
            if (own := new[product_of(offer)])
            and (not offer.periods or not own.isdisjoint([None, *offer.periods]))
        ):
            yield (
                "the rows with no id were added beside earlier offers like them, which still "
                f"stand: {listed(alike)}; to change offers, replace all of them with the file"
            )


def _like(book: Mapping[str, str], offers: Iterable[Offer]) -> list[Offer]:
    """The stored offers that came with no id, for the products of these."""
    starts = tuple({f"{product_of(offer)}-" for offer in offers})
    return parsed(book[id] for id in book if id.startswith(starts) and looks_made_up(id))
