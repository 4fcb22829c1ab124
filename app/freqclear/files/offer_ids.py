"""Ids for offers that come without one, such as `response-p1-5e0c91ab`.

An id comes from what the offer says, and not from its place in a file. So the same row always gets
the same id, a second upload of it is refused as a repeat, and another row never takes its id.
"""

import json
import re
from collections import Counter
from hashlib import sha256

from clearing.documents.offers import Offer, ResponseOffer

PENDING_ID = "(no id)"
"""Stands in while an offer is validated."""

_MADE_UP = re.compile(r"(.+)-[0-9a-f]{8}(-\d+)?")
_LONGEST_PART = 80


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


def _made_up_id(offer: Offer) -> str:
    # Without defaults, so that a field which a later release adds changes no id.
    content = offer.model_dump(exclude={"id", "provider"}, exclude_defaults=True)
    digest = sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()
    product = offer.product if isinstance(offer, ResponseOffer) else None
    parts = [product or offer.kind, *(offer.periods or ())[:1], digest[:8]]
    return "-".join(part[:_LONGEST_PART] for part in parts)
