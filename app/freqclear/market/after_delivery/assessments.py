"""What an auction's awards have earned: their outages and scores, and the statements that follow.

Until the operator closes the assessment, a score is provisional and missing readings are pending.
After that, missing readings are no delivery. A period with no record of frequency is never held
against a provider.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from itertools import chain, pairwise

import sqlalchemy as sa

from clearing.caching import cached_method, cached_property
from clearing.delivery.band_chart import DeliveryBand, delivery_band
from clearing.delivery.deductions import (
    Assessment,
    apply_scores,
    assessment_state,
    with_deductions,
)
from clearing.delivery.outages import standing_volumes
from clearing.delivery.pay import Delivered, pay_for_delivery
from clearing.delivery.scoring import Score, is_assessed
from clearing.documents.offer_columns import OfferColumns
from clearing.documents.result import Award, MakeWhole
from clearing.documents.terms import Terms
from clearing.settlement.statements import (
    AssessmentState,
    RowsByProvider,
    Statement,
    group_by_provider,
    statement,
)
from freqclear.access.callers import OPERATOR
from freqclear.db.database import Database
from freqclear.db.failures import DATABASE_FAILURES
from freqclear.db.paging import Page, PageRequest, cursor_key, page_of
from freqclear.errors import RequestError
from freqclear.market import auctions
from freqclear.market.after_delivery.corrections import (
    AssessmentCorrection,
    CorrectionCause,
    read_corrections,
)
from freqclear.market.after_delivery.readings import (
    DeliveryEvidence,
    find_frequency,
    read_closing_time,
    read_evidence,
)
from freqclear.market.after_delivery.scores import NewScores, Scorer, group_by_meter, store_scores
from freqclear.market.auctions import Auction
from freqclear.market.order_book import OrderBook, parse_offers
from freqclear.market.results import ResultView


class ScoredPeriod(Assessment):
    """An assessment as the service lists it."""

    start: datetime
    """When the period starts."""
    end: datetime
    """When it ends."""
    standing_mw: float
    """What these offers held, after outages."""
    assessment: AssessmentState
    """As on the statement. While it is `pending`, the factor is 1 and there is no error."""

    @property
    def order(self) -> tuple[str, str, str, str]:
        """Its place in a list: by provider, then in time order, then by meter."""
        return self.provider, self.start.astimezone(UTC).isoformat(), self.offers[0], self.status


@dataclass(frozen=True, eq=False)
class PayVersion:
    """What was paid at one time: a result, and each provider's evidence."""

    result: ResultView
    evidence: Mapping[str, DeliveryEvidence]
    cause: CorrectionCause | None = None
    """The correction of the assessment that gave it. None if the result itself is what is new."""
    is_scored: bool = True
    """Whether deductions count in it, where delivery is assessed."""


@dataclass(frozen=True)
class Earnings:
    """One provider's part of a `PayVersion`."""

    statement: Statement
    delivered: list[Delivered]
    scores: list[Score]


def require_assessed(auction: Auction) -> Auction:
    if auction.terms.rules.performance is None:
        message = "the auction does not assess delivery, as its rules have no performance"
        raise RequestError("conflict", message)
    return auction


