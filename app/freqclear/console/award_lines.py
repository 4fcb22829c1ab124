"""An offer's awards in a few lines: one for each product and reason, over all its periods."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

from clearing.documents.generators import GeneratorOffer
from clearing.documents.offers import Offer, ServiceOffer
from clearing.documents.periods import Period
from clearing.documents.plant import EnergyOffer
from clearing.documents.result import Award
from freqclear.console.formats import spread
from freqclear.labels import figure

# A number that is no part of a quoted name.
_FIGURE = re.compile(r"""(?<!\w)(?:'[^']*'|"[^"]*")|(\d+(?:,\d{3})*(?:\.\d+)?(?:e[+-]\d+)?)""")


@dataclass(frozen=True)
class Line:
    awards: Sequence[Award]
    periods: Sequence[Period]
    offer: Offer

    @property
    def first(self) -> Award:
        return self.awards[0]

    @property
    def payment(self) -> float:
        return sum(award.payment for award in self.awards)

    @property
    def reason(self) -> str:
        """The awards' one sentence, with a range wherever its figure differs between periods."""
        pieces = zip(*(_split(award.explanation) for award in self.awards), strict=True)
        return "".join(
            each[0] if len(set(each)) == 1 else spread(float(x.replace(",", "")) for x in each)
            for each in pieces
        )

    @property
    def offered_volume(self) -> float | None:
        """Plant has none, as its products share its capacity."""
        return self.offer.volume_range[1] if isinstance(self.offer, ServiceOffer) else None

    @property
    def offered_price(self) -> str:
        """A range where its periods are on different steps of a ladder."""
        stated = [each.offered_price for each in self.awards if each.offered_price is not None]
        prices = stated or self._prices_in_offer()
        ends = dict.fromkeys(figure(end(prices, default=None), 9) for end in (min, max))
        return " to ".join(ends)

    def _prices_in_offer(self) -> list[float]:
        """For a result that was stored with none. A generator's inertia comes with running."""
        award = self.first
        if isinstance(self.offer, GeneratorOffer) and award.kind == "energy":
            return self.offer.prices
        if not isinstance(self.offer, EnergyOffer) or award.kind == "energy":
            return [self.offer.price]
        for each in self.offer.responses if award.kind == "response" else ():
            same_times = (each.delay_s, each.delivery_time_s) == _times(award)
            if each.product == award.product and (each.product or same_times):
                return [each.price]
        return []


@dataclass(frozen=True)
class OfferAwards:
    offer: Offer
    lines: list[Line]
    make_whole: float

    @property
    def payments(self) -> float:
        return sum(line.payment for line in self.lines)


def summarised(offer: Offer, awards: Iterable[Award], periods: Mapping[str, Period]) -> list[Line]:
    """Within each product, the lines that won come first."""
    alike: dict[object, dict[object, list[Award]]] = defaultdict(dict)
    for award in awards:
        outcomes = alike[award.kind, award.product, _times(award)]
        wording = tuple(_split(award.explanation)[::2])
        outcomes.setdefault((award.volume == 0, wording), []).append(award)
    return [
        Line(rows, [periods[row.period] for row in rows], offer)
        for outcomes in alike.values()
        for rows in sorted(outcomes.values(), key=lambda rows: rows[0].volume == 0)
    ]


def one_by_one(offer: Offer, awards: Iterable[Award], periods: Mapping[str, Period]) -> list[Line]:
    return [Line([award], [periods[award.period]], offer) for award in awards]


def _split(sentence: str) -> list[str]:
    """Words and figures in turn."""
    ends = [end for found in _FIGURE.finditer(sentence) if found[1] for end in found.span()]
    return [sentence[start:end] for start, end in pairwise([0, *ends, len(sentence)])]


def _times(award: Award) -> tuple[float | None, float | None]:
    return award.delay_s, award.delivery_time_s
