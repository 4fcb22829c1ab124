"""Carrying a change of a schedule's template into a day that is open already.

The day gets only what the change altered, at the same times of day. So it keeps any other forecasts
that the operator has updated there.
"""

from operator import attrgetter
from typing import Any

import sqlalchemy as sa

from clearing.documents.periods import Period
from clearing.documents.requirements import Requirement
from clearing.documents.terms import Terms
from freqclear.access.callers import Caller
from freqclear.actions import auctions, losses
from freqclear.actions.requirements import merged, set_requirements
from freqclear.auctions.documents import AuctionChange, GridChange
from freqclear.auctions.forecasts import as_document, figures_of
from freqclear.auctions.gate import Auction
from freqclear.auctions.moves import overlaps, recut
from freqclear.files.validation import validate
from freqclear.problems import Problem
from freqclear.schedules.documents import Plan
from freqclear.settings import Settings

_TOO_LONG = "its periods are too long for the new figures by period"
_NEVER_FOLLOWED = (
    *("name", "gate_time", "gate_days_before"),
    *("template.currency", "template.products", "template.zones"),
    *("template.periods.length_minutes", "template.periods.wall_clock"),
    "template.grid.nominal_frequency_hz",
)


def never_followed(before: Plan, after: Plan) -> list[str]:
    """The fields that differ, and that an open day keeps as they were."""
    changed = (x for x in _NEVER_FOLLOWED if attrgetter(x)(before) != attrgetter(x)(after))
    return [path.rpartition(".")[2] for path in changed]


def follow(
    connection: sa.Connection,
    caller: Caller,
    settings: Settings,
    auction: Auction,
    before: Terms,
    after: Terms,
) -> None:
    """Under the auction's lock. `before` and `after` are what the schedule gives for its day."""
    grid = {
        name: value
        for name, value in after.grid
        if name in GridChange.model_fields and value != getattr(before.grid, name)
    }
    rules = {name: value for name, value in after.rules if value != getattr(before.rules, name)}
    if terms := {part: new for part, new in (("grid", grid), ("rules", rules)) if new}:
        auction = auctions.change(connection, caller, auction, validate(AuctionChange, terms))
    periods = _periods(auction.terms.periods, before, after)
    for old, new in zip(auction.terms.periods, periods, strict=True):
        for name in [*old.losses_mw, *old.demand_losses_mw]:
            if not new.has_loss(name):
                auction = losses.remove(connection, caller, auction, name, old.id)
    if periods != auction.terms.periods:
        auction = auctions.set_periods(connection, caller, settings, auction, periods)
    if (requirements := _requirements(auction.terms, before, after)) != auction.terms.requirements:
        set_requirements(connection, caller, settings, auction, requirements)


def _periods(periods: list[Period], before: Terms, after: Terms) -> list[Period]:
    changed = []
    pairs = zip(_values_during(periods, before), _values_during(periods, after), strict=True)
    for period, (old, new) in zip(periods, pairs, strict=True):
        figures = figures_of(period)
        for name in old | new:
            if name not in new:
                figures.pop(name, None)
            elif new[name] != old.get(name):
                value, *others = new[name]
                if others or value is None:
                    raise Problem("conflict", _TOO_LONG)
                figures[name] = value
        when = {"id": period.id, "start": period.start, "end": period.end}
        changed.append(validate(Period, when | as_document(figures)))
    return changed


def _values_during(periods: list[Period], terms: Terms) -> list[dict[str, set[float | None]]]:
    """For each of these periods, the values that each figure of the terms takes in that time."""
    figures = {each.id: figures_of(each) for each in terms.periods}
    return [
        {name: {figures[id].get(name) for id in ids} for each in ids for name in figures[each]}
        for ids in overlaps(periods, terms.periods).values()
    ]


def _requirements(own: Terms, before: Terms, after: Terms) -> list[Requirement]:
    def in_own_periods(terms: Terms) -> dict[str, Any]:
        shared = overlaps(own.periods, terms.periods)
        return {each.id: recut(each.model_dump(), shared) for each in terms.requirements}

    old, new = in_own_periods(before), in_own_periods(after)
    edited = [each.id for each in after.requirements if each not in before.requirements]
    changed = [new[id] for id in edited if new[id] is None or new[id] != old.get(id)]
    if None in changed:
        raise Problem("conflict", _TOO_LONG)
    kept = [each for each in own.requirements if each.id in new or each.id not in old]
    return merged(kept, [validate(Requirement, each) for each in changed])
