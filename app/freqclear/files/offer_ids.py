"""Ids for offers that come without one, such as `response-p1-5e0c91ab`, and the order of all ids.

An id is a hash of what the offer says, not of its place in a file. So the same row always gets the
same id, a second upload of it is refused as a repeat, and another row never takes its id. The same
offer for other periods has another id, so `find_repeats` looks for offers that would double it.
"""

import json
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from hashlib import sha256
from typing import NamedTuple

from clearing.documents.offers import Offer
from clearing.documents.service_offers import ResponseOffer, ServiceOffer
from clearing.documents.terms import Terms
from freqclear.files.errors import abbreviate_runs

PENDING_ID = "(no id)"
"""The id that an offer has while it is validated, before its own is generated."""

_GENERATED_ID = re.compile(r"(.+)-[0-9a-f]{8}(-\d+)?")
_LONGEST_PART = 80
_VOLUMES = {"max_mw", "min_mw", "max_mws", "min_mws"}
_NUMBER = re.compile(r"[0-9]+")

_Key = Callable[[str], tuple[str, str]]


class IdGenerator:
    """Generates the ids for one file. Equal rows are told apart by a number at the end."""

    def __init__(self) -> None:
        self._counts: Counter[tuple[str, str]] = Counter()

    def named(self, offer: Offer) -> Offer:
        """Return a copy of the offer with its generated id."""
        name = _generate_id(offer)
        self._counts[offer.provider, name] += 1
        count = self._counts[offer.provider, name]
        return offer.model_copy(update={"id": name if count == 1 else f"{name}-{count}"})


def has_generated_id(offer: Offer) -> bool:
    """Whether the offer's id is the one that its content gives."""
    return looks_generated(offer.id) and offer.id.startswith(_generate_id(offer))


def looks_generated(offer_id: str) -> bool:
    """Whether an id has the generated form, even if its offer has since been edited or moved."""
    return _GENERATED_ID.fullmatch(offer_id) is not None


def product_of(offer: Offer) -> str:
    """Return the offer's product, or else its kind. A generated id starts with it."""
    product = offer.product if isinstance(offer, ResponseOffer) else None
    return (product or offer.kind)[:_LONGEST_PART]


def _generate_id(offer: Offer) -> str:
    # Without defaults, so that a field which a later release adds changes no id.
    content = offer.model_dump(exclude={"id", "provider"}, exclude_defaults=True)
    digest = sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()
    parts = [product_of(offer), *(offer.periods or ())[:1], digest[:8]]
    return "-".join(part[:_LONGEST_PART] for part in parts)


# Offers that may repeat one another


class UnnamedOffer(NamedTuple):
    """An offer that came with no id, or whose id is to be ignored."""

    place: int
    """Its row, or its index in the caller's list."""
    offer: Offer
    batch: Hashable
    """Offers of one batch are meant to add up, as are a file's rows with the same `periods`."""


class Overlap(NamedTuple):
    later: UnnamedOffer
    earlier: UnnamedOffer
    period: str


def find_repeats(offers: Iterable[UnnamedOffer], periods: Sequence[str]) -> Iterator[Overlap]:
    """Yield each offer that shares a period with one of another batch, at the same price and terms.

    Its sender more likely means to change or resend that offer than to add to its volume. `periods`
    are all of the market's ids.
    """
    return _find_overlaps((x for x in offers if not _is_alternative(x.offer)), periods, _terms_of)


def repeat_message(period: str, earlier: str) -> str:
    """Word the refusal of a repeat. `earlier` names the offer that is repeated."""
    return (
        f"{earlier} offers the same at the same price in period {period!r}, so the volumes would "
        "add up; to change it, edit or replace it, and to offer both, give this one an id"
    )


def twin_notices(rows: Sequence[UnnamedOffer], periods: Sequence[str]) -> Iterator[str]:
    """Give notice of rows that differ only in their ids and in how they write "all periods"."""
    whole = [x for x in rows if len(x.offer.periods or periods) == len(periods)]
    whole = [x for x in whole if not _is_alternative(x.offer)]
    found = _find_overlaps(whole if len({x.batch for x in whole}) > 1 else (), periods, _content_of)
    if places := sorted(each.later.place for each in found):
        yield (
            "these rows equal an earlier one that writes the same periods in another way, and add "
            f"to its volume: {abbreviate_runs(places)}"
        )


