"""From a study to the chunks that it needs, and from their totals to its report."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

from clearing.study.chunks import Chunk, Totals, weeks_of
from clearing.study.system import System
from clearing.study.weather import Weather
from freqclear.studies.documents import BASE, Study
from freqclear.studies.report import Report, figures


@dataclass(frozen=True)
class Plan:
    study: Study
    systems: Mapping[str, System]
    weather: Weather
    weeks: list[range]

    @classmethod
    def of(
        cls,
        study: Study,
        systems: Mapping[str, System],
        weather: Weather,
        sample: int | None,
        only: Collection[str],
    ) -> "Plan":
        """With `only` these variants and their baselines, or else with all."""
        wanted = {*only, *(_baseline(study, name) for name in only)} or set(systems)
        chosen = {name: system for name, system in systems.items() if name in wanted}
        return cls(study, chosen, weather, weeks_of(weather, systems[BASE].wind_mw, sample))

    def chunks(self) -> dict[str, Chunk]:
        """By key, so that variants share an unsecured twin where they can."""
        systems = [*self.systems.values(), *(each.unsecured() for each in self.systems.values())]
        return {chunk.key(): chunk for system in systems for chunk in self._chunks_of(system)}

    def report(self, totals: Mapping[str, Totals], notes: list[str]) -> Report:
        def total(system: System) -> Totals:
            return sum((totals[chunk.key()] for chunk in self._chunks_of(system)), Totals())

        secured = {name: total(system) for name, system in self.systems.items()}
        rows = []
        for name, system in self.systems.items():
            baseline = _baseline(self.study, name)
            baseline = baseline if baseline in secured else None
            unsecured = total(system.unsecured())
            rows.append(figures(name, baseline, system.commitment, secured, unsecured))
        return Report(
            name=self.study.name,
            currency=self.study.currency,
            hours=sum(map(len, self.weeks)),
            notes=notes,
            variants=rows,
        )

    def _chunks_of(self, system: System) -> list[Chunk]:
        return [Chunk(system, self.weather, week) for week in self.weeks]


def _baseline(study: Study, name: str) -> str | None:
    return None if name == BASE else study.variants[name].baseline
