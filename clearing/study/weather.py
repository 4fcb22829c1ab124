"""Hourly demand and wind, their forecasts, and the scenario tree of the wind's quantiles."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from statistics import NormalDist
from typing import Self

import numpy as np
from scipy.signal import lfilter
from scipy.special import expit, logit

from clearing.caching import cached_property
from clearing.documents.periods import Forecast, Period
from clearing.model.arrays import NONE, Floats, Indices
from clearing.model.horizon import Interval

HOURS_A_YEAR = 8760
# Wind's share is kept this far from 0 and 1, where its logit is infinite.
_EDGE = 0.005
# The model's periods need times, so every tree starts at this arbitrary one.
_NOW = datetime(2030, 1, 1, tzinfo=UTC)


@dataclass(frozen=True)
class Weather:
    """Demand and wind for each hour of a study.

    Attributes:
        demand_mw: Demand in MW.
        wind_share: Available wind as a share of its capacity, from 0 to 1.
    """

    demand_mw: Floats
    wind_share: Floats

    def __len__(self) -> int:
        return len(self.demand_mw)

    @classmethod
    def synthetic(cls, seed: int) -> Self:
        """Make a year like Great Britain's: 20 to 50 GW, and wind at a third of capacity."""
        rng, hour = np.random.default_rng(seed), np.arange(HOURS_A_YEAR)
        winter = np.cos(2 * np.pi * (hour / HOURS_A_YEAR - 0.04))
        daytime = np.interp(hour % 24, [0, 4, 8, 15, 18, 24], [-0.7, -1, 0.5, 0.5, 1, -0.7])
        is_weekend = hour // 24 % 7 >= 5
        drift = lfilter([1], [1, -0.98], rng.normal(0, 200, len(hour)))
        demand_mw = 33_000 + 4500 * winter + (7000 + 1500 * winter) * daytime - 3000 * is_weekend
        gusts = lfilter([1], [1, -1.5, 0.51], rng.normal(0, 0.105, len(hour)))
        return cls(demand_mw + drift, expit(-0.8 + 0.45 * winter + gusts))

    def demand_ahead_mw(self, now: int, hours: int) -> Floats:
        """Forecast demand, with no error. Past the end of the series, its last day repeats."""
        ahead = now + np.arange(hours)
        day = min(24, len(self))
        past_end = len(self) - day + (ahead - len(self)) % day
        return self.demand_mw[np.where(ahead < len(self), ahead, past_end)]

    def wind_ahead(self, now: int, hours: int, quantiles: list[float]) -> Floats:
        """Forecast wind's share from the present hour on, with a row for each quantile.

        It uses the autoregression and the last two hours. The error after k hours has the standard
        deviation `noise sqrt(sum of psi_j^2 for j < k)`, where psi is the impulse response.
        """
        constant, recent, older, noise = self._autoregression
        path = [self._wind_logit[max(now - 1, 0)], self._wind_logit[now]]
        for _ in range(hours - 1):
            path.append(constant + recent * path[-1] + older * path[-2])
        psi = lfilter([1], [1, -recent, -older], np.arange(hours) == 1)
        z = np.array([[NormalDist().inv_cdf(quantile)] for quantile in quantiles])
        shares: Floats = expit(path[1:] + z * noise * np.sqrt(np.cumsum(psi**2)))
        shares[:, 0] = self.wind_share[now]
        return shares

    @cached_property
    def _wind_logit(self) -> Floats:
        return np.asarray(logit(np.clip(self.wind_share, _EDGE, 1 - _EDGE)))

    @cached_property
    def _autoregression(self) -> tuple[float, float, float, float]:
        """Fit `y = constant + recent y[-1] + older y[-2] + noise` to the whole series' logit."""
        y = self._wind_logit
        regressors = np.column_stack([np.ones(len(y) - 2), y[1:-1], y[:-2]])
        fit = np.linalg.lstsq(regressors, y[2:])[0]
        return fit[0], fit[1], fit[2], float(np.std(y[2:] - regressors @ fit))


class ScenarioTree:
    """The present hour, and then a branch for each quantile of the wind, as a model's timeline.

    The root is node 0, and each branch's nodes follow in time order.
    """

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
        """Add no gaps, as all plant is offered in every node."""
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
        """Average hourly values over each node. They have one row, or a row for each branch."""
        by_stage = np.add.reduceat(np.atleast_2d(hourly), self._edges_h[:-1], axis=1)
        by_stage /= np.diff(self._edges_h)
        return np.asarray(by_stage[self._branch if hourly.ndim == 2 else 0, self.stage])
