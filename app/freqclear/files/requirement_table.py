"""Requirements as a table, which `read_requirements` reads back as the same requirements."""

from collections import defaultdict
from collections.abc import Iterator

from clearing.documents.requirements import Requirement
from clearing.documents.terms import Terms
from freqclear.files.export import Format, Table
from freqclear.files.marks import marked
from freqclear.files.names import written_names
from freqclear.files.offer_table import cell_of
from freqclear.files.requirement_drafts import bounds_in
from freqclear.files.schedule import Schedule

_ALWAYS = "id", "kind", "products", "zones", "periods", "min_mw", "max_mw", "step_mw", "step_price"

Cells = dict[str, str | float]


def requirements_table(terms: Terms, form: Format) -> Table:
    """Beyond the usual few, a field has a column only if a requirement sets it."""
    schedule = Schedule(terms)
    rows = [
        _definition(each, terms) | figures
        for each in terms.requirements
        for figures in _figures(each, schedule)
    ]
    columns = list(dict.fromkeys((*_ALWAYS, *(name for row in rows for name in row))))
    cells = [[cell_of(form, row[x]) if x in row else None for x in columns] for row in rows]
    return Table("requirements", list(map(marked, columns)), cells)  # A header can hold a name.


def _definition(requirement: Requirement, terms: Terms) -> Cells:
    """It is on each of the rows, so that they can be sorted and filtered."""
    cells: Cells = {"id": requirement.id, "kind": requirement.kind}
    if isinstance(requirement.products, dict):
        cells |= {f"products.{name}": weight for name, weight in requirement.products.items()}
    elif requirement.products:
        cells["products"] = written_names(requirement.products, terms.products)
    if requirement.zones:
        cells["zones"] = written_names(requirement.zones, terms.zones)
    if requirement.shortfall_price:
        cells["shortfall_price"] = requirement.shortfall_price
    return cells


def _figures(requirement: Requirement, schedule: Schedule) -> Iterator[Cells]:
    """A row for each set of periods with the same bounds, and then one for each step."""

    def when(periods: list[str]) -> Cells:
        return {} if periods == schedule.ids else {"periods": schedule.written(periods)}

    own_periods = list(filter(requirement.holds_in, schedule.ids))
    alike = defaultdict(list)
    for period in own_periods:
        alike[tuple(bounds_in(requirement, period).items())].append(period)
    for bounds, periods in alike.items():
        if bounds:
            yield when(periods) | dict(bounds)
    size = "step_mw" if requirement.kind == "response" else "step_mws"
    throughout = when(own_periods)
    for step in requirement.steps:
        yield throughout | {size: step.size, "step_price": step.price}
