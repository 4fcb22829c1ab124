"""Run a study's weeks on local cores or a Dask cluster, and keep their totals on disk."""

from collections.abc import Callable, Collection, Iterator, Mapping
from concurrent.futures import Executor, as_completed
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path

from pydantic import ValidationError

from clearing.study.system import System
from clearing.study.weather import Weather
from clearing.study.weeks import Totals, WeekRun, select_weeks
from freqclear.files.saving import save
from freqclear.studies.documents import BASE, Study
from freqclear.studies.report import Report, yearly_figures

# MERGED: From a study to the chunks that it needs, and from their totals to its report.


@dataclass(frozen=True)
class StudyPlan:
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
    ) -> "StudyPlan":
        """With `only` these variants and their baselines, or else with all."""
        wanted = {*only, *(_baseline(study, name) for name in only)} or set(systems)
        chosen = {name: system for name, system in systems.items() if name in wanted}
        return cls(study, chosen, weather, select_weeks(weather, systems[BASE].wind_mw, sample))

    def chunks(self) -> dict[str, WeekRun]:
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
            rows.append(yearly_figures(name, baseline, system.commitment, secured, unsecured))
        return Report(
            name=self.study.name,
            currency=self.study.currency,
            hours=sum(map(len, self.weeks)),
            notes=notes,
            variants=rows,
        )

    def _chunks_of(self, system: System) -> list[WeekRun]:
        return [WeekRun(system, self.weather, week) for week in self.weeks]


def _baseline(study: Study, name: str) -> str | None:
    return None if name == BASE else study.variants[name].baseline


# MERGED: Runs chunks on all cores or on a Dask cluster, and keeps each one's totals on disk.


def run_weeks(
    chunks: Mapping[str, WeekRun], folder: Path, executor: Executor, on_done: Callable[[int], None]
) -> dict[str, Totals]:
    """Totals by key. Those that an earlier run left in the folder are not run again."""
    folder = folder / version("freqclear")
    folder.mkdir(parents=True, exist_ok=True)
    totals = {}
    for key in chunks:
        with suppress(OSError, ValidationError):
            totals[key] = Totals.model_validate_json((folder / f"{key}.json").read_bytes())
    on_done(len(totals))

    pending = {executor.submit(chunks[key].run): key for key in chunks if key not in totals}
    try:
        for future in as_completed(pending):
            key = pending[future]
            totals[key] = future.result()
            save(totals[key].model_dump_json().encode(), folder / f"{key}.json")
            on_done(len(totals))
    finally:
        for future in pending:
            future.cancel()
    return totals


@contextmanager
def dask_cluster(scheduler: str) -> Iterator[Executor]:
    from distributed import Client

    with Client(scheduler) as client, client.get_executor(pure=False) as executor:
        yield executor
