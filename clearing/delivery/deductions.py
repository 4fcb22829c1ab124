"""One provider's scores from a market and its result, with what each costs. It needs no service."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from decimal import Decimal
from typing import Any

from clearing.delivery.outages import Outage, standing_volumes
from clearing.delivery.pay import Delivered, pay_for_delivery
from clearing.delivery.readings import FrequencyRecord, MeterReadings
from clearing.delivery.scoring import Score, is_assessed, score_meter
from clearing.documents.fields import Document
from clearing.documents.market import Market, validate_market
from clearing.documents.offers import OfferList
from clearing.documents.result import Award, AwardList, Result
from clearing.documents.terms import Terms
from clearing.documents.upgrade import upgrade_result
from clearing.settlement.statements import AssessmentState, Statement, statement


class Assessment(Score):
    """How the response behind one meter was delivered in one period, and what that costs."""

    provider: str
    """Whose response it is."""
    deduction: float
    """What is taken off these offers' payments, in whole cents. It is never negative."""


class DeliveryReport(Document):
    """What one provider's meter readings come to."""

    assessments: list[Assessment]
    """A row for each period in which it held response, in the order of the market's periods."""
    statement: Statement
    """Its statement, with a line for each outage and deduction, also from make-whole."""


def assess(
    market: Market | Mapping[str, Any],
    result: Result | Mapping[str, Any],
    provider: str,
    frequency: FrequencyRecord,
    readings: MeterReadings,
    *,
    offers: Collection[str] | None = None,
    outages: Iterable[Outage] = (),
) -> DeliveryReport:
    """Score one meter's readings against a provider's awards, and work out what is deducted.

    The scores are final, so a period with no readings counts as no delivery. Time that the record
    of frequency leaves out is not judged.

    Args:
        market: The market that was cleared, with `rules.performance`. It may be a dict.
        result: Its result. It may be a dict.
        provider: Whose meter it is.
        frequency: The operator's record, as `read_frequency` gives it.
        readings: The meter's readings, as `read_meter` gives them.
        offers: Ids of the offers behind the meter. By default, all of the provider's are.
        outages: Outages that lower its awards.

    Returns:
        Each period's error, factor and deduction, and the provider's statement after them.

    Raises:
        ValueError: The market has no `rules.performance`, or no such provider or offer, or the
            result is that of another market.
        pydantic.ValidationError: A document is invalid.
    """
    market = validate_market(market, "names")
    result = upgrade_result(market, Result.model_validate(result))
    awards = list(AwardList.of(result.awards).winners(provider))
    _check_assessable(market, provider, awards, offers)
    standing = standing_volumes(awards, outages)
    metered_mw = [
        mw if offers is None or award.offer in offers else 0.0
        for award, mw in zip(awards, standing, strict=True)
    ]
    scores = score_meter(market, awards, metered_mw, frequency, readings)
    delivered = list(apply_scores(market, awards, standing, scores))
    cleared = statement(provider, awards, result.make_whole)
    paid = pay_for_delivery(cleared, delivered, OfferList.of(market.offers).columns)
    return DeliveryReport(assessments=with_deductions(scores, paid), statement=paid)


def assessment_state(score: Score, *, is_closed: bool) -> AssessmentState:
    """Return how far a score has got. Until the assessment is closed, records may still come."""
    if score.status == "not_assessed" or (is_closed and score.status == "no_frequency"):
        return "not assessed"
    if is_closed:
        return "final"
    return "provisional" if score.status == "scored" else "pending"


def apply_scores(
    terms: Terms,
    awards: Sequence[Award],
    standing: Sequence[float],
    scores: Iterable[Score],
    *,
    is_closed: bool = True,
) -> Iterator[Delivered]:
    """Yield what became of each of one provider's awards, given what stands of each."""
    assessed = (each for each in scores if each.status != "not_assessed")
    score_of = {(offer, each.period): each for each in assessed for offer in each.offers}
    for award, volume in zip(awards, standing, strict=True):
        if not is_assessed(terms, award):
            yield Delivered(award, volume, 1.0, "not assessed" if terms.rules.performance else None)
        elif volume and (score := score_of.get((award.offer, award.period))):
            state = assessment_state(score, is_closed=is_closed)
            yield Delivered(award, volume, score.factor, state)
        else:
            yield Delivered(award, volume)


def with_deductions(scores: Iterable[Score], paid: Statement) -> list[Assessment]:
    """Return each of a provider's scores with what its statement deducts for it."""
    deducted: dict[tuple[str, str | None], Decimal] = defaultdict(Decimal)
    for line in paid.lines:
        if line.kind == "deduction":
            deducted[line.offer, line.period] -= line.amount

    def deduction(score: Score) -> float:
        offers = () if score.status == "not_assessed" else score.offers
        return float(sum(deducted[offer, score.period] for offer in offers))

    return [Assessment(**dict(x), provider=paid.provider, deduction=deduction(x)) for x in scores]


def _check_assessable(
    market: Market, provider: str, awards: Sequence[Award], offers: Collection[str] | None
) -> None:
    if market.rules.performance is None:
        raise ValueError('the market does not assess delivery; add "performance": {} to its rules')
    offered = {
        id for owner, id in OfferList.of(market.offers).columns.index_of if owner == provider
    }
    if not offered:
        raise ValueError(f"the market has no provider {provider!r}")
    if unknown := set(offers or ()) - offered:
        raise ValueError(f"provider {provider!r} has no offer {min(unknown)!r}")
    spans = {period.id: (period.start, period.end) for period in market.periods}
    for award in awards:
        is_known = award.offer in offered and award.product in (None, *market.products)
        if not is_known or spans.get(award.period) != (award.start, award.end):
            raise ValueError(
                "the result is of another market, as this one has no place for the award of "
                f"offer {award.offer!r} in period {award.period!r}"
            )
