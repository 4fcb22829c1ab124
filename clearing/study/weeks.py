"""A year as weeks that can be run apart, in any order and on any machine.

Planning the weeks loads no solver. Only the workers that run them do.
"""

from dataclasses import dataclass
from hashlib import sha256

import numpy as np

from clearing.documents.fields import Document
from clearing.study.system import System
from clearing.study.weather import Weather

_WEEK_H = 168
# These hours are run before a week and not counted, so that it starts from a likely state.
_WARM_UP_H = 12


class Totals(Document):
    """Sums over some hours of operation. Two totals can be added."""

    hours: int = 0
    cost: float = 0.0
    wind_mwh: float = 0.0
    curtailed_mwh: float = 0.0
    unserved_mwh: float = 0.0
    surplus_mwh: float = 0.0
    insecure_hours: int = 0

    def __add__(self, other: "Totals") -> "Totals":
        return Totals(**{name: value + getattr(other, name) for name, value in self})


@dataclass(frozen=True)
class WeekRun:
    """One system over one week of the weather, or over any other range of its `hours`."""

    system: System
    weather: Weather
    hours: range

    def key(self) -> str:
        """Return a hash of all the inputs, under which the totals can be cached."""
        series = self.weather.demand_mw.tobytes() + self.weather.wind_share.tobytes()
        return sha256(f"{self.system.model_dump_json()}{self.hours}".encode() + series).hexdigest()

    def run(self) -> Totals:
        """Operate the system through the week, and return its totals."""
        from clearing.study.rolling import RollingCommitment

        first = max(0, self.hours.start - _WARM_UP_H)
        hours = RollingCommitment(self.system, self.weather).run(range(first, self.hours.stop))
        counted = list(hours)[self.hours.start - first :]
        return Totals(
            hours=len(counted),
            cost=sum(hour.cost for hour in counted),
            wind_mwh=sum(hour.wind_mw for hour in counted),
            curtailed_mwh=sum(hour.curtailed_mw for hour in counted),
            unserved_mwh=sum(hour.unserved_mw for hour in counted),
            surplus_mwh=sum(hour.surplus_mw for hour in counted),
            insecure_hours=sum(not hour.secure for hour in counted),
        )


def select_weeks(weather: Weather, wind_mw: float, sample: int | None) -> list[range]:
    """Return every week, or a sample: the middle week of each equal band of net demand."""
    weeks = [range(h, min(h + _WEEK_H, len(weather))) for h in range(0, len(weather), _WEEK_H)]
    whole = [week for week in weeks if len(week) == _WEEK_H]
    if sample is None or sample >= len(whole):
        return weeks
    net_mw = weather.demand_mw - wind_mw * weather.wind_share
    ranked = np.argsort([net_mw[week].mean() for week in whole], kind="stable")
    middles = (np.arange(sample) + 0.5) * len(whole) / sample
    return [whole[index] for index in sorted(ranked[middles.astype(int)].tolist())]
