"""What changed between versions of an auction's terms, and what an upload would overwrite."""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import lru_cache
from hashlib import sha256
from itertools import pairwise
from typing import Any, NamedTuple

import sqlalchemy as sa
from pydantic_core import from_json, to_jsonable_python

from clearing.caching import cached_property
from clearing.documents.periods import Period
from clearing.documents.requirements import Requirement
from clearing.documents.terms import Terms
from freqclear.db.schema import events
from freqclear.market.auction_documents import Change, Changed, LastChange, Replacement, Withdrawn
from freqclear.market.auctions import Auction
from freqclear.market.order_book import OrderBook

FlatTerms = dict[tuple[str, str | None], Any]
"""Values by field, such as `losses_mw.nuclear`, and by period id if they belong to one period."""


class Difference(NamedTuple):
    """One field that differs, with all the periods in which it differs in the same way."""

    field: str
    values: tuple[Any, ...]
    """Its value in each version. None where a version does not have it."""
    periods: list[str]


def flatten(document: Mapping[str, Any], period: str | None = None, prefix: str = "") -> FlatTerms:
    """The values in a nested document, under field names that are joined with dots."""
    flat: FlatTerms = {}
    for name, value in document.items():
        if isinstance(value, dict):
            flat |= flatten(value, period, f"{prefix}{name}.")
        else:
            flat[prefix + name, period] = value
    return flat


def flatten_periods(periods: Iterable[Period]) -> FlatTerms:
    flat: FlatTerms = {}
    for period in periods:
        flat |= flatten(period.model_dump(exclude={"id", "start"}), period.id)
    return flat


def flatten_terms(terms: Terms, overrides: Mapping[str, Any]) -> FlatTerms:
    """All of the terms, with requirements by id. `overrides` adds or replaces top-level fields."""
    fields = terms.model_dump(mode="json", exclude={"periods", "requirements", *overrides})
    document = {**overrides, **fields, "requirements": _requirements_by_id(terms)}
    return flatten(document) | flatten_periods(terms.periods)


def find_differences(*versions: FlatTerms) -> list[Difference]:
    """The fields whose value changes at every step from one version to the next."""
    found: dict[str, Difference] = {}
    for field, period in dict.fromkeys(key for version in versions for key in version):
        values = tuple(version.get((field, period)) for version in versions)
        if all(before != after for before, after in pairwise(values)):
            difference = found.setdefault(repr((field, values)), Difference(field, values, []))
            if period is not None:
                difference.periods.append(period)
    return list(found.values())


def compare_terms(old: Terms, new: Terms) -> list[Change]:
    """What a what-if or a correction changes: the limits, rules, requirements and forecasts."""
    before, after = (
        {"grid": dict(x.grid), "rules": dict(x.rules), "requirements": _requirements_by_id(x)}
        for x in (old, new)
    )
    by_period = find_differences(flatten_periods(old.periods), flatten_periods(new.periods))
    forecasts = [
        Change(field=field, before=values[0], after=values[1], periods=periods)
        for field, values, periods in sorted(by_period, key=lambda each: each.field)
    ]
    return [*compare_documents(before, after), *forecasts]


def compare_documents(
    old: Mapping[str, Any], new: Mapping[str, Any], prefix: str = ""
) -> Iterator[Change]:
    """Each field that differs. An object that is added or removed is one change, as a whole."""
    for name in {**old, **new}:
        before, after = old.get(name), new.get(name)
        if isinstance(before, dict) and isinstance(after, dict):
            yield from compare_documents(before, after, f"{prefix}{name}.")
        elif before != after:
            before, after = to_jsonable_python([before, after])
            yield Change(field=prefix + name, before=before, after=after)


def _requirements_by_id(terms: Terms) -> dict[str, Any]:
    return {each.id: each.model_dump(exclude={"id"}) for each in terms.requirements}


# What an upload overwrites


@dataclass(frozen=True)
class Overwrite:
    """Offers, requirements or settings before and after a request, each as JSON by its id.

    A file from an older download undoes whatever colleagues did since. So the API reports this in
    its reply, and the console shows it before anything is stored.
    """

    old: Mapping[str, str]
    new: Mapping[str, str]
    last_changes: Callable[[], Mapping[str, LastChange]]
    """Who last changed each. It reads the history, so it is called only when it is needed."""

    @property
    def digest(self) -> str:
        """A fingerprint that is the same only for the same change to the same documents."""
        return sha256(json.dumps([self.old, self.new], sort_keys=True).encode()).hexdigest()

    @property
    def added(self) -> list[str]:
        return [id for id in self.new if id not in self.old]

    @cached_property
    def changed(self) -> list[str]:
        return [id for id, old in self.old.items() if self.new.get(id, old) != old]

    @cached_property
    def withdrawn(self) -> list[str]:
        return [id for id in self.old if id not in self.new]

    @property
    def unchanged(self) -> int:
        return len(self.old) - len(self.changed) - len(self.withdrawn)

    def fields(self, id: str) -> list[Change]:
        return list(compare_documents(from_json(self.old[id]), from_json(self.new[id])))

    def replacement(self) -> Replacement:
        last = self.last_changes() if self.changed or self.withdrawn else {}
        return Replacement(
            added=self.added,
            changed=[
                Changed(id=id, last_change=last.get(id), fields=self.fields(id))
                for id in self.changed
            ],
            withdrawn=[Withdrawn(id=id, last_change=last.get(id)) for id in self.withdrawn],
            unchanged=self.unchanged,
        )


def compare_requirements(
    connection: sa.Connection, auction: Auction, new: Sequence[Requirement]
) -> Overwrite:
    """What these requirements would overwrite, in place of all of the auction's."""
    query = sa.select(*events.c["at", "actor", "person", "document"]).order_by(events.c.number)
    query = query.where(events.c.action.in_(["auction_created", "requirements_updated"]))
    last, before = dict[str, LastChange](), dict[str, Any]()
    for *event, document in connection.execute(query.filter_by(auction=auction.id, provider=None)):
        stated = map(Requirement.model_validate, from_json(document).get("requirements", ()))
        after = {each.id: each for each in stated}
        last |= {id: _last_change(*event) for id in after if after[id] != before.get(id)}
        before = after
    old_json, new_json = (
        {each.id: each.model_dump_json(exclude_none=True) for each in requirements}
        for requirements in (auction.terms.requirements, new)
    )
    return Overwrite(old_json, new_json, lambda: last)


def read_last_changes(
    connection: sa.Connection, book: OrderBook, provider: str
) -> dict[str, LastChange]:
    """Who last changed each of the provider's offers, and when, by id."""
    rows = connection.execute(book.select_events().filter_by(provider=provider))
    return {row.offer: _last_change(row.at, row.actor, row.person) for row in rows}


@lru_cache(maxsize=64)  # The offers of one upload share theirs.
def _last_change(at: datetime, actor: Any, person: str | None) -> LastChange:
    return LastChange(at=at, actor=actor, person=person)
