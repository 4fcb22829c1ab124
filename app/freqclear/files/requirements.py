"""Requirements to and from a table. A row gives bounds, or a step, in some periods.

A requirement has the same steps in all of its periods, and each bound in all of them or in none.
Where the rows differ in that, it is stored in parts, each called `ID@FIRST_PERIOD`.
"""

import re
from collections import defaultdict
from collections.abc import Collection, Hashable, Iterable, Iterator, Sequence
from contextlib import suppress
from math import inf
from typing import Any

from pydantic import ValidationError

from clearing.documents.names import name_key, quote_showing_difference, strip_blanks
from clearing.documents.requirements import Requirement, Step, find_contradiction
from clearing.documents.terms import Terms
from clearing.report.tables import Table
from freqclear.files.cells import (
    CellError,
    RowError,
    check_table_size,
    escape_for_csv,
    quote_names,
    split_quoted_names,
)
from freqclear.files.columns import Field
from freqclear.files.decoding import Source
from freqclear.files.errors import (
    MAX_PROBLEMS,
    FileProblem,
    Notify,
    abbreviate_list,
    abbreviate_runs,
    log_notice,
    quoted,
)
from freqclear.files.export import Format
from freqclear.files.json_documents import REQUIRED, validation_message
from freqclear.files.offers import table_cell
from freqclear.files.options import ReadOptions
from freqclear.files.periods import (
    PERIOD_FIELD_NAMES,
    PERIOD_FIELDS,
    PeriodIndex,
    RowPlacement,
    open_table,
)
from freqclear.files.tables import Record, Records, TableReader
from freqclear.files.units import Measure, NumberReader

BOUNDS = "min_mw", "max_mw", "min_mws", "max_mws"
_DEFINITION = "kind", "products", "zones", "shortfall_price"

_Json = dict[str, Any]

_STEP_COLUMNS = {"step_mw": "max_mw", "step_mws": "max_mws", "step_price": "price"}
_FIELDS = (
    Field("id", str, required=True, aliases=("requirement", "requirement id"), may_be_total=True),
    Field("kind", str, choices=("response", "inertia")),
    Field("products", str, aliases=("product",)),
    Field("products", float, keyed=True),
    Field("zones", str, aliases=("zone",)),
    *(Field(name, float, aliases=(f"{name[:3]}imum{name[3:]}",)) for name in BOUNDS),
    *(
        Field(name, float, aliases=(f"steps.{own}", f"step.{own}"))
        for name, own in _STEP_COLUMNS.items()
    ),
    Field("shortfall_price", float),
    *PERIOD_FIELDS,
)


def read_requirements(
    source: Source,
    market: Terms,
    options: ReadOptions | None = None,
    *,
    replace_all: bool = False,
    notify: Notify = log_notice,
) -> list[Requirement]:
    """Read requirements from a table, whose rows with the same `id` belong together.

    Rows outside the market's time are skipped, so that a year's file can serve one day. Whether the
    requirements contradict each other is checked when the market is cleared.

    Args:
        source: The file's path, or its content as bytes. It is CSV or xlsx, and may be gzipped
            or zipped.
        market: The market, or just its terms. It is not changed.
        options: How to read a file that is ambiguous, or is in another system's layout.
        replace_all: Drop the market's own requirements. By default, the file changes only what
            it gives, and adds any new requirements.
        notify: Takes each notice, which is a sentence about something to check in a file that
            was accepted. By default, notices are logged as warnings.

    Returns:
        All the requirements that the market should now have. Assign them to `market.requirements`.

    Raises:
        FileError: The file is refused whole. Its `problems` give each row, column and cause.
        OSError: The path cannot be read.
    """
    options = options or ReadOptions()
    weights = (Field(f"products.{x}", float, aliases=(f"weight {x}",)) for x in market.products)
    table, period_index = open_table(source, [*_FIELDS, *weights], options, market)
    placement, series = RowPlacement(table, period_index), _rows_by_requirement(table)
    for rows in series.values():
        # Steps share their times, so their order cannot tell apart the hour that the clocks repeat.
        placement.place(rows, in_sequence=not any("step_price" in row.values for row in rows))
    records = table.records(skipped=placement.outside)
    unreadable_rows = records.unreadable_rows()
    existing = [] if replace_all else market.requirements
    reader = _RequirementReader(market, existing, placement, records, series)
    for record in records:
        reader.read(record)
    faulty_rows = {problem.row for problem in records.problems}
    if not faulty_rows:
        placement.refuse_shifted_rows(reader.covered)
    elif len(records.problems) > MAX_PROBLEMS:  # Some rows were not read.
        records.raise_problems()
    incomplete = {id for id, rows in series.items() if any(x.row in faulty_rows for x in rows)}
    # The id of a misaligned row may be in any of its cells.
    incomplete |= table.texts_in(unreadable_rows)
    requirements = reader.requirements(incomplete)
    for id, other in _find_similar_ids(series, existing):
        message = (
            f"{quote_showing_difference(id, other)} would be a new requirement, "
            f"though it looks like {quote_showing_difference(other, id)}; "
            "spell it in the same way or give it another name, as the option translate can"
        )
        records.report(series[id][0].row, "id", message)
    if not records.problems and options.gaps is None:
        reader.report_missing_periods()
    if records.problems and (found := find_contradiction(requirements, period_index.ids)):
        message = f"the requirements contradict each other: {found}"
        records.problems.append(FileProblem(None, None, message))
    records.raise_problems()
    records.notices.extend((*reader.gap_notices(), *reader.equal_step_notices()))
    records.send_notices(notify)
    return requirements


