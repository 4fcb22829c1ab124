"""What each generator, renewable and store does in one period."""

from dataclasses import dataclass

from clearing.documents.result import Award, Commitment
from freqclear.results.views import ResultView


@dataclass
class Dispatched:
    provider: str
    offer: str
    energy_mw: float
    response_mw: float = 0.0
    inertia_mws: float = 0.0
    units_on: int | None = None
    """Only a generator has units."""
    level_mwh: float | None = None
    """What a store holds when the period ends."""


def dispatch_in(result: ResultView, period: str) -> list[Dispatched]:
    """The plant that the caller may see, with the largest output first."""
    plant = {
        (row.provider, row.offer): Dispatched(
            row.provider, row.offer, row.volume, level_mwh=row.level_mwh
        )
        for row in result.parsed(Award, "awards", period=period, kind="energy")
    }
    for row in result.parsed(Award, "awards", period=period, won=True):
        if each := plant.get((row.provider, row.offer)):
            each.response_mw += row.volume * (row.kind == "response")
            each.inertia_mws += row.volume * (row.kind == "inertia")
    for units in result.parsed(Commitment, "commitment", period=period):
        if each := plant.get((units.provider, units.offer)):
            each.units_on = units.units_on
    return sorted(plant.values(), key=lambda each: -abs(each.energy_mw))