class Assessor:
    """Works out what a result's awards earned, for one provider or for all that the caller sees."""

    def __init__(self, result: ResultView, provider: str | None = None) -> None:
        caller = result.caller
        if provider is not None or not caller.is_operator:
            provider = caller.choose_provider(provider)
        self.result, self.provider = result, provider
        self.auction, self._connection = result.auction, result.connection
        self.scorer = Scorer(result.connection, result.auction, provider)

    @cached_property
    def assesses(self) -> bool:
        return self.auction.terms.rules.performance is not None and not self.result.row.indicative

    @cached_property
    def _closed_at(self) -> datetime | None:
        return read_closing_time(self._connection, self.auction.id) if self.assesses else None

    @property
    def is_closed(self) -> bool:
        return self._closed_at is not None

    @property
    def may_lower_pay(self) -> bool:
        """False if every statement is simply as cleared, which is quick to find out."""
        return self.assesses or any(x.outages for x in self.latest.evidence.values())

    @cached_property
    def latest(self) -> PayVersion:
        """What is paid now or, for a result that was replaced, what was paid until then."""
        if replaced_by := self.result.row.replaced_by:
            correction = replace(self.result, clearing_id=replaced_by)
            return self._when_corrected(self._versions[-1], correction)
        return self._versions[-1]

    @cached_property
    def corrections(self) -> list[tuple[PayVersion, PayVersion]]:
        """What was paid just before and just after each correction, oldest first."""
        return [
            (old, new)
            if new.cause
            else (self._when_corrected(old, new.result), self._when_corrected(new, new.result))
            for old, new in pairwise(self._versions)
        ]

    def _when_corrected(self, version: PayVersion, correction: ResultView) -> PayVersion:
        """Leave out later outages, and scores that were not final, from a correction of the result.

        Otherwise a meter would be judged by awards that were replaced before it delivered.
        """
        at = correction.row.finished_at
        has_outages = any(each.outages for each in version.evidence.values())
        if not (self.assesses or has_outages) or (self._closed_at and self._closed_at <= at):
            return version
        evidence: dict[str, DeliveryEvidence] = defaultdict(DeliveryEvidence)
        for provider, own in version.evidence.items():
            evidence[provider].outages = [each for each in own.outages if each.declared_at <= at]
        return PayVersion(version.result, evidence, is_scored=False)

    @cached_property
    def _versions(self) -> list[PayVersion]:
        """Oldest first. They are found by undoing each correction, from the present evidence."""
        if self.result.row.indicative:
            return [PayVersion(self.result, defaultdict(DeliveryEvidence))]
        evidence, corrections = self._read_evidence_and_corrections()
        known = {each.clearing_id for each in self.result.versions}
        while corrections and corrections[-1].cause.clearing not in known:
            evidence = evidence | corrections.pop().before  # It came after the result was replaced.
        versions = []
        for result in reversed(self.result.versions):
            while corrections and corrections[-1].cause.clearing == result.clearing_id:
                versions.append(PayVersion(result, evidence, corrections[-1].cause))
                evidence = evidence | corrections.pop().before
            versions.append(PayVersion(result, evidence))
        return versions[::-1]

    def _read_evidence_and_corrections(
        self,
    ) -> tuple[dict[str, DeliveryEvidence], list[AssessmentCorrection]]:
        """Both as of one moment. Queries share no snapshot, so a correction may come between."""
        connection, auction, provider = self._connection, self.auction, self.provider
        if not self.is_closed:
            return read_evidence(connection, auction, provider), []
        while True:
            corrections = read_corrections(connection, auction.id, provider)
            evidence = read_evidence(connection, auction, provider)
            if corrections == read_corrections(connection, auction.id, provider):
                return evidence, corrections

    @cached_method
    def winners(self, result: ResultView) -> RowsByProvider:
        """Each provider's winning awards and make-whole amounts in one version of the result."""
        won = result.parsed(Award, "awards", provider=self.provider, won=True)
        owed = result.parsed(MakeWhole, "make_whole", provider=self.provider)
        return group_by_provider(won, owed)

    def earnings(self, version: PayVersion | None = None) -> Iterator[Earnings]:
        """Each provider's, by name. The latest version is the default."""
        version, terms, is_closed = version or self.latest, self.auction.terms, self.is_closed
        is_scored = self.assesses and version.is_scored
        for provider, (awards, owed) in self.winners(version.result).items():
            cleared, evidence = statement(provider, awards, owed), version.evidence[provider]
            if not (is_scored or evidence.outages):
                yield Earnings(cleared, [], [])
                continue
            scores = [
                self._as_it_counts(score)
                for metered in (group_by_meter(awards, evidence) if is_scored else ())
                for score in self.scorer.scores(metered)
            ]
            standing = standing_volumes(awards, evidence.outages)
            delivered = list(apply_scores(terms, awards, standing, scores, is_closed=is_closed))
            is_lowered = owed and not all(each.is_in_full for each in delivered)
            offers = self._read_offers(provider) if is_lowered else None
            yield Earnings(pay_for_delivery(cleared, delivered, offers), delivered, scores)

    def rows(self) -> Iterator[ScoredPeriod]:
        """A row for each meter and period, by provider and then in time order."""
        periods, terms = self.result.periods, self.auction.terms
        for earnings in self.earnings():
            response = defaultdict(list)
            for won in earnings.delivered:
                if won.award.kind == "response":
                    response[won.award.period].append(won)
            rows = (
                ScoredPeriod(
                    **dict(each),
                    start=periods[each.period].start,
                    end=periods[each.period].end,
                    standing_mw=_standing_mw(terms, each, response[each.period]),
                    assessment=assessment_state(each, is_closed=self.is_closed),
                )
                for each in with_deductions(earnings.scores, earnings.statement)
            )
            yield from sorted(rows, key=lambda row: row.order)

    def find_row(self, offer: str, period: str) -> ScoredPeriod:
        """The score of the meter that one of its provider's offers is behind."""
        for row in self.rows():
            if row.period == period and offer in row.offers and row.status != "not_assessed":
                return row
        raise RequestError("not-found", f"offer {offer!r} has nothing to assess in {period!r}")

    def trace(self, row: ScoredPeriod, between: tuple[datetime, datetime]) -> DeliveryBand | None:
        """Trace the delivery and the band behind a score. None if no frequency is recorded."""
        awards, _ = self.winners(self.result)[row.provider]
        meters = group_by_meter(awards, self.latest.evidence[row.provider])
        own = next(x for x in meters if row.offers[0] in (each.offer for each in x.awards))
        frequency, readings = self.scorer.records(own)
        judged = self.auction.terms, own.awards, own.standing_mw, frequency, readings
        return delivery_band(*judged, row.period, between=between)

    def score(self, version: PayVersion) -> None:
        """Work out a version's scores, so that `scorer.new` has any that are not stored."""
        for provider, (awards, _) in self.winners(version.result).items():
            for metered in group_by_meter(awards, version.evidence[provider]):
                self.scorer.scores(metered)

    def score_all(self) -> None:
        """Do that for every version that a statement shows."""
        if not (self.assesses and find_frequency(self._connection, self.auction)):
            return
        for version in {self.latest, *chain(*self.corrections)}:
            if version.is_scored:
                self.score(version)

    def _as_it_counts(self, score: Score) -> Score:
        is_pending = score.status == "no_readings" and not self.is_closed
        return score.model_copy(update={"error": None, "factor": 1.0}) if is_pending else score

    def _read_offers(self, provider: str) -> OfferColumns:
        book = OrderBook.of_auction(self.auction.id)
        return OfferColumns.of(
            parse_offers(book.read_documents(self._connection, provider).values())
        )


