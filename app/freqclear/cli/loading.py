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
from clearing.documents.offers import Offer
from clearing.documents.terms import Terms
from freqclear.cli.failures import CommandError
from freqclear.cli.sources import Source
from freqclear.files.errors import FileError, FileProblem
from freqclear.files.json_text import read_json
from freqclear.files.offer_ids import Unnamed, has_made_up_id, repeat_message, repeats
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
                return _whole_market(document)
            base = validate(_Unchecked, document)
        return self._with_tables(base)

    def _with_tables(self, base: _Unchecked) -> Market:
        from freqclear.files.forecasts import read_forecasts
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

        base.offers = self._all_offers(base, options)
        with self.market.reading():
            return validate(UneditedMarket, dict(base))

    def _all_offers(self, base: _Unchecked, options: ReadOptions) -> list[Offer]:
        """The market's and the files'. One refusal names every fault in any of them."""
        from freqclear.files.offers import FaultyOffersError, read_offers

        sources = [self.market, *self.offers]
        problems: list[list[FileProblem]] = [[] for _ in sources]
        # Each offer with its source's number and its row, which is None in the market.
        placed: list[tuple[int, int | None, Offer]] = [(0, None, x) for x in base.offers]
        has_all_parents = True
        for number, source in enumerate(self.offers, start=1):
            try:
                rows = read_offers(source.data, base, options, self.provider, notify=source.notify)
            except FaultyOffersError as error:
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
        unnamed = [Unnamed(i, x, n) for i, (n, _, x) in enumerate(placed) if has_made_up_id(x)]
        for later, earlier, period in repeats(unnamed, [each.id for each in base.periods]):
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
        from freqclear.files.offers import problems_beside_invalid

        raise FileError([*error.problems, *problems_beside_invalid(document)]) from None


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
