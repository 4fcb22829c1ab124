"""What an edit of a schedule means for the figures and requirements that name periods.

A new figure for the whole day is never hidden by figures for single periods. When the day is cut
differently, whatever names a period keeps its time of day, or the edit is refused.
"""

from collections.abc import Set
from typing import Any

from clearing.documents.periods import DailyPeriods, Forecast
from clearing.documents.requirements import Requirement
from freqclear.access.sizes import require_small
from freqclear.auctions.forecasts import Figures, figures_of
from freqclear.auctions.moves import Json, Overlaps, by_period_fields, overlaps, recut
from freqclear.files.notices import Notify, listed
from freqclear.files.validation import validate
from freqclear.problems import Problem
from freqclear.schedules.documents import DAY, Plan
from freqclear.schedules.stored import Schedule
from freqclear.schedules.templates import ANY_DATE, Template, as_forecasts, own_figures

# A merge patch's `null` restores a field's default. Here it is a value, which turns the guard off.
_TAKES_NULL = {("template", "rules", "price_guard")}


def patched(schedule: Schedule, patch: object) -> object:
    """Its plan, after a JSON merge patch (RFC 7386)."""
    if not isinstance(patch, dict):
        raise Problem.at("body", "must be a JSON object")
    require_small(patch)
    if unknown := patch.keys() - Plan.model_fields:
        raise Problem.at(min(unknown)[:100], "unknown field")
    return _merged(schedule.plan.model_dump(mode="json"), patch)


def figures_named(schedule: Schedule, patch: Any) -> set[str]:
    """The whole day's figures that a patch sets or removes, even to the values that they have.

    A patch that sends all of `periods` back names none: only what differs in it is an edit.
    """
    template = patch.get("template")
    day = template.get("periods") if isinstance(template, dict) else None
    stored = schedule.plan.template.periods.model_dump()
    if not isinstance(day, dict) or day.keys() >= stored.keys():
        return set()
    named: set[str] = set()
    for field in day.keys() & Forecast.model_fields:
        named |= {f"{field}.{x}" for x in day[field]} if isinstance(day[field], dict) else {field}
    return named


def revised(old: Template, new: Template, named: Set[str], notify: Notify) -> Template:
    """The template that an edit from `old` to `new` means. `named` is from `figures_named`."""
    is_recut = _cut(old.periods) != _cut(new.periods)
    names_old_periods = is_recut and _keeps_its_periods(old, new)
    written = own_figures(new.forecasts, old.periods if names_old_periods else new.periods)
    own = _with_edits(written, old, new, named, notify)
    if is_recut:
        around = [x for n in (-1, 0, 1) for x in old.periods.periods_on(ANY_DATE + n * DAY, "UTC")]
        shared = overlaps(new.periods.periods_on(ANY_DATE, "UTC"), around)
        field = _changed_field(old, new)
        if names_old_periods:
            own = _recut_figures(own, figures_of(new.periods), shared, field)
        requirements = [_recut_requirement(old, x, shared, field) for x in new.requirements]
        if names_old_periods or requirements != new.requirements:
            notify("figures by period keep their time of day, and so have new period ids")
        new = new.model_copy(update={"requirements": requirements})
    return new if own == written else new.model_copy(update={"forecasts": as_forecasts(own)})


def _with_edits(
    own: dict[str, Figures], old: Template, new: Template, named: Set[str], notify: Notify
) -> dict[str, Figures]:
    """The figures by period, less those that give way to a new figure for the whole day.

    They all give way if no period was using the day's figure, or if it is removed. Otherwise they
    are exceptions that the operator made, and stay.
    """
    before, after = figures_of(old.periods), figures_of(new.periods)
    earlier = own_figures(old.forecasts, old.periods)
    own = {id: dict(figures) for id, figures in own.items()}
    for name in sorted(named | {name for name, _ in before.items() ^ after.items()}):
        values = _values_of(name, own)
        if values and values == _values_of(name, earlier):  # Otherwise they were sent with it.
            was_in_use = name in before and len(values) < len(own)
            for id, value in values.items():
                if not was_in_use or name not in after or value == before[name]:
                    del own[id][name]
            if not _values_of(name, own):
                outcome = f"{after[name]:,.10g} in" if name in after else "removed from"
                notify(f"{name} is now {outcome} every period, in place of its figures by period")
        if name in after and (others := list(_values_of(name, own))):
            notify(f"these periods have their own {name} in forecasts: {listed(others)}")
    return own


def _values_of(name: str, own: dict[str, Figures]) -> dict[str, float]:
    return {id: figures[name] for id, figures in own.items() if name in figures}


def _keeps_its_periods(old: Template, new: Template) -> bool:
    """Whether the forecasts still mean the old periods. Those with other ids mean the new ones."""
    before, after = ({each.id for each in x.forecasts} - {None} for x in (old, new))
    if not after or before != after:
        return False
    if own_figures(old.forecasts, old.periods) != own_figures(new.forecasts, old.periods):
        raise _ambiguous("forecasts", _changed_field(old, new))
    return True


def _recut_figures(
    own: dict[str, Figures], whole_day: Figures, shared: Overlaps, field: str
) -> dict[str, Figures]:
    for ids in shared.values():
        first, *others = (whole_day | own[id] for id in ids)
        if differing := {name for other in others for name, _ in first.items() ^ other.items()}:
            message = f"would join parts of {listed(ids)}, which differ in {min(differing)}"
            raise Problem.at(field, f"{message}; give them the same figure first")
    return {new: own[ids[0]] for new, ids in shared.items()}


def _recut_requirement(
    old: Template, requirement: Requirement, shared: Overlaps, field: str
) -> Requirement:
    """One that is new, or that names other ids than it did, means the new periods."""
    document = requirement.model_dump()
    earlier = next((x.model_dump() for x in old.requirements if x.id == requirement.id), {})
    before, after = by_period_fields(earlier), by_period_fields(document)
    if not after or _ids_in(before) != _ids_in(after):
        return requirement
    if before != after:
        raise _ambiguous(f"requirement {requirement.id!r}", field)
    if (moved := recut(document, shared)) is None:
        message = f"would join periods in which requirement {requirement.id!r} differs"
        raise Problem.at(field, f"{message}; make it the same in those first")
    return validate(Requirement, moved)


def _ids_in(fields: Json) -> set[str]:
    return {id for named in fields.values() for id in named}


def _ambiguous(what: str, field: str) -> Problem:
    return Problem.at(
        field,
        f"the ids in {what} could mean the old periods or the new ones; "
        "change the periods first, and then their figures",
    )


def _cut(day: DailyPeriods) -> tuple[object, ...]:
    return day.length_minutes, day.starts_at


def _changed_field(old: Template, new: Template) -> str:
    is_as_long = old.periods.length_minutes == new.periods.length_minutes
    return f"template.periods.{'starts_at' if is_as_long else 'length_minutes'}"


def _merged(old: object, patch: object, path: tuple[str, ...] = ()) -> Any:
    if not (isinstance(old, dict) and isinstance(patch, dict)):
        return patch
    kept = {name: value for name, value in old.items() if name not in patch}
    return kept | {
        name: _merged(old.get(name), value, (*path, name))
        for name, value in patch.items()
        if value is not None or (*path, name) in _TAKES_NULL
    }
