"""Pay for delivery: the lines by which outages and failures lower a statement.

An award's own line stays as cleared. With `s` the share of it that stands, and `f` its factor::

    after outages = s * payment, if the payment is positive, and else the whole payment
    deduction     = (1 - f) * |after outages|

Each step starts from the line's whole cents and is rounded once. So pay never rises as `s` or `f`
falls, and an award that gave nothing is paid exactly nothing.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from decimal import ROUND_HALF_UP, Decimal
from math import fsum
from typing import NamedTuple

from clearing.documents.offer_columns import OfferColumns
from clearing.documents.result import Award
from clearing.model.families import LinkedOffers
from clearing.settlement.statements import (
    ZERO_MONEY,
    AssessmentState,
    Statement,
    StatementLine,
    statement_from_lines,
)


class Delivered(NamedTuple):
    """What became of one winning award."""

    award: Award
    standing: float
    """Its volume after outages, in its own unit."""
    factor: float = 1.0
    """The share of its payment that its delivery earned."""
    assessment: AssessmentState | None = None

    @property
    def standing_share(self) -> float:
        return self.standing / self.award.volume

    @property
    def is_in_full(self) -> bool:
        return self.standing == self.award.volume and self.factor == 1


def pay_for_delivery(
    cleared: Statement, delivered: Sequence[Delivered], offers: OfferColumns | None = None
) -> Statement:
    """Add the `outage` and `deduction` lines to a statement, each after the line that it lowers.

    Args:
        cleared: One provider's `statement`, for all of an auction's periods.
        delivered: What became of each of its winning awards, in the order of the statement.
        offers: Its offers, whose links say which awards each make-whole amount covers. Without
            them, make-whole stays as cleared.

    Returns:
        The statement with those lines, and with totals that include them.
    """
    award_lines, owed_lines = cleared.lines[: len(delivered)], cleared.lines[len(delivered) :]
    lines = []
    for line, each in zip(award_lines, delivered, strict=True):
        if each.assessment:
            line = line.model_copy(update={"assessment": each.assessment})
        lines += [line, *_lower_award(line, each)]
    families = _find_families(delivered, offers) if offers and owed_lines else {}
    for line in owed_lines:
        lines += [line, *_lower_make_whole(line, families.get(line.offer, []))]
    return statement_from_lines(cleared.provider, lines)


def _lower_award(line: StatementLine, delivered: Delivered) -> Iterator[StatementLine]:
    share, factor = delivered.standing_share, delivered.factor
    if line.amount >= 0:
        standing, earned = _part_of(line.amount, share), _part_of(line.amount, share * factor)
    else:
        standing, earned = line.amount, line.amount + _part_of(line.amount, 1 - factor)
    if share < 1:
        withdrawn = round(delivered.standing - delivered.award.volume, 9)
        yield _adjustment(line, "outage", standing - line.amount, volume=withdrawn, assessment=None)
    if factor < 1:
        yield _adjustment(
            line, "deduction", earned - standing, volume=None, price=None, factor=factor
        )


def _part_of(amount: Decimal, share: float) -> Decimal:
    return (amount * Decimal(repr(float(share)))).quantize(ZERO_MONEY, ROUND_HALF_UP)


def _adjustment(line: StatementLine, kind: str, amount: Decimal, **more: object) -> StatementLine:
    return line.model_copy(update={"kind": kind, "adjusts": line.kind, "amount": amount, **more})


# Make-whole


class _Winner(NamedTuple):
    offer: int  # its index in the offers
    period: str
    delivered: Delivered


_Family = list[Delivered]
"""Awards that were made whole as one, such as a block's, or a parent's and its children's."""


def _find_families(
    delivered: Iterable[Delivered], offers: OfferColumns
) -> dict[str, list[_Family]]:
    """Group awards under the offer that their make-whole is paid to."""
    winners = [
        _Winner(offers.index_of[each.award.provider, each.award.offer], each.award.period, each)
        for each in delivered
    ]
    period_ids = list({each.period for each in winners})
    families = defaultdict(list)
    for (_, offer), members in LinkedOffers(offers, period_ids).group(winners):
        if members:
            families[offer].append([each.delivered for each in members])
    return families


def _lower_make_whole(line: StatementLine, families: Sequence[_Family]) -> Iterator[StatementLine]:
    """Lower make-whole by the weighted means of `s` and of `s * f` over the awards it covers."""
    weighted = list(_weigh_awards(families))
    if all(each.is_in_full for each, _ in weighted):
        return
    total = fsum(weight for _, weight in weighted)
    share = fsum(weight * each.standing_share for each, weight in weighted) / total
    kept = fsum(weight * each.standing_share * each.factor for each, weight in weighted) / total
    standing, earned = _part_of(line.amount, share), _part_of(line.amount, kept)
    if share < 1:
        yield _adjustment(line, "outage", standing - line.amount)
    if kept < share:
        state = next(each.assessment for each, _ in weighted if each.factor < 1)
        factor = round(kept / share, 9)
        yield _adjustment(line, "deduction", earned - standing, factor=factor, assessment=state)


def _weigh_awards(families: Sequence[_Family]) -> Iterator[tuple[Delivered, float]]:
    """Share one make-whole amount among the awards that it covers.

    An offer whose periods are made whole one by one has a family in each, and those share by what
    each lost. Within a family, awards share by money, as MW and MW.s cannot be added.
    """
    losses = [
        max(0.0, fsum(_offered_cost(each.award) - each.award.payment for each in family))
        for family in families
    ]
    for family, loss in zip(families, losses if any(losses) else [1.0] * len(losses), strict=True):
        values = [max(abs(each.award.payment), _offered_cost(each.award)) for each in family]
        if not any(values):  # Plant that asks only for the cost of running
            values = [abs(each.award.volume) * award_hours(each.award) for each in family]
        total = fsum(values)
        yield from ((each, loss * own / total) for each, own in zip(family, values, strict=True))


def _offered_cost(award: Award) -> float:
    return max(award.volume, 0.0) * award_hours(award) * (award.offered_price or 0.0)


def award_hours(award: Award) -> float:
    """Return the length of an award's period. A result file of release 0.1.0 has no times."""
    return (award.end - award.start).total_seconds() / 3600 if award.start and award.end else 1.0
