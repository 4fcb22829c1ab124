"""Requirements to and from a table."""

import csv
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
from freqclear.files.cells import CellError, check_table_size, escape_for_csv, quote_names
from freqclear.files.columns import Field, Record, Records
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
from freqclear.files.periods import PERIOD_FIELDS, PeriodError, PeriodIndex
from freqclear.files.tables import PERIOD_FIELD_NAMES, RowPlacement, TableReader
from freqclear.files.units import Measure, NumberReader

# MERGED: Several of a market's products or zones in one cell, perhaps with weights.


def read_names(text: str, known: Collection[str], what: str) -> list[str]:
    """Such as `north, south`. Names that hold separators are quoted as in CSV."""
    for pieces in _splittings(text):
        names = [_find_name(piece, known) for piece in pieces]
        if names and all(names):
            return list(filter(None, names))
    unknown = next(
        (piece for piece in _split_at_separators(text) if not _find_name(piece, known)), text
    )
    raise CellError(f"the market has no {what} {quoted(unknown)}")


def read_products(text: str, known: Collection[str]) -> list[str] | dict[str, float]:
    """Names, or names with weights, as in `fast=2, slow`. A weight that is left out is 1."""
    try:
        return read_names(text, known, "product")
    except CellError:
        if "=" not in text:
            raise
    read_weight, weights = NumberReader(Measure("weight"), decimal="point"), dict[str, float]()
    for piece in _split_as_csv(text) if '"' in text else _split_at_separators(text):
        written, _, weight = (piece, "", "1") if _find_name(piece, known) else piece.rpartition("=")
        if (name := _find_name(written, known) or _find_name(written.strip(), known)) is None:
            hint = "; write each weight with a decimal point" if piece.isdigit() else ""
            raise CellError(f"the market has no product {quoted(written or piece)}{hint}")
        if name in weights:
            raise CellError(f"product {quoted(name)} is listed twice")
        weights[name] = read_weight(weight.strip())
    return weights


def write_names(names: Sequence[str], known: Collection[str]) -> str:
    """The text that `read_names` reads as these."""
    with suppress(CellError):
        if read_names(strip_blanks(text := ", ".join(names)), known, "name") == list(names):
            return text
    return quote_names(names)


def _splittings(text: str) -> Iterator[list[str]]:
    yield [text]
    yield _split_as_csv(text)
    yield _split_at_separators(text)
    yield text.split()


def _split_as_csv(text: str) -> list[str]:
    with suppress(csv.Error):
        return next(csv.reader([text], skipinitialspace=True), [])
    return [text]


def _split_at_separators(text: str) -> list[str]:
    pieces = (piece.strip().strip("'\"") for piece in re.split(r"[,;|\n]", text.strip("[]")))
    return list(filter(None, pieces))


def _find_name(piece: str, known: Collection[str]) -> str | None:
    """In any case, spacing or Unicode form, unless two names differ only in those."""
    if piece in known:
        return piece
    alike = [name for name in known if name_key(name) == name_key(piece)]
    return alike[0] if len(alike) == 1 else None


# MERGED: One requirement, put together from the rows of a table that give it period by period.
# MERGED:
# MERGED: A requirement has the same steps in all of its periods, and a bound in all of them or in none.
# MERGED: Where the rows differ in those, it is stored in parts, each called `ID@FIRST_PERIOD`.


BOUNDS = "min_mw", "max_mw", "min_mws", "max_mws"
DEFINITION = "kind", "products", "zones", "shortfall_price"

Json = dict[str, Any]


class RowError(ValueError):
    """A row that cannot be used. The caller knows which it is."""

    def __init__(self, field: str, message: str) -> None:
        super().__init__(message)
        self.field = field


def base_requirement_id(requirement: Requirement) -> str:
    """The id that a table's rows gave it, if it is one part of them."""
    endings = (f"@{period}" for period in requirement.periods or ())
    return requirement.id.removesuffix(next(filter(requirement.id.endswith, endings), ""))


def bounds_in_period(requirement: Requirement, period: str) -> dict[str, float]:
    given = {name: bound for name, bound in requirement if name in BOUNDS and bound is not None}
    return {name: x[period] if isinstance(x, dict) else x for name, x in given.items()}


