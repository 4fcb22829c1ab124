"""Load a market or a result from a command's files, with errors that name file and row."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, Field, ValidationError
from pydantic_core import ErrorDetails

from clearing import Market, Result
from clearing.documents.market import UneditedMarket
from clearing.documents.offers import Offer, OfferList, offer_problems
from clearing.documents.terms import Terms
from clearing.documents.upgrade import stored_context
from freqclear.cli.io import CommandError, InputFile
from freqclear.files.decoding import decode, unpack
from freqclear.files.errors import FileError, FileProblem
from freqclear.files.json_documents import (
    read_json,
    validate,
    validating,
    validation_message,
    validation_problems,
)
from freqclear.files.offer_ids import UnnamedOffer, find_repeats, has_generated_id, repeat_message
from freqclear.files.options import ReadOptions

M = TypeVar("M", bound=BaseModel)

# A result is several times the size of its market, so it has a limit of its own.
MAX_RESULT_BYTES = 2**29


class _PartialMarket(Terms):
    """A market whose offers are not yet checked together, as a parent may be in another file."""

    offers: OfferList = Field(default_factory=OfferList)


@dataclass(frozen=True)
class MarketFiles:
    """A market's document and the spreadsheets that add to it, read but not yet parsed."""

    market: InputFile
    offers: list[InputFile]
    forecasts: list[InputFile]
    requirements: list[InputFile]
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
                return _validate_market(document)
            base = validate(_PartialMarket, document)
        return self._add_tables(base)

    def _add_tables(self, base: _PartialMarket) -> Market:
        from freqclear.files.forecasts import read_forecasts
        from freqclear.files.requirements import read_requirements

        options = validate_flags(ReadOptions, self.options)
        for source in self.forecasts:
            with source.reading() as data:
                base.periods = read_forecasts(data, base, options, notify=source.notify)
        for source in self.requirements:
            with source.reading() as data:
                base.requirements = read_requirements(data, base, options, notify=source.notify)
                # Check only after the last file, which may correct an earlier one's figures.
                if source is self.requirements[-1]:
                    validate(_PartialMarket, dict(base))

        base.offers = OfferList(self._merge_offers(base, options))
        with self.market.reading():
            return validate(UneditedMarket, dict(base))

    def _merge_offers(self, base: _PartialMarket, options: ReadOptions) -> list[Offer]:
        """Return the market's offers and the files'. One error lists every problem in them all."""
        from freqclear.files.offers import InvalidOffersError, read_offer_rows

        sources = [self.market, *self.offers]
        problems: list[list[FileProblem]] = [[] for _ in sources]
        # Each offer with its source's number and its row. The row is None in the market, and 0 for
        # a stand-in whose id was only guessed from an invalid row.
        placed: list[tuple[int, int | None, Offer]] = [(0, None, x) for x in base.offers]
        has_all_parents = True
        for number, source in enumerate(self.offers, start=1):
            try:
                rows = read_offer_rows(
                    source.data, base, options, self.provider, notify=source.notify
                )
            except InvalidOffersError as error:
                rows, problems[number] = error.rows, error.faults
            except FileError as error:
                rows, problems[number], has_all_parents = [], error.problems, False
            placed += [(number, row, offer) for row, offer in rows]
        placed.sort(key=lambda each: each[1] == 0)  # A real offer keeps an id that was guessed.
        offers = [offer for _, _, offer in placed]
        for each in offer_problems(base, offers):
            number, row, _ = placed[each.index]
            if row != 0 and (has_all_parents or each.field != "parent"):
                field = each.field if row else f"offers[{each.index}].{each.field}"
                problems[number].append(FileProblem(row, None, each.message, field, each.offer))
        unnamed = [
            UnnamedOffer(i, x, n) for i, (n, _, x) in enumerate(placed) if has_generated_id(x)
        ]
        for later, earlier, period in find_repeats(unnamed, [each.id for each in base.periods]):
            (number, row, offer), first = placed[later.place], placed[earlier.place][0]
            if offer.id != earlier.offer.id:  # A repeated id was reported above.
                message = repeat_message(period, sources[first].name)
                problems[number].append(FileProblem(row, None, message))
        refusals = [
            str(source.refusal(FileError(own).problems))
            for source, own in zip(sources, problems, strict=True)
            if own
        ]
        if refusals:
            raise CommandError("\n".join(refusals))
        return offers


def _validate_market(document: object) -> Market:
    try:
        return validate(UneditedMarket, document)
    except FileError as error:
        from freqclear.files.offers import cross_offer_problems

        raise FileError([*error.problems, *cross_offer_problems(document)]) from None


def load_market(path: Path) -> Market:
    """Load a market that has a result. An earlier release may have allowed its names."""
    source = InputFile.read(path)
    with source.reading() as data, validating(document := read_json(data, notify=source.notify)):
        return UneditedMarket.model_validate(document, context=stored_context("names"))


def load_result(path: Path) -> Result:
    with InputFile.read(path, MAX_RESULT_BYTES).reading() as data:
        try:
            return Result.model_validate_json(decode(unpack(data, MAX_RESULT_BYTES)))
        except ValidationError as error:
            first = next(validation_problems(error, None))
            raise FileError.of(f"not a result from `freqclear clear --json`: {first}") from None


def validate_flags(model: type[M], flags: dict[str, Any]) -> M:
    """Validate flags as the fields of a document, with errors that name the flag."""
    try:
        return model.model_validate(flags)
    except ValidationError as error:
        raise CommandError("\n".join(map(_describe_flag, error.errors()))) from None


def _describe_flag(detail: ErrorDetails) -> str:
    return f"--{str(detail['loc'][0]).replace('_', '-')}: {validation_message(detail)}"