def _rows_by_requirement(table: TableReader) -> dict[str, list[Record]]:
    """Group the rows by requirement, reading only as much as places them in time."""
    series = defaultdict(list)
    for record in table.peek({"id", "step_price", *PERIOD_FIELD_NAMES}):
        series[record.values.get("id", "")].append(record)
    return series


def _find_similar_ids(ids: Iterable[str], existing: list[Requirement]) -> Iterator[tuple[str, str]]:
    """Yield each new id that looks like another, as a typo would make a second requirement."""

    def plain(id: str) -> str:
        return name_key(re.sub(r"(?<=\w)[-_./](?=[^\W\d])|[.,;:]$", "", id))

    known = [name for each in existing for name in (each.id, _base_requirement_id(each))]
    first = {plain(id): id for id in known}
    for id in ids:
        if (other := first.setdefault(plain(id), id)) != id and id not in known:
            yield id, other


class _RequirementReader:
    """Collects a table's rows into drafts, and reports what is wrong with them."""

    def __init__(
        self,
        terms: Terms,
        existing: list[Requirement],
        placement: RowPlacement,
        records: Records,
        series: dict[str, list[Record]],
    ) -> None:
        self._terms, self._placement = terms, placement
        self._records, self._series = records, series
        self._period_index = placement.period_index
        self._existing: dict[str, list[Requirement]] = defaultdict(list)
        for each in existing:
            is_named_whole = each.id not in series and _base_requirement_id(each) in series
            self._existing[_base_requirement_id(each) if is_named_whole else each.id].append(each)
        self._drafts: dict[str, _RequirementDraft] = {}
        self._with_blanks: set[str] = set()
        self._cell_count = 0

    @property
    def covered(self) -> set[str]:
        return {period for draft in self._drafts.values() for period in draft.covered}

    def read(self, record: Record) -> None:
        if record.unreadable:
            return
        try:
            self._add(record)
        except RowError as error:
            self._records.report(record.row, error.field, str(error))

    def requirements(self, incomplete: set[str]) -> list[Requirement]:
        """Return the valid requirements, in the market's order and then in the file's.

        `incomplete` has the ids of invalid rows, or "" for a row with no id. Those requirements are
        not told what they lack, as the invalid row may give it.
        """
        drafted: dict[str, list[Requirement]] = {id: [] for id in incomplete}
        for id, draft in self._drafts.items():
            is_complete = incomplete.isdisjoint((id, ""))
            crossed = list(draft.crossed_bounds(is_complete=is_complete))
            for row, message in crossed:
                self._records.report(row, None, message)
            drafted[id] = list(self._validate(draft, is_complete=is_complete and not crossed))
        return [each for parts in (self._existing | drafted).values() for each in parts]

    def gap_notices(self) -> Iterator[str]:
        for id, indexes, is_kept in self._find_gaps():
            outcome = "keeps its figures" if is_kept else "does not hold"
            named = abbreviate_runs(indexes, self._period_index.ids.__getitem__)
            yield f"no row gives requirement {id!r} a figure, so it {outcome}, in: {named}"

    def report_missing_periods(self) -> None:
        """Refuse rows that miss a few periods, as 48 do on a day of 50. Nothing would be bought.

        Rows that give both start and end, or that cover only a part of the day, are taken as meant.
        """
        ids, has_edges = self._period_index.ids, {"start", "end"} <= self._records.headers.keys()
        for id, indexes, is_kept in self._find_gaps():
            is_hole = id in self._drafts and len(indexes) < len(self._drafts[id].covered)
            if is_hole and not is_kept and (id in self._with_blanks or not has_edges):
                message = (
                    f"no row gives requirement {id!r} a figure, so it would not hold, in: "
                    f"{abbreviate_runs(indexes, ids.__getitem__)}; give one, or set the option "
                    "gaps to allow"
                )
                self._records.report(self._drafts[id].first.row, None, message)

    def equal_step_notices(self) -> Iterator[str]:
        if rows := sorted(row for draft in self._drafts.values() for row in draft.equal_rows):
            listed = abbreviate_runs(rows)
            yield f"these rows equal an earlier step, and add to its volume: {listed}"

    def _find_gaps(self) -> Iterator[tuple[str, list[int], bool]]:
        """Yield an id, the indexes of periods with no row, and whether it has values there now.

        An empty cell is easily overlooked, and so is a missing row where rows go by time.
        """
        ids = self._period_index.ids
        timed = self._placement.inside.keys() | self._placement.outside.keys()
        for id, rows in self._series.items():
            if id not in self._with_blanks and not any(record.row in timed for record in rows):
                continue
            covered = self._drafts[id].covered if id in self._drafts else set()
            kept = {x for each in self._existing.get(id, ()) for x in each.periods or ids}
            missed = [index for index, name in enumerate(ids) if name not in covered]
            for is_kept in True, False:
                if own := [index for index in missed if (ids[index] in kept) == is_kept]:
                    yield id, own, is_kept

    def _add(self, record: Record) -> None:
        values, span = record.values, self._placement.inside.get(record.row)
        if "id" not in values:
            raise RowError("id", REQUIRED)
        if values.keys().isdisjoint((*BOUNDS, *_STEP_COLUMNS)):
            self._with_blanks.add(values["id"])
            if span and span.problem:
                return  # ENTSO-E writes an empty row for the hour that the clocks skip.
        id, every_period = values["id"], self._period_index.ids
        if id not in self._drafts:
            self._drafts[id] = _RequirementDraft(
                id, record, self._existing.get(id, []), every_period
            )
        draft = self._drafts[id]
        periods = self._period_index.periods(values.get("periods"), span)
        periods = periods or list(draft.existing) or every_period
        self._cell_count += len(periods)
        check_table_size(cells=self._cell_count)
        named, when = self._resolve_names(values), (values.get("periods", "").casefold(), span)
        draft.add(record.row, named, self._read_step(values), dict.fromkeys(periods), when)

    def _resolve_names(self, values: dict[str, Any]) -> dict[str, Any]:
        """Turn a row's products, weights and zones into the form that a requirement has."""
        named = dict(values)
        for field, read in ("products", self._read_products), ("zones", self._read_zones):
            try:
                named |= {field: read(values[field])} if field in values else {}
            except CellError as error:
                raise RowError(field, str(error)) from None
        if weights := {x.partition(".")[2]: values[x] for x in values if x.startswith("products.")}:
            listed_too = named.get("products", {})
            if isinstance(listed_too, list):
                listed_too = dict.fromkeys(listed_too, 1.0)
            named["products"] = listed_too | weights
        return named

    def _read_products(self, text: str) -> object:
        return read_products(text, self._terms.products)

    def _read_zones(self, text: str) -> object:
        zones = self._terms.zones
        is_all = text.casefold() == "all" and "all" not in map(str.casefold, zones)
        return None if is_all else read_names(text, zones, "zone")

    def _read_step(self, values: dict[str, Any]) -> Step | None:
        given = {own: values[column] for column, own in _STEP_COLUMNS.items() if column in values}
        if not given:
            return None
        if "price" not in given or len(given) != 2:
            column = "step_mw" if "price" in given else "step_price"
            raise RowError(column, "a step needs step_price, and step_mw or step_mws")
        try:
            return Step.model_validate(given)
        except ValidationError as error:
            first = error.errors()[0]
            column = next(column for column, own in _STEP_COLUMNS.items() if first["loc"] == (own,))
            raise RowError(column, first["msg"]) from None

    def _validate(self, draft: "_RequirementDraft", *, is_complete: bool) -> Iterator[Requirement]:
        """Yield a draft's parts. If some of its rows are invalid, check only the single fields."""
        documents = list(draft.documents())
        for document in documents:
            try:
                requirement = Requirement.model_validate(document)
            except ValidationError as error:
                for detail in error.errors(include_url=False):
                    if (location := detail["loc"]) or is_complete:
                        row, field = draft.row_of(location), str(location[0]) if location else None
                        self._records.report(row, field, validation_message(detail))
                return
            if not (is_complete and self._check_against_terms(draft, requirement)):
                return
            yield requirement
        if len(documents) > 1:
            self._records.notices.append(
                f"requirement {draft.id!r} has other steps, or lacks a bound, in some periods, so "
                f"it is stored in parts: {abbreviate_list([each['id'] for each in documents])}"
            )

    def _check_against_terms(self, draft: "_RequirementDraft", requirement: Requirement) -> bool:
        """Return whether the terms accept a requirement. If not, report the rows at fault."""

        def mistake_with(steps: list[Step]) -> str | None:
            trial = requirement.model_copy(update={"id": draft.id, "steps": steps})
            return next((x.message for x in self._terms.requirement_mistakes([(0, trial)])), None)

        if (mistake := mistake_with(requirement.steps)) is None:
            return True
        # If it is accepted without its steps, the rows of some steps are to blame.
        steps = () if mistake_with([]) else draft.step_rows
        rows = [row for row, step in steps if step in requirement.steps and mistake_with([step])]
        for row in rows or [draft.first.row]:
            self._records.report(row, "step_price" if rows else None, mistake)
        return False