class RequirementDraft:
    """What the rows leave out stays as the market's `earlier` parts of it have it."""

    def __init__(
        self, id: str, first: Record, earlier: Sequence[Requirement], periods: Sequence[str]
    ) -> None:
        self.id, self.first, self._every_period = id, first, periods
        self.earlier = {x: each for each in earlier for x in each.periods or periods}
        self._definition: Json = {}
        self._bounds: dict[str, dict[str, float]] = defaultdict(dict)
        self._steps: dict[str, list[Step]] = defaultdict(list)
        self._row_of: dict[tuple[str, str], int] = {}
        self._first_priced: dict[tuple[str, float], tuple[int, Hashable, Step]] = {}
        self.equal_rows: set[int] = set()
        """Those that give the same step as an earlier row, and so add to it."""
        self.step_rows: list[tuple[int, Step]] = []

    @property
    def covered(self) -> set[str]:
        """The periods for which the rows give a figure."""
        return {*self._bounds, *self._steps}

    def add(
        self, row: int, values: Json, step: Step | None, periods: Iterable[str], when: Hashable
    ) -> None:
        """`when` is how the row gives its periods. Raises RowError if it clashes with another."""
        for field in filter(values.__contains__, DEFINITION):
            self._set(self._definition, field, values[field], row, "")
        if step:
            self.step_rows.append((row, step))
        for period in periods:
            for field in filter(values.__contains__, BOUNDS):
                self._set(self._bounds[period], field, values[field], row, period)
            if step:
                self._add_step(row, step, period, when)

    def _add_step(self, row: int, step: Step, period: str, when: Hashable) -> None:
        """A step for p1-p6 beside one for all periods, at its price, is meant to replace it."""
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
        """The row that gave a field, or a bound in a period. Failing that, its first row."""
        rows = {
            period: row
            for (field, period), row in self._row_of.items()
            if location and field == location[0]
        }
        named = (rows[part] for part in location[1:] if isinstance(part, str) and part in rows)
        return next(named, min(rows.values(), default=self.first.row))

    def crossed_bounds(self, *, is_complete: bool) -> Iterator[tuple[int, str]]:
        """Each row that puts a minimum above a maximum, with its message.

        Unless the draft `is_complete`, a faulty row may be meant to replace an earlier bound.
        """
        blamed = set()
        for period, given in self._bounds.items():
            same = self.earlier.get(period) if is_complete else None
            own = (bounds_in_period(same, period) if same else {}) | given
            for least, most in BOUNDS[:2], BOUNDS[2:]:
                if own.get(least, -inf) > own.get(most, inf):
                    row = max(self._row_of.get((x, period), 0) for x in (least, most))
                    if row not in blamed:
                        blamed.add(row)
                        crossing = f"{least} ({own[least]:g}) is above {most} ({own[most]:g})"
                        yield row, f"requirement {self.id!r}: {crossing} in {period!r}"

    def documents(self) -> Iterator[Json]:
        """One, unless its periods differ in more than the size of its bounds."""
        periods = self.covered | self.earlier.keys()
        alike: dict[str, list[Json]] = defaultdict(list)
        for period in filter(periods.__contains__, self._every_period):
            own = self._in(period)
            pattern = {name: name in BOUNDS or value for name, value in sorted(own.items())}
            alike[repr(pattern)].append(own | {"periods": period})
        if not alike:  # Validation says what it lacks.
            yield self._definition | {"id": self.id}
        for part in alike.values():
            id = f"{self.id}@{part[0]['periods']}" if len(alike) > 1 else self.id
            yield self._joined(part) | {"id": id}

    def _set(self, given: Json, field: str, value: object, row: int, period: str) -> None:
        first_row = self._row_of.setdefault((field, period), row)
        if given.setdefault(field, value) != value:
            when = f" in period {period!r}" if period else ""
            message = f"row {first_row} gives requirement {self.id!r} another value{when}"
            raise RowError(field, message)

    def _in(self, period: str) -> Json:
        kept: Json = {}
        if like := self.earlier.get(period) or next(iter(self.earlier.values()), None):
            kept = {name: value for name, value in like if name in DEFINITION}
        if same := self.earlier.get(period):
            kept |= bounds_in_period(same, period) | {"steps": same.steps}
        own: Json = kept | self._definition | self._bounds.get(period, {})
        own["steps"] = self._steps.get(period) or own.get("steps", [])
        has_mws = own.keys() & {"min_mws", "max_mws"} or any(x.max_mws for x in own["steps"])
        return {"kind": "inertia" if has_mws and not own.get("products") else "response"} | own

    def _joined(self, part: list[Json]) -> Json:
        periods = [each["periods"] for each in part]
        document = part[0] | {"periods": periods if periods != self._every_period else None}
        for field in document.keys() & BOUNDS:
            if len({each[field] for each in part}) > 1:
                document[field] = {each["periods"]: each[field] for each in part}
        return document


