"""Ids for offers that come without one, such as `response-p1-5e0c91ab`, and the order of all ids.

An id comes from what the offer says, and not from its place in a file. So the same row always gets
the same id, a second upload of it is refused as a repeat, and another row never takes its id.
"""

import json
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from hashlib import sha256

from clearing.documents.offers import Offer, ResponseOffer
from clearing.documents.terms import Terms

PENDING_ID = "(no id)"
"""Stands in while an offer is validated."""

_MADE_UP = re.compile(r"(.+)-[0-9a-f]{8}(-\d+)?")
_LONGEST_PART = 80
_NUMBER = re.compile(r"[0-9]+")

_Key = Callable[[str], tuple[str, str]]


class IdMaker:
    """For one file. Rows that say the same are told apart by a number at the end."""

    def __init__(self) -> None:
        self._counts: Counter[tuple[str, str]] = Counter()

    def named(self, offer: Offer) -> Offer:
        name = _made_up_id(offer)
        self._counts[offer.provider, name] += 1
        count = self._counts[offer.provider, name]
        return offer.model_copy(update={"id": name if count == 1 else f"{name}-{count}"})


def has_made_up_id(offer: Offer) -> bool:
    return stem_of(offer.id) is not None and offer.id.startswith(_made_up_id(offer))


def stem_of(offer_id: str) -> str | None:
    """What a made-up id says of its offer: the product or kind, and the first period."""
    found = _MADE_UP.fullmatch(offer_id)
    return found[1] if found else None


def natural_key(name: str) -> tuple[str, str]:
    """Sorts `unit-2` before `Unit-10`. No two names have the same key."""
    return _NUMBER.sub(lambda number: number[0].zfill(20), name.casefold()), name


def in_natural_order(
    terms: Terms,
    providers: Iterable[str],
    ids_of: Callable[[str], Iterable[str]],
    start: Sequence[str] = (),
) -> Iterator[tuple[str, str]]:
    """Each offer's provider and id, as people would sort them, from the pair `start` on.

    It asks for a provider's ids only when it gets there, so a page need not read the whole auction.
    """
    id_key = _id_key(terms)
    for provider in _sorted_from(providers, natural_key, start[0] if start else None):
        first = start[1] if start and provider == start[0] else None
        yield from ((provider, id) for id in _sorted_from(ids_of(provider), id_key, first))


def _sorted_from(names: Iterable[str], key: _Key, first: str | None) -> list[str]:
    least = ("", "") if first is None else key(first)
    return [name for _, name in sorted(each for each in map(key, names) if each >= least)]


def _id_key(terms: Terms) -> _Key:
    """Made-up ids go by the time of their period, even if the periods are `night` and `day`."""
    periods = [each.id for each in sorted(terms.periods, key=lambda x: x.start.timestamp())]
    if periods == sorted(periods, key=natural_key):
        return natural_key
    place = {id[:_LONGEST_PART]: f"-{index}" for index, id in enumerate(periods)}
    ending = re.compile(f"-({'|'.join(map(re.escape, place))})(?=-[0-9a-f]{{8}}(-[0-9]+)?$)")
    return lambda id: (natural_key(ending.sub(lambda found: place[found[1]], id))[0], id)


def _made_up_id(offer: Offer) -> str:
    # Without defaults, so that a field which a later release adds changes no id.
    content = offer.model_dump(exclude={"id", "provider"}, exclude_defaults=True)
    digest = sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()
    product = offer.product if isinstance(offer, ResponseOffer) else None
    parts = [product or offer.kind, *(offer.periods or ())[:1], digest[:8]]
    return "-".join(part[:_LONGEST_PART] for part in parts)
