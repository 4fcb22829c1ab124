"""Plan a study's weeks, run them on local cores or a Dask cluster, and add up their totals."""

from collections.abc import Callable, Collection, Iterator, Mapping
from concurrent.futures import Executor, as_completed
from contextlib import contextmanager, suppress
from importlib.metadata import version
from pathlib import Path

from pydantic import ValidationError

from clearing.study.system import System
from clearing.study.weather import HOURS_A_YEAR, Weather
from clearing.study.weeks import Totals, WeekRun, select_weeks
from freqclear.files.saving import save
from freqclear.studies.documents import BASE, Study
from freqclear.studies.report import Figures, Report


class StudyPlan:
    """The weeks that a study must run, and the report that their totals make.

    Each variant is run twice: as it is, and with no loss to secure. The difference in cost is
    that of its frequency services.

    Args:
        study: The study document.
        systems: The system of each variant by name, including ``base``.
        weather: Hourly demand and wind.
        sample: How many weeks to run, or None for all.
        only: The variants to run, with their baselines. If it is empty, all are run.
    """

    def __init__(
        self,
        study: Study,
        systems: Mapping[str, System],
        weather: Weather,
        sample: int | None,
        only: Collection[str],
    ) -> None:
        self._study, self._weather = study, weather
        self._baselines = {name: variant.baseline for name, variant in study.variants.items()}
        wanted = {*only, *map(self._baselines.get, only)} or set(systems)
        self._systems = {name: system for name, system in systems.items() if name in wanted}
        self._weeks = select_weeks(weather, systems[BASE].wind_mw, sample)

    def runs(self) -> dict[str, WeekRun]:
        """Return the runs by their keys, so that variants share an unsecured run if they can."""
        systems = [*self._systems.values(), *(each.unsecured() for each in self._systems.values())]
        return {run.key(): run for system in systems for run in self._runs_of(system)}

    def report(self, totals: Mapping[str, Totals], notes: list[str]) -> Report:
        """Scale the totals of `runs` to a year, and compare each variant with its baseline."""

        def add_up(system: System) -> Totals:
            return sum((totals[run.key()] for run in self._runs_of(system)), Totals())

        secured = {name: add_up(system) for name, system in self._systems.items()}
        variants = []
        for name, system in self._systems.items():
            own, baseline = secured[name], self._baselines.get(name)
            baseline = baseline if baseline in secured else None
            to_year = HOURS_A_YEAR / own.hours
            figures = Figures(
                variant=name,
                baseline=baseline,
                commitment=system.commitment,
                cost=own.cost * to_year,
                frequency_services_cost=(own.cost - add_up(system.unsecured()).cost) * to_year,
                savings=(secured[baseline].cost - own.cost) * to_year if baseline else None,
                curtailed_mwh=own.curtailed_mwh * to_year,
                curtailed_share=own.curtailed_mwh / (own.wind_mwh or 1),
                unserved_mwh=own.unserved_mwh * to_year,
                insecure_hours=own.insecure_hours,
                surplus_mwh=own.surplus_mwh * to_year,
            )
            variants.append(figures)
        study, hours = self._study, sum(map(len, self._weeks))
        return Report(
            name=study.name, currency=study.currency, hours=hours, notes=notes, variants=variants
        )

    def _runs_of(self, system: System) -> list[WeekRun]:
        return [WeekRun(system, self._weather, week) for week in self._weeks]


def run_weeks(
    runs: Mapping[str, WeekRun], folder: Path, executor: Executor, on_done: Callable[[int], None]
) -> dict[str, Totals]:
    """Return each run's totals by its key. They are cached in `folder`, so a study can resume."""
    folder = folder / version("freqclear")
    folder.mkdir(parents=True, exist_ok=True)
    totals = {}
    for key in runs:
        with suppress(OSError, ValidationError):
            totals[key] = Totals.model_validate_json((folder / f"{key}.json").read_bytes())
    on_done(len(totals))

    pending = {executor.submit(runs[key].run): key for key in runs if key not in totals}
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
