"""One meter's delivery against the band of the awards behind it: its errors and its scores."""

import datetime as dt
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from clearing.caching import cached_method, cached_property
from clearing.delivery.band import ProductBand, window_maxima
from clearing.delivery.readings import (
    LONGEST_STEP_US,
    US_PER_S,
    FrequencyRecord,
    MeterReadings,
    Microseconds,
)
from clearing.delivery.setpoints import Trace, recorded_fall
from clearing.documents.fields import Document
from clearing.documents.periods import Period, from_microseconds, to_microseconds
from clearing.documents.products import Product
from clearing.documents.result import Award
from clearing.documents.terms import Performance, Terms
from clearing.model.arrays import Floats, Mask

ScoreStatus = Literal["scored", "no_readings", "no_frequency", "not_assessed"]

GAP_ERROR = 1.0

# A smaller error is only the rounding of a meter's last digit.
_ROUNDING_ERROR = 1e-5
# A step this many times the meter's usual one has readings left out.
_SKIPPING_STEP = 1.5
# Where readings are left out, delivery is judged this often.
_FILL_STEP_US = 50_000


class Score(Document):
    """How the response behind one meter was delivered in one period."""

    period: str
    """The period's id."""
    offers: list[str]
    """The offers whose awards it judges."""
    status: ScoreStatus
    """`scored`, or else why not: `no_readings`, `no_frequency` or `not_assessed`."""
    error: float | None = None
    """The greatest lasting distance from the band, per MW. It is 1 with no readings."""
    factor: float = 1.0
    """The part of the payment that was earned."""
    worst_at: dt.datetime | None = None
    """When that error began, if there was one."""
    gap_s: float = 0.0
    """The time in gaps of over 2 s in the meter's readings."""
    unrecorded_s: float = 0.0
    """The time that the operator's record of frequency leaves out, which is not judged."""


def is_assessed(terms: Terms, award: Award) -> bool:
    """Return whether an award's delivery is scored. A droop's or a relay's is, if the rules ask."""
    product = terms.products.get(award.product or "")
    follows_frequency = isinstance(product, Product) and product.follows_frequency
    return terms.rules.performance is not None and award.kind == "response" and follows_frequency


def score_meter(
    terms: Terms,
    awards: Sequence[Award],
    standing_mw: Sequence[float],
    frequency: FrequencyRecord | None,
    readings: MeterReadings | None,
) -> list[Score]:
    """Score the response behind one meter, in each period in which some of it stands.

    Args:
        terms: The market's terms. With no `rules.performance`, nothing is assessed.
        awards: One provider's awards behind the meter. Those not of response are passed over.
        standing_mw: What stands of each award after outages.
        frequency: The operator's record, if there is one.
        readings: The meter's readings, if there are any.

    Returns:
        Scores in the order of the periods. A period has one for all the awards for which
        `is_assessed` holds, and one with the status `not_assessed` for any others.
    """
    return list(MeterScorer(terms, awards, standing_mw, frequency, readings).scores())


class RecordedTime:
    """The stretches of time that a record of frequency covers."""

    def __init__(self, record: FrequencyRecord) -> None:
        before_gap = np.flatnonzero(np.diff(record.time_us) > LONGEST_STEP_US)
        self._starts_us = record.time_us[np.append(0, before_gap + 1)]
        self._ends_us = record.time_us[np.append(before_gap, -1)]
        lengths_us = self._ends_us - self._starts_us
        self._earlier_us = np.cumsum(lengths_us) - lengths_us

    def covers(self, time_us: Microseconds) -> Mask:
        stretch = np.searchsorted(self._starts_us, time_us, "right") - 1
        return np.asarray((stretch >= 0) & (time_us <= self._ends_us[stretch]))

    def between_us(self, edges_us: Microseconds) -> Microseconds:
        """Return the recorded time between each of these rising times and the next."""
        stretch = np.maximum(np.searchsorted(self._starts_us, edges_us, "right") - 1, 0)
        starts_us, ends_us = self._starts_us[stretch], self._ends_us[stretch]
        within_us = edges_us.clip(starts_us, ends_us) - starts_us
        return np.asarray(np.diff(self._earlier_us[stretch] + within_us))

    def left_out_us(self, start_us: int, end_us: int) -> int:
        """Return the time in the record's gaps. Up to 2 s at either end is no gap."""
        first = np.searchsorted(self._ends_us, start_us)
        stop = np.searchsorted(self._starts_us, end_us)
        starts_us, ends_us = self._starts_us[first:stop], self._ends_us[first:stop]
        gaps_us = np.append(starts_us, end_us) - np.append(start_us, ends_us)
        return int(gaps_us[gaps_us > LONGEST_STEP_US].sum())


