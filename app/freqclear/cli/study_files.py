"""A study's systems and weather, from its files."""

from pathlib import Path
from typing import Any

from clearing.study.system import System
from clearing.study.weather import Weather
from freqclear.cli.failures import CommandError
from freqclear.cli.sources import Source
from freqclear.files.errors import FileError
from freqclear.files.json_text import read_json
from freqclear.files.validation import validate
from freqclear.studies.documents import BASE, Sources, Study, merged
from freqclear.studies.series import hourly, weather_of


def load_study(path: Path) -> tuple[Study, dict[str, System]]:
    source = Source.read(path)
    with source.reading() as data:
        study = validate(Study, read_json(data))
    base: object = study.system
    if isinstance(base, str):
        with Source.read(path.parent / base).reading() as data:
            base = read_json(data)

    documents: dict[str, Any] = {BASE: merged(base, study.changes)}
    for name, variant in study.variants.items():
        documents[name] = merged(documents[variant.baseline or BASE], variant.changes)
    systems = {}
    for name, document in documents.items():
        try:
            systems[name] = validate(System, document)
        except FileError as error:
            raise source.refusal(f"system {name!r}: {x}" for x in error.problems) from None
    return study, systems


def load_weather(path: Path | None, folder: Path | None, seed: int) -> tuple[Weather, list[str]]:
    """With notes on where it came from, and on what was wrong with it."""
    if path is None:
        if folder:
            raise CommandError("--data needs --series")
        return Weather.synthetic(seed), [f"The year is synthetic, from seed {seed}."]
    document = Source.read(path)
    with document.reading() as data:
        sources = validate(Sources, read_json(data))
    series = []
    for columns in (sources.demand, sources.wind):
        with Source.read((folder or path.parent) / columns.file).reading() as data:
            series.append(hourly(data, columns, sources.longest_gap_h))
    with document.reading():
        demand, wind = series
        return weather_of(demand, wind, sources.wind.capacity_factor)