# Assembling one requirement from its rows


def _base_requirement_id(requirement: Requirement) -> str:
    """Return a requirement's id without the `@PERIOD` that marks it as a part."""
    endings = (f"@{period}" for period in requirement.periods or ())
    return requirement.id.removesuffix(next(filter(requirement.id.endswith, endings), ""))


def bounds_in_period(requirement: Requirement, period: str) -> dict[str, float]:
    given = {name: bound for name, bound in requirement if name in BOUNDS and bound is not None}
    return {name: x[period] if isinstance(x, dict) else x for name, x in given.items()}


class _RequirementDraft:
    """One requirement as its rows give it. What they leave out stays as in its `existing` parts."""

    def __init__(
        self, id: str, first: Record, existing: Sequence[Requirement], periods: Sequence[str]
    ) -> None:
        self.id, self.first, self._every_period = id, first, periods
        self.existing = {x: each for each in existing for x in each.periods or periods}
        self._definition: _Json = {}
        self._bounds: dict[str, dict[str, float]] = defaultdict(dict)
        self._steps: dict[str, list[Step]] = defaultdict(list)
        self._row_of: dict[tuple[str, str], int] = {}
        self._first_priced: dict[tuple[str, float], tuple[int, Hashable, Step]] = {}
        self.equal_rows: set[int] = set()
        """The rows that give the same step as an earlier row, and so add to it."""
        self.step_rows: list[tuple[int, Step]] = []

    @property
    def covered(self) -> set[str]:
        """The periods for which the rows give a bound or a step."""
        return {*self._bounds, *self._steps}

    def add(
        self, row: int, values: _Json, step: Step | None, periods: Iterable[str], when: Hashable
    ) -> None:
        """Add a row. `when` is how it writes its periods. Raises `RowError` for a clash."""
        for field in filter(values.__contains__, _DEFINITION):
            self._set(self._definition, field, values[field], row, "")
        if step:
            self.step_rows.append((row, step))
        for period in periods:
            for field in filter(values.__contains__, BOUNDS):
                self._set(self._bounds[period], field, values[field], row, period)
            if step:
                self._add_step(row, step, period, when)

    def _add_step(self, row: int, step: Step, period: str, when: Hashable) -> None:
        """Add a step. One at the same price for other periods may be meant to replace it."""
        first_row, first_when, first = self._first_priced.setdefault(
            (period, step.price), (row, when, step)
        )
        if first_when != when:
            message = (
                f"row {first_row} gives requirement {self.id!r} a step at this price in period "
                f"{period!r} too, so the two would add up; give each period one such row"
            )
            raise RowError("step_price", message)
        if first_row != row and first == step:
            self.equal_rows.add(row)
        self._steps[period].append(step)

    def row_of(self, location: Sequence[int | str]) -> int:
        """Return the row that gave a field, or a bound in a period, or else the first row."""
        rows = {
            period: row
            for (field, period), row in self._row_of.items()
            if location and field == location[0]
        }
        named = (rows[part] for part in location[1:] if isinstance(part, str) and part in rows)
        return next(named, min(rows.values(), default=self.first.row))

    def crossed_bounds(self, *, is_complete: bool) -> Iterator[tuple[int, str]]:
        """Yield each row that puts a minimum above a maximum, with its message.

        Existing bounds count only if the draft `is_complete`, as an invalid row may be meant to
        replace one.
        """
        blamed = set()
        for period, given in self._bounds.items():
            same = self.existing.get(period) if is_complete else None
            own = (bounds_in_period(same, period) if same else {}) | given
            for lower, upper in BOUNDS[:2], BOUNDS[2:]:
                if own.get(lower, -inf) > own.get(upper, inf):
                    row = max(self._row_of.get((x, period), 0) for x in (lower, upper))
                    if row not in blamed:
                        blamed.add(row)
                        crossing = f"{lower} ({own[lower]:g}) is above {upper} ({own[upper]:g})"
                        yield row, f"requirement {self.id!r}: {crossing} in {period!r}"

    def documents(self) -> Iterator[_Json]:
        """Yield one document, or several if periods differ in more than the size of bounds."""
        periods = self.covered | self.existing.keys()
        alike: dict[str, list[_Json]] = defaultdict(list)
        for period in filter(periods.__contains__, self._every_period):
            own = self._document_for_period(period)
            pattern = {name: name in BOUNDS or value for name, value in sorted(own.items())}
            alike[repr(pattern)].append(own | {"periods": period})
        if not alike:  # Validation says what it lacks.
            yield self._definition | {"id": self.id}
        for part in alike.values():
            id = f"{self.id}@{part[0]['periods']}" if len(alike) > 1 else self.id
            yield self._join_periods(part) | {"id": id}

    def _set(self, given: _Json, field: str, value: object, row: int, period: str) -> None:
        first_row = self._row_of.setdefault((field, period), row)
        if given.setdefault(field, value) != value:
            when = f" in period {period!r}" if period else ""
            message = f"row {first_row} gives requirement {self.id!r} another value{when}"
            raise RowError(field, message)

    def _document_for_period(self, period: str) -> _Json:
        kept: _Json = {}
        if like := self.existing.get(period) or next(iter(self.existing.values()), None):
            kept = {name: value for name, value in like if name in _DEFINITION}
        if same := self.existing.get(period):
            kept |= bounds_in_period(same, period) | {"steps": same.steps}
        own: _Json = kept | self._definition | self._bounds.get(period, {})
        own["steps"] = self._steps.get(period) or own.get("steps", [])
        has_mws = own.keys() & {"min_mws", "max_mws"} or any(x.max_mws for x in own["steps"])
        return {"kind": "inertia" if has_mws and not own.get("products") else "response"} | own

    def _join_periods(self, part: list[_Json]) -> _Json:
        periods = [each["periods"] for each in part]
        document = part[0] | {"periods": periods if periods != self._every_period else None}
        for field in document.keys() & BOUNDS:
            if len({each[field] for each in part}) > 1:
                document[field] = {each["periods"]: each[field] for each in part}
        return document


