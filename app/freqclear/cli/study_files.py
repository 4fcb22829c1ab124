"""A study's systems and weather, from its files."""

from pathlib import Path
from typing import Any

from clearing.study.system import System
from clearing.study.weather import Weather
from freqclear.cli.io import CommandError, InputFile
from freqclear.files.errors import FileError
from freqclear.files.json_documents import read_json, validate
from freqclear.studies.documents import BASE, Sources, Study, apply_merge_patch
from freqclear.studies.series import align_weather, read_hourly


def load_study(path: Path) -> tuple[Study, dict[str, System]]:
    source = InputFile.read(path)
    with source.reading() as data:
        study = validate(Study, read_json(data))
    base: object = study.system
    if isinstance(base, str):
        with InputFile.read(path.parent / base).reading() as data:
            base = read_json(data)

    documents: dict[str, Any] = {BASE: apply_merge_patch(base, study.changes)}
    for name, variant in study.variants.items():
        documents[name] = apply_merge_patch(documents[variant.baseline or BASE], variant.changes)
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
    document = InputFile.read(path)
    with document.reading() as data:
        sources = validate(Sources, read_json(data))
    series = []
    for columns in (sources.demand, sources.wind):
        with InputFile.read((folder or path.parent) / columns.file).reading() as data:
            series.append(read_hourly(data, columns, sources.longest_gap_h))
    with document.reading():
        demand, wind = series
        return align_weather(demand, wind, sources.wind.capacity_factor)
