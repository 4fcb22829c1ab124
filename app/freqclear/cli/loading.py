"""A market or a result from a command's files, with errors that say where."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from clearing import Market, Result
from clearing.documents.market import Offers, UneditedMarket
from clearing.documents.offers import Offer, offer_problems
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

MAX_RESULT_BYTES = 2**29


class _Unchecked(Terms):
    """A market whose offers' parents may be in other files."""

    offers: Offers = []  # noqa: RUF012


@dataclass(frozen=True)
class MarketFiles:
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
                return _whole_market(document)
            base = validate(_Unchecked, document)
        return self._with_tables(base)

    def _with_tables(self, base: _Unchecked) -> Market:
        from freqclear.files.forecasts import read_forecasts
        from freqclear.files.requirements import read_requirements

        options = validate_flags(ReadOptions, self.options)
        for source in self.forecasts:
            with source.reading() as data:
                base.periods = read_forecasts(data, base, options, notify=source.notify)
        for source in self.requirements:
            with source.reading() as data:
                base.requirements = read_requirements(data, base, options, notify=source.notify)
                if source is self.requirements[-1]:  # It may have mended an earlier one's figures.
                    validate(_Unchecked, dict(base))

        base.offers = self._all_offers(base, options)
        with self.market.reading():
            return validate(UneditedMarket, dict(base))

    def _all_offers(self, base: _Unchecked, options: ReadOptions) -> list[Offer]:
        """The market's and the files'. One refusal names every fault in any of them."""
        from freqclear.files.offers import InvalidOffersError, read_offer_rows

        sources = [self.market, *self.offers]
        problems: list[list[FileProblem]] = [[] for _ in sources]
        # Each offer with its source's number and its row, which is None in the market.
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
        placed.sort(key=lambda each: each[1] == 0)  # A guess gives way to a real offer.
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
            if offer.id != earlier.offer.id:  # Else it is already refused for its id.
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


def _whole_market(document: object) -> Market:
    try:
        return validate(UneditedMarket, document)
    except FileError as error:
        from freqclear.files.offers import cross_offer_problems

        raise FileError([*error.problems, *cross_offer_problems(document)]) from None


def load_market(path: Path) -> Market:
    """One that has a result, which an earlier release may have given whatever its names."""
    source = InputFile.read(path)
    with source.reading() as data, validating(document := read_json(data, notify=source.notify)):
        return UneditedMarket.model_validate(document, context=stored_context("names"))


def load_result(path: Path) -> Result:
    """A result is several times the size of its market, so it has a limit of its own."""
    with InputFile.read(path, MAX_RESULT_BYTES).reading() as data:
        try:
            return Result.model_validate_json(decode(unpack(data, MAX_RESULT_BYTES)))
        except ValidationError as error:
            first = next(validation_problems(error, None))
            raise FileError.of(f"not a result from `freqclear clear --json`: {first}") from None


def validate_flags(model: type[M], flags: dict[str, Any]) -> M:
    try:
        return model.model_validate(flags)
    except ValidationError as error:
        raise CommandError("\n".join(map(_describe_flag, error.errors()))) from None


def _describe_flag(detail: ErrorDetails) -> str:
    return f"--{str(detail['loc'][0]).replace('_', '-')}: {validation_message(detail)}"