# MERGED: Requirements from a table. A row gives a requirement's bounds, or a step, in some periods.


_STEP_COLUMNS = {"step_mw": "max_mw", "step_mws": "max_mws", "step_price": "price"}
_FIELDS = (
    Field("id", str, required=True, aliases=("requirement", "requirement id")),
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
    data: bytes,
    terms: Terms,
    options: ReadOptions,
    *,
    replace_all: bool = False,
    notify: Notify = log_notice,
) -> list[Requirement]:
    """The market's requirements, with the file's figures in place of theirs, and any new ones.

    Rows outside the market's time are skipped, so that a year's file can serve a day.
    The caller still validates the terms, which finds requirements that contradict each other.
    """
    schedule, options = PeriodIndex(terms), options.in_zone(terms.time_zone)
    weights = (Field(f"products.{x}", float, aliases=(f"weight {x}",)) for x in terms.products)
    table = TableReader(
        data, [*_FIELDS, *weights], options, currency=terms.currency, dates=schedule.dates
    )
    placing, series = (
        RowPlacement(table, schedule, options.row_minutes),
        _rows_by_requirement(table),
    )
    for rows in series.values():
        # Steps share their times, so their order cannot tell apart the hour that the clocks repeat.
        placing.place(rows, in_sequence=not any("step_price" in row.values for row in rows))
    records = table.records(skipped=placing.outside)
    rows_in_doubt = records.rows_in_doubt()
    earlier = [] if replace_all else terms.requirements
    reader = _RequirementReader(terms, earlier, placing, records, series)
    for record in records:
        reader.read(record)
    faulty_rows = {problem.row for problem in records.problems}
    if not faulty_rows:
        placing.check_for_shift(reader.covered)
    elif len(records.problems) > MAX_PROBLEMS:  # Some rows were not read.
        records.raise_problems()
    incomplete = {id for id, rows in series.items() if any(x.row in faulty_rows for x in rows)}
    incomplete |= table.texts_in(rows_in_doubt)  # A row's id may have slipped into another column.
    requirements = reader.requirements(incomplete)
    for id, other in _find_similar_ids(series, earlier):
        message = (
            f"{quote_showing_difference(id, other)} would be a new requirement, "
            f"though it looks like {quote_showing_difference(other, id)}; "
            "spell it in the same way or give it another name, as the option translate can"
        )
        records.report(series[id][0].row, "id", message)
    if not records.problems and options.gaps is None:
        reader.refuse_holes()
    if records.problems and (found := find_contradiction(requirements, terms.zones, schedule.ids)):
        message = f"the requirements contradict each other: {found}"
        records.problems.append(FileProblem(None, None, message))
    records.raise_problems()
    records.notices.extend((*reader.gaps(), *reader.equal_steps()))
    records.tell(notify)
    return requirements


def _rows_by_requirement(table: TableReader) -> dict[str, list[Record]]:
    """The times of each requirement's rows."""
    series = defaultdict(list)
    for record in table.peek({"id", "step_price", *PERIOD_FIELD_NAMES}):
        series[record.values.get("id", "")].append(record)
    return series


def _find_similar_ids(ids: Iterable[str], earlier: list[Requirement]) -> Iterator[tuple[str, str]]:
    """A slip in one row's id would make a second requirement, and take a period from the first."""

    def plain(id: str) -> str:
        return name_key(re.sub(r"(?<=\w)[-_./](?=[^\W\d])|[.,;:]$", "", id))

    known = [name for each in earlier for name in (each.id, base_requirement_id(each))]
    first = {plain(id): id for id in known}
    for id in ids:
        if (other := first.setdefault(plain(id), id)) != id and id not in known:
            yield id, other


