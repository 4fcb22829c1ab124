"""A market or a result from a command's files, with errors that say where."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from clearing import Market, Result
from clearing.documents.checks import offer_problems
from clearing.documents.market import Offers, UneditedMarket
from clearing.documents.mistakes import as_stored
from clearing.documents.terms import Terms
from freqclear.cli.failures import CommandError
from freqclear.cli.sources import Source
from freqclear.files.errors import FileError
from freqclear.files.json_text import read_json
from freqclear.files.options import ReadOptions
from freqclear.files.text import decode, unpack
from freqclear.files.validation import message_of, problems_of, validate, validating

M = TypeVar("M", bound=BaseModel)

MAX_RESULT_BYTES = 2**29


class _Unchecked(Terms):
    """A market whose offers' parents may be in other files."""

    offers: Offers = []  # noqa: RUF012


@dataclass(frozen=True)
class MarketFiles:
    market: Source
    offers: list[Source]
    forecasts: list[Source]
    requirements: list[Source]
    provider: str | None
    options: dict[str, Any]

    def load(self) -> Market:
        with self.market.reading() as data:
            document = read_json(data, notify=self.market.notify)
            if not (self.offers or self.forecasts or self.requirements):
                if self.options or self.provider:
                    raise CommandError(
                        "the options for tables need --offers or --forecasts, or --requirements"
                    )
                return validate(UneditedMarket, document)
            base = validate(_Unchecked, document)
        return self._with_tables(base)

    def _with_tables(self, base: _Unchecked) -> Market:
        from freqclear.files.forecasts import read_forecasts
        from freqclear.files.offers import read_offers
        from freqclear.files.requirements import read_requirements

        options = from_flags(ReadOptions, self.options)
        for source in self.forecasts:
            with source.reading() as data:
                base.periods = read_forecasts(data, base, options, notify=source.notify)
        for source in self.requirements:
            with source.reading() as data:
                base.requirements = read_requirements(data, base, options, notify=source.notify)
                if source is self.requirements[-1]:  # It may have mended an earlier one's figures.
                    validate(_Unchecked, dict(base))

        places = [f"{self.market.name}: offers[{index}]." for index in range(len(base.offers))]
        refusals = []
        for source in self.offers:
            try:
                rows = read_offers(source.data, base, options, self.provider, notify=source.notify)
            except FileError as error:
                refusals.append(str(source.refusal(error.problems)))
            else:
                places += [f"{source.name}: row {row}, " for row, _ in rows]
                base.offers += [offer for _, offer in rows]
        refusals = refusals or [
            f"{places[each.index]}{each.field}: offer {each.offer!r}: {each.message}"
            for each in offer_problems(base, base.offers)
        ]
        if refusals:
            raise CommandError("\n".join(refusals))
        with self.market.reading():
            return validate(UneditedMarket, dict(base))


def load_market(path: Path) -> Market:
    """One that has a result, which an earlier release may have given whatever its names."""
    source = Source.read(path)
    with source.reading() as data, validating(document := read_json(data, notify=source.notify)):
        return UneditedMarket.model_validate(document, context=as_stored("names"))


def load_result(path: Path) -> Result:
    """A result is several times the size of its market, so it has a limit of its own."""
    with Source.read(path, MAX_RESULT_BYTES).reading() as data:
        try:
            return Result.model_validate_json(decode(unpack(data, MAX_RESULT_BYTES)))
        except ValidationError as error:
            first = next(problems_of(error, None))
            raise FileError.of(f"not a result from `freqclear clear --json`: {first}") from None


def from_flags(model: type[M], flags: dict[str, Any]) -> M:
    try:
        return model.model_validate(flags)
    except ValidationError as error:
        raise CommandError("\n".join(map(_describe_flag, error.errors()))) from None


def _describe_flag(detail: ErrorDetails) -> str:
    return f"--{str(detail['loc'][0]).replace('_', '-')}: {message_of(detail)}"