# Several products or zones in one cell


def read_names(text: str, known: Collection[str], what: str) -> list[str]:
    """Read a cell such as `north, south`. Names that hold separators are quoted as in CSV."""
    for pieces in _splittings(text):
        names = [_find_name(piece, known) for piece in pieces]
        if names and all(names):
            return list(filter(None, names))
    unknown = next(
        (piece for piece in _split_at_separators(text) if not _find_name(piece, known)), text
    )
    raise CellError(f"the market has no {what} {quoted(unknown)}")


def read_products(text: str, known: Collection[str]) -> list[str] | dict[str, float]:
    """Read names, or names with weights as in `fast=2, slow`. A missing weight is 1."""
    try:
        return read_names(text, known, "product")
    except CellError:
        if "=" not in text:
            raise
    read_weight, weights = NumberReader(Measure("weight"), decimal="point"), dict[str, float]()
    for piece in split_quoted_names(text) if '"' in text else _split_at_separators(text):
        written, _, weight = (piece, "", "1") if _find_name(piece, known) else piece.rpartition("=")
        if (name := _find_name(written, known) or _find_name(written.strip(), known)) is None:
            hint = "; write each weight with a decimal point" if piece.isdigit() else ""
            raise CellError(f"the market has no product {quoted(written or piece)}{hint}")
        if name in weights:
            raise CellError(f"product {quoted(name)} is listed twice")
        weights[name] = read_weight(weight.strip())
    return weights


