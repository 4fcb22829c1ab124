"""Requirements from a table. A row gives a requirement's bounds, or a step, in some periods."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

from pydantic import ValidationError

from clearing.documents.contradictions import contradiction
from clearing.documents.names import beside, name_key
from clearing.documents.requirements import Requirement, Step
from clearing.documents.terms import Terms
from freqclear.files.cells import CellError, check_size
from freqclear.files.errors import FileProblem
from freqclear.files.fields import Field
from freqclear.files.limits import MAX_PROBLEMS
from freqclear.files.names import read_names, read_products
from freqclear.files.notices import Notify, listed, listed_runs, log_notice
from freqclear.files.options import ReadOptions
from freqclear.files.placing import WHEN, Placing
from freqclear.files.records import Record, Records
from freqclear.files.requirement_drafts import BOUNDS, Draft, RowError, whole_id
from freqclear.files.schedule import PERIOD_FIELDS, PeriodError, Schedule
from freqclear.files.table import TableReader
from freqclear.files.validation import REQUIRED, message_of

_STEP = {"step_mw": "max_mw", "step_mws": "max_mws", "step_price": "price"}
_FIELDS = (
    Field("id", str, required=True, aliases=("requirement", "requirement id")),
    Field("kind", str, choices=("response", "inertia")),
    Field("products", str, aliases=("product",)),
    Field("products", float, keyed=True),
    Field("zones", str, aliases=("zone",)),
    *(Field(name, float, aliases=(f"{name[:3]}imum{name[3:]}",)) for name in BOUNDS),
    *(Field(name, float, aliases=(f"steps.{own}", f"step.{own}")) for name, own in _STEP.items()),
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
    schedule, options = Schedule(terms), options.in_zone(terms.time_zone)
    weights = (Field(f"products.{x}", float, aliases=(f"weight {x}",)) for x in terms.products)
    table = TableReader(
        data, [*_FIELDS, *weights], options, currency=terms.currency, dates=schedule.dates
    )
    placing, series = Placing(table, schedule, options.row_minutes), _series(table)
    for rows in series.values():
        # Steps share their times, so their order cannot tell apart the hour that the clocks repeat.
        placing.place(rows, in_sequence=not any("step_price" in row.values for row in rows))
    records = table.records(skipped=placing.outside)
    rows_in_doubt = records.rows_in_doubt()
    earlier = [] if replace_all else terms.requirements
    reader = _Reader(terms, earlier, placing, records, series)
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
    for id, other in _look_alikes(series, earlier):
        message = (
            f"{beside(id, other)} would be a new requirement, "
            f"though it looks like {beside(other, id)}; "
            "spell it in the same way or give it another name, as the option translate can"
        )
        records.report(series[id][0].row, "id", message)
    if not records.problems and options.gaps is None:
        reader.refuse_holes()
    if records.problems and (found := contradiction(requirements, terms.zones, schedule.ids)):
        message = f"the requirements contradict each other: {found}"
        records.problems.append(FileProblem(None, None, message))
    records.raise_problems()
    records.notices.extend((*reader.gaps(), *reader.equal_steps()))
    records.tell(notify)
    return requirements


def _series(table: TableReader) -> dict[str, list[Record]]:
    """The times of each requirement's rows."""
    series = defaultdict(list)
    for record in table.peek({"id", "step_price", *WHEN}):
        series[record.values.get("id", "")].append(record)
    return series


def _look_alikes(ids: Iterable[str], earlier: list[Requirement]) -> Iterator[tuple[str, str]]:
    """A slip in one row's id would make a second requirement, and take a period from the first."""

    def plain(id: str) -> str:
        return name_key(re.sub(r"(?<=\w)[-_./](?=[^\W\d])|[.,;:]$", "", id))

    known = [name for each in earlier for name in (each.id, whole_id(each))]
    first = {plain(id): id for id in known}
    for id in ids:
        if (other := first.setdefault(plain(id), id)) != id and id not in known:
            yield id, other


class _Reader:
    def __init__(
        self,
        terms: Terms,
        earlier: list[Requirement],
        placing: Placing,
        records: Records,
        series: dict[str, list[Record]],
    ) -> None:
        self._terms, self._placing, self._records, self._series = terms, placing, records, series
        self._schedule = placing.schedule
        self._earlier: dict[str, list[Requirement]] = defaultdict(list)
        for each in earlier:
            is_named_whole = each.id not in series and whole_id(each) in series
            self._earlier[whole_id(each) if is_named_whole else each.id].append(each)
        self._drafts: dict[str, Draft] = {}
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
            named = listed_runs(indexes, self._schedule.ids.__getitem__)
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
                    f"{listed_runs(indexes, ids.__getitem__)}; give one, or set the option gaps "
                    "to allow"
                )
                self._records.report(self._drafts[id].first.row, None, message)

    def equal_steps(self) -> Iterator[str]:
        if rows := sorted(row for draft in self._drafts.values() for row in draft.equal_rows):
            yield f"these rows equal an earlier step, and add to its volume: {listed_runs(rows)}"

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
        if values.keys().isdisjoint((*BOUNDS, *_STEP)):
            self._with_blanks.add(values["id"])
            if span and span.doubt:
                return  # ENTSO-E writes an empty row for the hour that the clocks skip.
        id, every_period = values["id"], self._schedule.ids
        if id not in self._drafts:
            self._drafts[id] = Draft(id, record, self._earlier.get(id, []), every_period)
        draft = self._drafts[id]
        periods = self._schedule.periods(values.get("periods"), span)
        periods = periods or list(draft.earlier) or every_period
        self._size += len(periods)
        check_size(cells=self._size)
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
        given = {own: values[column] for column, own in _STEP.items() if column in values}
        if not given:
            return None
        if "price" not in given or len(given) != 2:
            column = "step_mw" if "price" in given else "step_price"
            raise RowError(column, "a step needs step_price, and step_mw or step_mws")
        try:
            return Step.model_validate(given)
        except ValidationError as error:
            first = error.errors()[0]
            column = next(column for column, own in _STEP.items() if first["loc"] == (own,))
            raise RowError(column, first["msg"]) from None

    def _validated(self, draft: Draft, *, is_complete: bool) -> Iterator[Requirement]:
        """Its parts. Of one that is not complete, only the single fields are judged."""
        terms, records, documents = self._terms, self._records, list(draft.documents())
        for document in documents:
            try:
                requirement = Requirement.model_validate(document)
            except ValidationError as error:
                for detail in error.errors(include_url=False):
                    if detail["loc"] or is_complete:
                        field = str(detail["loc"][0]) if detail["loc"] else None
                        records.report(draft.row_of(detail["loc"]), field, message_of(detail))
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
                f"it is stored in parts: {listed([each['id'] for each in documents])}"
            )