def added_volume_notices(rows: Sequence[UnnamedOffer], periods: Sequence[str]) -> Iterator[str]:
    """Give notice of rows with no id that add to another, which they may be meant to replace."""
    if equal := [each.place for each in rows if _is_numbered(each.offer.id)]:
        yield f"these rows equal an earlier row, and add to its volume: {abbreviate_runs(equal)}"
    # A batch is now either the rows for all periods, or the others.
    by_coverage = (x._replace(batch=len(x.offer.periods or periods) == len(periods)) for x in rows)
    found = _find_overlaps(by_coverage, periods, lambda offer: (offer.provider, product_of(offer)))
    if partial := sorted({x.place for a, b, _ in found for x in (a, b) if not x.batch}):
        yield (
            "these rows add to a row for all periods, and do not replace it in theirs: "
            + abbreviate_runs(partial)
        )


def _is_numbered(offer_id: str) -> bool:
    found = _GENERATED_ID.fullmatch(offer_id)
    return bool(found and found[2])


def _is_alternative(offer: Offer) -> bool:
    """Whether the offer is in a group whose volumes never add up."""
    return isinstance(offer, ServiceOffer) and bool(offer.exclusive_group or offer.shared_capacity)


def _content_of(offer: Offer) -> str:
    return offer.model_dump_json(exclude={"id", "periods"})


def _terms_of(offer: Offer) -> str:
    """Return what makes two offers the same. A plant's size counts, but a service's does not."""
    open_terms = _VOLUMES if isinstance(offer, ServiceOffer) else set()
    return offer.model_dump_json(exclude={"id", "periods", *open_terms})


def _find_overlaps(
    offers: Iterable[UnnamedOffer], periods: Sequence[str], key_of: Callable[[Offer], Hashable]
) -> Iterator[Overlap]:
    groups: dict[Hashable, list[UnnamedOffer]] = defaultdict(list)
    for each in offers:
        groups[key_of(each.offer)].append(each)
    for group in groups.values():
        first_in: dict[str, UnnamedOffer] = {}
        for each in group if len({each.batch for each in group}) > 1 else ():
            own = each.offer.periods or periods
            shared = [name for name in own if first_in.setdefault(name, each).batch != each.batch]
            if shared:
                yield Overlap(each, first_in[shared[0]], shared[0])


# Natural order


def natural_key(name: str) -> tuple[str, str]:
    """Sort `unit-2` before `Unit-10`. No two names have the same key."""
    return _NUMBER.sub(lambda number: number[0].zfill(20), name.casefold()), name


def in_natural_order(
    terms: Terms,
    providers: Iterable[str],
    ids_of: Callable[[str], Iterable[str]],
    start: Sequence[str] = (),
) -> Iterator[tuple[str, str]]:
    """Yield each offer's provider and id as people would sort them, from the pair `start` on.

    A provider's ids are fetched only when they are reached, so a page need not read the whole
    auction.
    """
    id_key = _id_key(terms)
    for provider in _sorted_from(providers, natural_key, start[0] if start else None):
        first = start[1] if start and provider == start[0] else None
        yield from ((provider, id) for id in _sorted_from(ids_of(provider), id_key, first))


def _sorted_from(names: Iterable[str], key: _Key, first: str | None) -> list[str]:
    first_key = ("", "") if first is None else key(first)
    return [name for _, name in sorted(each for each in map(key, names) if each >= first_key)]


def _id_key(terms: Terms) -> _Key:
    """Sort generated ids by the time of their period, even if the periods are `night` and `day`."""
    periods = [each.id for each in sorted(terms.periods, key=lambda x: x.start.timestamp())]
    if periods == sorted(periods, key=natural_key):
        return natural_key
    place = {id[:_LONGEST_PART]: f"-{index}" for index, id in enumerate(periods)}
    ending = re.compile(f"-({'|'.join(map(re.escape, place))})(?=-[0-9a-f]{{8}}(-[0-9]+)?$)")
    return lambda id: (natural_key(ending.sub(lambda found: place[found[1]], id))[0], id)