def write_names(names: Sequence[str], known: Collection[str]) -> str:
    """Write names as a cell that `read_names` reads back."""
    with suppress(CellError):
        if read_names(strip_blanks(text := ", ".join(names)), known, "name") == list(names):
            return text
    return quote_names(names)


def _splittings(text: str) -> Iterator[list[str]]:
    yield [text]
    yield split_quoted_names(text)
    yield _split_at_separators(text)
    yield text.split()


def _split_at_separators(text: str) -> list[str]:
    pieces = (piece.strip().strip("'\"") for piece in re.split(r"[,;|\n]", text.strip("[]")))
    return list(filter(None, pieces))


def _find_name(piece: str, known: Collection[str]) -> str | None:
    """Find a name in any case, spacing or Unicode form, unless two differ only in those."""
    if piece in known:
        return piece
    alike = [name for name in known if name_key(name) == name_key(piece)]
    return alike[0] if len(alike) == 1 else None


# Writing requirements

_STANDARD_COLUMNS = (
    "id",
    "kind",
    "products",
    "zones",
    "periods",
    "min_mw",
    "max_mw",
    "step_mw",
    "step_price",
)

_Cells = dict[str, str | float]


def requirements_table(terms: Terms, form: Format) -> Table:
    """Write requirements as a table that `read_requirements` reads back unchanged.

    Beyond the standard columns, a field has one only if a requirement sets it.
    """
    period_index = PeriodIndex(terms)
    rows = [
        _definition_cells(each, terms) | figures
        for each in terms.requirements
        for figures in _bound_and_step_rows(each, period_index)
    ]
    columns = list(dict.fromkeys((*_STANDARD_COLUMNS, *(name for row in rows for name in row))))
    cells = [[table_cell(form, row[x]) if x in row else None for x in columns] for row in rows]
    headers = list(map(escape_for_csv, columns))  # A header can hold a product's name.
    return Table("requirements", headers, cells)


