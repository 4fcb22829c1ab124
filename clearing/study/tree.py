"""The scenario tree: the present hour, then a branch for each quantile of the wind."""

from collections.abc import Sequence
from datetime import UTC, datetime, timedelta

import numpy as np

from clearing.documents.periods import Forecast, Period
from clearing.model.arrays import NONE, Floats, Indices
from clearing.model.timeline import Interval

_NOW = datetime(2030, 1, 1, tzinfo=UTC)


class Nodes:
    """The root is node 0, and each branch's nodes follow in time order."""

    origin_s = _NOW.timestamp()
    first_h = shortest_h = 1.0

    def __init__(self, quantiles: list[float], stages_h: list[int]) -> None:
        later = np.arange(1, len(stages_h))
        self.stage: Indices = np.append(0, np.tile(later, len(quantiles)))
        self._branch: Indices = np.append(0, np.repeat(np.arange(len(quantiles)), len(later)))
        self._edges_h = np.append(0, np.cumsum(stages_h))
        self.horizon_h = sum(stages_h)

        # A branch stands for every outcome that is nearer to its quantile than to another's.
        middles = np.add(quantiles[1:], quantiles[:-1]) / 2
        chance = np.diff([0, *middles, 1])[self._branch]
        previous = np.where(self.stage == 1, 0, np.arange(len(self.stage)) - 1)
        self._previous: list[int] = np.where(self.stage == 0, NONE, previous).tolist()
        self._probability: Floats = np.where(self.stage == 0, 1.0, chance)

    def probability(self, period: Period) -> float:
        return float(self._probability[int(period.id)])

    def interval(self, period: Period, place: int) -> Interval:
        stage = self.stage[place]
        return Interval(3600 * self._edges_h[stage], 3600 * self._edges_h[stage + 1], place)

    def with_gaps(self, own: list[Interval], turns_s: list[float]) -> list[Interval]:
        """There are none, as all plant is offered in every node."""
        return own

    def previous(self, intervals: list[Interval]) -> Sequence[int]:
        return self._previous

    def periods(self, forecast: Forecast) -> list[Period]:
        times = [_NOW + timedelta(hours=hours) for hours in self._edges_h.tolist()]
        return [
            Period(id=str(node), start=times[stage], end=times[stage + 1], **dict(forecast))
            for node, stage in enumerate(self.stage.tolist())
        ]

    def means(self, hourly: Floats) -> Floats:
        """Each node's mean of hourly values: one row for all branches, or a row for each."""
        by_stage = np.add.reduceat(np.atleast_2d(hourly), self._edges_h[:-1], axis=1)
        by_stage /= np.diff(self._edges_h)
        return np.asarray(by_stage[self._branch if hourly.ndim == 2 else 0, self.stage])