class PeriodDelivery(NamedTuple):
    """Delivery at each time at which it is judged in one period."""

    time_us: Microseconds
    delivered_mw: Floats  # NaN between readings
    lasting_error: Floats  # the least error from each time until `lasting_s` later
    gaps_us: Microseconds  # a row for each gap in the readings, with its start and its end


@dataclass(frozen=True, eq=False)
class MeterScorer:
    """The awards behind one meter, and the records that judge them. See `score_meter`."""

    terms: Terms
    awards: Sequence[Award]
    standing_mw: Sequence[float]
    frequency: FrequencyRecord | None
    readings: MeterReadings | None

    def scores(self) -> Iterator[Score]:
        for period in self.terms.periods:
            awards = [award for award, _ in self._standing[period.id]]
            if assessed := {x.offer for x in awards if is_assessed(self.terms, x)}:
                yield self._score(period, sorted(assessed))
            if others := {x.offer for x in awards if not is_assessed(self.terms, x)}:
                yield Score(period=period.id, offers=sorted(others), status="not_assessed")

    def assessed_mw(self, period: Period) -> float:
        """Return the MW by which a distance from the band is divided."""
        return sum(mw for award, mw in self._standing[period.id] if is_assessed(self.terms, award))

    def band_mw(self, period: Period, time_us: Microseconds) -> tuple[Floats, Floats]:
        """Return the band's lower and upper edges. They are NaN where frequency is not recorded."""
        assert self.frequency
        time_s = (time_us - self.frequency.time_us[0]) / US_PER_S
        mw_by_product: dict[str, float] = defaultdict(float)
        for award, mw in self._standing[period.id]:
            if award.product and is_assessed(self.terms, award):
                mw_by_product[award.product] += mw
        edges_mw = np.zeros((2, len(time_us)))
        for name, mw in mw_by_product.items():
            edges_mw += mw * np.array(self._band_of(name).edges(time_s))
        edges_mw[:, ~self._recorded.covers(time_us)] = np.nan
        return edges_mw[0], edges_mw[1]

    def delivery(self, period: Period) -> PeriodDelivery:
        """Judge a period's readings. It must have MW to assess, and there must be a record."""
        start_us, end_us = period.span_us
        read_us, read_mw = self._readings_between(start_us, end_us)
        edges_us = np.concatenate([[self._unread_since_us(period)], read_us, [end_us]])
        before_gap = np.flatnonzero(self._recorded.between_us(edges_us) > LONGEST_STEP_US)
        gaps_us = np.column_stack([edges_us[before_gap], edges_us[before_gap + 1]]).clip(start_us)

        # Where readings are left out, delivery is taken to lie between the two on either side.
        time_us = _fill_skipped_times(read_us)
        before = np.searchsorted(read_us, time_us, "right") - 1
        is_read = read_us[before] == time_us
        before_mw, after_mw = read_mw[before], read_mw[before + ~is_read]
        low_mw, high_mw = self.band_mw(period, time_us)
        outside_mw = np.maximum(
            low_mw - np.maximum(before_mw, after_mw), np.minimum(before_mw, after_mw) - high_mw
        )
        error = np.fmax(outside_mw, 0) / self.assessed_mw(period)

        lasting_us = min(round(self._rule.lasting_s * US_PER_S), (end_us - start_us) // 2)
        lasting_error = _least_within(time_us, error, lasting_us)
        if not is_read.all():  # A bad reading stands until the next, whatever lies between them.
            lasting_error[is_read] = _least_within(read_us, error[is_read], lasting_us)
        lasting_error[(time_us + lasting_us >= end_us) | (lasting_error < _ROUNDING_ERROR)] = 0
        delivered_mw = np.where(is_read, before_mw, np.nan)
        return PeriodDelivery(time_us, delivered_mw, lasting_error.round(9), gaps_us)

    def _score(self, period: Period, offers: list[str]) -> Score:
        start_us, end_us = period.span_us
        score = Score(period=period.id, offers=offers, status="scored")
        if not self.frequency or not self._recorded.between_us(np.array([start_us, end_us]))[0]:
            score.status, score.unrecorded_s = "no_frequency", (end_us - start_us) / US_PER_S
            return score
        delivery = self.delivery(period)
        score.unrecorded_s = self._recorded.left_out_us(start_us, end_us) / US_PER_S
        score.gap_s = float(np.diff(delivery.gaps_us).sum()) / US_PER_S
        if len(delivery.time_us):
            errors = np.append(np.full(len(delivery.gaps_us), GAP_ERROR), delivery.lasting_error)
            worst_us = np.append(delivery.gaps_us[:, 0], delivery.time_us)[errors.argmax()]
            score.error = float(errors.max())
            score.worst_at = from_microseconds(worst_us) if score.error else None
        elif score.gap_s or not score.unrecorded_s:
            score.status, score.error = "no_readings", GAP_ERROR
        else:  # The record covers too little of the period for missing readings to be a gap.
            score.status = "no_frequency"
            return score
        score.factor = self._rule.factor(score.error)
        return score

    def _unread_since_us(self, period: Period) -> int:
        """Return a period's start, or the last reading of an assessed period just before it.

        So a gap across their boundary counts in the one in which it grows too long.
        """
        start_us = to_microseconds(period.start)
        before_us, _ = self._readings_between(start_us - LONGEST_STEP_US, start_us)
        follows = any(x.end == period.start and self.assessed_mw(x) for x in self.terms.periods)
        return int(before_us[-1]) if follows and len(before_us) else start_us

    def _readings_between(self, start_us: int, end_us: int) -> tuple[Microseconds, Floats]:
        """Return the times of the readings, and the power over the baseline at each."""
        if (readings := self.readings) is None:
            return np.empty(0, np.int64), np.empty(0)
        inside = slice(*np.searchsorted(readings.time_us, [start_us, end_us]))
        return readings.time_us[inside], readings.power_mw[inside] - readings.baseline_mw[inside]

    @cached_method
    def _band_of(self, name: str) -> ProductBand:
        product = self.terms.products[name]
        assert isinstance(product, Product)
        return ProductBand(product, self._fall)

    @cached_property
    def _standing(self) -> dict[str, list[tuple[Award, float]]]:
        """By period, each award of response that stands, with its MW after outages."""
        standing = defaultdict(list)
        for award, mw in zip(self.awards, self.standing_mw, strict=True):
            if award.kind == "response" and mw > 0:
                standing[award.period].append((award, mw))
        return standing

    @cached_property
    def _fall(self) -> Trace:
        assert self.frequency
        return recorded_fall(self.frequency, self.terms.grid.nominal_frequency_hz)

    @cached_property
    def _recorded(self) -> RecordedTime:
        assert self.frequency
        return RecordedTime(self.frequency)

    @property
    def _rule(self) -> Performance:
        assert self.terms.rules.performance
        return self.terms.rules.performance


def _least_within(time_us: Microseconds, error: Floats, lasting_us: int) -> Floats:
    """Return the least error from each time until `lasting_us` later."""
    stop = np.searchsorted(time_us, time_us + lasting_us, "right")
    return -window_maxima(-error, np.arange(len(error)), stop)


def _fill_skipped_times(read_us: Microseconds) -> Microseconds:
    """Add times where a meter skips readings, so that leaving them out cannot hide a fault."""
    if len(read_us) < 2:
        return read_us
    steps_us = np.diff(read_us)
    is_skip = (steps_us > _SKIPPING_STEP * np.median(steps_us)) & (steps_us <= LONGEST_STEP_US)
    counts = np.append(np.where(is_skip, -(-steps_us // _FILL_STEP_US), 1), 1)
    within = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    return np.asarray(np.repeat(read_us, counts) + within * _FILL_STEP_US)