def _definition_cells(requirement: Requirement, terms: Terms) -> _Cells:
    """Return the cells that go on all of a requirement's rows, so that rows can be filtered."""
    cells: _Cells = {"id": requirement.id, "kind": requirement.kind}
    if isinstance(requirement.products, dict):
        cells |= {f"products.{name}": weight for name, weight in requirement.products.items()}
    elif requirement.products:
        cells["products"] = write_names(requirement.products, terms.products)
    if requirement.zones:
        cells["zones"] = write_names(requirement.zones, terms.zones)
    if requirement.shortfall_price:
        cells["shortfall_price"] = requirement.shortfall_price
    return cells


def _bound_and_step_rows(requirement: Requirement, period_index: PeriodIndex) -> Iterator[_Cells]:
    """Yield a row for each set of periods with the same bounds, and then one for each step."""

    def when(periods: list[str]) -> _Cells:
        return {} if periods == period_index.ids else {"periods": period_index.written(periods)}

    own_periods = list(filter(requirement.holds_in, period_index.ids))
    alike = defaultdict(list)
    for period in own_periods:
        alike[tuple(bounds_in_period(requirement, period).items())].append(period)
    for bounds, periods in alike.items():
        if bounds:
            yield when(periods) | dict(bounds)
    size = "step_mw" if requirement.kind == "response" else "step_mws"
    throughout = when(own_periods)
    for step in requirement.steps:
        yield throughout | {size: step.size, "step_price": step.price}