class _RequirementReader:
    def __init__(
        self,
        terms: Terms,
        earlier: list[Requirement],
        placing: RowPlacement,
        records: Records,
        series: dict[str, list[Record]],
    ) -> None:
        self._terms, self._placing, self._records, self._series = terms, placing, records, series
        self._schedule = placing.schedule
        self._earlier: dict[str, list[Requirement]] = defaultdict(list)
        for each in earlier:
            is_named_whole = each.id not in series and base_requirement_id(each) in series
            self._earlier[base_requirement_id(each) if is_named_whole else each.id].append(each)
        self._drafts: dict[str, RequirementDraft] = {}
        self._with_blanks: set[str] = set()
        self._size = 0

    @property
    def covered(self) -> set[str]:
        return {period for draft in self._drafts.values() for period in draft.covered}

    def read(self, record: Record) -> None:
        if record.unreadable:
            return
        try:
            self._add(record)
        except (PeriodError, RowError) as error:
            self._records.report(record.row, error.field, str(error))

    def requirements(self, incomplete: set[str]) -> list[Requirement]:
        """In the market's order, and then in the file's. Those with a fault are left out.

        `incomplete` has the ids that faulty rows are for, which must not be told what they lack.
        It holds "" if such a row has no id.
        """
        drafted: dict[str, list[Requirement]] = {id: [] for id in incomplete}
        for id, draft in self._drafts.items():
            is_complete = incomplete.isdisjoint((id, ""))
            crossed = list(draft.crossed_bounds(is_complete=is_complete))
            for row, message in crossed:
                self._records.report(row, None, message)
            drafted[id] = list(self._validated(draft, is_complete=is_complete and not crossed))
        return [each for parts in (self._earlier | drafted).values() for each in parts]

    def gaps(self) -> Iterator[str]:
        for id, indexes, is_kept in self._gaps():
            outcome = "keeps its figures" if is_kept else "does not hold"
            named = abbreviate_runs(indexes, self._schedule.ids.__getitem__)
            yield f"no row gives requirement {id!r} a figure, so it {outcome}, in: {named}"

    def refuse_holes(self) -> None:
        """Nothing would be bought in the few periods that a day's rows miss, as on a long day.

        Rows that give their start and end, or that are for a part of the day, say what they mean.
        """
        ids, has_edges = self._schedule.ids, {"start", "end"} <= self._records.headers.keys()
        for id, indexes, is_kept in self._gaps():
            is_hole = id in self._drafts and len(indexes) < len(self._drafts[id].covered)
            if is_hole and not is_kept and (id in self._with_blanks or not has_edges):
                message = (
                    f"no row gives requirement {id!r} a figure, so it would not hold, in: "
                    f"{abbreviate_runs(indexes, ids.__getitem__)}; give one, or set the option gaps "
                    "to allow"
                )
                self._records.report(self._drafts[id].first.row, None, message)

    def equal_steps(self) -> Iterator[str]:
        if rows := sorted(row for draft in self._drafts.values() for row in draft.equal_rows):
            yield f"these rows equal an earlier step, and add to its volume: {abbreviate_runs(rows)}"

    def _gaps(self) -> Iterator[tuple[str, list[int], bool]]:
        """A requirement, the indexes of periods with no figure, and whether it has earlier ones.

        An empty cell is easily overlooked, and so is a missing row where rows go by time.
        """
        ids, timed = self._schedule.ids, self._placing.inside.keys() | self._placing.outside.keys()
        for id, rows in self._series.items():
            if id not in self._with_blanks and not any(record.row in timed for record in rows):
                continue
            covered = self._drafts[id].covered if id in self._drafts else set()
            kept = {x for each in self._earlier.get(id, ()) for x in each.periods or ids}
            missed = [index for index, name in enumerate(ids) if name not in covered]
            for is_kept in True, False:
                if own := [index for index in missed if (ids[index] in kept) == is_kept]:
                    yield id, own, is_kept

    def _add(self, record: Record) -> None:
        values, span = record.values, self._placing.inside.get(record.row)
        if "id" not in values:
            raise RowError("id", REQUIRED)
        if values.keys().isdisjoint((*BOUNDS, *_STEP_COLUMNS)):
            self._with_blanks.add(values["id"])
            if span and span.doubt:
                return  # ENTSO-E writes an empty row for the hour that the clocks skip.
        id, every_period = values["id"], self._schedule.ids
        if id not in self._drafts:
            self._drafts[id] = RequirementDraft(id, record, self._earlier.get(id, []), every_period)
        draft = self._drafts[id]
        periods = self._schedule.periods(values.get("periods"), span)
        periods = periods or list(draft.earlier) or every_period
        self._size += len(periods)
        check_table_size(cells=self._size)
        named, when = self._with_names(values), (values.get("periods", "").casefold(), span)
        draft.add(record.row, named, self._step(values), dict.fromkeys(periods), when)

    def _with_names(self, values: dict[str, Any]) -> dict[str, Any]:
        """With its products and its zones as a requirement has them."""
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

    def _step(self, values: dict[str, Any]) -> Step | None:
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

    def _validated(self, draft: RequirementDraft, *, is_complete: bool) -> Iterator[Requirement]:
        """Its parts. Of one that is not complete, only the single fields are judged."""
        terms, records, documents = self._terms, self._records, list(draft.documents())
        for document in documents:
            try:
                requirement = Requirement.model_validate(document)
            except ValidationError as error:
                for detail in error.errors(include_url=False):
                    if detail["loc"] or is_complete:
                        field = str(detail["loc"][0]) if detail["loc"] else None
                        records.report(
                            draft.row_of(detail["loc"]), field, validation_message(detail)
                        )
                return
            if not is_complete:
                return
            problems = requirement.problems(terms.products, terms.zones, self._schedule.ids)
            if problem := next(problems, None):
                records.report(draft.first.row, None, f"requirement {draft.id!r}: {problem}")
                return
            penalty = terms.shortfall_price_of(requirement)
            dear = [step for step in requirement.steps if step.price > penalty]
            dear_rows = [row for row, step in draft.step_rows if step in dear]
            if requirement.has_minimum and dear_rows:
                message = f"a step cannot be worth more than the shortfall_price of {penalty:g}"
                for row in dear_rows:
                    records.report(row, "step_price", message)
                return
            yield requirement
        if len(documents) > 1:
            records.notices.append(
                f"requirement {draft.id!r} has other steps, or lacks a bound, in some periods, so "
                f"it is stored in parts: {abbreviate_list([each['id'] for each in documents])}"
            )