def _standing_mw(terms: Terms, score: Score, response: list[Delivered]) -> float:
    """What stands of the awards that a score is for, out of the response in its period."""
    offers, is_judged = set(score.offers), score.status != "not_assessed"
    own = (x for x in response if x.award.offer in offers)
    return round(sum(x.standing for x in own if is_assessed(terms, x.award) == is_judged), 9)


def page_of_scores(rows: Iterable[ScoredPeriod], wanted: PageRequest) -> Page[ScoredPeriod]:
    after = cursor_key(wanted, str, str, str, str)
    return page_of((row for row in rows if row.order > after), wanted, lambda row: row.order)


def refresh_scores(database: Database, auction_id: str, provider: str | None = None) -> None:
    """Store the scores that a change has made new, in an auction and in its top-ups.

    Call it after the change has committed. Statements are right without it, only slower to read,
    so it gives up quietly if the database is unavailable or the readings are replaced meanwhile.
    """
    with suppress(RequestError, *DATABASE_FAILURES):
        with database.reading() as connection:
            new = dict(_score_related_auctions(connection, auction_id, provider))
        for each, scores in new.items():
            with database.writing() as connection:
                auctions.lock_auction(connection, each)
                store_scores(connection, each, scores)


def _score_related_auctions(
    connection: sa.Connection, auction_id: str, provider: str | None
) -> Iterator[tuple[str, NewScores]]:
    for each in auctions.list_with_top_ups(connection, auction_id, "cleared"):
        assessor = Assessor(ResultView.published(connection, OPERATOR, each), provider)
        assessor.score_all()
        if any(assessor.scorer.new.values()):
            yield each, assessor.scorer.new
