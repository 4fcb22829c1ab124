"""Changes to the figures of an auction's periods."""

from collections.abc import Iterable

from clearing.documents.periods import Period
from clearing.documents.terms import Terms
from freqclear.auctions.documents import ForecastChange
from freqclear.files.validation import validate
from freqclear.problems import Problem


def changed_periods(terms: Terms, changes: Iterable[ForecastChange]) -> list[Period]:
    periods = {period.id: dict(period) for period in terms.periods}
    for index, each in enumerate(changes):
        if each.id is not None and each.id not in periods:
            raise Problem.at(f"periods[{index}].id", f"the auction has no period {each.id!r}")
        figures = each.model_dump(exclude={"id"}, exclude_none=True)
        for period in periods.values() if each.id is None else [periods[each.id]]:
            for name, new in figures.items():
                period[name] = period[name] | new if isinstance(new, dict) else new
    return [validate(Period, period) for period in periods.values()]