# MERGED: Requirements as a table, which `read_requirements` reads back as the same requirements.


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

Cells = dict[str, str | float]


def requirements_table(terms: Terms, form: Format) -> Table:
    """Beyond the usual few, a field has a column only if a requirement sets it."""
    schedule = PeriodIndex(terms)
    rows = [
        _definition_cells(each, terms) | figures
        for each in terms.requirements
        for figures in _bound_and_step_rows(each, schedule)
    ]
    columns = list(dict.fromkeys((*_STANDARD_COLUMNS, *(name for row in rows for name in row))))
    cells = [[table_cell(form, row[x]) if x in row else None for x in columns] for row in rows]
    return Table(
        "requirements", list(map(escape_for_csv, columns)), cells
    )  # A header can hold a name.


def _definition_cells(requirement: Requirement, terms: Terms) -> Cells:
    """It is on each of the rows, so that they can be sorted and filtered."""
    cells: Cells = {"id": requirement.id, "kind": requirement.kind}
    if isinstance(requirement.products, dict):
        cells |= {f"products.{name}": weight for name, weight in requirement.products.items()}
    elif requirement.products:
        cells["products"] = write_names(requirement.products, terms.products)
    if requirement.zones:
        cells["zones"] = write_names(requirement.zones, terms.zones)
    if requirement.shortfall_price:
        cells["shortfall_price"] = requirement.shortfall_price
    return cells


def _bound_and_step_rows(requirement: Requirement, schedule: PeriodIndex) -> Iterator[Cells]:
    """A row for each set of periods with the same bounds, and then one for each step."""

    def when(periods: list[str]) -> Cells:
        return {} if periods == schedule.ids else {"periods": schedule.written(periods)}

    own_periods = list(filter(requirement.holds_in, schedule.ids))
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
